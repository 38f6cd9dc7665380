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

struct Size {
    name: &'static str,
    /// The blocks in each stage.
    stages: &'static [usize],
    bottleneck: bool,
    /// The channels of the stem.
    width: usize,
}

const SIZES: [Size; 6] = [
    Size { name: "small", stages: &[1, 1, 1], bottleneck: true, width: 8 },
    Size { name: "18", stages: &[2, 2, 2, 2], bottleneck: false, width: 64 },
    Size { name: "34", stages: &[3, 4, 6, 3], bottleneck: false, width: 64 },
    Size { name: "50", stages: &[3, 4, 6, 3], bottleneck: true, width: 64 },
    Size { name: "101", stages: &[3, 4, 23, 3], bottleneck: true, width: 64 },
    Size { name: "152", stages: &[3, 8, 36, 3], bottleneck: true, width: 64 },
];

#[cfg(feature = "pretrained")]
impl Size {
    /// The size whose published weights have these names.
    fn of(shapes: &std::collections::BTreeMap<String, Vec<usize>>) -> Result<&'static Self> {
        let has = |name: String| shapes.contains_key(&name);
        let count = |stage: usize| {
            (0..).take_while(|block| has(format!("layer{stage}.{block}.conv1.weight"))).count()
        };
        let (stages, bottleneck) = ([1, 2, 3, 4].map(count), has("layer1.0.conv3.weight".into()));
        match SIZES.iter().find(|size| size.stages == stages && size.bottleneck == bottleneck) {
            Some(size) => Ok(size),
            None => bail!("these weights are not those of a ResNet-18, 34, 50, 101 or 152, in timm's layout"),
        }
    }
}

/// The size whose record has tensors of these `names`.
pub(super) fn stored_size(names: &[&str]) -> Result<&'static str> {
    let count = |ending: &str| names.iter().filter(|name| name.ends_with(ending)).count();
    let found = (count("convs.0.conv.weight"), count("convs.2.conv.weight") > 0);
    match SIZES.iter().find(|size| (size.stages.iter().sum(), size.bottleneck) == found) {
        Some(size) => Ok(size.name),
        None => bail!("it is not a ResNet"),
    }
}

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
        let Some(&Size { stages, bottleneck, width, .. }) = SIZES.iter().find(|known| known.name == size)
        else {
            bail!("a resnet's size is small, 18, 34, 50, 101 or 152, not {size}");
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

    /// The size of the ResNet whose weights, in timm's or torchvision's layout, are in `source`.
    #[cfg(feature = "pretrained")]
    pub fn published_size(source: &nys_pretrained::Source) -> Result<&'static str> {
        Ok(Size::of(&nys_pretrained::weight_shapes(source)?)?.name)
    }

    /// That ResNet. It keeps the published head if that has these many `classes`, and otherwise gets a random one.
    #[cfg(feature = "pretrained")]
    pub fn published(source: &nys_pretrained::Source, classes: usize, device: &Device) -> Result<Self> {
        let shapes = nys_pretrained::weight_shapes(source)?;
        let size = Size::of(&shapes)?;
        // Their four stages are one list here.
        let blocks =
            (1..).zip(size.stages).flat_map(|(stage, &count)| (0..count).map(move |block| (stage, block)));
        let rename =
            |(index, (stage, block))| (format!(r"^layer{stage}\.{block}\."), format!("blocks.{index}."));
        let blocks: Vec<(String, String)> = blocks.enumerate().map(rename).collect();
        let mut renames: Vec<(&str, &str)> = blocks.iter().map(|(from, to)| (&from[..], &to[..])).collect();
        renames.extend([
            (r"^conv1", "stem.conv"),
            (r"^bn1", "stem.norm"),
            (r"\.conv1", ".convs.0.conv"),
            (r"\.bn1", ".convs.0.norm"),
            (r"\.conv2", ".convs.1.conv"),
            (r"\.bn2", ".convs.1.norm"),
            (r"\.conv3", ".convs.2.conv"),
            (r"\.bn3", ".convs.2.norm"),
            (r"downsample\.0", "shortcut.conv"),
            (r"downsample\.1", "shortcut.norm"),
        ]);
        let keeps_head = shapes.get("fc.bias").is_some_and(|shape| shape == &[classes]);
        renames.extend(keeps_head.then_some((r"^fc", "head")));
        let model = Self::new(size.name, 3, classes, device)?;
        Ok(nys_pretrained::load_weights(model, source, &renames, (!keeps_head).then_some("head"))?)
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
