//! Runs on pictures that are killed and resumed.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::pictures::{SMALL, write_classes};
use crate::{failure, json, number, printed};

pub fn progress(out: &Path) -> Value {
    std::fs::read(out.join("progress.json"))
        .map_or(Value::Null, |bytes| serde_json::from_slice(&bytes).unwrap())
}

/// The bytes of each file in `folder`, by name.
fn files(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let file = |entry: std::fs::DirEntry| {
        (entry.file_name().into_string().unwrap(), std::fs::read(entry.path()).unwrap())
    };
    folder.read_dir().unwrap().flatten().map(file).collect()
}

fn copy(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in from.read_dir().unwrap().flatten() {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() {
            copy(&from, &to);
        } else {
            std::fs::copy(from, to).unwrap();
        }
    }
}

/// The numbers of a network's file, by name. Its ids differ from run to run.
fn weights(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let reader = burn_pack::Reader::from_file(path).unwrap();
    reader.tensor_names().into_iter().map(|name| (name.into(), reader.tensor_data(name).unwrap())).collect()
}

/// Starts or resumes `run`, and kills it once `steps` are saved. A pipe in place of the file `next` holds it there.
#[cfg(unix)]
fn kill_after(folder: &Path, run: &str, steps: usize, next: &str) {
    use std::process::{Command, Stdio};

    let out = folder.join("killed");
    std::fs::create_dir_all(&out).unwrap();
    assert!(Command::new("mkfifo").arg(out.join(next)).status().unwrap().success());
    let mut command = crate::command(folder, &format!("{run} --checkpoint-seconds 0 --out killed"));
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    while progress(&out)["steps"] != steps {
        assert!(child.try_wait().unwrap().is_none(), "{run} ended before step {steps}");
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    child.kill().unwrap();
    child.wait().unwrap();
    std::fs::remove_file(out.join(next)).unwrap();
}

#[cfg(unix)]
#[test]
fn a_run_that_is_killed_anywhere_ends_as_the_unbroken_one_and_leaves_no_stray_file() {
    let optimizers = ["nys-kron", "adamw", "sgd", "muon", "nys-sgd", "nys-sgd --preset paper --lr 0.001"];
    // The last run is long enough to be tested with its running statistics.
    for (optimizer, epochs) in optimizers.map(|optimizer| (optimizer, 3)).into_iter().chain([("muon", 13)]) {
        let folder = tempfile::tempdir().unwrap();
        let (folder, last) = (folder.path(), 4 * epochs);
        write_classes(&folder.join("data"), 2, 9);
        let run = format!("train cnn --data data {SMALL} --epochs {epochs} --optimizer {optimizer}");
        let unbroken = json(folder, &format!("{run} --workers 1 --out unbroken"));
        assert_eq!(unbroken["steps"], last);

        // An epoch has four steps.
        for steps in [0, 1, 4, 6, last - 4, last - 1] {
            kill_after(folder, &run, steps, &format!("checkpoint-{}-model.bpk", steps + 1));
        }
        kill_after(folder, &run, last, "classes.txt");
        for stray in
            ["checkpoint-2-model.bpk", "checkpoint-99-optimizer.bpk.7-0.tmp", "progress.json.7-1.tmp"]
        {
            std::fs::write(folder.join("killed").join(stray), "half written").unwrap();
        }
        let resumed = json(folder, &format!("{run} --workers 3 --out killed"));

        let [killed, unbroken_out] = ["killed", "unbroken"].map(|out| folder.join(out));
        assert_eq!(resumed["test_loss"], unbroken["test_loss"], "{optimizer}");
        assert_eq!(progress(&killed)["epochs"], progress(&unbroken_out)["epochs"], "{optimizer}");
        for file in ["model.bpk".into(), format!("checkpoint-{last}-model.bpk")] {
            assert!(
                weights(&killed.join(&file)) == weights(&unbroken_out.join(&file)),
                "{optimizer}: {file}"
            );
        }
        assert!(files(&killed).keys().eq(files(&unbroken_out).keys()) && files(&killed).len() == 5);
    }
}

#[test]
fn other_data_settings_or_records_are_refused_with_nothing_changed() {
    let folder = tempfile::tempdir().unwrap();
    let at = |path: &str| folder.path().join(path);
    for data in ["data", "renamed", "repainted", "fewer"] {
        write_classes(&at(data), 2, 6);
    }
    std::fs::rename(at("renamed/class 1"), at("renamed/class one")).unwrap();
    std::fs::copy(at("data/class 0/3.png"), at("repainted/class 1/3.png")).unwrap();
    std::fs::remove_file(at("fewer/class 1/3.png")).unwrap();
    let run = format!("train mlp {SMALL} --steps 3 --settings {{\"beta_1\":0.5}}");
    let first = json(folder.path(), &format!("{run} --data data --out run"));
    json(folder.path(), &format!("train mlp {SMALL} --steps 3 --data data --optimizer adamw --out other"));

    let refused = |arguments: &str, cause: &str| {
        let before = files(&at("run"));
        let message = failure(folder.path(), &format!("{run} --out run {arguments}"));
        assert!(message.contains(cause) && files(&at("run")) == before, "{arguments}: {message}");
    };
    refused("--data renamed", "the classes' names differ");
    refused("--data repainted", "the files' contents differ");
    refused("--data fewer", "other data");
    refused("--data data --lr 0.5", "whose lr is");

    // A finished run is scored anew, and the user's own files stay.
    std::fs::write(at("run/notes.txt.1-1.tmp"), "mine").unwrap();
    let fewer = json(folder.path(), &format!("{run} --data data --out run --eval-samples 1"));
    assert!(
        fewer["test_loss"] != first["test_loss"]
            && fewer["test_files"] == 1
            && at("run/notes.txt.1-1.tmp").exists()
    );
    assert_eq!(json(folder.path(), &format!("{run} --data data --out run"))["test_loss"], first["test_loss"]);

    std::fs::copy(at("other/checkpoint-3-optimizer.bpk"), at("run/checkpoint-3-optimizer.bpk")).unwrap();
    refused("--data data", "not the file that this run saved");
    std::fs::write(at("run/progress.json"), r#"{"format": 9}"#).unwrap();
    refused("--data data", "newer release");
}

fn fixture(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/fixtures").join(path)
}

/// A folder with the pictures of the stored runs, and a copy of `stored`, which took three of its six steps.
fn with_stored_run(stored: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    copy(&fixture("format-4/pictures"), &folder.path().join("data"));
    copy(&fixture(stored), &folder.path().join("run"));
    folder
}

fn resumption(optimizer: &str) -> String {
    format!("train efficientnet --data data {SMALL} --epochs 3 --optimizer {optimizer} --out run")
}

#[test]
fn stored_runs_resume() {
    // Each has its last epoch's training loss, from the release that stored it, when that was not killed. NysKron's
    // rule is another now.
    for (stored, optimizer, loss, tolerance) in [
        ("format-3/picture-run", "sgd", 0.826_758, 5e-3),
        ("format-3/picture-run-muon", "muon", 0.459_046, 5e-3),
        ("format-3/picture-run-nys-kron", "nys-kron", 0.678_741, 5e-2),
        ("format-4/picture-run", "nys-kron", 0.681_151, 5e-2),
    ] {
        let folder = with_stored_run(stored);
        let (summary, out) = (json(folder.path(), &resumption(optimizer)), folder.path().join("run"));
        assert!((number(&summary, "train_loss") - loss).abs() < tolerance, "{stored}: {summary}");
        assert_eq!(progress(&out)["epochs"][0], progress(&fixture(stored))["epochs"][0]);
        assert!(!out.join("checkpoint-3-model.bpk").exists());
        assert_eq!(printed(folder.path(), "predict run data").0.lines().count(), 1 + 12);
    }
}

#[test]
fn a_run_of_format_1_refuses_other_classes_and_records() {
    let record = |stored: &str| std::fs::read(fixture(stored).join("checkpoint-3-optimizer.bpk")).unwrap();
    let (sgd, muon, kron) =
        ("format-3/picture-run", "format-3/picture-run-muon", "format-3/picture-run-nys-kron");
    let mut newer = record(kron);
    let key = b"nys_kron_format\xa1\x64UInt";
    let place = newer.windows(key.len()).position(|window| window == key).unwrap();
    newer[place + key.len()] = 9;
    for (stored, optimizer, file, bytes, cause) in [
        (kron, "nys-kron", "checkpoint-3-optimizer.bpk", record(muon), "not a record of nys-kron"),
        (kron, "nys-kron", "checkpoint-3-optimizer.bpk", newer, "format 9"),
        (sgd, "sgd", "checkpoint-3-optimizer.bpk", record(kron), "not a record of sgd"),
        (muon, "muon", "checkpoint-3-optimizer.bpk", record(sgd), "not a record of muon"),
        (sgd, "sgd", "classes.txt", b"cat\ndog\n".to_vec(), "the classes' names differ"),
    ] {
        let folder = with_stored_run(stored);
        std::fs::write(folder.path().join("run").join(file), bytes).unwrap();
        let before = files(&folder.path().join("run"));
        let message = failure(folder.path(), &resumption(optimizer));
        assert!(message.contains(cause) && files(&folder.path().join("run")) == before, "{message}");
    }
}
