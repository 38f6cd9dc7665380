//! Models of tables: their fits, their files and their predictions.

use faer::Mat;
use nys_linear::*;

use super::{lines, read, rows_of, values};
use crate::linear::reference::Reference;
use crate::support::dense::gaussian;
use crate::support::{assert_near, wide_device};

fn model_of(text: &str, config: LinearModelConfig) -> LinearModel {
    let table = read(&TableReader::for_classes("y"), text).unwrap();
    config.fit(table.dataset().unwrap(), &wide_device()).unwrap().model
}

fn predictions(model: &LinearModel, text: &str, kind: Prediction) -> String {
    let (table, mut csv) = (read(&TableReader::for_model(model).unwrap(), text).unwrap(), Vec::new());
    model.write_predictions(table.features(), kind, &mut csv).unwrap();
    String::from_utf8(csv).unwrap()
}

#[test]
fn every_solver_reaches_the_minimum_of_the_table_encoded_by_hand() {
    const ROWS: usize = 700;
    let z = gaussian(1, ROWS, 3);
    let standard = |row: usize, column: usize| {
        let mean = z.col(column).sum() / ROWS as f64;
        let variance = z.col(column).squared_norm_l2() / ROWS as f64 - mean * mean;
        (z[(row, column)] - mean) / variance.sqrt()
    };
    // Two numbers, four towns, three days and the intercept.
    let design = Mat::from_fn(ROWS, 10, |row, column| match column {
        0..2 => standard(row, column),
        2..6 => f64::from(row % 4 == column - 2),
        6..9 => f64::from(row % 3 == column - 6),
        _ => 1.0,
    });
    for loss in
        [LinearLoss::Logistic, LinearLoss::SquaredHinge, LinearLoss::LeastSquares, LinearLoss::Softmax]
    {
        let target = |row: usize| {
            let score = z[(row, 0)] - z[(row, 1)] + z[(row, 2)] + (row % 4) as f64 - 1.5;
            match loss {
                LinearLoss::LeastSquares => score,
                LinearLoss::Softmax => f64::from(score > -1.0) + f64::from(score > 1.0),
                _ => score.signum(),
            }
        };
        let text = lines("town,stamp,day,size,y", ROWS, |row| {
            let (stamp, size) = (1e9 + 1e5 * z[(row, 0)], 1e-4 * z[(row, 1)]);
            format!("t{},{stamp},d{},{size},{}", row % 4, row % 3, target(row))
        });
        let reference = Reference {
            design: design.clone(),
            targets: (0..ROWS).map(target).collect(),
            shares: vec![1.0 / ROWS as f64; ROWS],
            loss,
            outputs: if loss == LinearLoss::Softmax { 3 } else { 1 },
            penalty: Mat::from_fn(10, 10, |a, b| 0.01 * f64::from(a == b && a < 9)),
        };
        let (table, minimum) = (values(text).unwrap(), reference.lowest());
        let solvers = [Solver::Auto, Solver::Newton, Solver::NewtonCg, Solver::Svrg, Solver::Dual];
        for solver in solvers.into_iter().filter(|&solver| solver != Solver::Dual || reference.outputs == 1) {
            let config = LinearModelConfig::for_tables().with_loss(loss).with_l2(0.01).with_solver(solver);
            let fit = config.fit(table.dataset().unwrap(), &wide_device()).unwrap();
            let objective = fit.model.objective(table.dataset().unwrap(), 0.01).unwrap();
            assert_near(&[objective], &[minimum], 1e-6, (loss, solver));
            assert_eq!(fit.report.stop, Some(Stop::Converged), "{loss:?}, {solver:?}");
        }
    }
}

#[test]
fn a_table_of_many_categories_converges_at_a_weak_penalty() {
    let z = gaussian(2, 3000, 3);
    let row = |row: usize| {
        format!("t{},{},{},{}", row % 1000, z[(row, 0)], z[(row, 1)].exp(), z[(row, 0)] + z[(row, 2)])
    };
    let table = values(lines("town,a,b,y", 3000, row)).unwrap();
    let config = LinearModelConfig::for_tables().with_loss(LinearLoss::LeastSquares).with_l2(1e-6);
    let Fit { solver, report, .. } = config.fit(table.dataset().unwrap(), &wide_device()).unwrap();
    assert_eq!((solver, report.stop), (Solver::NewtonCg, Some(Stop::Converged)));
}

