//! Training on image files: epochs, a score after each, and checkpoints.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use burn::module::Module;
use burn::tensor::{Device, Tensor};
use indicatif::ProgressBar;
use nys_core::internal::threads::lock;
use nys_optim::Seed;
use serde_json::{Value, json};

use super::checkpoint::{Epoch, Progress, RunFolder};
use super::run::{Optimizer, Run};
use super::step::Step;
use super::stepper::Stepper;
use super::task::cross_entropy;
use crate::networks::{Architecture, Network};
use crate::output::{name, peak_memory, progress_bar, say};
use crate::pictures::{Listing, Pictures, Skipped, Views};

/// The side of ImageNet's usual crop.
const USUAL_SIDE: usize = 224;
/// The largest `--resolution`.
const LARGEST_SIDE: usize = 4096;
/// Each use of the run's seed has a stream of its own.
const SPLIT_STREAM: u64 = 0;
const EPOCH_STREAM: u64 = 1;

/// How long a run is.
#[derive(Clone, Copy)]
pub(super) enum Length {
    Epochs(usize),
    Steps(usize),
}

/// What `nys-lab train` takes for image files, beside the [`Run`].
pub(super) struct Options<'a> {
    pub data: &'a Path,
    pub length: Length,
    pub pretrained: Option<&'a str>,
    pub workers: usize,
    pub out: PathBuf,
    pub checkpoint_interval: Duration,
}

/// What stays the same throughout a run.
struct LongRun {
    run: Run,
    train: Pictures,
    validation: Pictures,
    folder: RunFolder,
    checkpoint_interval: Duration,
    bar: ProgressBar,
}

/// What a run's steps change.
struct State {
    network: Network,
    stepper: Stepper,
    progress: Progress,
    /// The steps before the last checkpoint, and its time.
    saved: (usize, Instant),
}

/// Trains to the end, from the checkpoint if there is one. Returns the summary.
pub(super) fn train(run: Run, options: &Options, device: &Device) -> Result<Value> {
    ensure!(run.architecture != Architecture::Transformer, "the transformer needs a text file, not pictures");
    ensure!(run.optimizer != Optimizer::Kfac, "kfac has no checkpoint, so it takes IDX and CIFAR files only");
    let side = run.resolution.unwrap_or(USUAL_SIDE);
    ensure!(side <= LARGEST_SIDE, "--resolution must be at most {LARGEST_SIDE}");
    let listing = Listing::read(options.data, Seed::new(run.seed).child(SPLIT_STREAM))?;
    let (fingerprint, skipped) = (listing.fingerprint(), Skipped::new(Mutex::default()));
    let Listing { classes, train, validation } = listing;
    let pictures = |entries: Vec<_>, device| Pictures {
        batch_size: run.batch_size.min(entries.len()),
        entries: Arc::new(entries),
        side: side as u32,
        workers: options.workers,
        skipped: skipped.clone(),
        device,
    };
    let train = pictures(train, device.clone().autodiff());
    let validation = pictures(evenly_spaced(validation, run.eval_samples), device.clone());
    let steps = match options.length {
        Length::Epochs(epochs) => epochs.saturating_mul(train.steps_in_a_pass()),
        Length::Steps(steps) => steps,
    };
    let run = Run { steps, ..run };

    let network = first_network(&run, options.pretrained, side, classes.len(), &train.device)?;
    let stepper = Stepper::new(&run, &network, train.entries.len())?;
    let (folder, progress) = RunFolder::open(&options.out, settings(&run, options, side, fingerprint))?;
    let mut state = State { network, stepper, saved: (progress.steps, Instant::now()), progress };
    if state.progress.steps > 0 {
        say!("resuming {} after {} of {steps} steps", options.out.display(), state.progress.steps);
        (state.network, state.stepper) = folder.load(state.progress.steps, state.network, state.stepper)?;
        lock(&skipped).clone_from(&state.progress.skipped_files);
    }
    let bar = progress_bar(steps).with_position(state.progress.steps as u64);
    let checkpoint_interval = options.checkpoint_interval;
    let long_run = LongRun { run, train, validation, folder, checkpoint_interval, bar };
    while state.progress.steps < steps {
        state = long_run.epoch(state)?;
    }
    long_run.bar.finish_and_clear();

    let model = long_run.folder.finish(&state.network, &classes)?;
    let progress = &state.progress;
    let last = progress.epochs.last().context("the checkpoint holds no epoch")?;
    Ok(json!({
        "train_loss": last.train_loss,
        "test_loss": last.test_loss,
        "test_accuracy": last.top_1,
        "test_top_5_accuracy": last.top_5,
        "steps": progress.steps,
        "epochs": progress.epochs.len(),
        "train_seconds": progress.train_seconds,
        "loading_seconds": progress.loading_seconds,
        "lr": long_run.run.lr,
        "parameters": state.network.num_params(),
        "classes": classes.len(),
        "train_files": long_run.train.entries.len(),
        "test_files": long_run.validation.entries.len(),
        "skipped_files": progress.skipped_files.len(),
        "model": model.display().to_string(),
        "peak_memory_bytes": peak_memory(),
    }))
}

/// At most `most` of `entries`.
fn evenly_spaced<T>(entries: Vec<T>, most: usize) -> Vec<T> {
    let (count, kept) = (entries.len(), most.min(entries.len()));
    let is_kept = |index: usize| index * kept / count != (index + 1) * kept / count;
    entries.into_iter().enumerate().filter_map(|(index, entry)| is_kept(index).then_some(entry)).collect()
}

