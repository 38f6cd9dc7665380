//! A mixture of experts.

use burn::module::{Initializer, Module, Param};
use burn::nn::{Linear, LinearConfig};
use burn::tensor::activation::{relu, softmax};
use burn::tensor::{Device, Tensor};

const EXPERTS: usize = 8;
const WIDTH: usize = 48;
const INNER_WIDTH: usize = 32;

/// A classifier with one residual block, in which a router sends each sample to one of eight experts.
/// Nothing balances their loads, so some are seldom used.
#[derive(Module, Debug)]
pub struct Experts {
    stem: Linear,
    router: Linear,
    /// `[experts, width, inner width]`.
    first: Param<Tensor<3>>,
    /// `[experts, inner width, width]`.
    second: Param<Tensor<3>>,
    head: Linear,
}

impl Experts {
    pub fn new(inputs: usize, classes: usize, device: &Device) -> Self {
        let stack = |from: usize, to: usize| {
            Initializer::Normal { mean: 0.0, std: (from as f64).powf(-0.5) }.init([EXPERTS, from, to], device)
        };
        Self {
            stem: LinearConfig::new(inputs, WIDTH).init(device),
            router: LinearConfig::new(WIDTH, EXPERTS).init(device),
            first: stack(WIDTH, INNER_WIDTH),
            second: stack(INNER_WIDTH, WIDTH),
            head: LinearConfig::new(WIDTH, classes).init(device),
        }
    }

    pub(super) fn logits(&self, inputs: Tensor<2>) -> Tensor<2> {
        let hidden = relu(self.stem.forward(inputs));
        let chances = softmax(self.router.forward(hidden.clone()), 1);
        let is_passed_over = chances.clone().lower(chances.clone().max_dim(1).expand(chances.dims()));
        // `[experts, samples, 1]`. Every expert sees every sample, and the gates discard all but one.
        let gates: Tensor<3> = chances.mask_fill(is_passed_over, 0.0).transpose().unsqueeze_dim(2);
        let copies = hidden.clone().unsqueeze::<3>().repeat_dim(0, EXPERTS);
        let outputs = relu(copies.matmul(self.first.val())).matmul(self.second.val());
        self.head.forward(hidden + (outputs * gates).sum_dim(0).flatten(0, 1))
    }
}
