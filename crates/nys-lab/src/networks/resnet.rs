//! Residual networks, after He, Zhang, Ren and Sun (2016).

use anyhow::{Result, bail};
use burn::module::Module;
use burn::nn::pool::{MaxPool2d, MaxPool2dConfig};
use burn::nn::{Linear, LinearConfig, PaddingConfig2d};
use burn::tensor::activation::relu;
use burn::tensor::{Device, Tensor};

use super::layers::{ConvNorm, channel_means};

/// The name on Hugging Face of the ResNet-18 that the race fine-tunes.
pub const RESNET_18: &str = "timm/resnet18.a1_in1k";

/// A ResNet. Size `small` has three bottleneck blocks, an eighth of the width and a light stem.
#[derive(Module, Debug)]
pub struct ResNet {
    stem: ConvNorm,
    pool: Option<MaxPool2d>,
    blocks: Vec<Block>,
    head: Linear,
}

#[derive(Module, Debug)]
struct Block {
    convs: Vec<ConvNorm>,
    shortcut: Option<ConvNorm>,
}

impl ResNet {
    pub(super) fn new(size: &str, channels: usize, classes: usize, device: &Device) -> Result<Self> {
        let (stages, bottleneck, width): (&[usize], _, _) = match size {
            "small" => (&[1, 1, 1], true, 8),
            "18" => (&[2, 2, 2, 2], false, 64),
            "34" => (&[3, 4, 6, 3], false, 64),
            "50" => (&[3, 4, 6, 3], true, 64),
            "101" => (&[3, 4, 23, 3], true, 64),
            "152" => (&[3, 8, 36, 3], true, 64),
            _ => bail!("a resnet's size is small, 18, 34, 50, 101 or 152, not {size}"),
        };
        let conv = |from, to, kernel, stride| ConvNorm::new([from, to], kernel, stride, device);
        let (mut blocks, mut from) = (Vec::new(), width);
        for (stage, &count) in stages.iter().enumerate() {
            let inner = width << stage;
            let to = if bottleneck { 4 * inner } else { inner };
            for index in 0..count {
                let stride = if stage > 0 && index == 0 { 2 } else { 1 };
                let convs = match bottleneck {
                    true => {
                        vec![conv(from, inner, 1, 1), conv(inner, inner, 3, stride), conv(inner, to, 1, 1)]
                    }
                    false => vec![conv(from, inner, 3, stride), conv(inner, to, 3, 1)],
                };
                blocks.push(Block {
                    convs,
                    shortcut: (stride > 1 || from != to).then(|| conv(from, to, 1, stride)),
                });
                from = to;
            }
        }
        let full = size != "small";
        let pool = MaxPool2dConfig::new([3, 3])
            .with_strides([2, 2])
            .with_padding(PaddingConfig2d::Explicit(1, 1, 1, 1));
        Ok(Self {
            stem: conv(channels, width, if full { 7 } else { 3 }, 2),
            pool: full.then(|| pool.init()),
            blocks,
            head: LinearConfig::new(from, classes).init(device),
        })
    }

    /// A ResNet-18 with weights in timm's or torchvision's layout. It keeps their head if `classes` is
    /// ImageNet's 1,000, and otherwise gets a random one.
    #[cfg(feature = "pretrained")]
    pub fn published_18(source: &nys_pretrained::Source, classes: usize, device: &Device) -> Result<Self> {
        const IMAGENET_CLASSES: usize = 1000;
        let new_head = (classes != IMAGENET_CLASSES).then_some("head");
        // Their four stages of two blocks are one list here.
        let block =
            |index: usize| (format!(r"^layer{}\.{}\.", index / 2 + 1, index % 2), format!("blocks.{index}."));
        let blocks: Vec<(String, String)> = (0..8).map(block).collect();
        let mut renames: Vec<(&str, &str)> = blocks.iter().map(|(from, to)| (&from[..], &to[..])).collect();
        renames.extend([
            (r"^conv1", "stem.conv"),
            (r"^bn1", "stem.norm"),
            (r"\.conv1", ".convs.0.conv"),
            (r"\.bn1", ".convs.0.norm"),
            (r"\.conv2", ".convs.1.conv"),
            (r"\.bn2", ".convs.1.norm"),
            (r"downsample\.0", "shortcut.conv"),
            (r"downsample\.1", "shortcut.norm"),
        ]);
        renames.extend(new_head.is_none().then_some((r"^fc", "head")));
        Ok(nys_pretrained::load_weights(Self::new("18", 3, classes, device)?, source, &renames, new_head)?)
    }

    pub(super) fn logits(&self, images: Tensor<4>) -> Tensor<2> {
        let x = self.pool.iter().fold(relu(self.stem.forward(images)), |x, pool| pool.forward(x));
        self.head.forward(channel_means(self.blocks.iter().fold(x, |x, block| block.forward(x))))
    }
}

impl Block {
    fn forward(&self, x: Tensor<4>) -> Tensor<4> {
        let branch =
            self.convs[1..].iter().fold(self.convs[0].forward(x.clone()), |x, conv| conv.forward(relu(x)));
        relu(branch + self.shortcut.iter().fold(x, |x, conv| conv.forward(x)))
    }
}