#[test]
fn weights_come_back_in_the_datas_own_scale_with_their_names() {
    let row = |row: usize| format!("{},{},{}", 1000 * row, ["a", "b"][row % 2], 7 + 2 * row + 10 * (row % 2));
    let table = values(lines("grams,=kind,y", 12, row)).unwrap();
    let config = LinearModelConfig::for_tables().with_loss(LinearLoss::LeastSquares).with_l2(0.0);
    let (model, mut csv) = (config.fit(table.dataset().unwrap(), &wide_device()).unwrap().model, Vec::new());
    model.write_weights(&mut csv).unwrap();
    let csv = String::from_utf8(csv).unwrap();
    let (names, cells): (Vec<&str>, Vec<&str>) =
        csv.lines().map(|line| line.split_once(',').unwrap()).unzip();
    assert_eq!(names, ["column", "grams", "'=kind=a", "'=kind=b", "(intercept)"]);
    for (cell, weight) in cells[1..].iter().zip([0.002, -5.0, 5.0, 12.0]) {
        assert_near(&[cell.parse().unwrap()], &[weight], 1e-9, &csv);
    }
}

const SALES: &str = "size,town,y\n1,east,slow\n2,west,slow\n,east,slow\n7,west,fast\n10,east,fast\n";

#[test]
fn a_saved_model_finds_its_columns_by_name_and_survives_new_categories() {
    let folder = tempfile::tempdir().unwrap();
    let (path, fitted) = (folder.path().join("model"), model_of(SALES, LinearModelConfig::for_tables()));
    fitted.save(&path).unwrap();
    let model = LinearModel::load(&path).unwrap();
    assert_eq!(model, fitted);

    let (reader, new) =
        (TableReader::for_model(&model).unwrap(), "id;Town;size\na;west;0,5\n;;\nb;north;20\n");
    let table = read(&reader, new).unwrap();
    assert_eq!(rows_of(table.features()), [[0.5, 0.0, 1.0], [5.0, 0.0, 0.0], [20.0, 0.0, 0.0]]);
    let unseen = Notice::UnseenCategories { column: "Town".into(), cells: 1, first: "north".into() };
    assert!(table.notices().contains(&unseen) && table.notices().contains(&Notice::EmptyRows(1)));
    let labels = predictions(&model, new, Prediction::Labels);
    assert!(labels.starts_with("y\nslow\n") && labels.ends_with("\nfast\n") && labels.lines().count() == 4);
    let chances = predictions(&model, new, Prediction::Probabilities);
    assert!(chances.starts_with("probability_fast,probability_slow\n"), "{chances}");

    let error = read(&reader, "town,area\neast,1\n").unwrap_err().to_string();
    assert!(error.contains("there is no column \"size\""), "{error}");
}

#[test]
fn test_rows_count_an_unseen_class_as_an_error_and_skip_an_absent_one() {
    let model = model_of(SALES, LinearModelConfig::for_tables());
    let text = "y,size,town\nslow,0,east\nnever,0,east\n,0,east\nfast,20,east\nfast,20,west\n";
    let test = read(&TableReader::for_model(&model).unwrap(), text).unwrap();
    assert_near(&[model.error(test.dataset().unwrap()).unwrap()], &[0.25], 1e-15, "error rate");
    assert_eq!(test.features().rows(), 5);
}

#[test]
fn labels_come_back_as_written_and_no_spreadsheet_runs_them() {
    for (label, written) in [
        ("3456789012345678901", "3456789012345678901"),
        ("-1", "-1"),
        ("\"a, \"\"b\"\"\"", "\"a, \"\"b\"\"\""),
        ("=1+1", "'=1+1"),
        ("@home", "'@home"),
        ("-x", "'-x"),
        ("+ve", "'+ve"),
        ("a;=1+1", "\"a;=1+1\""),
    ] {
        let model = model_of(&format!("x,y\n1,{label}\n0,other\n"), LinearModelConfig::for_tables());
        assert_eq!(predictions(&model, "x\n1\n", Prediction::Labels).lines().nth(1), Some(written));
    }
}

#[test]
fn a_model_whose_encoding_does_not_fit_its_weights_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("model");
    model_of(SALES, LinearModelConfig::for_tables()).save(&path).unwrap();
    let text = std::fs::read_to_string(&path).unwrap();
    for categories in ["\"east\"", "\"west\",\"east\"", ""] {
        std::fs::write(&path, text.replace("\"east\",\"west\"", categories)).unwrap();
        assert!(matches!(LinearModel::load(&path), Err(Error::Model { .. })), "{categories}");
    }
}
