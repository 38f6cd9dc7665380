//! `nys-lab race`: how soon NysKron reaches the best test loss of tuned AdamW.

use std::path::PathBuf;

use anyhow::{Result, bail};
use serde::Serialize;

use crate::backend::Backend;
use crate::networks::Architecture;
use crate::output::name;
use crate::plot::{Axis, Panel};
use crate::results::Results;
use crate::train::{Optimizer, Run, Search};

/// The options of `nys-lab race`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder of Fashion-MNIST, for mlp and cnn
    #[arg(long)]
    images: Option<PathBuf>,
    /// A text file, for the transformer
    #[arg(long)]
    text: Option<PathBuf>,
    #[arg(long, value_enum, value_delimiter = ',', default_value = "mlp,cnn,transformer")]
    models: Vec<Architecture>,
    /// Only time the steps: the one part that needs an idle machine
    #[arg(long)]
    time_only: bool,
    /// Where results go; finished runs found there are not repeated
    #[arg(long, default_value = "results/race")]
    out: PathBuf,
    #[arg(long, value_enum)]
    backend: Option<Backend>,
}

/// A median of three whole runs, each with its own schedule.
#[derive(Serialize)]
struct Row {
    model: String,
    optimizer: String,
    role: &'static str,
    steps: usize,
    lr: f64,
    lowest_rate_of_grid: f64,
    step_ms: f64,
    seconds: f64,
    test_loss: f64,
}

const OPTIMIZERS: [Optimizer; 3] = [Optimizer::Adamw, Optimizer::NysKron, Optimizer::Muon];

/// Runs the command.
pub fn run(args: &Args) -> Result<()> {
    let (results, device) = (Results::open(&args.out)?, args.backend.unwrap_or_default().device()?);
    let (mut rows, mut panels) = (Vec::new(), Vec::new());
    for &model in &args.models {
        // AdamW's steps, the steps at which NysKron is tuned, the ladder's spacing, and steps to time.
        let (data, flag, [full, tuned_at, rung, timed]) = match model {
            Architecture::Mlp => (&args.images, "images", [2808, 585, 117, 240]),
            Architecture::Cnn => (&args.images, "images", [1404, 936, 117, 60]),
            Architecture::Transformer => (&args.text, "text", [1200, 700, 100, 32]),
            _ => bail!("the race is for mlp, cnn and transformer"),
        };
        let Some(data) = data else { bail!("the {} needs --{flag}", name(&model)) };
        let search = Search::new(data, model, &device, &results)?;
        let costs = search.costs(&OPTIMIZERS.map(|optimizer| Run::new(model, optimizer, timed)), 11)?;
        let costs: Vec<f64> = costs.iter().map(|cost| cost.mean).collect();
        eprintln!(
            "{}: a step takes {:.2} ms with AdamW, {:.2} times that with NysKron",
            name(&model),
            1e3 * costs[0],
            costs[1] / costs[0]
        );
        if !args.time_only {
            let found = race(&search, model, [full, tuned_at, rung], &costs)?;
            panels.push(panel(model, &found));
            rows.extend(found);
        }
    }
    if !args.time_only {
        results.table("race", &rows)?;
        results.figure("race", &panels, panels.len())?;
    }
    Ok(())
}

fn race(
    search: &Search,
    model: Architecture,
    [full, tuned_at, rung]: [usize; 3],
    costs: &[f64],
) -> Result<Vec<Row>> {
    let row = |(run, grid): &(Run, f64), steps: usize, role| -> Result<Row> {
        let cost = costs[OPTIMIZERS.iter().position(|&known| known == run.optimizer).unwrap_or(0)];
        Ok(Row {
            model: name(&model),
            optimizer: name(&run.optimizer),
            role,
            steps,
            lr: run.lr,
            lowest_rate_of_grid: *grid,
            step_ms: 1e3 * cost,
            seconds: steps as f64 * cost,
            test_loss: search.outcomes(&Run { steps, ..run.clone() }, 3)?[1].test_loss,
        })
    };
    let adamw = search.tune(&Run::new(model, Optimizer::Adamw, full))?;
    let target = row(&adamw, full, "target")?;

    let usual = Run::new(model, Optimizer::NysKron, tuned_at);
    let kron = search.tune(&usual)?;
    let mut ladder = vec![row(&kron, tuned_at, "ladder")?];
    let reaches = |row: &Row| row.test_loss <= target.test_loss;
    while reaches(&ladder[0]) && ladder[0].steps > rung {
        ladder.insert(0, row(&kron, ladder[0].steps - rung, "ladder")?);
    }
    while let Some(last) = ladder.last().filter(|last| !reaches(last) && last.steps < full) {
        ladder.push(row(&kron, last.steps + rung, "ladder")?);
    }
    let mut seconds = target.seconds;
    if let Some(first) = ladder.iter_mut().find(|row| reaches(row)) {
        (first.role, seconds) = ("reaches the target", first.seconds);
        println!(
            "{}: NysKron reaches AdamW's {:.4} {:.2} times sooner",
            name(&model),
            target.test_loss,
            target.seconds / seconds
        );
    } else {
        println!("{}: NysKron does not reach AdamW's {:.4} in as many steps", name(&model), target.test_loss);
    }

    let steps = ((seconds / costs[2]).ceil() as usize).max(1);
    let muon = row(&search.tune(&Run::new(model, Optimizer::Muon, steps))?, steps, "at NysKron's time")?;
    ladder.extend([
        row(&(usual, kron.1), tuned_at, "starting rate")?,
        row(&adamw, full / 3, "shorter")?,
        target,
        muon,
    ]);
    Ok(ladder)
}

fn panel(model: Architecture, rows: &[Row]) -> Panel {
    let line = |(label, optimizer): (&str, Optimizer)| {
        let own = rows.iter().filter(|row| row.optimizer == name(&optimizer) && row.role != "starting rate");
        (label.to_string(), own.map(|row| (row.seconds, row.test_loss)).collect())
    };
    let mut series = Vec::from(
        [("NysKron", Optimizer::NysKron), ("AdamW", Optimizer::Adamw), ("Muon", Optimizer::Muon)].map(line),
    );
    let first = rows.iter().map(|row| row.seconds).fold(f64::MAX, f64::min);
    let target = rows
        .iter()
        .filter(|row| row.role == "target")
        .flat_map(|row| [first, row.seconds].map(|x| (x, row.test_loss)));
    // Many points draw a line without markers.
    series.push(("AdamW's best loss".into(), target.flat_map(|point| [point; 5]).collect()));
    Panel { title: name(&model), x: Axis::Log("seconds for a whole run"), y: Axis::Log("test loss"), series }
}
