//! The network study, on small versions of the paper's networks.

use anyhow::Result;
use burn::tensor::Device;
use serde::Serialize;

use super::args::Args;
use super::search::{Outcome, Search, StepCost};
use crate::networks::Architecture;
use crate::output::name;
use crate::plot::{Axis, Panel, Series};
use crate::results::Results;
use crate::train::{Optimizer, Run};

/// Steps are timed against the first. The last is for the mlp only.
const OPTIMIZERS: [Optimizer; 4] = [Optimizer::Sgd, Optimizer::NysSgd, Optimizer::Adamw, Optimizer::Kfac];
const PAPER_DAMPING: f64 = 0.1;
/// A run that blows up would flatten the other curves, so higher losses are not drawn.
const HIGHEST_DRAWN: f64 = 10.0;

/// The run whose test loss is the median of its seeds'.
#[derive(Serialize)]
struct Row {
    model: String,
    optimizer: String,
    steps: usize,
    lr: f64,
    damping: Option<f64>,
    train_loss: f64,
    test_loss: f64,
    test_accuracy: f64,
    seeds: usize,
    lowest_test_loss: f64,
    highest_test_loss: f64,
    update_ms: Option<f64>,
    hessian_ms: Option<f64>,
}

impl Row {
    /// The row of `outcomes`, which rise in test loss, and its curve.
    fn new(run: &Run, outcomes: &[Outcome], cost: Option<StepCost>) -> (Self, Vec<(f64, f64)>) {
        let middle = &outcomes[outcomes.len() / 2];
        let row = Self {
            model: name(&run.architecture),
            optimizer: name(&run.optimizer),
            steps: run.steps,
            lr: run.lr,
            damping: run.damping,
            train_loss: middle.train_loss,
            test_loss: middle.test_loss,
            test_accuracy: middle.test_accuracy,
            seeds: outcomes.len(),
            lowest_test_loss: outcomes[0].test_loss,
            highest_test_loss: outcomes[outcomes.len() - 1].test_loss,
            update_ms: cost.map(|cost| 1e3 * cost.plain),
            hessian_ms: cost.and_then(|cost| cost.refresh).map(|seconds| 1e3 * seconds),
        };
        (row, middle.curve.clone())
    }
}

/// A run whose rate starts the search: the paper's preset for Nys-SGD.
fn start(model: Architecture, optimizer: Optimizer, quick: bool) -> Run {
    let (mlp, paper) = (model == Architecture::Mlp, optimizer == Optimizer::NysSgd);
    let run = Run::new(model, optimizer, if quick { 40 } else { 400 });
    let lr = match optimizer {
        Optimizer::NysSgd => 0.01,
        Optimizer::Sgd => 0.1,
        Optimizer::Adamw if !mlp => 0.02,
        _ => run.lr,
    };
    Run {
        lr,
        paper,
        damping: paper.then_some(PAPER_DAMPING),
        batch_size: if mlp { 128 } else { 32 },
        eval_samples: if quick { 500 } else { 2000 },
        ..run
    }
}

pub(super) fn run(args: &Args, device: &Device, results: &Results) -> Result<()> {
    let images = args.images()?;
    let (mut rows, mut by_steps, mut by_time) = (Vec::new(), Vec::new(), Vec::new());
    for model in [Architecture::Resnet, Architecture::Efficientnet, Architecture::Mlp] {
        let search = Search::new(&images, model, device, results)?;
        let tuned = OPTIMIZERS[..3 + usize::from(model == Architecture::Mlp)].iter().map(|&optimizer| {
            let run = start(model, optimizer, args.quick);
            if args.quick { Ok(run) } else { Ok(search.tune(&run)?.0) }
        });
        let runs = tuned.collect::<Result<Vec<_>>>()?;
        let (mut steps, mut times) = (Vec::new(), Vec::new());
        for (run, cost) in runs.iter().zip(search.costs(&runs, 1)?) {
            let (row, curve) =
                Row::new(run, &search.outcomes(run, if args.quick { 1 } else { 3 })?, Some(cost));
            times.push((
                row.optimizer.clone(),
                curve.iter().map(|&(step, loss)| (step * cost.mean, loss)).collect(),
            ));
            steps.push((row.optimizer.clone(), curve));
            rows.push(row);
        }
        by_steps.push(panel(&name(&model), Axis::Linear("steps"), steps));
        by_time.push(panel(&name(&model), Axis::Log("seconds, with refreshes spread evenly"), times));
        if let Some(paper) = runs.iter().find(|run| run.paper && model == Architecture::Resnet) {
            vary_damping(&search, paper, args.quick, results)?;
        }
    }
    results.table("networks", &rows)?;
    results.figure("networks", &[by_steps, by_time].concat(), 3)
}

/// The paper varies the damping at one rate. Outside the sketch a step is the rate over the damping,
/// so a second panel holds that ratio instead.
fn vary_damping(search: &Search, paper: &Run, quick: bool, results: &Results) -> Result<()> {
    let dampings = &[1.0, PAPER_DAMPING, 0.01, 0.001][..if quick { 2 } else { 4 }];
    let (mut rows, mut panels) = (Vec::new(), Vec::new());
    for (title, power) in [("resnet, one rate", 0), ("resnet, one rate over damping", 1)] {
        let mut series = Vec::new();
        for &damping in dampings {
            let run = Run {
                lr: paper.lr * (damping / PAPER_DAMPING).powi(power),
                damping: Some(damping),
                ..paper.clone()
            };
            let (row, mut curve) = Row::new(&run, &search.outcomes(&run, 1)?, None);
            curve.retain(|&(_, loss)| loss < HIGHEST_DRAWN);
            series.push((format!("damping {damping}"), curve));
            rows.push(row);
        }
        panels.push(panel(title, Axis::Linear("steps"), series));
    }
    results.table("damping", &rows)?;
    results.figure("damping", &panels, 2)
}

fn panel(title: &str, x: Axis, series: Vec<Series>) -> Panel {
    Panel { title: title.into(), x, y: Axis::Log("training loss"), series }
}
