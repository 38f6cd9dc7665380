//! The LIBSVM reader, on files as people save them.

use std::io::Write;

use nys_linear::{Dataset, Error, LibsvmReader, LinearLoss, LinearModel, LinearModelConfig, Result};
use nys_optim::Seed;

use crate::support::{normals, wide_device};

fn file(bytes: impl AsRef<[u8]>) -> tempfile::NamedTempFile {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    file
}

fn read(bytes: impl AsRef<[u8]>) -> Result<Dataset> {
    LibsvmReader::new().read(file(bytes).path())
}

/// The features, row-major: the scores of a model whose weights are the identity.
fn matrix(data: &Dataset) -> Vec<f64> {
    let width = data.features().columns();
    let identity: Vec<f64> = (0..width * width).map(|at| f64::from(at / width == at % width)).collect();
    let model = serde_json::json!({
        "nys_linear_format": 1, "loss": "Softmax", "labels": {"Classes": (0..width).collect::<Vec<_>>()},
        "weights": identity, "intercepts": vec![0.0; width], "kernel": null,
    });
    LinearModel::load(file(model.to_string()).path()).unwrap().scores(data.features()).unwrap()
}

/// `text` in gzip, bzip2 or xz, for `how` from 0 to 2. Otherwise it stays plain.
pub fn compress(text: &[u8], how: usize) -> Vec<u8> {
    let mut out = Vec::new();
    match how {
        0 => flate2::write::GzEncoder::new(&mut out, Default::default()).write_all(text).unwrap(),
        1 => bzip2::write::BzEncoder::new(&mut out, Default::default()).write_all(text).unwrap(),
        2 => {
            let mut writer =
                lzma_rust2::XzWriter::new(&mut out, lzma_rust2::XzOptions::with_preset(0)).unwrap();
            writer.write_all(text).unwrap();
            writer.finish().unwrap();
        }
        _ => out.extend(text),
    }
    out
}

/// Random rows, and a file of them with random quirks.
fn random_file(seed: u64) -> (Vec<f64>, Vec<f64>, Vec<u8>) {
    let mut draws = (0..).map(|index| Seed::new(seed).child(index).value() as usize);
    let mut pick = |count: usize| draws.next().unwrap() % count;
    let (rows, width, first, density) = (2 + pick(12), 2 + pick(9), pick(2), 1 + pick(4));
    let (space, newline) = ([" ", "\t", "  "][pick(3)], ["\n", "\r\n", "\r"][pick(3)]);
    let (mut values, mut labels, mut lines) = (normals(seed, rows * width), Vec::new(), Vec::new());
    for (row, values) in values.chunks_mut(width).enumerate() {
        let (label, spelling) = [(1.0, "+1"), (1.0, "1.0"), (-1.0, "-1"), (0.0, "0"), (2.0, "2e0")][pick(5)];
        let mut line = format!("{}{spelling}{}", [" ", ""][pick(2)], [" qid:3", "", ""][pick(3)]);
        for (column, value) in values.iter_mut().enumerate() {
            // The first row shows where indices start and end.
            if pick(4) < density || row == 0 && (column == 0 || column == width - 1) {
                line += &format!(
                    "{space}{}:{}",
                    column + first,
                    [format!("{value}"), format!("{value:E}")][pick(2)]
                );
            } else {
                *value = 0.0;
            }
        }
        lines.extend([None, None, Some(String::new()), Some("# 1:2 é".to_string())][pick(4)].clone());
        lines.push(line + ["", " ", " # 9:9"][pick(3)]);
        labels.push(label);
    }
    let text = ["", "\u{feff}"][pick(2)].to_string() + &lines.join(newline) + ["", newline][pick(2)];
    let bytes = match pick(4) {
        0 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        1 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        _ => text.into_bytes(),
    };
    (values, labels, compress(&bytes, pick(6)))
}

#[test]
fn every_way_of_saving_gives_the_same_data() {
    for seed in 0..300 {
        let (values, labels, bytes) = random_file(seed);
        let data = read(bytes).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        assert_eq!((matrix(&data), data.labels()), (values, &labels[..]), "seed {seed}");
    }
}

