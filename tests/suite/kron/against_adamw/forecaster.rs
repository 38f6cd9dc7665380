//! Forecasting a series by dilated convolutions, beside a linear map of its past.

use std::f64::consts::TAU;

use burn::tensor::Tensor;
use burn::tensor::activation::relu;
use burn::tensor::module::conv1d;
use burn::tensor::ops::ConvOptions;

use super::problems::{Dice, Stacks, squared_error, values};

const PAST: usize = 32;
const HORIZON: usize = 8;
const CHANNELS: usize = 16;
const KERNEL: usize = 3;
const DILATIONS: [usize; 3] = [1, 2, 4];
/// The length that the convolutions leave.
const LEFT: usize = PAST - (KERNEL - 1) * (1 + 2 + 4);

/// Each convolution's kernel and bias, and then the head and the skip.
pub fn model(dice: &mut Dice) -> Stacks {
    // Burn's own layers start with this deviation.
    let mut draw = |shape, inputs: usize| dice.normal(shape) / (3.0 * inputs as f64).sqrt();
    let mut parts = Vec::new();
    for inputs in [1, CHANNELS, CHANNELS] {
        parts.push(draw([CHANNELS, inputs, KERNEL], inputs * KERNEL));
        parts.push(draw([1, CHANNELS, 1], inputs * KERNEL));
    }
    parts.extend([CHANNELS * LEFT, PAST].map(|inputs| draw([1, inputs, HORIZON], inputs)));
    Stacks::new(parts)
}

/// The loss on `samples` random windows of a noisy series with three seasons.
pub fn loss(model: &Stacks, dice: &mut Dice, samples: usize) -> Tensor<1> {
    let value = |time: usize| {
        let wave = |period: f64| (TAU * time as f64 / period).sin();
        wave(24.0) + 0.5 * wave(168.0) + 0.3 * wave(7.3)
    };
    let starts: Vec<usize> = (0..samples).map(|_| dice.below(10_000)).collect();
    let shape = [samples, PAST + HORIZON];
    let clean = starts.into_iter().flat_map(|start| (start..start + PAST + HORIZON).map(value));
    let windows = values(clean, shape) + dice.normal(shape) * 0.1;
    let (past, future) = (windows.clone().narrow(1, 0, PAST), windows.narrow(1, PAST, HORIZON));

    let mut features: Tensor<3> = past.clone().unsqueeze_dim(1);
    for (layer, dilation) in DILATIONS.into_iter().enumerate() {
        let options = ConvOptions::new([1], [0], [dilation], 1);
        features = relu(conv1d(features, model.get(2 * layer), None, options) + model.get(2 * layer + 1));
    }
    let [head, skip] = [0, 1].map(|index| model.get(2 * DILATIONS.len() + index).squeeze_dim::<2>(0));
    squared_error(features.flatten::<2>(1, 2).matmul(head) + past.matmul(skip), future)
}
