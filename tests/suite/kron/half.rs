//! Weights in f16 and bf16, which are rounded at random.

use burn::module::Module;
use burn::nn::attention::generate_autoregressive_mask;
use burn::nn::loss::CrossEntropyLossConfig;
use burn::nn::transformer::{TransformerEncoder, TransformerEncoderConfig, TransformerEncoderInput};
use burn::nn::{Embedding, EmbeddingConfig, LayerNorm, LayerNormConfig, Linear, LinearConfig};
use burn::optim::{GradientsParams, Optimizer, RecordState, StateSource};
use burn::tensor::{DType, Device, Int, Tensor, TensorData};
use burn_pack::Scalar;
use nys_core::Seed;
use nys_optim::{NysKronConfig, NysKronState};

use super::{cast, config, fields, restored};
use crate::support::{alone, assert_near, half_device, host, normals, storing_device};

const HALVES: [DType; 2] = [DType::F16, DType::BF16];

fn tensor<const D: usize>(values: Vec<f64>, shape: [usize; D], dtype: DType, device: &Device) -> Tensor<D> {
    Tensor::from_data(TensorData::new(values, shape).convert_dtype(dtype), (&device.clone().inner(), dtype))
}

/// The distance between the numbers of `dtype` around `value`.
fn unit(value: f64, dtype: DType) -> f64 {
    let (fraction_bits, least_exponent) = if dtype == DType::F16 { (10, -14) } else { (7, -126) };
    2f64.powi((value.abs().log2().floor() as i32).max(least_exponent) - fraction_bits)
}

/// A vector of `weights` after its first step, which takes `rate` from each.
fn lowered(weights: Vec<f64>, rate: f64, dtype: DType, device: &Device) -> Vec<f64> {
    let shape = [weights.len()];
    let (grad, optim) = (tensor(vec![1.0; shape[0]], shape, dtype, device), config().build().unwrap());
    host(optim.step(rate, tensor(weights, shape, dtype, device), grad, None).0)
}

#[test]
fn a_weight_goes_to_one_of_its_two_neighbours_and_is_right_on_average() {
    const COUNT: usize = 20_000;
    for dtype in HALVES {
        // The third lies below f16's normal numbers, and the fourth crosses a power of two.
        for start in [1.5, -3.0, 2f64.powi(-17), 0.25, 0.0] {
            let rate = if start == 0.0 { 1e-7 } else { 0.3 * unit(start, dtype) };
            let (found, exact) = (lowered(vec![start; COUNT], rate, dtype, &storing_device()), start - rate);
            let unit = unit(exact, dtype);
            let below = (exact / unit).floor() * unit;
            assert!(found.iter().all(|&it| it == below || it == below + unit), "{dtype:?} {start}");
            let error = (found.iter().sum::<f64>() / COUNT as f64 - exact) / unit;
            assert!(error.abs() < 2.0 / (COUNT as f64).sqrt(), "{dtype:?} {start}: {error} units");
        }
    }
}

#[test]
fn rounding_makes_no_infinity_and_hides_none() {
    let found = lowered(vec![-65_504.0, f64::INFINITY, f64::NAN], 31.9, DType::F16, &storing_device());
    assert!(found[..2] == [-65_504.0, f64::INFINITY] && found[2].is_nan(), "{found:?}");
}

/// Each weight's exact value has few bits, so `device` must draw the same random ones.
#[cfg(any(feature = "gpu", feature = "remote"))]
pub fn rounds_as_the_host_does(device: &Device) {
    for dtype in HALVES {
        let sizes = (0..999).map(|index| 2f64.powi(index % 24 - 20));
        let weights: Vec<f64> = normals(0, 999).iter().zip(sizes).map(|(value, size)| value * size).collect();
        let [found, expected] = [device, &half_device(DType::BF16)]
            .map(|device| lowered(weights.clone(), 2f64.powi(-13), dtype, device));
        let differing = found.iter().zip(&expected).filter(|(found, expected)| found != expected).count();
        assert!(differing <= 2, "{dtype:?}: {differing}");
    }
}

