//! A linear model's file.

use nys_linear::*;

use super::{rings, sparse};
use crate::support::{assert_near, wide_device};

#[test]
fn models_load_as_they_were_saved_and_bad_files_are_refused() {
    let (folder, (x, y)) = (tempfile::tempdir().unwrap(), rings(14, 30));
    let (path, data) = (folder.path().join("model"), Dataset::new(sparse(&x), y).unwrap());
    for config in [
        LinearModelConfig::new().with_rbf_gamma(0.5),
        LinearModelConfig::new().with_loss(LinearLoss::Softmax).with_intercept(true),
    ] {
        let model = config.fit(&data, &wide_device()).unwrap().model;
        model.save(&path).unwrap();
        assert_eq!(LinearModel::load(&path).unwrap(), model);
    }
    let text = std::fs::read_to_string(&path).unwrap();
    for (bad, cause) in [
        (text[..text.len() / 2].to_string(), "EOF"),
        ("{\"rank\": 3}".to_string(), "nys_linear_format"),
        (text.replace("format\":2", "format\":9"), "format 9"),
        (text.replace("\"intercepts\":[", "\"intercepts\":[1,"), "do not fit"),
    ] {
        std::fs::write(&path, bad).unwrap();
        let error = LinearModel::load(&path).unwrap_err();
        assert!(matches!(error, Error::Model { .. }) && error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn a_model_opens_after_an_editor_has_saved_it() {
    let (folder, (x, y)) = (tempfile::tempdir().unwrap(), rings(14, 30));
    let (path, data) = (folder.path().join("model"), Dataset::new(sparse(&x), y).unwrap());
    let model = LinearModelConfig::new().fit(&data, &wide_device()).unwrap().model;
    model.save(&path).unwrap();
    let marked = format!("\u{feff}{}\r\n", std::fs::read_to_string(&path).unwrap());
    for bytes in [marked.encode_utf16().flat_map(u16::to_le_bytes).collect(), marked.into_bytes()] {
        std::fs::write(&path, bytes).unwrap();
        assert_eq!(LinearModel::load(&path).unwrap(), model);
    }
}

#[test]
fn models_of_format_1_open_whole() {
    let load = |name| LinearModel::load(crate::records::fixtures().join(name)).unwrap();
    let features = Features::dense_f64(vec![1.0, 0.0, 0.0, 2.0], 2).unwrap();
    let linear = load("linear-model.json");
    assert_eq!(linear.scores(&features).unwrap(), [1.5, -1.0, 0.25, -3.5, 5.0, 0.25]);
    assert_eq!(linear.predict(&features).unwrap(), [1.0, 2.0]);
    let expected = [2.0 - (-2.5f64).exp(), 2.0 * (-2.5f64).exp() - 1.0];
    assert_near(&load("kernel-model.json").scores(&features).unwrap(), &expected, 1e-7, "kernel");
}

/// Two rows, of which each has one feature. The second is at `last`.
fn two_rows(last: u32) -> Dataset {
    let features = Features::sparse(vec![0, 1, 2], vec![2, last], vec![1.0, 1.0], last as usize + 1).unwrap();
    Dataset::new(features, vec![1.0, -1.0]).unwrap()
}

#[test]
fn models_of_format_2_open_whole() {
    let model = LinearModel::load(crate::records::fixtures().join("../format-2/linear-model.json")).unwrap();
    assert_eq!(model.scores(two_rows(60_000_000).features()).unwrap(), [1.75, -1.75]);
    assert_eq!((model.columns(), model.classes()), (60_000_001, &[-1.0, 1.0][..]));
    assert!(model.weights_of(0).eq([(2, 1.5), (60_000_000, -2.0)]));
}

#[test]
fn models_of_format_3_open_whole() {
    let model = LinearModel::load(crate::records::fixtures().join("../format-3/linear-model.json")).unwrap();
    assert_eq!(model.feature_names().unwrap(), ["size", "town=NA", "town=Åre"]);
    assert_eq!(
        (model.target_name(), model.class_names().unwrap()),
        (Some("sold"), vec!["no".into(), "yes".into()])
    );
    // The model knows that commas are decimal, that a dash is an empty cell, and that an empty size is 2.5.
    let rows = "town;size;sold\nÅre;1,000;no\n-;-;yes\n";
    let table = TableReader::for_model(&model).unwrap().read_from(rows.as_bytes(), "rows").unwrap();
    assert_eq!(model.scores(table.features()).unwrap(), [-0.25, 4.5]);
    let objective = |l2| model.objective(table.dataset().unwrap(), l2).unwrap();
    assert_near(&[objective(2.0) - objective(0.0)], &[9.0 + 0.25 + 4.0], 1e-14, "the penalty");
}

#[test]
fn the_largest_index_changes_neither_the_fit_nor_the_files_size() {
    let folder = tempfile::tempdir().unwrap();
    let (path, narrow, wide) = (folder.path().join("model"), two_rows(3), two_rows(60_000_000));
    for config in [LinearModelConfig::new(), LinearModelConfig::new().with_rbf_gamma(0.5)] {
        let [expected, model] = [&narrow, &wide].map(|data| config.fit(data, &wide_device()).unwrap().model);
        model.save(&path).unwrap();
        assert!(std::fs::metadata(&path).unwrap().len() < 400);
        let found = LinearModel::load(&path).unwrap().scores(wide.features()).unwrap();
        assert_near(&found, &expected.scores(narrow.features()).unwrap(), 1e-9, &config);
    }
    let model = LinearModelConfig::new().fit(&two_rows(5000), &wide_device()).unwrap().model;
    let used: Vec<usize> = (0..model.weights().len()).filter(|&at| model.weights()[at] != 0.0).collect();
    assert_eq!((model.weights().len(), used), (5001, vec![2, 5000]));
}
