//! The lab's image readers and reference networks.

use std::io::Write;
use std::path::Path;

use burn::module::Module;
use burn::tensor::Tensor;
use nys_lab::data::{Images, Split};
use nys_lab::networks::{Architecture, Network};
use nys_lab::train::{Optimizer, Run};
use nys_optim::Seed;

use crate::support::{assert_near, device, host};

#[test]
fn full_sizes_have_the_published_parameter_counts() {
    // torchvision's counts leave out BatchNorm's two statistics for each channel, which Burn includes.
    for (architecture, size, parameters, channels) in [
        (Architecture::Resnet, "18", 11_689_512, 4_800),
        (Architecture::Resnet, "50", 25_557_032, 26_560),
        (Architecture::Resnet, "152", 60_192_808, 75_712),
        (Architecture::Efficientnet, "b0", 5_288_548, 21_008),
    ] {
        let network = Network::new(architecture, size, [3, 224, 224], 1000, &device()).unwrap();
        assert_eq!(network.num_params(), parameters + 2 * channels, "{size}");
    }
}

#[test]
fn the_transformer_cannot_see_ahead() {
    let network = Network::new(Architecture::Transformer, "small", [1, 1, 4], 5, &device()).unwrap().valid();
    let logits =
        |last: f32| host(network.logits(Tensor::from_floats([[[[1.0, 3.0, 2.0, last]]]], &device().inner())));
    assert_near(&logits(0.0)[..15], &logits(4.0)[..15], 1e-6, "earlier characters");
    assert_ne!(logits(0.0)[15..], logits(4.0)[15..]);
}

#[test]
fn the_rate_warms_up_for_20_steps_and_falls_to_zero() {
    let run = Run { lr: 2.0, ..Run::new(Architecture::Mlp, Optimizer::Adamw, 120) };
    assert_near(
        &[0, 19, 20, 70, 119].map(|step| run.rate(step)),
        &[0.1, 2.0, 2.0, 1.0, 0.02],
        1e-12,
        "rates",
    );
}

fn idx(shape: &[u32], values: &[u8], zipped: bool) -> Vec<u8> {
    let header =
        std::iter::once(0x800 + shape.len() as u32).chain(shape.iter().copied()).flat_map(u32::to_be_bytes);
    let plain: Vec<u8> = header.chain(values.iter().copied()).collect();
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(&plain).unwrap();
    if zipped { encoder.finish().unwrap() } else { plain }
}

fn read_idx(folder: &Path, images: &[u8], labels: &[u8]) -> Result<Images, String> {
    std::fs::write(folder.join("train-images-idx3-ubyte"), images).unwrap();
    std::fs::write(folder.join("train-labels-idx1-ubyte"), labels).unwrap();
    Images::read(folder, Split::Train).map_err(|error| format!("{error:#}"))
}

#[test]
fn idx_files_read_back_whole_or_not_at_all() {
    let folder = tempfile::tempdir().unwrap();
    for seed in 0..60 {
        let [count, height, width] = [0, 1, 2].map(|axis| 1 + Seed::new(seed).child(axis).value() as u32 % 6);
        let pixels: Vec<u8> =
            (0..count * height * width).map(|at| Seed::new(seed).child(at.into()).value() as u8).collect();
        let (images, labels) = (
            idx(&[count, height, width], &pixels, seed % 2 == 0),
            idx(&[count], &pixels[..count as usize], seed % 3 == 0),
        );
        let found = read_idx(folder.path(), &images, &labels).unwrap();
        assert_eq!(
            (&found.pixels, &found.labels[..], found.shape),
            (&pixels, &pixels[..count as usize], [1, height as usize, width as usize])
        );
        let error = read_idx(folder.path(), &images[..Seed::new(seed).choose(images.len(), 1)[0]], &labels)
            .unwrap_err();
        assert!(
            error.contains("train-images") && (error.contains("truncated") || error.contains("not an IDX")),
            "{error}"
        );
    }
}

#[test]
fn idx_headers_that_promise_too_much_are_refused() {
    let (folder, labels) = (tempfile::tempdir().unwrap(), idx(&[1], &[0], false));
    for (shape, zipped, cause) in [
        ([u32::MAX; 3], false, "limit of 4294967296"),
        ([4_000_000, 28, 28], false, "more than this file"),
        ([4_000_000, 28, 28], true, "more than this file"),
        ([0, 28, 28], false, "empty"),
        ([1, 1, 2], false, "holds more"),
        ([2, 1, 2], false, "has 1 labels"),
    ] {
        let error = read_idx(folder.path(), &idx(&shape, &[0; 4], zipped), &labels).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn cifar_records_are_checked() {
    let folder = tempfile::tempdir().unwrap();
    let read = |bytes: &[u8]| {
        std::fs::write(folder.path().join("data_batch_1.bin"), bytes).unwrap();
        Images::read(folder.path(), Split::Train).map_err(|error| error.to_string())
    };
    let record = |label: u8| [vec![label], vec![label + 100; 3072]].concat();
    let found = read(&[record(3), record(9)].concat()).unwrap();
    assert_eq!((found.labels, found.pixels[3071], found.pixels[3072]), (vec![3, 9], 103, 109));
    assert!(read(&record(3)[..3000]).unwrap_err().contains("truncated"));
    assert!(read(&[record(3), record(10)].concat()).unwrap_err().contains("record 2"));
}