#[test]
fn updates_under_half_a_unit_still_add_up() {
    const STEPS: usize = 200;
    for (dtype, shape) in HALVES.into_iter().flat_map(|dtype| [(dtype, [1, 2000]), (dtype, [140, 132])]) {
        let (count, unit) = (shape[0] * shape[1], unit(1.5, dtype));
        let run = |dtype| {
            let full = |value| tensor(vec![value; count], shape, dtype, &storing_device());
            let optim = config().build().unwrap();
            let step = |(weights, state), _| optim.step(0.1 * unit, weights, full(1.0), state);
            let end = host((0..STEPS).fold((full(1.5), None), step).0);
            end.into_iter().map(|weight| (1.5 - weight) / unit).collect::<Vec<f64>>()
        };
        // A steady gradient moves each weight by the learning rate, and a matrix's whitened update adds up to one over the
        // root of its long side. The standard deviation of the 200 roundings is 4.2.
        let (moves, expected) = (run(dtype), if shape[0] == 1 { 20.0 } else { 20.0 + 20.0 / 140f64.sqrt() });
        assert!(moves.iter().all(|units| (units - expected).abs() < 24.0), "{dtype:?} {shape:?}");
        let mean = moves.iter().sum::<f64>() / count as f64;
        assert!((0.98 * 20.0..1.02 * expected).contains(&mean), "{dtype:?} {shape:?}: {mean}");
    }
}

#[test]
fn a_matrix_in_bf16_takes_less_memory_than_with_adamw_and_a_table_no_more() {
    let bytes_a_weight = |shape: [usize; 2], touched_rows: usize| {
        let mut values = normals(0, touched_rows * shape[1]);
        values.resize(shape[0] * shape[1], 0.0);
        let (grad, optim) =
            (tensor(values, shape, DType::BF16, &storing_device()), config().build().unwrap());
        let state = (0..2).fold(None, |state, _| optim.step(0.1, grad.clone(), grad.clone(), state).1);
        let bytes: usize = fields(&state.unwrap()).values().map(|data| data.as_bytes().len()).sum();
        bytes as f64 / (shape[0] * shape[1]) as f64
    };
    assert!(bytes_a_weight([768, 768], 768) <= 2.5);
    assert!(bytes_a_weight([1000, 768], 20) <= 4.01);
}

#[test]
fn a_run_in_half_precision_resumes_exactly() {
    for dtype in HALVES {
        let device = storing_device().inner();
        let random = |seed| tensor(normals(seed, 140 * 132), [140, 132], dtype, &device);
        let train = |stores: bool| {
            let (mut weights, mut state) = (random(0), None);
            for step in 1..7 {
                (weights, state) = config().build().unwrap().step(0.01, weights, random(step), state);
                state = state.map(|it| if stores { restored(&it, &device, |_, _| ()).unwrap() } else { it });
            }
            host(weights)
        };
        assert_eq!(train(true), train(false), "{dtype:?}");
    }
}

#[test]
fn a_remainder_of_format_3_joins_its_weight() {
    const SHAPE: [usize; 3] = [1, 1, 20_000];
    let remainder = 0.25 * unit(1.0, DType::BF16);
    let counts = [("nys_kron_format", 3), ("steps", 9), ("whitened", 0), ("review_due", 0)];
    let counts = counts.map(|(name, count)| (name.into(), Scalar::UInt(count)));
    let mut source =
        StateSource::new(counts.into_iter().chain([("squares_count".into(), 9.0.into())]).collect());
    for (name, value) in [("momentum", 0.0), ("squares", 1.0), ("remainder", remainder as f32)] {
        source.insert_tensor(name.into(), TensorData::full(SHAPE, value));
    }
    source.insert_tensor("activity".into(), TensorData::full([1, 1, 1], 0f32));
    source.insert_tensor("ignored".into(), TensorData::full([1], 0f32));
    let state = NysKronState::state_unflatten("", &mut source, &storing_device().inner());

    let full = |value| tensor(vec![value; SHAPE[2]], [SHAPE[2]], DType::BF16, &storing_device());
    let (weights, state) = config().build().unwrap().step(0.1, full(1.0), full(0.0), state);
    assert_near(&[host(weights).iter().sum::<f64>() / SHAPE[2] as f64 - 1.0], &[remainder], 0.05, "the mean");
    assert!(!fields(&state.unwrap()).contains_key("remainder"));
}

