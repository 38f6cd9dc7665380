//! The network study, on small versions of the paper's networks.

use anyhow::Result;
use burn::tensor::Device;
use serde::Serialize;

use super::Args;
use crate::networks::Architecture;
use crate::output::name;
use crate::plot::{Axis, Panel, Series};
use crate::results::Results;
use crate::train::{Optimizer, Run, Search};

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
    update_ms: Option<f64>,
    hessian_ms: Option<f64>,
}

/// A run whose rate starts the search: the paper's preset for Nys-SGD.
fn start(model: Architecture, optimizer: Optimizer, quick: bool) -> Run {
    let (mlp, paper) = (model == Architecture::Mlp, optimizer == Optimizer::NysSgd);
    let run = Run::new(
        model,
        optimizer,
        if quick {
            40
        } else if mlp {
            468
        } else {
            200
        },
    );
    let lr = match optimizer {
        Optimizer::NysSgd => 0.01,
        Optimizer::Sgd => 0.1,
        Optimizer::Adamw | Optimizer::NysKron if !mlp => 0.02,
        _ => run.lr,
    };
    Run {
        lr,
        paper,
        batch_size: if mlp { 128 } else { 32 },
        eval_samples: if quick { 500 } else { 2000 },
        ..run
    }
}

pub(super) fn run(args: &Args, device: &Device, results: &Results) -> Result<()> {
    let images = args.images.clone().map_or_else(|| args.data().map(|data| data.join("cifar10")), Ok)?;
    let (mut rows, mut panels, mut damped) = (Vec::new(), Vec::new(), Vec::new());
    for model in [Architecture::Resnet, Architecture::Efficientnet, Architecture::Mlp] {
        let search = Search::new(&images, model, device, results)?;
        let optimizers =
            [Optimizer::Sgd, Optimizer::NysSgd, Optimizer::Adamw, Optimizer::NysKron, Optimizer::Kfac];
        let tuned = optimizers[..4 + usize::from(model == Architecture::Mlp)].iter().map(|&optimizer| {
            let run = start(model, optimizer, args.quick);
            if args.quick { Ok(run) } else { Ok(search.tune(&run)?.0) }
        });
        let mut runs = tuned.collect::<Result<Vec<_>>>()?;
        let compared = runs.len();
        if model == Architecture::Resnet {
            // The paper varies the damping at one rate.
            let dampings: &[f64] = if args.quick { &[1.0] } else { &[1.0, 0.01, 0.001] };
            let paper = runs[1].clone();
            runs.extend(dampings.iter().map(|&damping| Run { damping: Some(damping), ..paper.clone() }));
        }
        let outcomes = runs.iter().map(|run| search.outcome(run)).collect::<Result<Vec<_>>>()?;
        if args.untimed_only {
            continue;
        }
        let short: Vec<Run> = runs[..compared].iter().map(|run| Run { steps: 40, ..run.clone() }).collect();
        let costs = search.costs(&short, if args.quick { 1 } else { 5 })?;
        let mut series: Vec<Series> = Vec::new();
        for (index, (run, outcome)) in runs.iter().zip(outcomes).enumerate() {
            let damping = run.paper.then(|| run.damping.unwrap_or(0.1));
            if let Some(damping) = damping.filter(|_| model == Architecture::Resnet) {
                damped.push((format!("damping {damping}"), outcome.curve.clone()));
            }
            series.extend((index < compared).then(|| (name(&run.optimizer), outcome.curve)));
            rows.push(Row {
                model: name(&model),
                optimizer: name(&run.optimizer),
                steps: run.steps,
                lr: run.lr,
                damping,
                train_loss: outcome.train_loss,
                test_loss: outcome.test_loss,
                test_accuracy: outcome.test_accuracy,
                update_ms: costs.get(index).map(|cost| 1e3 * cost.plain),
                hessian_ms: costs.get(index).and_then(|cost| cost.refresh).map(|seconds| 1e3 * seconds),
            });
        }
        panels.push(panel(name(&model), series));
    }
    if !args.untimed_only {
        results.table("networks", &rows)?;
        results.figure("networks", &panels, 3)?;
        results.figure("damping", &[panel("resnet, the paper's Nys-SGD".into(), damped)], 1)?;
    }
    Ok(())
}

fn panel(title: String, series: Vec<Series>) -> Panel {
    Panel { title, x: Axis::Linear("steps"), y: Axis::Log("training loss"), series }
}
