//! Damaged records.

use burn::module::Module;
use burn::optim::AdamWConfig;
use burn::tensor::TensorData;
use nys_optim::{Error, NysKronConfig};

use super::{LR, config, fields, grads, restored, structured, updates};
use crate::records::{data, fixtures};
use crate::support::device;
use crate::support::net::{Net, floats};

/// Loads `bytes` as the record of `net`. If that succeeds, so must a step.
fn load(bytes: &[u8], net: &Net) -> Result<Net, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("optim.bpk");
    std::fs::write(&path, bytes).unwrap();
    match NysKronConfig::new().load(&path, net) {
        Ok(mut optim) => Ok(optim.step(LR, net.clone(), grads(net, &data()[0].0, 1.0))),
        Err(Error::Record(cause)) => Err(cause),
        Err(other) => panic!("{other}"),
    }
}

fn fixture(format: &str) -> (Vec<u8>, Net) {
    let folder = fixtures().with_file_name(format);
    (
        std::fs::read(folder.join("kron-optim.bpk")).unwrap(),
        Net::new(&device()).load_file(folder.join("kron-model.bpk")),
    )
}

#[test]
fn a_misspelt_key_of_burns_own_is_an_error() {
    let (whole, net) = fixture("format-3");
    for key in [&b"param_id"[..], b"__rank"] {
        let mut bytes = whole.clone();
        bytes[whole.windows(key.len()).position(|window| window == key).unwrap()] = b'q';
        let cause = load(&bytes, &net).map(drop).unwrap_err();
        assert!(cause.contains("parameter's id") || cause.contains("__rank"), "{cause}");
    }
}

#[test]
fn no_changed_byte_causes_a_panic() {
    let (mut adamw, net) = (AdamWConfig::new().init(), Net::new(&device()));
    let net = adamw.step(LR, net.clone(), grads(&net, &data()[0].0, 1.0));
    let records = ["format-1", "format-3", "format-4", "format-5"].map(fixture);
    for (whole, net) in records.into_iter().chain([(adamw.into_bytes().unwrap().to_vec(), net)]) {
        assert!(floats(&load(&whole, &net).unwrap()).iter().all(|weight| weight.is_finite()));
        // The tensors' numbers follow the header, whose length stands in bytes 6 to 9.
        let header = 10 + u32::from_le_bytes(whole[6..10].try_into().unwrap()) as usize;
        let is_refused = |&place: &usize| {
            let mut bytes = whole.clone();
            bytes[place] ^= 1 << (place % 8);
            load(&bytes, &net).is_err()
        };
        assert!((0..header).step_by(7).filter(is_refused).count() > header / 14);
    }
}

#[test]
fn numbers_that_would_spoil_the_weights_are_refused() {
    let (_, state) = updates(&config().with_amsgrad(true), (0..3).map(structured));
    let signed = ["momentum", "directions", "test_vectors", "first_vectors", "agreement"];
    let names = fields(&state).into_keys().collect::<Vec<_>>();
    assert!(names.iter().any(|name| name == "energies"));
    for (spoilt, value) in
        names.iter().flat_map(|name| [f32::NAN, f32::INFINITY, -1.0].map(|value| (name, value)))
    {
        let spoil = |name: &str, data: &mut TensorData| {
            if name == spoilt {
                *data = TensorData::full(data.shape().clone(), value);
            }
        };
        let is_harmless = value.is_finite() && signed.contains(&spoilt.as_str());
        assert_eq!(restored(&state, &device().inner(), spoil).is_some(), is_harmless, "{spoilt}: {value}");
    }
}
