//! `nys-lab lbfgs`: how long Burn's L-BFGS takes to reach a gap on logistic regression.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use burn::module::{Module, Param};
use burn::nn::Linear;
use burn::optim::{GradientsParams, LBFGSConfig, LineSearchFn};
use burn::tensor::activation::log_sigmoid;
use burn::tensor::{Device, Tensor, TensorData};
use nys_core::Seed;
use nys_core::internal::host::to_host;
use nys_core::internal::products::dot;
use nys_linear::{LinearModelConfig, LinearObjective};
use nys_optim::{NysSvrgConfig, Objective};
use serde_json::json;

use crate::backend::Backend;
use crate::data::read_linear;
use crate::data::{Images, Split, holds_images};
use crate::output::{median, print_summary};

/// Rows in a batch of the Burn module, for `NysSvrg`.
const BATCH_SIZE: usize = 256;
/// Rows at a time for L-BFGS on the Burn module: few enough to stay in the cache for the backward pass.
const CHUNK: usize = 2048;

/// The options of `nys-lab lbfgs`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// As for `fit`
    data: PathBuf,
    #[arg(long, default_value_t = 1e-4)]
    lambda: f64,
    /// The labels that count as +1
    #[arg(long, value_delimiter = ',')]
    positive: Option<Vec<f64>>,
    /// The known minimum
    #[arg(long)]
    optimum: f64,
    #[arg(long, default_value_t = 1e-6)]
    gap: f64,
    /// Use a plain Burn Linear module and autodiff, not the closed forms, and time NysSvrg too (images only)
    #[arg(long, requires = "positive")]
    module: bool,
    /// Give up after this many seconds
    #[arg(long, default_value_t = 30.0)]
    limit: f64,
    #[arg(long, default_value_t = 3)]
    repeats: u64,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

struct Race<'a> {
    args: &'a Args,
    objective: LinearObjective,
}

impl Race<'_> {
    fn value_and_gradient(&self, weights: &Tensor<1>) -> Result<(f64, Tensor<1>)> {
        let (found, l2) = (self.objective.full_gradient(weights, Seed::new(0))?, self.args.lambda);
        Ok((found.loss + 0.5 * l2 * dot(weights, weights)?, found.gradient + weights.clone() * l2))
    }

    /// The seconds of `step` until its weights are within the gap, or infinity. Checking is not timed.
    fn time(&self, mut step: impl FnMut() -> Result<Tensor<1>>) -> Result<f64> {
        let (mut seconds, space) = (0.0, self.objective.space());
        while seconds < self.args.limit {
            let start = Instant::now();
            let weights = step()?;
            seconds += start.elapsed().as_secs_f64();
            let (value, _) = self.value_and_gradient(&space.tensor(to_host(weights)?, [space.dim()]))?;
            if value / self.args.optimum - 1.0 <= self.args.gap {
                return Ok(seconds);
            }
        }
        Ok(f64::INFINITY)
    }

    /// The time of L-BFGS with this `history`. It is checked every ten iterations, as each call starts
    /// with an evaluation of its own.
    fn lbfgs<M: Module>(
        &self,
        mut model: M,
        history: usize,
        weights: impl Fn(&M) -> Tensor<1>,
        evaluate: impl Fn(M) -> (f64, GradientsParams),
    ) -> Result<f64> {
        let config =
            LBFGSConfig::new().with_line_search_fn(LineSearchFn::StrongWolfe).with_history_size(history);
        let mut optim = config
            .with_max_iter(10)
            .with_max_eval(Some(50))
            .with_tolerance_grad(0.0)
            .with_tolerance_change(0.0)
            .init();
        self.time(|| {
            model = optim.step(1.0, model.clone(), &evaluate).0;
            Ok(weights(&model))
        })
    }

    fn closed_form(&self, history: usize) -> Result<f64> {
        let start = Param::from_tensor(self.objective.space().zeros().autodiff());
        self.lbfgs(
            start,
            history,
            |model| model.val().inner(),
            |model| {
                let mut grads = GradientsParams::new();
                let Ok((value, gradient)) = self.value_and_gradient(&model.val().inner()) else {
                    return (f64::NAN, grads);
                };
                grads.register(model.id, gradient);
                (value, grads)
            },
        )
    }
}

