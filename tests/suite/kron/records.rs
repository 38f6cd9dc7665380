//! NysKron's stored states.

use std::collections::BTreeMap;
use std::path::Path;

use burn::module::Module;
use burn::optim::{Optimizer, RecordState, StateSource};
use burn::tensor::{Tensor, TensorData};
use burn_pack::Scalar;
use nys_optim::NysKronState;

use super::{config, fields, random, ranks, restored, rms, structured, updates};
use crate::records::{data, fixtures, load};
use crate::support::net::{Net, floats};
use crate::support::trainer::{Kind, Trainer};
use crate::support::{assert_near, device, host};

fn step_from(net: &Net, next: &Net) -> Vec<f64> {
    floats(next).iter().zip(floats(net)).map(|(after, before)| after - before).collect()
}

/// The bytes of each tensor in a record's file, by name.
fn tensors(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let read = |tensor: burn_pack::Tensor| {
        let (name, _, _, _, bytes) = tensor.into_parts().unwrap();
        (name, bytes.read(Default::default()).unwrap().to_vec())
    };
    burn_pack::Reader::from_file(path).unwrap().into_tensors().unwrap().into_iter().map(read).collect()
}

/// Resumes the fixture in `folder`. Its `count` tensors whose names end as in `kept` must survive to the bit.
fn migrates(folder: &Path, kept: &[&str], count: usize) {
    let (mut migrated, net) = load(folder, Kind::Kron, Net::new(&device()), 7);
    let scratch = tempfile::tempdir().unwrap();
    let saved = scratch.path().join("optim.bpk");
    migrated.save(&saved);
    let (old, new) = (tensors(&folder.join("kron-optim.bpk")), tensors(&saved));
    let kept: Vec<&String> = old.keys().filter(|name| kept.iter().any(|kept| name.ends_with(kept))).collect();
    assert_eq!(kept.len(), count);
    kept.into_iter().for_each(|name| assert_eq!(new[name], old[name], "{name}"));

    // The next step leans the way that its release's did, also from the record saved just now.
    let stored = step_from(&net, &Net::new(&device()).load_file(folder.join("kron-next.bpk")));
    let mut next = migrated.train(net.clone(), &data(), 1);
    let found = step_from(&net, &next);
    let mean_product = found.iter().zip(&stored).map(|(a, b)| a * b).sum::<f64>() / found.len() as f64;
    let cosine = mean_product / (rms(&found) * rms(&stored));
    assert!(cosine > 0.5, "{cosine}");
    let again = Trainer::load(Kind::Kron, &saved, &net, 7).unwrap().train(net.clone(), &data(), 1);
    assert_near(&step_from(&net, &again), &found, 1e-4, "saved before its first step");

    // The loss never jumps, and goes on falling.
    let start = net.score(&data());
    for step in 0..20 {
        assert!(next.score(&data()) < start, "step {step}");
        next = migrated.train(next, &data(), 1);
    }
    assert!(next.score(&data()) < 0.5 * start);
}

#[test]
fn a_record_of_format_1_keeps_its_history_and_trains_on() {
    // There are four parameters.
    migrates(&fixtures(), &["momentum"], 4);
}

#[test]
fn records_of_formats_2_and_3_keep_their_history_and_train_on() {
    for format in ["format-2", "format-3"] {
        migrates(&fixtures().with_file_name(format), &["momentum", "squares", "ignored"], 4 * 3);
    }
}

/// The fixtures are of short runs. Here gradients have shrunk for hundreds of steps, so that Adam's squares hold
/// its steps far below the rate.
#[test]
fn a_long_run_of_format_3_goes_on_with_no_jump_in_the_loss() {
    const STEPS: usize = 300;
    let shape = [24, 32];
    let (mixing, optimum) = (structured(0).narrow(0, 0, 24).narrow(1, 0, 24) * 3.0, random(1, shape));
    let error = |weights: &Tensor<2>| mixing.clone().matmul(weights.clone() - optimum.clone());
    let grad = |weights: &Tensor<2>, step| {
        mixing.clone().transpose().matmul(error(weights) + random(step + 2, shape) * 0.1)
    };

    let (mut weights, mut momentum, mut squares) =
        (optimum.zeros_like(), optimum.zeros_like(), optimum.zeros_like());
    let (mut momentum_count, mut squares_count) = (0.0, 0.0);
    for step in 0..STEPS {
        let grad = grad(&weights, step);
        (momentum, momentum_count) = (momentum * 0.9 + grad.clone(), momentum_count * 0.9 + 1.0);
        (squares, squares_count) = (squares * 0.999 + grad.square(), squares_count * 0.999 + 1.0);
        weights =
            weights - momentum.clone() / (squares.clone() / squares_count).sqrt() * (0.02 / momentum_count);
    }
    let counts = [("nys_kron_format", 3), ("steps", STEPS as u64), ("whitened", 1), ("review_due", 0)];
    let sums = [("momentum_count", momentum_count), ("squares_count", squares_count)];
    let scalars = counts
        .map(|(name, count)| (name, Scalar::UInt(count)))
        .into_iter()
        .chain(sums.map(|(name, sum)| (name, Scalar::from(sum))));
    let mut source = StateSource::new(scalars.map(|(name, value)| (name.into(), value)).collect());
    source.insert_tensor("momentum".into(), momentum.unsqueeze::<3>().into_data());
    source.insert_tensor("squares".into(), squares.unsqueeze::<3>().into_data());
    source.insert_tensor("activity".into(), TensorData::full([1, 24, 1], 5f32));
    source.insert_tensor("ignored".into(), TensorData::full([1], 0f32));

    let (optim, before) = (config().build().unwrap(), rms(&host(error(&weights))));
    let mut state = NysKronState::state_unflatten("", &mut source, &device().inner());
    assert!(state.is_some());
    for step in STEPS..STEPS + 40 {
        (weights, state) = optim.step(0.02, weights.clone(), grad(&weights, step), state);
        let now = rms(&host(error(&weights)));
        assert!(now < 1.05 * before, "step {step}: {now}, from {before}");
    }
    assert!(ranks(&state.unwrap()).is_some());
}

