//! Saving and loading.

use std::path::{Path, PathBuf};

use burn::config::Config;
use burn::module::Module;
use burn::optim::{GradientsParams, RmsPropConfig};
use burn::tensor::DType;
use burn::train::TrainStep;
use nys_linear::{LinearModel, LinearModelConfig};
use nys_optim::*;

use crate::support::net::*;
use crate::support::trainer::*;
use crate::support::{assert_near, device, rerun, role};

pub fn data() -> Vec<(Batch, usize)> {
    batches(&[16, 16, 16], &device())
}

fn paths(folder: &Path, kind: Kind) -> [PathBuf; 2] {
    ["model", "optim"].map(|part| folder.join(format!("{kind:?}-{part}.bpk").to_lowercase()))
}

fn save(folder: &Path, kind: Kind, trainer: &Trainer, net: &Net) {
    let [model, optim] = paths(folder, kind);
    net.valid().save_file(model).unwrap();
    trainer.save(&optim);
}

pub fn load(folder: &Path, kind: Kind, blank: Net, steps: usize) -> (Trainer, Net) {
    let [model, optim] = paths(folder, kind);
    let net = blank.load_file(model);
    (Trainer::load(kind, &optim, &net, steps).unwrap(), net)
}

#[test]
fn a_run_resumed_in_a_new_process_equals_the_unbroken_run() {
    // The closure optimizers own the dropout masks. With the others, the user's stream draws them.
    let start = |kind| {
        Net::new(&device()).with_norm(&device()).with_dropout(if CLOSURE.contains(&kind) { 0.2 } else { 0.0 })
    };
    let Some(role) = role() else {
        let folder = tempfile::tempdir().unwrap();
        return ["start", "resume"]
            .iter()
            .for_each(|part| rerun(&format!("{part} {}", folder.path().display())));
    };
    let (part, folder) = role.split_once(' ').unwrap();
    for kind in ALL {
        // Step 4 is in mid-epoch and just before a refresh; the run then crosses both.
        let (folder, end) = (Path::new(folder), Path::new(folder).join(format!("{kind:?}-end")));
        if part == "start" {
            let mut trainer = Trainer::new(kind);
            let net = trainer.train(start(kind), &data(), 4);
            save(folder, kind, &trainer, &net);
            trainer.train(net, &data(), 7).valid().save_file(end).unwrap();
        } else {
            let (mut trainer, net) = load(folder, kind, start(kind), 4);
            assert_eq!(
                floats(&trainer.train(net, &data(), 7)),
                floats(&start(kind).load_file(end)),
                "{kind:?}"
            );
        }
    }
}

fn replace(bytes: &[u8], from: &[u8], to: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    let at = bytes.windows(from.len()).position(|window| window == from).expect("the pattern is absent");
    bytes[at..at + to.len()].copy_from_slice(to);
    bytes
}

#[test]
fn a_truncated_foreign_or_newer_record_is_an_error() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("record.bpk");
    let net = Net::new(&device());
    let mut foreign = RmsPropConfig::new().init();
    let grads: GradientsParams = net.step(data().remove(0).0).grads;
    foreign.step(0.1, net.clone(), grads);
    let states = ALL.map(|kind| {
        let mut trainer = Trainer::new(kind);
        trainer.train(net.clone(), &data(), 2);
        trainer.state()
    });
    for (index, kind) in ALL.into_iter().enumerate() {
        let error = |bytes: &[u8]| {
            std::fs::write(&path, bytes).unwrap();
            match Trainer::load(kind, &path, &net, 2).map(drop) {
                Err(Error::Record(cause)) => cause,
                other => panic!("{kind:?}: {other:?}"),
            }
        };
        let whole = &states[index];
        (0..whole.len())
            .step_by(97)
            .chain([whole.len() - 1])
            .for_each(|length| drop(error(&whole[..length])));
        assert!(error(&foreign.into_bytes().unwrap()).contains("not written by"));
        assert!(error(&states[(index + 1) % ALL.len()]).contains("written by"));
        // In CBOR, the format follows its key: as the text "1", or as the number 1 in a tagged scalar.
        let newer = match kind {
            Kind::Kron => {
                replace(whole, b"nys_kron_format\xa1\x64UInt\x05", b"nys_kron_format\xa1\x64UInt\x09")
            }
            _ => replace(whole, b"nys.format\x611", b"nys.format\x619"),
        };
        assert!(error(&newer).contains("format 9"));
    }
    assert!(matches!(NysSgdConfig::new().init().load(folder.path().join("absent")), Err(Error::Record(_))));
}

#[test]
fn a_record_for_another_model_is_an_error() {
    let folder = tempfile::tempdir().unwrap();
    let other = Net { middle: vec![linear(3, HIDDEN, HIDDEN, DType::F32, &device())], ..Net::new(&device()) };
    for kind in ALL {
        let (mut trainer, path) = (Trainer::new(kind), folder.path().join("record"));
        trainer.train(Net::new(&device()), &data(), 2);
        trainer.save(&path);
        let result = Trainer::load(kind, &path, &other, 2).and_then(|mut trainer| {
            trainer.step(other.clone(), &data(), Net::logits).map_err(|failure| failure.1)
        });
        assert!(result.unwrap_err().to_string().contains("another model"), "{kind:?}");
    }
}

