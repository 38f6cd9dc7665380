//! A physics-informed network solves `-u'' = f` with `u(-1) = u(1) = 0`: Newton-CG beside Burn's L-BFGS, at equal time.

mod common;

use std::error::Error;
use std::f64::consts::PI;
use std::time::Instant;

use burn::nn::{Linear, LinearConfig};
use burn::optim::{GradientsParams, LBFGSConfig, LineSearchFn};
use burn::prelude::*;
use nys_optim::{Loss, NysNewtonCgConfig};

const SECONDS: f64 = 5.0;
/// The points at which the equation must hold.
const POINTS: usize = 96;
/// The solution is `sin(FREQUENCY x)`.
const FREQUENCY: f64 = 2.0 * PI;
/// The weight of the boundary's error, beside that of the equation.
const BOUNDARY_WEIGHT: f64 = 100.0;

#[derive(Module, Debug)]
struct Network {
    layers: [Linear; 3],
}

impl Network {
    /// `u` and `u''` at each of `x`. Burn has no second derivatives, so they are carried through the layers by hand.
    fn solution(&self, x: Tensor<2>) -> [Tensor<2>; 2] {
        let (mut slope, mut bend, mut value) = (x.ones_like(), x.zeros_like(), x);
        for (index, layer) in self.layers.iter().enumerate() {
            if index > 0 {
                value = value.tanh();
                let first = -value.clone().square() + 1.0;
                let second = first.clone() * value.clone() * -2.0;
                bend = second * slope.clone().square() + first.clone() * bend;
                slope = first * slope;
            }
            value = layer.forward(value);
            (slope, bend) = (slope.matmul(layer.weight.val()), bend.matmul(layer.weight.val()));
        }
        [value, bend]
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut device = common::device();
    // High accuracy wants f64, which most GPUs lack.
    if !cfg!(feature = "wgpu") {
        device.configure(burn::tensor::FloatDType::F64)?;
    }
    let evenly = |count: usize| {
        let indices = Tensor::<1, Int>::arange(0..count as i64, &device).float();
        (indices * (2.0 / (count - 1) as f64) - 1.0).unsqueeze_dim::<2>(1)
    };
    let (inside, boundary) = (evenly(POINTS), evenly(2));
    let exact = (inside.clone() * FREQUENCY).sin();
    let residuals = |network: &Network| {
        let ([_, bend], [at_boundary, _]) =
            (network.solution(inside.clone()), network.solution(boundary.clone()));
        [bend + exact.clone() * FREQUENCY.powi(2), at_boundary]
    };
    let loss = |network: &Network| {
        let [equation, boundary] =
            residuals(network).map(|residual| Loss::squared_error(residual.clone(), residual.zeros_like()));
        Loss::weighted_sum([(1.0, equation), (BOUNDARY_WEIGHT, boundary)])
    };
    let gradient = |network: Network| {
        let [equation, boundary] = residuals(&network).map(|residual| residual.square().mean());
        let loss = equation + boundary * BOUNDARY_WEIGHT;
        (loss.clone().into_scalar::<f64>(), GradientsParams::from_grads(loss.backward(), &network))
    };

    let solve = |name: &str, step: &mut dyn FnMut(Network) -> Result<Network, Box<dyn Error>>| {
        device.seed(0);
        let layers = [(1, 16), (16, 16), (16, 1)].map(|(from, to)| LinearConfig::new(from, to).init(&device));
        let (mut network, start) = (Network { layers }.train(), Instant::now());
        while start.elapsed().as_secs_f64() < SECONDS {
            network = step(network)?;
        }
        let (seconds, [found, _]) = (start.elapsed().as_secs_f64(), network.solution(inside.clone()));
        let error = (found - exact.clone()).abs().max().into_scalar::<f64>();
        println!("{name:<26}{seconds:>7.1}{:>10.1e}{error:>16.1e}", loss(&network).value()?);
        Ok::<(), Box<dyn Error>>(())
    };
    println!("optimizer                 seconds      loss   largest error");
    for history in [20, 100] {
        let config =
            LBFGSConfig::new().with_line_search_fn(LineSearchFn::StrongWolfe).with_history_size(history);
        let mut lbfgs = config.with_tolerance_grad(0.0).with_tolerance_change(0.0).init();
        solve(&format!("Burn L-BFGS, history {history}"), &mut |network| {
            Ok(lbfgs.step(1.0, network, gradient).0)
        })?;
    }
    let mut newton = NysNewtonCgConfig::new().init();
    solve("NysNewtonCg", &mut |network| Ok(newton.step(network, loss)?.0))
}