/// All that a checkpoint must agree with.
fn settings(run: &Run, options: &Options, side: usize, files: u64) -> serde_json::Map<String, Value> {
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
        ("hash of the files' names", json!(format!("{files:016x}"))),
        ("number of steps", json!(run.steps)),
    ];
    fields.into_iter().map(|(name, value)| (name.into(), value)).collect()
}

fn first_network(
    run: &Run,
    pretrained: Option<&str>,
    side: usize,
    classes: usize,
    device: &Device,
) -> Result<Network> {
    device.seed(run.seed);
    let network = match pretrained {
        None => Network::new(run.architecture, &run.size, [3, side, side], classes, device)?,
        #[cfg(feature = "pretrained")]
        Some(name) => {
            use crate::networks::ResNet;

            let source = nys_pretrained::Source::new(name)?;
            let size = ResNet::published_size(&source)?;
            // No published ResNet has the default size, so any other was asked for.
            ensure!(run.size == "small" || run.size == size, "{name} is a ResNet-{size}: leave out --size");
            Network::ResNet(ResNet::published(&source, classes, device)?)
        }
        #[cfg(not(feature = "pretrained"))]
        Some(_) => bail!("this build has no published models: build it with `--features pretrained`"),
    };
    // Parameters are drawn at their first use. Visiting them now gives every optimizer the same.
    Ok(network.train())
}

impl LongRun {
    /// Steps to the end of the epoch or of the run, scores the network, and writes a checkpoint.
    fn epoch(&self, mut state: State) -> Result<State> {
        let per_epoch = self.train.steps_in_a_pass();
        let (epoch, first) = (state.progress.steps / per_epoch, state.progress.steps % per_epoch);
        let end = self.run.steps.min((epoch + 1) * per_epoch);
        let seed = Seed::new(self.run.seed).child(EPOCH_STREAM).child(epoch as u64);
        let mut clock = Instant::now();
        for batch in
            self.train.start_pass(Views::Random(seed), first).batches().take(end - state.progress.steps)
        {
            state.progress.loading_seconds += clock.elapsed().as_secs_f64();
            if let Some((batch, _)) = batch? {
                let steps = state.progress.steps;
                let stepped = state.stepper.step(self.run.rate(steps), state.network, &batch, &self.train)?;
                let Some((network, Step { loss, .. })) = stepped else {
                    bail!("the loss stopped being finite after {steps} steps: lower --lr");
                };
                state.network = network;
                state.progress.loss_sum += loss;
                state.progress.loss_count += 1;
                self.bar.set_message(format!("epoch {}, loss {loss:.3}", epoch + 1));
            }
            state.progress.steps += 1;
            state.progress.train_seconds += clock.elapsed().as_secs_f64();
            self.bar.inc(1);
            if state.progress.steps < end && state.saved.1.elapsed() >= self.checkpoint_interval {
                self.save(&mut state)?;
            }
            clock = Instant::now();
        }
        let progress = &mut state.progress;
        ensure!(progress.loss_count > 0, "no training picture of epoch {} could be decoded", epoch + 1);
        let train_loss =
            std::mem::take(&mut progress.loss_sum) / std::mem::take(&mut progress.loss_count) as f64;
        let [test_loss, top_1, top_5] = self.score(&state.network.valid())?;
        // BatchNorm's running statistics lag early in a run. That can overflow the test, and does not harm training.
        let finite_loss = test_loss.is_finite().then_some(test_loss);
        progress.epochs.push(Epoch { train_loss, test_loss: finite_loss, top_1, top_5 });
        self.save(&mut state)?;
        self.bar.suspend(|| {
            say!(
                "epoch {}: training loss {train_loss:.4}, test loss {test_loss:.4}, top-1 {:.2}%, top-5 {:.2}%",
                epoch + 1,
                100.0 * top_1,
                100.0 * top_5
            );
        });
        Ok(state)
    }

    fn save(&self, state: &mut State) -> Result<()> {
        state.progress.skipped_files.clone_from(&lock(&self.train.skipped));
        self.folder.save(&state.progress, state.saved.0, &state.network, &state.stepper)?;
        state.saved = (state.progress.steps, Instant::now());
        Ok(())
    }

    /// The loss on the validation pictures, and the shares whose class is the first guess, and among the first five.
    fn score(&self, network: &Network) -> Result<[f64; 3]> {
        let (mut sums, mut total) = ([0.0; 3], 0);
        for batch in self.validation.start_pass(Views::Central, 0).batches() {
            let Some((batch, count)) = batch? else { continue };
            let logits = network.logits(batch.inputs.clone());
            let own = logits.clone().gather(1, batch.labels.clone().reshape([-1, 1]));
            // Ties and NaN count against the right class.
            let beaten = (logits.clone() - own).lower_scalar(0.0).float().sum_dim(1);
            let places: Tensor<2> = -beaten + logits.dims()[1] as f64;
            let within =
                |place: f64| places.clone().lower_equal_scalar(place).float().sum().into_scalar::<f64>();
            sums[0] += count as f64 * cross_entropy(logits, &batch).into_scalar::<f64>();
            sums[1] += within(1.0);
            sums[2] += within(5.0);
            total += count;
        }
        ensure!(total > 0, "no validation picture could be decoded");
        Ok(sums.map(|sum| sum / total as f64))
    }
}
