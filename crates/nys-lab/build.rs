//! Takes fingerprints of the source that decides a run of the race, so that no stored run outlives its code.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::path::Path;

/// What every optimizer's run depends on: the models, the loop and the baselines. No reader of files is among these,
/// as a key holds a hash of the data itself.
const TASKS: [&str; 13] = [
    "src/race/contender.rs",
    "src/race/loaded_task.rs",
    "src/race/models",
    "src/race/soap.rs",
    "src/race/tasks",
    "src/race/trial.rs",
    "../nys-cli/src/network/samples.rs",
    "../nys-cli/src/network/architectures",
    "../nys-cli/src/network/train/schedule.rs",
    "../nys-cli/src/network/train/step.rs",
    "../nys-cli/src/network/train/training_loop.rs",
    "../nys-core/src/seed.rs",
    "../nys-pretrained/src",
];
/// What NysKron's runs depend on besides.
const NYS_KRON: [&str; 3] =
    ["../nys-core/src/internal", "../nys-kernels/src", "../nys-optim/src/optimizers/kron"];
/// What an averaged run depends on besides.
const AVERAGE: [&str; 2] = ["src/race/averaging.rs", "../nys-optim/src/average/weights.rs"];
/// Names the version of Burn, and of every other crate.
const LOCK_FILE: &str = "../../Cargo.lock";

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed={LOCK_FILE}");
    let lock = std::fs::read_to_string(LOCK_FILE)?;
    let versions: Vec<&str> = lock.lines().filter(|line| line.starts_with("checksum")).collect();
    for (name, paths) in [("TASKS", &TASKS[..]), ("NYS_KRON", &NYS_KRON[..]), ("AVERAGE", &AVERAGE[..])] {
        let mut hasher = DefaultHasher::new();
        versions.hash(&mut hasher);
        for path in paths {
            println!("cargo::rerun-if-changed={path}");
            add(Path::new(path), &mut hasher)?;
        }
        println!("cargo::rustc-env={name}_FINGERPRINT={:016x}", hasher.finish());
    }
    Ok(())
}

/// Adds a file to `hasher`, or all the files under a folder.
fn add(path: &Path, hasher: &mut DefaultHasher) -> io::Result<()> {
    if !path.is_dir() {
        std::fs::read(path)?.hash(hasher);
        return Ok(());
    }
    let mut entries = path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    entries.sort();
    entries.iter().try_for_each(|entry| add(entry, hasher))
}