#[test]
fn any_misshapen_tensor_of_a_record_is_refused() {
    let (_, state) = updates(&config().with_amsgrad(true), (0..3).map(structured));
    assert!(restored(&state, &device().inner(), |_, _| ()).is_some());
    for spoilt in fields(&state).keys() {
        let lengthen = |name: &str, data: &mut TensorData| {
            if name == spoilt {
                let mut shape = data.shape().to_vec();
                *shape.last_mut().unwrap() += 1;
                *data = TensorData::full(shape, 1f32);
            }
        };
        assert!(restored(&state, &device().inner(), lengthen).is_none(), "{spoilt}");
    }
}

/// A state of format 1 for a `[rows, columns]` matrix, whose squared gradients are all 4.
fn format_1(rows: usize, columns: usize) -> NysKronState {
    let scalars =
        [("nys_kron_format", 1), ("steps", 4000)].map(|(name, value)| (name.into(), Scalar::UInt(value)));
    let mut source = StateSource::new(BTreeMap::from(scalars));
    let mut put = |name: &str, data| source.insert_tensor(name.into(), data);
    let trace = 4.0 * (rows * columns) as f32;
    put("momentum", random(0, [rows, columns]).into_data());
    put("energy", TensorData::full([1, 1], 1f32));
    put("trace", TensorData::full([1, 1], trace));
    for (name, side) in [("rows", rows), ("columns", columns)] {
        let entry = (side as f32).sqrt().recip();
        put(&format!("{name}.basis"), TensorData::full([1, side], entry));
        put(&format!("{name}.products"), TensorData::full([1, side], entry * trace / 2.0));
        put(&format!("{name}.gains"), TensorData::full([1, 1], -0.5f32));
    }
    NysKronState::state_unflatten("", &mut source, &device().inner()).unwrap()
}

#[test]
fn migration_keeps_the_momentum_and_estimates_the_squares() {
    let fields = fields(&format_1(4, 9));
    let values = |name: &str| fields[name].try_to_vec_as::<f64>().unwrap();
    assert_eq!(values("momentum"), host(random(0, [4, 9])));
    // The estimate counts as ten gradients.
    assert_near(&values("squares"), &[40.0; 36], 1e-5, "squares");
}

#[test]
fn a_stack_of_format_1_keeps_its_momentum() {
    let zeros = random(0, [2, 4, 5]).zeros_like();
    let (weights, _) = config().build().unwrap().step(1.0, zeros.clone(), zeros, Some(format_1(2, 20)));
    // The momentum stands for 9 gradients and the squares for 10, and this step adds one to each.
    let (mean, mean_square) = (0.9 / 9.1, 4.0f64 * 9.99 / 10.99);
    let expected = host(random(0, [2, 20]) * (-mean / mean_square.sqrt()));
    assert_near(&host(weights), &expected, 1e-4, "the step");
}

#[test]
fn a_migrated_head_of_two_classes_gets_adams_update() {
    let (optim, grad) = (config().build().unwrap(), random(1, [20, 2]));
    assert_eq!(ranks(&optim.step(1.0, grad.zeros_like(), grad, Some(format_1(20, 2))).1.unwrap()), None);
}

mod every_backend {
    use super::*;

    #[test]
    fn records_of_formats_4_and_5_open_whole() {
        // Format 4's next step was by an earlier rule.
        for (format, tolerance) in [("format-4", 0.6), ("format-5", 1e-3)] {
            let folder = fixtures().with_file_name(format);
            let (mut trainer, net) = load(&folder, Kind::Kron, Net::new(&device()), 7);
            let again = tempfile::tempdir().unwrap();
            trainer.save(&again.path().join("kron-optim.bpk"));
            let [old, new] = [folder.as_path(), again.path()].map(|folder| {
                let tensors = burn_pack::Reader::from_file(folder.join("kron-optim.bpk"))
                    .unwrap()
                    .into_tensors()
                    .unwrap();
                let parts = tensors.into_iter().map(|tensor| tensor.into_parts().unwrap());
                parts
                    .map(|(name, .., bytes)| (name, bytes.to_vec()))
                    .collect::<std::collections::HashMap<_, _>>()
            });
            assert!(
                old.len() > 20 && old.iter().all(|(name, bytes)| new.get(name) == Some(bytes)),
                "{format}"
            );

            let stored = step_from(&net, &Net::new(&device()).load_file(folder.join("kron-next.bpk")));
            assert_near(
                &step_from(&net, &trainer.train(net.clone(), &data(), 1)),
                &stored,
                tolerance,
                format,
            );
        }
    }
}
