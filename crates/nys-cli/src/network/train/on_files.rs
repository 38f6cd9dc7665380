//! Training on image files: epochs, a score after each, and checkpoints.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use burn::module::Module;
use burn::tensor::Device;
use indicatif::ProgressBar;
use nys_core::internal::threads::lock;
use nys_optim::{Batches, Seed};
use serde_json::{Value, json};

use super::any_stepper::AnyStepper;
use super::folder::{Epoch, HASH_OF, Progress, RunFolder};
use super::score::{SETTLING_STEPS, score, with_fresh_statistics};
use super::settings::{Optimizer, Run};
use super::training_loop::Training;
use crate::memory::peak_memory;
use crate::network::architectures::{Architecture, Network};
use crate::network::pictures::{Entry, Listing, Pictures, Preparation, Skipped, Views};
use crate::output::{name, progress_bar, say, shown};

/// The side of ImageNet's usual crop.
const USUAL_SIDE: usize = 224;
/// Each use of the run's seed has a stream of its own.
const SPLIT_STREAM: u64 = 0;
const EPOCH_STREAM: u64 = 1;
const STATISTICS_STREAM: u64 = 2;

/// How long a run is.
#[derive(Clone, Copy)]
pub(super) enum Length {
    Epochs(usize),
    Steps(usize),
}

/// What `nys train` takes for image files, beside the [`Run`].
pub(super) struct Options<'a> {
    pub data: &'a Path,
    pub length: Length,
    pub pretrained: Option<&'a str>,
    pub workers: usize,
    pub out: PathBuf,
    pub checkpoint_interval: Duration,
}

/// What a run's steps work with.
struct Epochs<'a> {
    run: &'a Run,
    train: &'a Pictures,
    validation: Pictures,
    folder: RunFolder,
    progress: Progress,
    checkpoint_interval: Duration,
    bar: ProgressBar,
}

/// Trains to the end, from the checkpoint if there is one. Returns the summary.
pub(super) fn train(mut run: Run, options: &Options, device: &Device) -> Result<Value> {
    ensure!(run.architecture != Architecture::Transformer, "the transformer needs a text file, not pictures");
    ensure!(run.optimizer != Optimizer::Kfac, "kfac has no checkpoint, so it takes IDX and CIFAR files only");
    let listing = Listing::read(options.data, Seed::new(run.seed).child(SPLIT_STREAM))?;
    let (side, batch_size) = (run.resolution.unwrap_or(USUAL_SIDE), run.batch_size.min(listing.train.len()));
    run.steps = match options.length {
        Length::Epochs(epochs) => epochs.saturating_mul(listing.train.len() / batch_size),
        Length::Steps(steps) => steps,
    };
    let (folder, mut progress) =
        RunFolder::open(&options.out, settings(&run, options, side, &listing), &listing.classes)?;
    let Listing { classes, train, validation } = listing;

    let (autodiff, [model_file, optimizer_file]) = (device.clone().autodiff(), folder.files(progress.steps));
    let network = match (progress.steps, options.pretrained) {
        (0, None) => Network::new(run.architecture, &run.size, [3, side, side], classes.len(), &autodiff)?,
        (0, Some(name)) => published(name, &run.size, classes.len(), &mut progress.preparation, &autodiff)?,
        _ => progress.network(&model_file, classes.len(), &autodiff)?,
    };
    let network = run.start(network, [3, side, side], batch_size, device)?;
    let skipped =
        Skipped::new(respelt(&progress.skipped_files, options.data, train.iter().chain(&validation)).into());
    let pictures = |entries: Vec<_>, device| Pictures {
        batch_size: run.batch_size.min(entries.len()),
        entries: Arc::new(entries),
        side: side as u32,
        preparation: progress.preparation,
        workers: options.workers,
        skipped: skipped.clone(),
        device,
    };
    let (train, validation) =
        (&pictures(train, autodiff), pictures(evenly_spaced(validation, run.eval_samples), device.clone()));
    let mut stepper = AnyStepper::new(&run, &network, train, train.entries.len())?;
    if progress.steps > 0 {
        let unreadable = || format!("cannot resume from {}", shown(&optimizer_file));
        ensure!(progress.steps <= run.steps, unreadable());
        stepper = stepper.load(&optimizer_file, run.optimizer, &network).with_context(unreadable)?;
        say!("resuming {} after {} of {} steps", shown(&options.out), progress.steps, run.steps);
    }
    folder.record(&progress)?;

    let mut training = Training::new(network, stepper, run.lr, run.steps);
    training.done = progress.steps;
    let (bar, checkpoint_interval) =
        (progress_bar(run.steps).with_position(progress.steps as u64), options.checkpoint_interval);
    Epochs { run: &run, train, validation, folder, progress, checkpoint_interval, bar }
        .finish(training, &classes)
}

