//! `nys train` and `nys predict` on image files.

use std::path::{Path, PathBuf};

use image::{Rgb, RgbImage, Rgba, RgbaImage};
use nys_cli::pictures::decode;
use serde_json::Value;

use crate::{failure, json, number, printed, run};

pub const SMALL: &str = "--resolution 8 --batch-size 4";
const COLOURS: [[u8; 3]; 7] =
    [[200, 0, 0], [0, 200, 0], [0, 0, 200], [200, 200, 0], [200, 0, 200], [0, 200, 200], [200, 200, 200]];

/// The files that `scripts/sample-pictures.py` wrote with Pillow.
fn samples() -> Vec<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/pictures");
    std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// Writes `count` noisy pictures of several sizes for each of `classes`, whose colours differ.
pub fn write_classes(folder: &Path, classes: usize, count: u32) {
    for (class, colour) in COLOURS.iter().enumerate().take(classes) {
        let folder = folder.join(format!("class {class}"));
        std::fs::create_dir_all(&folder).unwrap();
        for index in 0..count {
            let pixel = |x, y| Rgb(colour.map(|value| value + ((7 * x + 13 * y + 29 * index) % 50) as u8));
            RgbImage::from_fn(9 + index, 20, pixel).save(folder.join(format!("{index}.png"))).unwrap();
        }
    }
}

#[test]
fn every_form_of_a_picture_comes_out_upright_and_in_its_colours() {
    assert_eq!(samples().len(), 9);
    for path in samples() {
        let picture = decode(&path).unwrap();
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

    let output = run(folder.path(), &format!("train cnn --data data {SMALL} --epochs 2 --json"));
    let messages = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && messages.contains("over the limit"), "{messages}");
    for name in ["empty.jpg", "cut.png", "huge.bmp", "page.jpg"] {
        assert_eq!(messages.lines().filter(|line| line.contains(name)).count(), 1, "{messages}");
    }
    let summary: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(["train_files", "skipped_files"].map(|key| number(&summary, key)), [20.0, 4.0]);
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
    for split in ["flat/train", "flat/val"] {
        std::fs::create_dir_all(at(split)).unwrap();
        std::fs::copy(at("good/class 0/0.png"), at(split).join("0.png")).unwrap();
    }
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

#[test]
fn a_jpeg_that_is_cut_short_is_refused_and_one_that_lacks_only_its_end_is_not() {
    let folder = tempfile::tempdir().unwrap();
    let (path, noisy) = (folder.path().join("cut.jpg"), folder.path().join("noisy.jpg"));
    RgbImage::from_fn(64, 64, |x, y| Rgb([(x * y) as u8, (7 * x) as u8, (13 * y) as u8]))
        .save(&noisy)
        .unwrap();
    let is_jpeg = |path: &PathBuf| std::fs::read(path).unwrap().starts_with(&[0xff, 0xd8]);
    for whole in samples().into_iter().filter(is_jpeg).chain([noisy]) {
        let bytes = std::fs::read(&whole).unwrap();
        let decoded = |bytes: &[u8]| {
            std::fs::write(&path, bytes).unwrap();
            decode(&path).ok()
        };
        let with_a_trailer = [&bytes[..], b"a film \xff\xda follows"].concat();
        for bytes in [&bytes[..bytes.len() - 2], &bytes[..bytes.len() - 1], &with_a_trailer] {
            assert_eq!(decoded(bytes), decode(&whole).ok(), "{whole:?}");
        }
        let scan = bytes.windows(2).position(|pair| pair == [0xff, 0xda]).unwrap();
        for length in [bytes.len() / 3, (scan + bytes.len()) / 2] {
            assert!(decoded(&bytes[..length]).is_none(), "{whole:?}, cut to {length}");
        }
    }
}

#[test]
fn strokes_on_a_transparent_ground_show() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("strokes.png");
    for (ink, expected) in [(0, [0, 127, 255]), (255, [255, 128, 0])] {
        RgbaImage::from_fn(3, 1, |x, _| Rgba([ink, ink, ink, [255, 128, 0][x as usize]]))
            .save(&path)
            .unwrap();
        assert_eq!(decode(&path).unwrap().pixels().map(|pixel| pixel[0]).collect::<Vec<_>>(), expected);
    }
}

