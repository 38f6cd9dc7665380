//! Self-tuned Nys-SGD, in one run with its defaults, against SGD with momentum at its best rate.

use anyhow::Result;
use burn::tensor::Device;
use serde::Serialize;

use super::args::Args;
use super::search::Search;
use crate::networks::Architecture;
use crate::output::name;
use crate::results::Results;
use crate::train::{Optimizer, Run};

/// Nys-SGD tries these multiples of SGD's steps, until it reaches SGD's loss.
const LENGTHS: [f64; 3] = [0.75, 1.0, 1.25];
/// Where the search for SGD's rate starts.
const FIRST_RATE: f64 = 0.1;

/// Losses are medians of the seeds.
#[derive(Serialize)]
struct Row {
    model: String,
    batch_size: usize,
    sgd_steps: usize,
    sgd_lr: f64,
    sgd_test_loss: f64,
    nys_steps: usize,
    nys_test_loss: f64,
    /// That run's time, over SGD's.
    time_over_sgd: f64,
    /// The same for a run that just reaches SGD's loss, if one does: interpolated from that run and a shorter one.
    time_to_loss: Option<f64>,
}

pub(super) fn run(args: &Args, device: &Device, results: &Results) -> Result<()> {
    let (seeds, mut rows) = (if args.quick { 1 } else { 3 }, Vec::new());
    for (model, steps, batch_size) in
        [(Architecture::Mlp, 1000, 128), (Architecture::Cnn, 400, 128), (Architecture::Resnet, 400, 32)]
    {
        let search = Search::new(&args.images()?, model, device, results)?;
        let start = |optimizer, length: f64| {
            let steps = (steps as f64 * length * if args.quick { 0.15 } else { 1.0 }) as usize;
            Run {
                batch_size,
                eval_samples: if args.quick { 500 } else { 5000 },
                ..Run::new(model, optimizer, steps)
            }
        };
        let median_loss = |run: &Run| anyhow::Ok(search.outcomes(run, seeds)?[seeds as usize / 2].test_loss);
        let sgd = Run { lr: FIRST_RATE, ..start(Optimizer::Sgd, 1.0) };
        let sgd = if args.quick { sgd } else { search.tune(&sgd)?.0 };
        let (target, mut nys) = (median_loss(&sgd)?, start(Optimizer::NysSgd, LENGTHS[0]));
        let mut shorter = nys.clone();
        for &length in LENGTHS[1..].iter().filter(|_| !args.quick) {
            if median_loss(&nys)? > target {
                shorter = std::mem::replace(&mut nys, start(Optimizer::NysSgd, length));
            }
        }
        let costs = search.costs(&[sgd.clone(), nys.clone()], 1)?;
        let time_of = |steps: f64| costs[1].mean * steps / (costs[0].mean * sgd.steps as f64);
        let (loss, shorter_loss) = (median_loss(&nys)?, median_loss(&shorter)?);
        let spare_share = if shorter_loss > loss { (target - loss) / (shorter_loss - loss) } else { 0.0 };
        let steps_needed = nys.steps as f64 - spare_share * (nys.steps - shorter.steps) as f64;
        rows.push(Row {
            model: name(&model),
            batch_size,
            sgd_steps: sgd.steps,
            sgd_lr: sgd.lr,
            sgd_test_loss: target,
            nys_steps: nys.steps,
            nys_test_loss: loss,
            time_over_sgd: time_of(nys.steps as f64),
            time_to_loss: (loss <= target).then(|| time_of(steps_needed)),
        });
    }
    results.table("self-tuning", &rows)
}