type Batch = (Tensor<2>, Tensor<2>);

/// Shuffled batches of pixels over 255, with labels of +1 and -1.
fn batches(images: &Images, positive: &[f64], size: usize, device: &Device) -> Vec<(Batch, usize)> {
    let (count, width) = (images.labels.len(), images.shape.iter().product::<usize>());
    let batch = |rows: &[usize]| {
        let pixels = rows
            .iter()
            .flat_map(|row| &images.pixels[row * width..][..width])
            .map(|&pixel| f32::from(pixel) / 255.0);
        let labels =
            rows.iter().map(|&row| if positive.contains(&images.labels[row].into()) { 1.0f32 } else { -1.0 });
        let tensor =
            |values: Vec<f32>, width| Tensor::from_data(TensorData::new(values, [rows.len(), width]), device);
        ((tensor(pixels.collect(), width), tensor(labels.collect(), 1)), rows.len())
    };
    Seed::new(0).choose(count, count).chunks(size).map(batch).collect()
}

fn logistic(model: &Linear, (x, y): &Batch) -> Tensor<1> {
    -log_sigmoid(model.forward(x.clone()) * y.clone()).mean()
}

/// Runs the command.
pub fn run(args: &Args) -> Result<()> {
    let (device, (data, _)) = (Backend::default().device()?.autodiff(), read_linear(&args.data, None)?);
    let config =
        args.positive.clone().into_iter().fold(LinearModelConfig::paper(), LinearModelConfig::with_positive);
    let race = Race { args, objective: config.objective(&data, &device)? };
    let middle = |run: &dyn Fn(u64) -> Result<f64>| {
        Ok::<_, anyhow::Error>(median((0..args.repeats).map(run).collect::<Result<Vec<_>>>()?))
    };
    let fastest = |run: &dyn Fn(usize) -> Result<f64>| {
        Ok::<_, anyhow::Error>(middle(&|_| run(20))?.min(middle(&|_| run(100))?))
    };
    if !args.module {
        return print_summary(
            &json!({"lbfgs_seconds": fastest(&|history| race.closed_form(history))?}),
            args.json,
        );
    }

    anyhow::ensure!(holds_images(&args.data), "--module takes IDX or CIFAR files");
    let (images, positive) =
        (Images::read(&args.data, Split::Train)?, args.positive.as_deref().unwrap_or_default());
    let start = || Linear {
        weight: Param::from_tensor(Tensor::zeros([data.features().columns(), 1], &device)),
        bias: None,
    };
    let weights = |model: &Linear| model.weight.val().inner().reshape([-1]);
    let chunks = batches(&images, positive, CHUNK, &device);
    let evaluate = |model: Linear| {
        let (mut value, mut sum) = (0.0, burn::optim::GradientsAccumulator::new());
        let parts = chunks
            .iter()
            .map(|(batch, rows)| logistic(&model, batch) * (*rows as f64 / images.labels.len() as f64));
        for part in parts.chain([model.weight.val().square().sum() * (0.5 * args.lambda)]) {
            sum.accumulate(&model, GradientsParams::from_grads(part.backward(), &model));
            value += part.into_scalar::<f64>();
        }
        (value, sum.grads())
    };
    let lbfgs = fastest(&|history| race.lbfgs(start(), history, weights, evaluate))?;

    let small = batches(&images, positive, BATCH_SIZE, &device);
    let svrg = middle(&|seed| {
        let (mut optim, mut model) =
            (NysSvrgConfig::new().with_l2(args.lambda).with_seed(seed).init(), start());
        race.time(|| {
            model = optim.epoch(1.0, model.clone(), &small, logistic).map_err(|failure| failure.error)?.0;
            Ok(weights(&model))
        })
    })?;
    print_summary(&json!({"lbfgs_seconds": lbfgs, "nys_svrg_seconds": svrg}), args.json)
}