/// The `stored` paths of files, as those of `entries` under `data` are spelt. An earlier call may have named that folder
/// in another way.
fn respelt<'a>(
    stored: &BTreeSet<String>,
    data: &Path,
    entries: impl Iterator<Item = &'a Entry>,
) -> BTreeSet<String> {
    let separators =
        |path: &'_ str| path.match_indices(std::path::is_separator).map(|(at, _)| at + 1).collect::<Vec<_>>();
    let endings: BTreeSet<&str> =
        stored.iter().flat_map(|path| separators(path).into_iter().map(|at| &path[at..])).collect();
    let is_stored = |entry: &&Entry| {
        !endings.is_empty()
            && entry.path.strip_prefix(data).is_ok_and(|inside| endings.contains(&*shown(inside)))
    };
    entries.filter(is_stored).map(|entry| shown(&*entry.path)).collect()
}

/// At most `most` of `entries`.
fn evenly_spaced<T>(entries: Vec<T>, most: usize) -> Vec<T> {
    let (count, kept) = (entries.len(), most.min(entries.len()));
    let is_kept = |index: usize| index * kept / count != (index + 1) * kept / count;
    entries.into_iter().enumerate().filter_map(|(index, entry)| is_kept(index).then_some(entry)).collect()
}

/// All that a checkpoint must agree with.
fn settings(run: &Run, options: &Options, side: usize, listing: &Listing) -> serde_json::Map<String, Value> {
    let fields = [
        ("model", json!(name(&run.architecture))),
        ("size", json!(run.size)),
        ("pretrained", json!(options.pretrained)),
        ("optimizer", json!(name(&run.optimizer))),
        // As text, since JSON's numbers may not come back exact.
        ("lr", json!(run.lr.to_string())),
        ("damping", json!(run.damping.map(|damping| damping.to_string()))),
        ("paper preset", json!(run.paper)),
        ("rank", json!(run.rank)),
        ("settings", json!(run.settings)),
        ("seed", json!(run.seed)),
        ("batch size", json!(run.batch_size)),
        ("resolution", json!(side)),
        ("number of steps", json!(run.steps)),
    ];
    let hashes = listing
        .fingerprints()
        .map(|(what, hash)| (format!("{HASH_OF}{what}"), json!(format!("{hash:016x}"))));
    fields.into_iter().map(|(name, value)| (name.into(), value)).chain(hashes).collect()
}

/// The published ResNet called `name`. It sets the `preparation` that is published with it.
#[cfg(feature = "pretrained")]
fn published(
    name: &str,
    size: &str,
    classes: usize,
    preparation: &mut Preparation,
    device: &Device,
) -> Result<Network> {
    use crate::network::architectures::ResNet;

    let (source, bar) = (nys_pretrained::Source::new(name)?, progress_bar(0).with_message("kB of weights"));
    source.fetch_weights(|done, total| {
        bar.set_length(total / 1000);
        bar.set_position(done / 1000);
    })?;
    bar.finish_and_clear();
    let found = ResNet::published_size(&source)?;
    // No published ResNet has the default size, so any other was asked for.
    ensure!(size == "small" || size == found, "{name} is a ResNet-{found}: leave out --size");
    match source.config()?.get("pretrained_cfg") {
        Some(config) => {
            *preparation =
                Preparation::published(config).with_context(|| format!("cannot use the config of {name}"))?
        }
        None => say!(
            "note: {name} does not say how to prepare pictures, so they get torchvision's crop and colours"
        ),
    }
    Ok(Network::ResNet(ResNet::published(&source, classes, device)?))
}

#[cfg(not(feature = "pretrained"))]
fn published(_: &str, _: &str, _: usize, _: &mut Preparation, _: &Device) -> Result<Network> {
    bail!("this build has no published models: build it with `--features pretrained`")
}

type Underway<'a> = Training<Network, AnyStepper<'a>>;

