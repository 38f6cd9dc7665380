//! EfficientNet, after Tan and Le (2019), without its dropout and stochastic depth.

use anyhow::{Result, bail};
use burn::module::Module;
use burn::nn::{Linear, LinearConfig};
use burn::tensor::activation::{sigmoid, silu};
use burn::tensor::{Device, Tensor};

use super::layers::{ConvNorm, channel_means};

/// A stage's expansion, channels, blocks, stride and kernel.
type Stage = [usize; 5];

const SMALL: [Stage; 3] = [[1, 8, 1, 1, 3], [4, 16, 1, 2, 3], [4, 24, 2, 2, 3]];
const B0: [Stage; 7] = [
    [1, 16, 1, 1, 3],
    [6, 24, 2, 2, 3],
    [6, 40, 2, 2, 5],
    [6, 80, 3, 2, 3],
    [6, 112, 3, 1, 5],
    [6, 192, 4, 2, 5],
    [6, 320, 1, 1, 3],
];

/// EfficientNet-B0, or a `small` network of four such blocks.
#[derive(Module, Debug)]
pub struct EfficientNet {
    stem: ConvNorm,
    blocks: Vec<Block>,
    top: ConvNorm,
    head: Linear,
}

/// A mobile inverted bottleneck with squeeze and excitation.
#[derive(Module, Debug)]
struct Block {
    expand: Option<ConvNorm>,
    depthwise: ConvNorm,
    squeeze: Linear,
    excite: Linear,
    project: ConvNorm,
    residual: bool,
}

impl EfficientNet {
    pub(super) fn new(size: &str, channels: usize, classes: usize, device: &Device) -> Result<Self> {
        let (stages, stem, top): (&[Stage], _, _) = match size {
            "small" => (&SMALL, 8, 96),
            "b0" => (&B0, 32, 1280),
            _ => bail!("an efficientnet's size is small or b0, not {size}"),
        };
        let (mut blocks, mut from) = (Vec::new(), stem);
        for &[expansion, to, count, stride, kernel] in stages {
            for index in 0..count {
                let (wide, narrow, stride) =
                    (from * expansion, from / 4, if index == 0 { stride } else { 1 });
                blocks.push(Block {
                    expand: (expansion > 1).then(|| ConvNorm::new([from, wide], 1, 1, device)),
                    depthwise: ConvNorm::grouped([wide, wide], kernel, stride, wide, device),
                    squeeze: LinearConfig::new(wide, narrow).init(device),
                    excite: LinearConfig::new(narrow, wide).init(device),
                    project: ConvNorm::new([wide, to], 1, 1, device),
                    residual: stride == 1 && from == to,
                });
                from = to;
            }
        }
        Ok(Self {
            stem: ConvNorm::new([channels, stem], 3, 2, device),
            blocks,
            top: ConvNorm::new([from, top], 1, 1, device),
            head: LinearConfig::new(top, classes).init(device),
        })
    }

    pub(super) fn logits(&self, images: Tensor<4>) -> Tensor<2> {
        let x = self.blocks.iter().fold(silu(self.stem.forward(images)), |x, block| block.forward(x));
        self.head.forward(channel_means(silu(self.top.forward(x))))
    }
}

impl Block {
    fn forward(&self, input: Tensor<4>) -> Tensor<4> {
        let x = self.expand.iter().fold(input.clone(), |x, conv| silu(conv.forward(x)));
        let x = silu(self.depthwise.forward(x));
        let gate = sigmoid(self.excite.forward(silu(self.squeeze.forward(channel_means(x.clone())))));
        let x = self.project.forward(x * gate.unsqueeze_dims(&[2, 3]));
        if self.residual { x + input } else { x }
    }
}