#[test]
fn damaged_files_are_read_or_refused_with_a_line() {
    let mut refused = 0;
    for seed in 0..600 {
        let mut bytes = random_file(seed).2;
        let at = Seed::new(seed).choose(bytes.len(), 3);
        if seed % 2 == 0 {
            bytes.truncate(at[0]);
        } else {
            at.iter().for_each(|&at| bytes[at] ^= 1 << (at % 8));
        }
        match read(bytes) {
            Ok(data) => assert!(data.labels().iter().all(|label| label.is_finite())),
            Err(Error::Parse { line, .. }) if line >= 1 => refused += 1,
            Err(other) => panic!("seed {seed}: {other}"),
        }
    }
    assert!(refused > 300, "{refused}");
}

#[test]
fn a_truncated_archive_is_never_taken_for_a_shorter_file() {
    let text = (0..200).map(|row| format!("{} 1:{row}\n", row % 2)).collect::<String>();
    for whole in (0..3).map(|how| compress(text.as_bytes(), how)) {
        for length in (6..whole.len()).step_by(7).chain([whole.len() - 1]) {
            let error = read(&whole[..length]).unwrap_err().to_string();
            assert!(error.contains("truncated"), "{length} of {}: {error}", whole.len());
        }
    }
}

#[test]
fn mistakes_get_the_file_the_line_and_the_cause() {
    for (line, cause) in [
        ("1 3:1 2:1", "rising order"),
        ("1 3:1 3:2", "repeated"),
        ("1 1:NaN", "NaN or infinite"),
        ("1 1:1e999", "NaN or infinite"),
        ("nan 1:1", "NaN or infinite"),
        ("1 1:0,5", "decimal point"),
        ("1 1:0.5 7:", "truncated"),
        ("1 1:0.5 7", "truncated"),
        ("1:0.5 2:1", "not with a label"),
        ("yes 1:1", "not a number"),
        ("1,4 1:1 2:1", "several labels"),
        ("1 4 2:1", "several labels"),
        ("1,0.5,2", "CSV"),
        ("label;width;height", "CSV"),
        ("1,2024-01-01 10:30,7", "CSV"),
        ("1\t0.5\t2", "table of values"),
        ("label width height", "header"),
        ("{\"label\": 1}", "JSON"),
        ("1 -2:1", "whole number"),
        ("1 4000000000:1", "limit of 67108864"),
        ("1 99999999999999999999999:1", "limit of 67108864"),
    ] {
        let file = file(format!("# header\r\n0 1:1\r\n\r\n{line}"));
        let error = LibsvmReader::new().read(file.path()).unwrap_err().to_string();
        assert!(
            error.starts_with(&format!("{}, line 4: ", file.path().display())) && error.contains(cause),
            "{error}"
        );
    }
    assert!(read(b"PK\x03\x04\x14\x00").unwrap_err().to_string().contains("zip archive"));
    assert!(read("# nothing\n").unwrap_err().to_string().contains("without one row"));
    assert!(matches!(LibsvmReader::new().read("no such file"), Err(Error::Io { .. })));
}

#[test]
fn labels_of_any_two_values_give_one_model() {
    let weights = |[low, high]: [&str; 2]| {
        let data = read(format!("{high} 1:1 2:0.5\n{low} 2:1\n{low}\n{high} 1:0.3\n")).unwrap();
        LinearModelConfig::new().fit(&data, &wide_device()).unwrap().model.weights().to_vec()
    };
    let expected = weights(["-1", "+1"]);
    assert!(expected[0] > 0.0 && expected[1] < 0.0);
    for labels in [["0", "1"], ["1", "2"], ["-1.0", "1.0"]] {
        assert_eq!(weights(labels), expected);
    }
}