impl<'a> Epochs<'a> {
    /// Takes the steps that are left, and writes the trained network. Returns the summary.
    fn finish(mut self, mut training: Underway<'a>, classes: &[String]) -> Result<Value> {
        let mut tested = None;
        while training.done < self.run.steps {
            training = self.step_through_epoch(training)?;
            let Progress { loss_sum, loss_count, epochs, .. } = &mut self.progress;
            ensure!(*loss_count > 0, "no training picture of epoch {} could be decoded", epochs.len() + 1);
            let train_loss = std::mem::take(loss_sum) / std::mem::take(loss_count) as f64;
            tested = Some(self.test(&training, train_loss)?);
            self.save(&training)?;
        }
        self.bar.finish_and_clear();
        let network = match tested {
            Some(network) => network,
            // The run had finished, and `--eval-samples` may be another now.
            None => {
                let last = self.progress.epochs.pop().context("the checkpoint holds no epoch")?;
                let network = self.test(&training, last.train_loss)?;
                self.folder.record(&self.progress)?;
                network
            }
        };
        let Some(last @ Epoch { test_loss: Some(_), .. }) = self.progress.epochs.last().copied() else {
            bail!("the trained network's outputs overflow: lower --lr");
        };
        let model = self.folder.finish(&mut self.progress, &network, classes)?;
        let progress = &self.progress;
        Ok(json!({
            "train_loss": last.train_loss,
            "test_loss": last.test_loss,
            "test_accuracy": last.top_1,
            "test_top_5_accuracy": last.top_5,
            "steps": progress.steps,
            "epochs": progress.epochs.len(),
            "train_seconds": progress.train_seconds,
            "loading_seconds": progress.loading_seconds,
            "lr": self.run.lr,
            "parameters": network.num_params(),
            "classes": classes.len(),
            "train_files": self.train.entries.len(),
            "test_files": self.validation.entries.len(),
            "skipped_files": lock(&self.train.skipped).len(),
            "model": shown(model),
            "peak_memory_bytes": peak_memory(),
        }))
    }

    /// Steps to the end of the epoch or of the run.
    fn step_through_epoch(&mut self, training: Underway<'a>) -> Result<Underway<'a>> {
        let per_epoch = self.train.steps_in_a_pass();
        let (epoch, first) = (training.done / per_epoch, training.done % per_epoch);
        let end = self.run.steps.min((epoch + 1) * per_epoch);
        let seed = Seed::new(self.run.seed).child(EPOCH_STREAM).child(epoch as u64);
        let (workers, mut saved) = (self.train.start_pass(Views::Random(seed), first), Instant::now());
        let training = training.advance(workers.batches(), |training, step| {
            let progress = &mut self.progress;
            if step.loss.is_finite() {
                progress.loss_sum += step.loss;
                progress.loss_count += 1;
            }
            progress.train_seconds += step.seconds;
            progress.loading_seconds += training.waited;
            self.bar.set_message(format!("epoch {}, loss {:.3}", epoch + 1, step.loss));
            self.bar.inc(1);
            if training.done < end && saved.elapsed() >= self.checkpoint_interval {
                self.save(training)?;
                saved = Instant::now();
            }
            Ok(())
        })?;
        ensure!(
            !training.diverged,
            "the loss stopped being finite after {} steps: lower --lr",
            training.done
        );
        Ok(training)
    }

    /// Scores the network as an epoch's end. Returns it as it was scored.
    fn test(&mut self, training: &Underway, train_loss: f64) -> Result<Network> {
        let scored = |network| {
            anyhow::Ok((score(&network, self.validation.start_pass(Views::Central, 0).batches())?, network))
        };
        let as_it_is =
            (training.done >= SETTLING_STEPS).then(|| scored(training.model.valid())).transpose()?;
        let ([test_loss, top_1, top_5], network) = match as_it_is {
            Some(found @ ([loss, ..], _)) if loss.is_finite() => found,
            _ => {
                let batches = self.train.pass(Seed::new(self.run.seed).child(STATISTICS_STREAM));
                scored(with_fresh_statistics(&training.model, batches.flatten().map(|(batch, _)| batch)))?
            }
        };
        self.progress.epochs.push(Epoch {
            train_loss,
            test_loss: Some(test_loss).filter(|loss| loss.is_finite()),
            top_1,
            top_5,
        });
        let (epoch, top_1, top_5) = (self.progress.epochs.len(), 100.0 * top_1, 100.0 * top_5);
        self.bar.suspend(|| say!("epoch {epoch}: training loss {train_loss:.4}, test loss {test_loss:.4}, top-1 {top_1:.2}%, top-5 {top_5:.2}%"));
        Ok(network)
    }

    fn save(&mut self, training: &Underway) -> Result<()> {
        self.progress.steps = training.done;
        self.progress.skipped_files.clone_from(&lock(&self.train.skipped));
        self.folder.save(&mut self.progress, &training.model, &training.stepper)
    }
}
