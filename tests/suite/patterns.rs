//! The kinds of model and loop that Burn's own examples use, with each of our optimizers.

use burn::module::{Module, ModuleMapper, Param};
use burn::nn::conv::{Conv2d, Conv2dConfig};
use burn::nn::loss::{CrossEntropyLossConfig, MseLoss, Reduction};
use burn::nn::pool::{AdaptiveAvgPool2dConfig, MaxPool2dConfig};
use burn::nn::transformer::{TransformerEncoder, TransformerEncoderConfig, TransformerEncoderInput};
use burn::nn::*;
use burn::optim::{GradientsParams, ModuleOptimizer, SgdConfig};
use burn::tensor::activation::{gelu, leaky_relu, relu};
use burn::tensor::{DType, Distribution, Int, Tensor};
use nys_optim::*;

use crate::support::dense::{gaussian, upload};
use crate::support::net::floats;
use crate::support::trainer::{ALL, Kind};
use crate::support::{alone, device, host};

/// Any of our optimizers, with its defaults, on any model.
enum Stepper {
    Sgd(NysSgd),
    Svrg(NysSvrg),
    NewtonCg(NysNewtonCg),
    Preconditioner(NysPreconditioner, usize),
    Kron(ModuleOptimizer),
}

impl Stepper {
    fn new(kind: Kind) -> Self {
        match kind {
            Kind::Sgd => Self::Sgd(NysSgdConfig::new().init()),
            Kind::Svrg => Self::Svrg(NysSvrgConfig::new().init()),
            Kind::NewtonCg => Self::NewtonCg(NysNewtonCgConfig::new().init()),
            Kind::Preconditioner => {
                Self::Preconditioner(NysPreconditionerConfig::new().with_rank(4).with_damping(1.0).init(), 0)
            }
            Kind::Kron => Self::Kron(NysKronConfig::new().init()),
        }
    }

    /// One step, or for SVRG an epoch of three.
    fn step<M: Module>(&mut self, model: M, loss: impl Fn(&M) -> Tensor<1>) -> M {
        let grads = |model: &M| GradientsParams::from_grads(loss(model).backward(), model);
        match self {
            Self::Sgd(optim) => optim.step(1.0, model, &loss).unwrap().0,
            Self::Svrg(optim) => optim.epoch(1.0, model, &[((), 16); 3], |model, ()| loss(model)).unwrap().0,
            Self::NewtonCg(optim) => optim.step(model, &loss).unwrap().0,
            Self::Preconditioner(optim, steps) => {
                if steps.is_multiple_of(10) {
                    optim.refresh(&model, ModuleCurvature::new(&model, &loss).unwrap()).unwrap();
                }
                *steps += 1;
                let grads = grads(&model);
                optim.step(&mut SgdConfig::new().init(), 0.3, model, grads).unwrap()
            }
            Self::Kron(optim) => {
                let grads = grads(&model);
                optim.step(0.02, model, grads)
            }
        }
    }
}

/// Checks that every optimizer lowers the `loss` of a model from `build`, as validation sees it. These losses are
/// plain tensors, as in Burn's examples. The second argument of `loss` counts the steps.
fn all_learn<M: Module>(build: impl Fn() -> M, loss: impl Fn(&M, usize) -> Tensor<1>) {
    alone(|| {
        for kind in ALL {
            device().seed(0);
            let (start, mut stepper) = (build().train(), Stepper::new(kind));
            let score = |model: &M| host(loss(&model.valid(), 0))[0];
            let (before, steps) =
                (score(&start), if matches!(kind, Kind::Svrg | Kind::NewtonCg) { 15 } else { 40 });
            let trained =
                (0..steps).fold(start, |model, step| stepper.step(model, |model| loss(model, step)));
            assert!(score(&trained) < 0.8 * before, "{kind:?}: from {before} to {}", score(&trained));
        }
    });
}

/// Fixed inputs, on the device that `like` is on.
fn inputs<const D: usize>(shape: [usize; D], like: &impl Module) -> Tensor<D> {
    let values = upload(&gaussian(0, 1, shape.iter().product()), DType::F32, &device()).reshape(shape);
    if like.devices()[0].is_autodiff() { values.autodiff() } else { values }
}

fn cross_entropy(logits: Tensor<2>, labels: Tensor<1, Int>) -> Tensor<1> {
    CrossEntropyLossConfig::new().init(&logits.device()).forward(logits, labels)
}

#[derive(Module, Debug)]
struct Images {
    conv: Conv2d,
    norm: BatchNorm,
    dropout: Dropout,
    hidden: Linear,
    head: Linear,
}

#[test]
fn convolutions_with_batch_norm_pooling_and_dropout() {
    let build = || Images {
        conv: Conv2dConfig::new([1, 4], [3, 3]).init(&device()),
        norm: BatchNormConfig::new(4).init(&device()),
        dropout: DropoutConfig::new(0.25).init(),
        hidden: LinearConfig::new(16, 16).init(&device()),
        head: LinearConfig::new(16, 2).init(&device()),
    };
    all_learn(build, |model, _| {
        let noise = inputs([32, 1, 10, 10], model);
        let labels = Tensor::<1, Int>::arange(0..32, &noise.device()).remainder_scalar(2);
        let maps = relu(
            model.norm.forward(model.conv.forward(noise + labels.clone().float().reshape([32, 1, 1, 1]))),
        );
        let pooled = MaxPool2dConfig::new([2, 2]).init().forward(model.dropout.forward(maps));
        let flat = AdaptiveAvgPool2dConfig::new([2, 2]).init().forward(pooled).flatten::<2>(1, 3);
        cross_entropy(model.head.forward(gelu(model.hidden.forward(flat))), labels)
    });
}

