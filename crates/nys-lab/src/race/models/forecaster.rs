//! A forecaster of one series.

use burn::module::Module;
use burn::nn::conv::{Conv1d, Conv1dConfig};
use burn::nn::{Linear, LinearConfig};
use burn::tensor::activation::relu;
use burn::tensor::{Device, Tensor};

const CHANNELS: usize = 16;
const KERNEL: usize = 3;
const DILATIONS: [usize; 4] = [1, 2, 4, 8];

/// Dilated convolutions over the past, beside a linear map of it.
#[derive(Module, Debug)]
pub struct Forecaster {
    convolutions: Vec<Conv1d>,
    head: Linear,
    skip: Linear,
}

impl Forecaster {
    /// `past` is longer than the 30 steps that the convolutions take off.
    pub fn new(past: usize, horizon: usize, device: &Device) -> Self {
        let convolution = |dilation: usize| {
            let inputs = if dilation == DILATIONS[0] { 1 } else { CHANNELS };
            Conv1dConfig::new(inputs, CHANNELS, KERNEL).with_dilation(dilation).init(device)
        };
        let left = past - (KERNEL - 1) * DILATIONS.iter().sum::<usize>();
        Self {
            convolutions: DILATIONS.map(convolution).into(),
            head: LinearConfig::new(CHANNELS * left, horizon).init(device),
            skip: LinearConfig::new(past, horizon).init(device),
        }
    }

    /// `[samples, past]` to `[samples, horizon]`.
    pub(super) fn forecast(&self, past: Tensor<2>) -> Tensor<2> {
        let series: Tensor<3> = past.clone().unsqueeze_dim(1);
        let features = self.convolutions.iter().fold(series, |x, layer| relu(layer.forward(x)));
        self.head.forward(features.flatten(1, 2)) + self.skip.forward(past)
    }

    /// How many past values it takes.
    pub(super) fn past(&self) -> usize {
        self.skip.weight.dims()[0]
    }
}
