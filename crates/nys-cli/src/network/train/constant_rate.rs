//! Training on samples in memory, with an average of the weights or with early stopping.

use std::time::Instant;

use anyhow::{Result, ensure};
use burn::module::Module;
use burn::tensor::Device;
use nys_optim::{Batches, Seed, WeightAverage};

use super::in_memory::{Trained, start};
use super::schedule::Schedule;
use super::score::with_fresh_statistics;
use super::settings::Run;
use super::training_loop::{Moment, Training};
use crate::network::architectures::Network;
use crate::network::task::Task;
use crate::output::{progress_bar, say};

/// With early stopping, this share of the training samples is held out.
const VALIDATION_SHARE: f64 = 0.1;
/// The validation loss is measured after each epoch, and at least once in so many steps.
const LONGEST_INTERVAL: usize = 500;

/// How a run at a constant learning rate ends.
#[derive(Debug, Clone, Copy)]
pub(super) struct Ending {
    /// Whether the average of the weights is the result.
    pub averages: bool,
    /// It stops once so many validations in a row have not been the best. The best is then the result.
    pub patience: Option<usize>,
}

/// Trains a new network at a constant learning rate. The validation samples leave `task`.
pub(super) fn train(run: &Run, ending: Ending, task: &mut Task, device: &Device) -> Result<Trained> {
    let validation = ending.patience.map(|patience| (patience, task.train.split_off(VALIDATION_SHARE)));
    ensure!(task.train.count() > 0, "there are too few samples to hold some out for --patience");
    let data = run.loader(&task.train, device.clone().autodiff());
    let (mut training, mut batches) = start(run, task, &data)?;
    training.schedule = Schedule::WarmUp;

    let interval = if validation.is_some() {
        (task.train.count() / data.batch_size).min(LONGEST_INTERVAL)
    } else {
        run.steps
    };
    let (mut average, mut averaging_seconds, bar) =
        (WeightAverage::new(), Vec::new(), progress_bar(run.steps));
    let (mut best, mut best_loss, mut misses) = (training.model.clone(), f64::INFINITY, 0);
    while training.done < run.steps && !training.diverged {
        let after_step = |training: &Training<Network, _>, moment: Moment| {
            let start = Instant::now();
            if ending.averages {
                average.update(&training.model)?;
            }
            averaging_seconds.push(start.elapsed().as_secs_f64());
            bar.inc(1);
            bar.set_message(format!("loss {:.3}", moment.loss));
            Ok(())
        };
        training = training.advance(batches.by_ref().take(interval), after_step)?;
        let some_batches = data.pass(Seed::new(run.seed)).flatten().map(|(batch, _)| batch);
        let network = with_fresh_statistics(&average.averaged(&training.model)?, some_batches).train();
        let Some((patience, samples)) = &validation else {
            best = network;
            break;
        };
        let candidate = Trained { network, history: Vec::new(), diverged: training.diverged };
        let loss = run.evaluate(&candidate, samples, device).loss;
        bar.suspend(|| say!("step {}: validation loss {loss:.4}", training.done));
        if loss < best_loss {
            (best, best_loss, misses) = (candidate.network, loss, 0);
        } else {
            misses += 1;
        }
        if misses == *patience {
            bar.suspend(|| say!("stopped early: the best validation loss is {best_loss:.4}"));
            break;
        }
    }
    bar.finish_and_clear();
    let Training { mut history, diverged, .. } = training;
    history.iter_mut().zip(averaging_seconds).for_each(|(moment, seconds)| moment.seconds += seconds);
    Ok(Trained { network: best, history, diverged })
}