#[test]
fn a_trained_network_names_the_class_of_each_file() {
    let folder = tempfile::tempdir().unwrap();
    write_classes(&folder.path().join("data/train"), 3, 8);
    write_classes(&folder.path().join("data/val"), 3, 3);
    std::fs::write(folder.path().join("bad, empty.png"), "").unwrap();
    let summary = json(folder.path(), &format!("train resnet --data data {SMALL} --epochs 10 --out run"));

    let (table, _) = printed(folder.path(), "predict run data/val");
    let rows: Vec<Vec<&str>> = table.lines().map(|line| line.split(',').collect()).collect();
    assert_eq!((&rows[0][..], rows.len()), (&["file", "class", "probability"][..], 1 + 9));
    assert!(rows[1..].iter().all(|row| row[0].contains(row[1])), "{table}");
    let loss = -rows[1..].iter().map(|row| row[2].parse::<f64>().unwrap().ln()).sum::<f64>() / 9.0;
    assert!((loss - number(&summary, "test_loss")).abs() < 1e-4, "{loss}, {summary}");

    // A file that cannot be decoded keeps its row, and shifts no other.
    let mut command = crate::command(folder.path(), "predict run/model.bpk --output probabilities");
    let output = command.args(["bad, empty.png", "data/val/class 2/0.png"]).output().unwrap();
    let table = String::from_utf8(output.stdout).unwrap();
    let lines: Vec<&str> = table.lines().collect();
    assert_eq!(lines[..2], ["file,class 0,class 1,class 2", "\"bad, empty.png\",,,"]);
    assert!(lines[2].rsplit(',').next().unwrap().parse::<f64>().unwrap() > 0.5, "{table}");
    assert!(String::from_utf8_lossy(&output.stderr).contains("skipping bad, empty.png"));

    for (arguments, cause) in [
        ("run absent", "absent"),
        ("run run", "no picture"),
        ("run", "name the"),
        ("data data", "progress.json"),
    ] {
        assert!(failure(folder.path(), &format!("predict {arguments}")).contains(cause), "{arguments}");
    }
}

#[test]
fn names_stay_text_a_skipped_file_counts_once_and_a_damaged_model_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    write_classes(&path("data/train"), 2, 4);
    write_classes(&path("data/val"), 2, 2);
    std::fs::write(path("data/val/class 0/bad.png"), "no picture").unwrap();
    for split in ["data/train", "data/val"] {
        std::fs::rename(path(split).join("class 1"), path(split).join("=1+1")).unwrap();
    }
    // The second call scores the finished run again, and so meets the bad file again.
    for data in ["data", "./data"] {
        let summary = json(folder.path(), &format!("train cnn --data {data} {SMALL} --epochs 1 --out run"));
        assert_eq!(number(&summary, "skipped_files"), 1.0);
    }

    std::fs::copy(path("data/val/=1+1/0.png"), path("@a;=b.png")).unwrap();
    let table = printed(folder.path(), "predict run @a;=b.png --output scores").0;
    assert!(table.starts_with("\"file\",\"'=1+1\",\"class 0\"\n\"'@a;=b.png\","), "{table}");
    let labels = printed(folder.path(), "predict run data/train").0;
    assert!(!labels.contains(",=1+1"), "{labels}");

    let mut bytes = std::fs::read(path("run/model.bpk")).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle..middle + 4096].fill(0);
    std::fs::write(path("run/model.bpk"), bytes).unwrap();
    assert!(failure(folder.path(), "predict run data/val").contains("model.bpk is damaged"));
}

#[cfg(feature = "pretrained")]
mod published {
    use super::*;

    /// The message of a run that fetches its weights from `server`.
    fn fetching(server: &std::net::TcpListener, variable: (&str, &str)) -> String {
        let folder = tempfile::tempdir().unwrap();
        write_classes(&folder.path().join("data"), 2, 4);
        let mut command = crate::command(folder.path(), "train resnet --data data --pretrained made/up");
        command
            .env("HF_ENDPOINT", format!("http://{}", server.local_addr().unwrap()))
            .env("HF_HOME", folder.path());
        let output = command.env("NO_PROXY", "127.0.0.1").env(variable.0, variable.1).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        String::from_utf8(output.stderr).unwrap()
    }

    #[test]
    fn offline_asks_no_server_and_a_silent_one_is_given_up() {
        let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        server.set_nonblocking(true).unwrap();
        assert!(fetching(&server, ("HF_HUB_OFFLINE", "1")).contains("HF_HUB_OFFLINE"));
        assert!(server.accept().is_err());
        assert!(fetching(&server, ("HF_HUB_DOWNLOAD_TIMEOUT", "1")).contains("nothing came for 1s"));
    }

    #[test]
    #[ignore = "downloads from Hugging Face"]
    fn a_resnet_gets_the_pictures_that_it_was_published_for() {
        let folder = tempfile::tempdir().unwrap();
        write_classes(&folder.path().join("data"), 2, 2);
        json(
            folder.path(),
            &format!(
                "train resnet --data data --pretrained timm/resnet18.a1_in1k {SMALL} --steps 1 --optimizer sgd --out run"
            ),
        );
        let preparation = &crate::resuming::progress(&folder.path().join("run"))["preparation"];
        assert_eq!((&preparation["centre"], &preparation["is_bicubic"]), (&0.95.into(), &true.into()));
        assert_eq!(printed(folder.path(), "predict run data").0.lines().count(), 1 + 4);
    }
}
