//! Applying a trained network to pictures.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use burn::module::Module;
use burn::tensor::activation::softmax;
use csv::QuoteStyle;
use nys_core::internal::cells::{as_text, needs_quotes};
use nys_core::internal::host::to_host;

use crate::network::pictures::{Entry, Pictures, Skipped, Views, pictures_in};
use crate::network::train::folder::{CLASSES, MODEL, Progress};
use crate::options::predict::{Args, Output};
use crate::output::{progress_bar, shown, unless_closed};

/// A batch holds about this many pixels: 20 pictures at the usual resolution.
const BATCH_PIXELS: usize = 1 << 20;

/// Prints a row of CSV for each file. One that cannot be decoded is named, and has empty cells.
pub(crate) fn run(args: &Args) -> Result<()> {
    ensure!(!args.dialect.is_given(), "a network takes no options for a table");
    let (folder, model) = match args.model.is_dir() {
        true => (args.model.as_path(), args.model.join(MODEL)),
        false => (args.model.parent().unwrap_or(Path::new(".")), args.model.clone()),
    };
    let progress = Progress::read(folder)?;
    let classes = std::fs::read_to_string(folder.join(CLASSES));
    let classes = classes
        .with_context(|| format!("the run in {} has not finished: it has no {CLASSES}", shown(folder)))?;
    let classes: Vec<&str> = classes.lines().collect();
    ensure!(classes.len() >= 2, "{} has too few classes", shown(folder.join(CLASSES)));
    let device = args.backend.unwrap_or_default().device()?;
    progress.check_unchanged(&model)?;
    let network = progress.network(&model, classes.len(), &device)?.valid();

    let side = progress.side()?;
    let pictures = Pictures {
        entries: Arc::new(entries(args)?),
        side: side as u32,
        preparation: progress.preparation,
        batch_size: (BATCH_PIXELS / (side * side)).max(1),
        workers: std::thread::available_parallelism().map_or(1, NonZeroUsize::get),
        skipped: Skipped::new(BTreeSet::new().into()),
        device,
    };
    let columns = if args.output == Output::Labels { &["class", "probability"][..] } else { &classes };
    let mut rows = vec![["file"].iter().chain(columns).map(|name| as_text(name)).collect::<Vec<_>>()];
    let is_quoted = classes.iter().any(|name| needs_quotes(name))
        || pictures.entries.iter().any(|entry| needs_quotes(&shown(&*entry.path)));
    let style = if is_quoted { QuoteStyle::NonNumeric } else { QuoteStyle::Necessary };
    let (bar, mut decoded) = (progress_bar(pictures.entries.len()), 0);
    let workers = pictures.start_pass(Views::Central, 0);
    for (batch, entries) in workers.batches().zip(pictures.entries.chunks(pictures.batch_size)) {
        let mut cells = vec![vec![String::new(); columns.len()]; entries.len()];
        if let Some(batch) = batch? {
            let logits = network.logits(batch.inputs);
            let values = to_host(if args.output == Output::Scores { logits } else { softmax(logits, 1) })?;
            ensure!(
                values.iter().all(|value| value.is_finite()),
                "the outputs of {} are not finite",
                shown(&model)
            );
            for (index, values) in batch.labels.into_data().iter::<i32>().zip(values.chunks(classes.len())) {
                cells[index as usize % pictures.batch_size] = answer(values, &classes, args.output);
                decoded += 1;
            }
        }
        rows.extend(
            entries
                .iter()
                .zip(cells)
                .map(|(entry, cells)| [vec![as_text(&shown(&*entry.path))], cells].concat()),
        );
        let mut table = csv::WriterBuilder::new().quote_style(style).from_writer(Vec::new());
        rows.drain(..).try_for_each(|row| table.write_record(row))?;
        let text = table.into_inner()?;
        if let Err(error) = bar.suspend(|| std::io::Write::write_all(&mut std::io::stdout(), &text)) {
            return Ok(unless_closed(Err(error))?);
        }
        bar.inc(entries.len() as u64);
    }
    bar.finish_and_clear();
    ensure!(decoded > 0, "no picture could be decoded");
    Ok(())
}

/// The files that `args` name. In place of a class each has its index, which tells a batch's rows apart.
fn entries(args: &Args) -> Result<Vec<Entry>> {
    let mut paths: Vec<Box<Path>> = Vec::new();
    for path in &args.data {
        ensure!(path != Path::new("-"), "name the picture files, or a folder of them");
        ensure!(path.exists(), "{} does not exist", shown(path));
        let found = if path.is_dir() {
            pictures_in(path).collect::<Result<_>>()?
        } else {
            vec![path.as_path().into()]
        };
        ensure!(!found.is_empty(), "{} holds no picture", shown(path));
        paths.extend(found);
    }
    Ok(paths.into_iter().enumerate().map(|(class, path)| Entry { path, class }).collect())
}

/// A file's cells, from its `values` for each of `classes`.
fn answer(values: &[f64], classes: &[&str], output: Output) -> Vec<String> {
    let text = |value: &f64| (*value as f32).to_string();
    match classes.iter().zip(values).max_by(|a, b| a.1.total_cmp(b.1)) {
        Some((class, chance)) if output == Output::Labels => vec![as_text(class), text(chance)],
        _ => values.iter().map(text).collect(),
    }
}
