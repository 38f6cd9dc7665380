//! `nys-lab train` on image files.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use image::{Rgb, RgbImage};
use serde_json::Value;

use crate::{command, json, lab, number};

const SMALL: &str = "--resolution 8 --batch-size 4";
const COLOURS: [[u8; 3]; 7] =
    [[200, 0, 0], [0, 200, 0], [0, 0, 200], [200, 200, 0], [200, 0, 200], [0, 200, 200], [200, 200, 200]];

/// The files that `scripts/sample-pictures.py` wrote with Pillow.
fn samples() -> Vec<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/pictures");
    std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// Writes `count` noisy pictures of several sizes for each of `classes`, whose colours differ.
fn write_classes(folder: &Path, classes: usize, count: u32) {
    for (class, colour) in COLOURS.iter().enumerate().take(classes) {
        let folder = folder.join(format!("class {class}"));
        std::fs::create_dir_all(&folder).unwrap();
        for index in 0..count {
            let pixel = |x, y| Rgb(colour.map(|value| value + ((7 * x + 13 * y + 29 * index) % 50) as u8));
            RgbImage::from_fn(9 + index, 20, pixel).save(folder.join(format!("{index}.png"))).unwrap();
        }
    }
}

fn failure(folder: &Path, arguments: &str) -> String {
    let output = lab(folder, arguments);
    assert_eq!(output.status.code(), Some(1), "{arguments}");
    String::from_utf8_lossy(&output.stderr).into_owned()
}

fn progress(out: &Path) -> Option<Value> {
    serde_json::from_slice(&std::fs::read(out.join("progress.json")).ok()?).ok()
}

/// Starts `run` afresh, and kills it after its third step. Returns the steps of the checkpoint in `out`.
fn start_and_kill(folder: &Path, run: &str, out: &str) -> f64 {
    if folder.join(out).exists() {
        std::fs::remove_dir_all(folder.join(out)).unwrap();
    }
    let mut command = command(folder, &format!("{run} --checkpoint-seconds 0 --out {out}"));
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let steps = || progress(&folder.join(out)).map_or(0.0, |progress| number(&progress, "steps"));
    while steps() < 3.0 && child.try_wait().unwrap().is_none() {
        std::thread::yield_now();
    }
    child.kill().unwrap();
    child.wait().unwrap();
    steps()
}

#[test]
fn every_form_of_a_picture_comes_out_upright_and_in_its_colours() {
    assert_eq!(samples().len(), 9);
    for path in samples() {
        let picture = nys_lab::pictures::decode(&path).unwrap();
        let is_grey = path.file_name().unwrap().to_string_lossy().starts_with("grey");
        let halves = if is_grey { [[142; 3], [46; 3]] } else { [[240, 120, 0], [0, 40, 200]] };
        assert_eq!(picture.dimensions(), (32, 16), "{path:?}");
        for (x, expected) in [4, 28].into_iter().zip(halves) {
            let found = picture.get_pixel(x, 8).0;
            assert!(found.iter().zip(expected).all(|(a, b)| a.abs_diff(b) <= 3), "{path:?}: {found:?}");
        }
    }
}

#[test]
fn every_optimizer_learns_from_a_folder_of_classes_and_saves_its_model() {
    let folder = tempfile::tempdir().unwrap();
    write_classes(&folder.path().join("data"), 3, 12);
    for optimizer in
        ["nys-kron", "adamw", "sgd --lr 0.01", "nys-sgd", "nys-sgd --preset paper --out paper --lr 0.001"]
    {
        let summary =
            json(folder.path(), &format!("train cnn --data data {SMALL} --epochs 6 --optimizer {optimizer}"));
        let counts =
            ["train_files", "test_files", "classes", "epochs", "steps"].map(|key| number(&summary, key));
        assert_eq!(counts, [30.0, 6.0, 3.0, 6.0, 42.0]);
        assert_eq!(summary["test_accuracy"], 1.0, "{optimizer}: {summary}");
        let model = folder.path().join(summary["model"].as_str().unwrap());
        assert!(model.is_file());
        let classes = std::fs::read_to_string(model.with_file_name("classes.txt")).unwrap();
        assert_eq!(classes, "class 0\nclass 1\nclass 2\n");
    }
}

#[test]
fn top_5_accuracy_counts_five_guesses() {
    let folder = tempfile::tempdir().unwrap();
    write_classes(&folder.path().join("train"), 7, 1);
    // The same picture stands in all seven classes. However a network ranks them, one is first and five are near it.
    for class in 0..7 {
        let copy = folder.path().join(format!("val/class {class}"));
        std::fs::create_dir_all(&copy).unwrap();
        std::fs::copy(folder.path().join("train/class 0/0.png"), copy.join("0.png")).unwrap();
    }
    let summary = json(folder.path(), &format!("train mlp --data . {SMALL} --steps 1"));
    let shares = ["test_accuracy", "test_top_5_accuracy"].map(|key| (7.0 * number(&summary, key)).round());
    assert_eq!(shares, [1.0, 5.0]);
}

