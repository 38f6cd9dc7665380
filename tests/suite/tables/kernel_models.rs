//! Kernel models of tables.

use std::ops::ControlFlow;

use nys_linear::{CrossValidation, LinearLoss, LinearModel, LinearModelConfig, Notice, TableReader};

use super::{lines, read, values};
use crate::support::{assert_near, normals, wide_device};

fn regression() -> LinearModelConfig {
    LinearModelConfig::for_tables().with_loss(LinearLoss::LeastSquares)
}

/// The whole kernel, and one on landmarks.
fn both_kernels(gamma: f64) -> [LinearModelConfig; 2] {
    let whole = regression().with_rbf_gamma(gamma);
    [whole.clone(), whole.with_landmarks(1000)]
}

fn fit(config: &LinearModelConfig, text: &str) -> LinearModel {
    config.fit(values(text).unwrap().dataset().unwrap(), &wide_device()).unwrap().model
}

fn scores(model: &LinearModel, text: &str) -> Vec<f64> {
    model.scores(read(&TableReader::for_model(model).unwrap(), text).unwrap().features()).unwrap()
}

#[test]
fn the_search_finds_a_fine_pattern_that_wide_kernels_miss() {
    // Ten periods alone, the same on a slope, and many periods in more rows than count as few.
    for (rows, periods, slope) in [(100, 10.0, 0.0), (100, 10.0, 5.0), (1200, 30.0, 0.0)] {
        let table = |shift: f64| {
            let row = |row: usize| {
                let x = (row as f64 + shift) / rows as f64;
                format!("{x},{}", (std::f64::consts::TAU * periods * x).sin() + slope * x)
            };
            lines("x,y", rows - usize::from(shift > 0.0), row)
        };
        let (train, config) =
            (values(table(0.0)).unwrap(), regression().with_auto_rbf(true).with_landmarks(200));
        let search = CrossValidation::new()
            .run(&config, train.dataset().unwrap(), &wide_device(), |_| ControlFlow::Continue(()));
        let model = search.unwrap().fit.model;
        let test = read(&TableReader::for_model(&model).unwrap(), table(0.5)).unwrap();
        let error = model.error(test.dataset().unwrap()).unwrap().sqrt();
        assert!(error < 0.01, "{rows} rows, slope {slope}: {error}");
    }
}

#[test]
fn a_column_far_from_zero_gives_the_model_of_one_near_it() {
    let table = |offset: usize| lines("t,y", 11, |row| format!("{},{}", offset + row, (row as f64).sin()));
    for config in both_kernels(2.0) {
        let [near, far] =
            [0, 1_700_000_000].map(|offset| scores(&fit(&config, &table(offset)), &table(offset)));
        assert_near(&far, &near, 1e-4, &config);
    }
}

#[test]
fn a_column_that_was_constant_does_not_count() {
    let table = |constants: &str| {
        lines("x,year,debt,y", 40, |row| format!("{row},{constants},{}", (row as f64 / 5.0).sin()))
    };
    for config in both_kernels(1.0) {
        let model = fit(&config, &table("2023,0"));
        assert_eq!(scores(&model, &table("2026,7")), scores(&model, &table("2023,0")));
    }
}

#[test]
fn an_unseen_category_gets_the_mean_score_of_the_known_ones() {
    let towns = ["Bath", "Bath", "Ely", "York"];
    let row =
        |row: usize| format!("{row},{},{}", towns[row % 4], (row as f64 / 5.0).sin() + (row % 4) as f64);
    for config in both_kernels(0.8) {
        let model = fit(&config, &lines("x,town,y", 40, row));
        let known = scores(&model, &lines("x,town", 4, |row| format!("7.5,{}", towns[row])));
        assert_near(&scores(&model, "x,town\n7.5,Rye\n"), &[known.iter().sum::<f64>() / 4.0], 1e-4, &config);
    }
}

#[test]
fn a_number_that_swamps_its_column_is_named_but_a_long_tail_is_not() {
    let notices = |cell: &dyn Fn(usize) -> f64| {
        values(lines("x,y", 3000, |row| format!("{},{row}", cell(row)))).unwrap().notices().to_vec()
    };
    let noise = normals(0, 3000);
    let far = [Notice::FarValue { column: "x".into(), line: 19 }];
    assert_eq!(notices(&|row| if row == 17 { 1e12 } else { noise[row] }), far);
    assert_eq!(notices(&|row| if row == 17 { -999_999.0 } else { (row % 2) as f64 }), far);
    assert_eq!(notices(&|row| (2.0 * noise[row]).exp()), []);
    assert_eq!(notices(&|row| if row % 20 == 0 { 1e5 * noise[row].abs() } else { 0.0 }), []);
}

#[test]
fn too_few_rows_for_the_folds_are_counted_truly() {
    for (rows, words) in [(2, "there are 2:"), (6, "there are 6, but 6 of them are alone in their class")] {
        let table =
            read(&TableReader::for_classes("y"), lines("x,y", rows, |row| format!("{row},c{row}"))).unwrap();
        let config = LinearModelConfig::for_tables().with_loss(LinearLoss::Softmax).with_auto_rbf(true);
        let error = config.fit(table.dataset().unwrap(), &wide_device()).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}