#[test]
fn saving_replaces_a_file_whole() {
    let folder = tempfile::tempdir().unwrap();
    let (path, link) = (folder.path().join("record.bpk"), folder.path().join("link"));
    let model = LinearModel::load(fixtures().join("linear-model.json")).unwrap();
    let saves: [&dyn Fn(); 2] = [&|| Trainer::new(Kind::Sgd).save(&path), &|| model.save(&path).unwrap()];
    for save in saves {
        std::fs::write(&path, "old").unwrap();
        std::fs::hard_link(&path, &link).unwrap();
        save();
        // A write in place would show through the link.
        assert_eq!(std::fs::read(&link).unwrap(), b"old");
        assert!(
            std::fs::read(&path).unwrap().len() > 20
                && std::fs::read_dir(folder.path()).unwrap().count() == 2
        );
        std::fs::remove_file(&link).unwrap();
    }
}

#[cfg(unix)]
#[test]
fn saving_writes_through_links_and_pipes() {
    use std::os::unix::fs::{FileTypeExt, symlink};
    let model = LinearModel::load(fixtures().join("linear-model.json")).unwrap();
    let of_optimizers = WHOLE_MODEL.map(|kind| move |path: &Path| Trainer::new(kind).save(path));
    let mut saves: Vec<&dyn Fn(&Path)> = of_optimizers.iter().map(|save| save as &dyn Fn(&Path)).collect();
    let of_model = |path: &Path| model.save(path).unwrap();
    saves.push(&of_model);
    for save in saves {
        let folder = tempfile::tempdir().unwrap();
        let [plain, link, target, pipe] =
            ["plain.bpk", "link", "target", "pipe"].map(|name| folder.path().join(name));
        save(&plain);
        let expected = std::fs::read(&plain).unwrap();
        // The link dangles at first.
        symlink("target", &link).unwrap();
        for _ in 0..2 {
            save(&link);
            assert!(link.is_symlink() && std::fs::read(&target).unwrap() == expected);
            std::fs::write(&target, "old").unwrap();
        }
        assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
        let reader = std::thread::spawn({
            let pipe = pipe.clone();
            || std::fs::read(pipe).unwrap()
        });
        save(&pipe);
        assert!(pipe.metadata().unwrap().file_type().is_fifo() && reader.join().unwrap() == expected);
    }
}

pub fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1")
}

#[test]
fn configs_of_format_1_open_whole() {
    fn check<C: Config>(name: &str) {
        let path = fixtures().join(format!("{name}-config.json"));
        let stored: serde_json::Map<_, _> = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
        let loaded = serde_json::to_value(C::load(&path).unwrap()).unwrap();
        assert!(
            stored.len() > 5 && stored.iter().all(|(key, value)| &loaded[key] == value),
            "{name}: {loaded}"
        );
        // Absent fields take their defaults, so later releases can add some.
        C::load_binary(b"{}").unwrap();
    }
    check::<NysSgdConfig>("sgd");
    check::<NysSvrgConfig>("svrg");
    check::<NysNewtonCgConfig>("newtoncg");
    check::<NysPreconditionerConfig>("preconditioner");
    check::<NysKronConfig>("kron");
    check::<LinearModelConfig>("linear");
}

mod every_backend {
    use super::*;

    #[test]
    fn records_in_memory_work_as_burns_do() {
        let (config, batch) = (NysSgdConfig::new().with_momentum(0.5), data().remove(0).0);
        let mut optim = config.init().load_record(config.init().to_record().unwrap()).unwrap();
        let (net, _) = optim.step(1.0, Net::new(&device()), |net| net.loss(&batch)).unwrap();
        let once = config.init().load_record(optim.to_record().unwrap()).unwrap();
        let mut twice = config.init().load_record(once.to_record().unwrap()).unwrap();
        let [expected, found] = [&mut optim, &mut twice]
            .map(|optim| optim.step(1.0, net.clone(), |net| net.loss(&batch)).unwrap());
        assert_eq!((floats(&found.0), found.1), (floats(&expected.0), expected.1));
    }

    #[test]
    fn records_of_format_1_open_whole() {
        // NysKron's is migrated, which `kron::records` tests.
        for kind in WHOLE_MODEL {
            // Each was saved after seven steps. The eighth refreshes nothing, so it rests on the record.
            let (mut trainer, net) = load(&fixtures(), kind, Net::new(&device()), 7);
            let expected =
                Net::new(&device()).load_file(fixtures().join(format!("{kind:?}-next.bpk").to_lowercase()));
            assert_ne!(floats(&net), floats(&expected));
            assert_near(&floats(&trainer.train(net, &data(), 1)), &floats(&expected), 1e-3, kind);
        }
    }
}