#[test]
fn odd_files_work_and_bad_ones_are_named_once_and_counted() {
    let folder = tempfile::tempdir().unwrap();
    write_classes(&folder.path().join("data/train"), 2, 4);
    write_classes(&folder.path().join("data/val"), 2, 1);
    let class = folder.path().join("data/train/class 0");
    for path in samples() {
        std::fs::copy(&path, class.join(path.file_name().unwrap())).unwrap();
    }
    std::fs::create_dir(folder.path().join("data/train/.thumbnails")).unwrap();
    for stray in [".DS_Store", "._0.png", "Thumbs.db", "notes.txt", "../.thumbnails/0.png", "../README"] {
        std::fs::write(class.join(stray), "stray").unwrap();
    }
    // A BMP file's header, which promises 20,000 x 20,000 pixels.
    let fields = [54u32, 0, 54, 40, 20_000, 20_000, 0x0018_0001, 0, 0, 0, 0, 0, 0];
    let huge: Vec<u8> = b"BM".iter().copied().chain(fields.into_iter().flat_map(u32::to_le_bytes)).collect();
    let cut = &std::fs::read(class.join("0.png")).unwrap()[..60];
    let bad: [(&str, &[u8]); 4] = [
        ("empty.jpg", b""),
        ("cut.png", cut),
        ("huge.bmp", &huge),
        ("../../val/class 1/page.jpg", b"<html>"),
    ];
    for (name, bytes) in bad {
        std::fs::write(class.join(name), bytes).unwrap();
    }

    let output = lab(folder.path(), &format!("train cnn --data data {SMALL} --epochs 2 --json"));
    let messages = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && messages.contains("over the limit"), "{messages}");
    for name in ["empty.jpg", "cut.png", "huge.bmp", "page.jpg"] {
        assert_eq!(messages.lines().filter(|line| line.contains(name)).count(), 1, "{messages}");
    }
    let summary: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(["train_files", "skipped_files"].map(|key| number(&summary, key)), [20.0, 4.0]);
}

#[test]
fn a_killed_run_resumes_and_ends_as_the_unbroken_one_with_any_workers() {
    let folder = tempfile::tempdir().unwrap();
    write_classes(&folder.path().join("data"), 3, 20);
    for optimizer in ["nys-kron", "nys-sgd"] {
        let run = format!("train cnn --data data {SMALL} --epochs 8 --optimizer {optimizer}");
        let unbroken = json(folder.path(), &format!("{run} --workers 1"));

        // On a busy machine the run may end before the kill, and is then started again.
        let under_way = 3.0..number(&unbroken, "steps");
        assert!((0..5).any(|_| under_way.contains(&start_and_kill(folder.path(), &run, optimizer))));

        let resumed = json(folder.path(), &format!("{run} --workers 3 --out {optimizer}"));
        for key in ["steps", "epochs", "test_loss"] {
            assert_eq!(resumed[key], unbroken[key], "{optimizer}: {key}");
        }
        let other = failure(folder.path(), &format!("{run} --out {optimizer} --lr 0.5"));
        assert!(other.contains("whose lr is"), "{other}");
    }
}

#[test]
fn a_stored_run_resumes() {
    /// The last epoch's, in the same run when it was not killed after three of its six steps.
    const TRAIN_LOSS: f64 = 0.826_758;
    let folder = tempfile::tempdir().unwrap();
    write_classes(&folder.path().join("data"), 2, 6);
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/fixtures/format-3/picture-run");
    let out = folder.path().join("run");
    std::fs::create_dir(&out).unwrap();
    for file in std::fs::read_dir(&stored).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), out.join(file.file_name())).unwrap();
    }
    let run = format!("train efficientnet --data data {SMALL} --epochs 3 --optimizer sgd --out run");
    let summary = json(folder.path(), &run);
    assert!((number(&summary, "train_loss") - TRAIN_LOSS).abs() < 5e-3, "{summary}");
    let [before, after] = [stored, out].map(|folder| progress(&folder).unwrap());
    assert_eq!(after["epochs"][0], before["epochs"][0]);
    // Only a run that has resumed deletes this checkpoint.
    assert!(!folder.path().join("run/checkpoint-3-model.bpk").exists());
}

#[test]
fn a_folder_that_cannot_be_trained_on_is_explained() {
    let folder = tempfile::tempdir().unwrap();
    let at = |path: &str| folder.path().join(path);
    for (path, classes, count) in
        [("good", 2, 4), ("one", 1, 4), ("few", 2, 1), ("new/train", 2, 1), ("new/val", 3, 1)]
    {
        write_classes(&at(path), classes, count);
    }
    write_classes(&at("flat/train"), 2, 1);
    std::fs::create_dir(at("flat/val")).unwrap();
    std::fs::copy(at("good/class 0/0.png"), at("flat/val/0.png")).unwrap();
    std::fs::write(at("model.bpk"), "someone's model").unwrap();
    for (arguments, cause) in [
        ("cnn --data one", "at least two classes"),
        ("cnn --data few", "too few pictures"),
        ("cnn --data new", "`class 2`"),
        ("cnn --data flat", "a folder for each class"),
        ("cnn --data good --out .", "already holds a model.bpk"),
        ("cnn --data good --out model.bpk", "cannot write"),
        ("cnn --data good --pretrained a/b", "only resnet"),
        (
            "resnet --data good --pretrained ./absent",
            if cfg!(feature = "pretrained") { "absent" } else { "--features" },
        ),
        ("mlp --data good --optimizer sgd --lr 1e30", "lower --lr"),
        ("mlp --data model.bpk --workers 2", "image files"),
    ] {
        let message = failure(folder.path(), &format!("train {arguments} {SMALL}"));
        assert!(message.contains(cause), "{arguments}: {message}");
    }
    assert_eq!(std::fs::read_to_string(at("model.bpk")).unwrap(), "someone's model");
}