/// Predicts the next character of the Apache licence.
#[derive(Module, Debug)]
struct Writer {
    characters: Embedding,
    positions: Embedding,
    encoder: TransformerEncoder,
    norm: LayerNorm,
    head: Linear,
}

impl Writer {
    const WIDTH: usize = 32;
    const CONTEXT: usize = 16;
    const ALPHABET: usize = 128;

    fn new(device: &Device) -> Self {
        let encoder = TransformerEncoderConfig::new(Self::WIDTH, 2 * Self::WIDTH, 2, 2).with_dropout(0.0);
        Self {
            characters: EmbeddingConfig::new(Self::ALPHABET, Self::WIDTH).init(device),
            positions: EmbeddingConfig::new(Self::CONTEXT, Self::WIDTH).init(device),
            encoder: encoder.with_norm_first(true).init(device),
            norm: LayerNormConfig::new(Self::WIDTH).init(device),
            head: LinearConfig::new(Self::WIDTH, Self::ALPHABET).init(device),
        }
    }

    /// The loss on `count` pieces of the text that `seed` picks.
    fn loss(&self, seed: Seed, count: usize) -> Tensor<1> {
        let (text, device) = (include_bytes!("../../../LICENSE-APACHE"), self.head.weight.device());
        let starts = seed.choose(text.len() - Self::CONTEXT, count);
        let pieces = |shift: usize| {
            let codes = starts.iter().flat_map(|start| &text[start + shift..][..Self::CONTEXT]);
            let data = TensorData::new(codes.map(|&code| i32::from(code)).collect(), [count, Self::CONTEXT]);
            Tensor::<2, Int>::from_data(data, &device)
        };
        let x = self.characters.forward(pieces(0)) + self.positions.weight.val().unsqueeze();
        let mask = generate_autoregressive_mask(count, Self::CONTEXT, &device);
        let x = self.encoder.forward(TransformerEncoderInput::new(x).mask_attn(mask));
        let logits = self.head.forward(self.norm.forward(x).flatten::<2>(0, 1)).cast(DType::F32);
        CrossEntropyLossConfig::new().init(&device).forward(logits, pieces(1).flatten(0, 1))
    }
}

/// The whole model is in half precision, and so are its passes.
#[test]
fn a_transformer_in_half_precision_ends_within_1_percent_of_f32() {
    const STEPS: u64 = 300;
    alone(|| {
        let device = half_device(DType::BF16);
        let run = |dtype, seed: u64| {
            device.seed(seed);
            let (mut model, mut optim) = (cast(Writer::new(&device), dtype), NysKronConfig::new().init());
            for step in 0..STEPS {
                let loss = model.loss(Seed::new(seed).child(step), 16);
                let grads = GradientsParams::from_grads(loss.backward(), &model);
                model = optim.step(3e-3 * (1.0 - step as f64 / STEPS as f64), model, grads);
            }
            host(cast(model, DType::F32).loss(Seed::new(9), 1024))[0]
        };
        let [full, f16, bf16] =
            [DType::F32, DType::F16, DType::BF16].map(|it| (run(it, 0) + run(it, 1)) / 2.0);
        println!("f32 {full}, f16 {f16}, bf16 {bf16}");
        assert!(full < 2.3, "{full}");
        assert_near(&[f16], &[full], 0.01, "f16");
        assert_near(&[bf16], &[full], 0.01, "bf16");
    });
}

#[cfg(feature = "gpu")]
mod every_backend {
    use super::*;

    #[test]
    fn a_gpu_rounds_as_the_host_does() {
        rounds_as_the_host_does(&crate::support::gpu());
    }
}