#[derive(Module, Debug)]
struct Text {
    tokens: Embedding,
    places: Embedding,
    encoder: TransformerEncoder,
    head: Linear,
}

#[test]
fn a_transformer_on_padded_batches_of_changing_length() {
    let build = || Text {
        tokens: EmbeddingConfig::new(12, 8).init(&device()),
        places: EmbeddingConfig::new(8, 8).init(&device()),
        encoder: TransformerEncoderConfig::new(8, 16, 2, 1).with_norm_first(true).init(&device()),
        head: LinearConfig::new(8, 2).init(&device()),
    };
    all_learn(build, |model, step| {
        let (length, device) = (4 + step as i64 % 3, model.devices().remove(0));
        let places = Tensor::<1, Int>::arange(0..length, &device).unsqueeze::<2>().repeat_dim(0, 16);
        let rows = Tensor::<1, Int>::arange(0..16, &device);
        let tokens = (places.clone() * 2 + rows.clone().unsqueeze_dim(1)).remainder_scalar(12);
        let padding =
            (places.clone() + rows.clone().remainder_scalar(3).unsqueeze_dim(1)).greater_equal_scalar(length);
        let embedded = (model.tokens.forward(tokens) + model.places.forward(places)) / 2;
        let encoded = model.encoder.forward(TransformerEncoderInput::new(embedded).mask_pad(padding));
        cross_entropy(model.head.forward(encoded.narrow(1, 0, 1).flatten(1, 2)), rows.remainder_scalar(2))
    });
}

#[derive(Module, Debug)]
struct Sequences {
    lstm: Lstm,
    norm: LayerNorm,
    dropout: Dropout,
    head: Linear,
}

#[test]
fn an_lstm_with_layer_norm_and_dropout() {
    let build = || Sequences {
        lstm: LstmConfig::new(1, 6, true).init(&device()),
        norm: LayerNormConfig::new(6).init(&device()),
        dropout: DropoutConfig::new(0.1).init(),
        head: LinearConfig::new(6, 1).init(&device()),
    };
    all_learn(build, |model, _| {
        let sequences = inputs([32, 3, 1], model);
        let last = model.lstm.forward(sequences.clone(), None).0.narrow(1, 2, 1).flatten::<2>(1, 2);
        let outputs = model.head.forward(model.dropout.forward(model.norm.forward(last)));
        MseLoss::new().forward(outputs, sequences.sum_dim(1).flatten(1, 2), Reduction::Mean)
    });
}

/// Clips a critic's weights, as a Wasserstein GAN does between steps.
struct Clip;

impl ModuleMapper for Clip {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        param.map(|tensor| Tensor::from_inner(tensor.inner().clamp(-0.3, 0.3)).require_grad())
    }
}

#[test]
fn a_gan_with_two_optimizers_and_a_clipped_critic() {
    let pair = |inputs, outputs| {
        [(inputs, 8), (8, outputs)].map(|(from, to)| LinearConfig::new(from, to).init(&device()))
    };
    let forward =
        |layers: &[Linear; 2], x: Tensor<2>| layers[1].forward(leaky_relu(layers[0].forward(x), 0.2));
    let normal = |mean, spread| Tensor::<2>::random([64, 2], Distribution::Normal(mean, spread), &device());
    alone(|| {
        for kind in ALL {
            device().seed(0);
            let (mut generator, mut critic) = (pair(2, 2).train(), pair(2, 1).train());
            let (mut for_generator, mut for_critic) = (Stepper::new(kind), Stepper::new(kind));
            let generate = |generator: &[Linear; 2], noise| forward(generator, noise).tanh();
            let distance = |generator: &_| {
                host((generate(generator, normal(0.0, 1.0)).mean_dim(0) - 0.7).abs().mean())[0]
            };
            let (before, mut closest) = (distance(&generator), f64::MAX);
            for _ in 0..30 {
                let (real, fake) = (normal(0.7, 0.1), generate(&generator, normal(0.0, 1.0)).detach());
                let told_apart =
                    |critic: &_| forward(critic, fake.clone()).mean() - forward(critic, real.clone()).mean();
                critic = Module::map(for_critic.step(critic, told_apart), &mut Clip);
                // The closure captures the critic, and draws its own noise.
                let fooled = |generator: &_| -forward(&critic, generate(generator, normal(0.0, 1.0))).mean();
                generator = for_generator.step(generator, fooled);
                closest = closest.min(distance(&generator));
            }
            assert!(floats(&generator).iter().all(|weight| weight.abs() < 1e4), "{kind:?}");
            assert!(closest < 0.6 * before, "{kind:?}: from {before} to {closest}");
        }
    });
}
