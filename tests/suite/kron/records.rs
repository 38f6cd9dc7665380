//! NysKron's stored states.

use std::collections::BTreeMap;
use std::path::Path;

use burn::module::Module;
use burn::optim::{Optimizer, RecordState, StateSource};
use burn::tensor::TensorData;
use burn_pack::Scalar;
use nys_optim::NysKronState;

use super::{config, fields, random, rms};
use crate::records::{data, fixtures, load, save};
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

#[test]
fn a_record_of_format_1_keeps_its_history_and_trains_on() {
    let (mut migrated, net) = load(&fixtures(), Kind::Kron, Net::new(&device()), 7);
    let folder = tempfile::tempdir().unwrap();
    migrated.save(&folder.path().join("optim.bpk"));
    let (old, new) = (tensors(&fixtures().join("kron-optim.bpk")), tensors(&folder.path().join("optim.bpk")));
    let is_kept = |name: &&String| ["momentum", "basis", "gains"].iter().any(|kept| name.ends_with(kept));
    let kept: Vec<&String> = old.keys().filter(is_kept).collect();
    // Four parameters, of which two are matrices with two sides.
    assert_eq!(kept.len(), 4 + 2 * 2 * 2);
    kept.into_iter().for_each(|name| assert_eq!(new[name], old[name], "{name}"));

    // The next step leans the way that format 1's did.
    let stored = step_from(&net, &Net::new(&device()).load_file(fixtures().join("kron-next.bpk")));
    let next = migrated.train(net.clone(), &data(), 1);
    let found = step_from(&net, &next);
    let mean_product = found.iter().zip(&stored).map(|(a, b)| a * b).sum::<f64>() / found.len() as f64;
    assert!(mean_product > 0.5 * rms(&found) * rms(&stored));
    assert!(migrated.train(next, &data(), 20).score(&data()) < 0.5 * net.score(&data()));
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
fn migration_keeps_the_momentum_and_the_sketches_and_estimates_the_squares() {
    let fields = fields(&format_1(4, 9));
    let values = |name: &str| fields[name].try_to_vec_as::<f64>().unwrap();
    assert_eq!(values("momentum"), host(random(0, [4, 9])));
    assert_eq!((values("rows.basis"), values("columns.gains")), (vec![0.5; 4], vec![-0.5]));
    // The estimate counts as ten gradients.
    assert_near(&values("squares"), &[40.0; 36], 1e-5, "squares");
}

#[test]
fn a_stack_of_format_1_keeps_its_momentum() {
    let zeros = random(0, [2, 4, 5]).zeros_like();
    let (weights, _) = config().build().unwrap().step(1.0, zeros.clone(), zeros, Some(format_1(2, 20)));
    let expected = host(random(0, [2, 20]) * (-0.85 * 0.15 / (4.0f64 * 0.99 * 10.0 / 10.9).sqrt()));
    assert_near(&host(weights), &expected, 1e-4, "the step");
}

#[test]
fn a_record_of_format_2_opens_whole() {
    let folder = fixtures().with_file_name("format-2");
    let (mut trainer, net) = load(&folder, Kind::Kron, Net::new(&device()), 7);
    let stored = step_from(&net, &Net::new(&device()).load_file(folder.join("kron-next.bpk")));
    assert_near(&step_from(&net, &trainer.train(net.clone(), &data(), 1)), &stored, 1e-3, "the step");
}

#[test]
#[ignore = "writes a fixture of the current format to the folder in NYS_NEW_FIXTURE"]
fn write_a_fixture() {
    let folder = std::path::PathBuf::from(std::env::var("NYS_NEW_FIXTURE").unwrap());
    // This fails if the folder exists: a fixture is never rewritten.
    std::fs::create_dir(&folder).unwrap();
    let mut trainer = Trainer::new(Kind::Kron);
    let net = trainer.train(Net::new(&device()), &data(), 7);
    save(&folder, Kind::Kron, &trainer, &net);
    trainer.train(net, &data(), 1).valid().save_file(folder.join("kron-next.bpk")).unwrap();
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 3);
}
