//! Fits a function with a small tanh network: Newton-CG beside Burn's L-BFGS and Adam, at equal time.

mod common;

use std::time::Instant;

use burn::nn::{Linear, LinearConfig};
use burn::optim::{AdamConfig, GradientsParams, LBFGSConfig, LineSearchFn};
use burn::prelude::*;
use burn::tensor::DType;
use nys_optim::{Loss, NysNewtonCgConfig, Space};

const SECONDS: f64 = 2.0;
const POINTS: usize = 128;

#[derive(Module, Debug)]
struct Network {
    layers: [Linear; 3],
}

impl Network {
    fn new(device: &Device) -> Self {
        device.seed(0);
        Self {
            layers: [(1, 12), (12, 12), (12, 1)].map(|(from, to)| LinearConfig::new(from, to).init(device)),
        }
        .train()
    }

    fn forward(&self, x: Tensor<2>) -> Tensor<2> {
        self.layers[1..].iter().fold(self.layers[0].forward(x), |x, layer| layer.forward(x.tanh()))
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut device = common::device();
    // High accuracy wants f64, which most GPUs lack.
    if !cfg!(feature = "wgpu") {
        device.configure(burn::tensor::FloatDType::F64)?;
    }
    let dtype: DType = Tensor::<1>::zeros([1], &device).dtype();
    let points = (0..POINTS).map(|i| 2.0 * i as f64 / (POINTS - 1) as f64 - 1.0).collect();
    let x = Space::new(1, dtype, &device)?.tensor(points, [POINTS, 1]).autodiff();
    let y = (x.clone() * 9.0).sin() * (-x.clone().square()).exp();
    let error = |network: &Network| (network.forward(x.clone()) - y.clone()).square().mean();
    let gradient = |network: Network| {
        let loss = error(&network);
        (loss.clone().into_scalar::<f64>(), GradientsParams::from_grads(loss.backward(), &network))
    };

    // Steps until the time is up. `step` gets the share of the time that is left.
    type Step<'a> = &'a mut dyn FnMut(Network, f64) -> Result<Network, Box<dyn std::error::Error>>;
    let race = |name: &str, step: Step| {
        let (mut network, start, mut steps) = (Network::new(&device), Instant::now(), 0);
        while start.elapsed().as_secs_f64() < SECONDS {
            network = step(network, 1.0 - start.elapsed().as_secs_f64() / SECONDS)?;
            steps += 1;
        }
        let (error, seconds) = (error(&network).into_scalar::<f64>(), start.elapsed().as_secs_f64());
        println!("{name:<24}{steps:>7}{seconds:>10.2}{error:>21.1e}");
        Ok::<(), Box<dyn std::error::Error>>(())
    };

    println!(
        "sin(9x) exp(-x^2) in {dtype:?}\n\noptimizer                 steps   seconds   mean squared error"
    );
    for lr in [0.003, 0.01, 0.03, 0.1] {
        let mut adam = AdamConfig::new().init();
        race(&format!("Burn Adam, rate {lr}"), &mut |network, left| {
            Ok(adam.step(lr * left, network.clone(), gradient(network).1))
        })?;
    }
    for history in [20, 100] {
        let config =
            LBFGSConfig::new().with_line_search_fn(LineSearchFn::StrongWolfe).with_history_size(history);
        let mut lbfgs = config.with_tolerance_grad(0.0).with_tolerance_change(0.0).init();
        race(&format!("Burn L-BFGS, history {history}"), &mut |network, _| {
            Ok(lbfgs.step(1.0, network, gradient).0)
        })?;
    }
    let mut newton = NysNewtonCgConfig::new().init();
    race("NysNewtonCg", &mut |network, _| {
        Ok(newton.step(network, |network| Loss::squared_error(network.forward(x.clone()), y.clone()))?.0)
    })
}