#[test]
fn train_and_test_share_their_first_index_and_may_differ_in_width() {
    let pair = |train: &str, test: &str| {
        LibsvmReader::new().read_pair(file(train).path(), file(test).path()).unwrap()
    };
    let (train, test) = pair("1 0:5\n0 2:6\n", "1 1:7\n");
    assert_eq!((matrix(&train), matrix(&test)), (vec![5.0, 0.0, 0.0, 0.0, 0.0, 6.0], vec![0.0, 7.0]));
    assert_eq!(matrix(&pair("1 1:5\n", "1 0:7\n").0), [0.0, 5.0]);
    assert_eq!(
        matrix(&LibsvmReader::new().with_zero_based(true).read(file("1 1:5").path()).unwrap()),
        [0.0, 5.0]
    );
    assert!(LibsvmReader::new().with_zero_based(false).read(file("1 0:5").path()).is_err());

    for test in ["1 1:2\n", "1 1:2 9:100\n"] {
        let (train, test) = pair("1 1:1 3:1\n0 2:1\n", test);
        let model = LinearModelConfig::new().fit(&train, &wide_device()).unwrap().model;
        assert_eq!(model.scores(test.features()).unwrap(), [2.0 * model.weights()[0]]);
    }
}

#[test]
fn long_runs_of_blanks_keep_the_lines_numbered() {
    for (blank, lines) in [("\n", 1), ("\r\n", 1), ("\r", 1), (" \t\n", 1), ("\n\r\r\n", 3), ("  ", 0)] {
        for count in [127, 128, 129, 100_001] {
            let error = read(format!("1 1:1 {} \n oops", blank.repeat(count))).unwrap_err();
            assert!(
                matches!(error, Error::Parse { line, .. } if line == 2 + lines * count),
                "{blank:?}, {count}: {error}"
            );
        }
    }
}

#[test]
fn a_file_that_expands_past_the_limits_is_refused() {
    // A gzip file may be many, one after another.
    let repeated =
        |text: &str, mebibytes| compress(text.repeat((1 << 20) / text.len()).as_bytes(), 0).repeat(mebibytes);
    for (bytes, cause) in [(repeated("7", 300), "256 MiB long"), (repeated("\n", 3000), "200 times its size")]
    {
        let error = read(bytes).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn rows_to_predict_may_lack_labels_and_count_indices_as_the_model_does() {
    let model = LinearModelConfig::new().fit(&read("1 0:1\n0 1:1\n").unwrap(), &wide_device()).unwrap().model;
    let rows = |text: &str| LibsvmReader::for_model(&model).read_features(file(text).path());
    for (text, labels) in [("1:1\n", None), ("0 1:1\n", Some(vec![0.0]))] {
        let (features, found) = rows(text).unwrap();
        assert_eq!((model.predict(&features).unwrap(), found), (vec![0.0], labels));
    }
    assert!(rows("1:1\n0 1:1\n").unwrap_err().to_string().contains("line 2"));
}

#[test]
fn without_labels_a_blank_line_is_a_row() {
    let rows = |text: &str| {
        let (features, _) = LibsvmReader::new().read_features_from(text.as_bytes(), "rows").unwrap();
        (0..features.rows()).map(|row| features.row(row).unwrap().len()).collect::<Vec<_>>()
    };
    assert_eq!(rows("1:1 2:1\n\n1:-1\n"), [2, 0, 1]);
    assert_eq!(rows("\r\n1:1\r\n \r\n# a comment\r\n\r\n2:1\r\n\r\n"), [0, 1, 0, 0, 1, 0]);
    assert_eq!(rows("1 1:1\n\n0\n\n"), [1, 0]);
}

#[test]
fn a_class_that_would_come_back_changed_is_refused_by_name() {
    let fit = |label: &str, loss| {
        let data = read(format!("1 1:1\n{label} 1:-1\n")).unwrap();
        LinearModelConfig::new().with_loss(loss).fit(&data, &wide_device())
    };
    for label in ["9007199254740993", "-3456789012345678901", "3456789012345678901.0"] {
        let error = fit(label, LinearLoss::Logistic).unwrap_err();
        assert!(matches!(error, Error::Labels(_)) && error.to_string().contains(label), "{error}");
        assert!(fit(label, LinearLoss::LeastSquares).is_ok());
    }
    let model = fit("9007199254740992", LinearLoss::Logistic).unwrap().model;
    assert_eq!(model.classes(), [1.0, 2f64.powi(53)]);
}
