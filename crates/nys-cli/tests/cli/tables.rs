//! `nys fit` and `predict` on CSV tables, and their pipes.

use std::io::Write;
use std::path::Path;
use std::process::Stdio;

use crate::{command, json, number, printed};

/// A folder with a table of homes. A price is 3 for each unit of area, and 50 more by the sea.
fn homes() -> tempfile::TempDir {
    let row = |row: usize| {
        let (area, place) = (20 + row * 37 % 100, ["town", "sea", "hill"][row % 3]);
        let price = 3 * area + if place == "sea" { 50 } else { 0 };
        let floors = if row.is_multiple_of(10) { "NA".into() } else { (row % 4).to_string() };
        format!("h{row};{area},0;{place};{floors};{price}\r\n")
    };
    let folder = tempfile::tempdir().unwrap();
    let text =
        "Homes\r\n\r\nid;area;place;floors;price\r\n".to_string() + &(0..60).map(row).collect::<String>();
    std::fs::write(folder.path().join("homes.csv"), text).unwrap();
    folder
}

/// What a run prints on standard output for this `input`.
fn piped(folder: &Path, arguments: &str, input: &str) -> String {
    let mut child = command(folder, arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap()
}

const PRICES: &str = "fit homes.csv --target price --loss least-squares --lambda auto";

#[test]
fn a_table_is_fitted_and_predicted_from_standard_input() {
    let folder = homes();
    let summary = json(folder.path(), &format!("{PRICES} --save model --weights weights.csv"));
    assert_eq!(["rows", "features", "filled_cells"].map(|key| number(&summary, key)), [60.0, 5.0, 6.0]);
    let weights = std::fs::read_to_string(folder.path().join("weights.csv")).unwrap();
    let of_area: f64 = weights.lines().find_map(|line| line.strip_prefix("area,")).unwrap().parse().unwrap();
    assert!((of_area - 3.0).abs() < 1e-4, "{weights}");

    for arguments in ["predict model", "predict model -"] {
        let output = piped(folder.path(), arguments, "place,floors,area\nsea,,100\nhill,2,10\n");
        let lines: Vec<&str> = output.lines().collect();
        let prices: Vec<f64> = lines[1..].iter().map(|line| line.parse::<f64>().unwrap().round()).collect();
        assert_eq!((lines[0], prices), ("price", vec![350.0, 30.0]));
    }
}

#[test]
fn the_summary_starts_with_the_result_and_names_its_error() {
    let folder = homes();
    let (summary, notes) = printed(folder.path(), &format!("{PRICES} --test homes.csv"));
    let first = summary.lines().next().unwrap();
    assert!(first.starts_with("Test RMSE ") && first.ends_with("R² 1.000, on 60 rows"), "{summary}");
    for part in ["6 empty cells of \"floors\"", "held-out RMSE", "kept", "place=sea"] {
        assert!(summary.contains(part), "{part}: {summary}");
    }
    assert!(notes.contains("left out \"id\"") && summary.lines().count() < 26, "{notes}{summary}");

    let (summary, _) = printed(folder.path(), "fit homes.csv --target place --positive sea --lambda 1e-7");
    assert!(summary.starts_with("Training error rate 0.00%, on 60 rows"), "{summary}");
}

#[test]
fn options_name_columns_and_classes_as_the_table_does() {
    let folder = homes();
    let options = "--ignore id,floors --weight-column area --class-weights sea:2 --save model";
    let summary = json(folder.path(), &format!("fit homes.csv --target place {options}"));
    assert_eq!((&summary["classes"], &summary["features"]), (&["hill", "sea", "town"].into(), &1.into()));
    assert_eq!(piped(folder.path(), "predict model", "price\n1000\n"), "place\nsea\n");

    for (arguments, cause) in [
        ("fit homes.csv", "--target"),
        ("fit homes.csv --target cost", "\"price\""),
        ("fit homes.csv --target place --positive lake", "no row has the class \"lake\""),
        ("fit homes.csv --target price", "least"),
        ("fit homes.csv --target place --loss least-squares", "line 4, column 3"),
    ] {
        let (summary, message) = printed(folder.path(), arguments);
        assert!(summary.is_empty() && message.contains(cause), "{arguments}: {message}");
    }
}

#[test]
fn closed_pipes_lose_nothing() {
    let folder = homes();
    for arguments in [&format!("{PRICES} --verbose --save model"), "predict model homes.csv"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let status =
            command(folder.path(), arguments).stdout(writer.try_clone().unwrap()).stderr(writer).status();
        assert!(status.unwrap().success(), "{arguments}");
    }
    assert_eq!(printed(folder.path(), "predict model homes.csv").0.lines().count(), 61);
}

#[test]
fn a_kernel_is_chosen_and_fitted_from_standard_input_and_summed_up_beside_guessing() {
    let folder = tempfile::tempdir().unwrap();
    let point = |row: usize| [0.618_034, 0.754_878].map(|turn| 2.0 * (row as f64 * turn).fract() - 1.0);
    let row =
        |[x, y]: [f64; 2]| format!("{x},{y},{}\n", if x * x + y * y < 0.4 { "within" } else { "outside" });
    let table = "x,y,place\n".to_string() + &(0..200).map(point).map(row).collect::<String>();
    std::fs::write(folder.path().join("disc.csv"), &table).unwrap();

    let fit = "fit - --target place --rbf auto --lambda auto --landmarks 30 --test disc.csv --save model";
    let summary = serde_json::from_str(&piped(folder.path(), &format!("{fit} --json"), &table)).unwrap();
    let within = table.matches("within").count() as f64 / 200.0;
    assert!(
        (number(&summary, "test_baseline_error") - within).abs() < 1e-12 && summary["landmarks"] == 30,
        "{summary}"
    );
    for key in ["test_accuracy", "test_auc", "test_precision", "test_recall", "train_auc"] {
        assert!(number(&summary, key) > 0.95, "{key}: {summary}");
    }
    assert_eq!(piped(folder.path(), "predict model", "y,x\n0,0\n0.9,0\n"), "place\nwithin\noutside\n");
    let text = piped(folder.path(), fit, &table);
    for part in
        ["Always guessing the commonest class", "for the class \"within\", precision", "on 30 landmarks"]
    {
        assert!(text.contains(part), "{part}: {text}");
    }
    assert!(piped(folder.path(), "fit - --json", "1 1:1\n0 1:-1\n").contains("\"rows\":2"));
}

#[test]
fn predict_gives_the_error_that_fit_gives() {
    let folder = homes();
    let summary = json(
        folder.path(),
        "fit homes.csv --target price --loss least-squares --lambda 1 --test homes.csv --save model",
    );
    let notes = printed(folder.path(), "predict model homes.csv").1;
    assert!(notes.ends_with(&format!("RMSE: {}\n", number(&summary, "test_rmse"))), "{notes}");
}

#[test]
fn a_best_lambda_at_an_end_is_rounded_and_has_a_remedy() {
    let fit = "fit homes.csv --target price --loss least-squares --folds 3 --lambda 1,0.031622776601683794";
    let notes = printed(homes().path(), fit).1;
    assert!(
        notes.contains("3.16e-2, is the weakest") && notes.contains("--lambda 3.16e-2,3.16e-3,3.16e-4"),
        "{notes}"
    );
}

#[test]
fn the_summary_names_an_encoding_and_a_flag_sets_it() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("pets.csv"), b"x,y\n1,\xea\xee\xf2\n2,\xef\xb8\xf1\n3,\xef\xb8\xf1\n")
        .unwrap();
    let fit = "fit pets.csv --target y --encoding cp1251";
    assert_eq!(json(folder.path(), fit)["classes"], serde_json::json!(["кот", "пёс"]));
    assert!(printed(folder.path(), fit).0.contains("read the text as windows-1251"));
}

/// The kernel's cache would take 240 MB, and the limit leaves no room for that.
#[cfg(target_os = "linux")]
#[test]
fn a_kernel_fit_goes_without_the_cache_that_it_cannot_have() {
    let folder = tempfile::tempdir().unwrap();
    let row = |row: usize| format!("{} 1:{}\n", usize::from(row % 997 > 500), row % 997);
    std::fs::write(folder.path().join("rows"), (0..200_000).map(row).collect::<String>()).unwrap();
    let script =
        "ulimit -d 200000 && exec \"$0\" fit rows --rbf 1e-4 --landmarks 300 --lambda 1e-2 --epochs 3 --json";
    let mut command = std::process::Command::new("sh");
    command.current_dir(folder.path()).env("RAYON_NUM_THREADS", "1").args(["-c", script, crate::PROGRAM]);
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(number(&serde_json::from_slice(&output.stdout).unwrap(), "train_error") < 0.05);
}
