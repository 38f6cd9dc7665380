//! Self-tuned Nys-SGD, in one run with its defaults, against SGD with momentum at its best rate.

use anyhow::Result;
use burn::tensor::Device;
use serde::Serialize;

use super::args::Args;
use crate::networks::Architecture;
use crate::output::name;
use crate::results::Results;
use crate::train::run::{Optimizer, Run};
use crate::train::search::Search;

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
    time_over_sgd: f64,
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
        for &length in LENGTHS[1..].iter().filter(|_| !args.quick) {
            if median_loss(&nys)? > target {
                nys = start(Optimizer::NysSgd, length);
            }
        }
        let costs = search.costs(&[sgd.clone(), nys.clone()], 1)?;
        rows.push(Row {
            model: name(&model),
            batch_size,
            sgd_steps: sgd.steps,
            sgd_lr: sgd.lr,
            sgd_test_loss: target,
            nys_steps: nys.steps,
            nys_test_loss: median_loss(&nys)?,
            time_over_sgd: costs[1].mean * nys.steps as f64 / (costs[0].mean * sgd.steps as f64),
        });
    }
    results.table("self-tuning", &rows)
}
