//! The budget, and the file that keeps runs.

use std::cell::Cell;
use std::path::Path;

use burn::optim::{AdamWConfig, SgdConfig};
use nys_optim::{Compare, NysKronConfig, Shortfall, Trial};
use serde_json::Value;

use super::{STEPS, usual, world};
use crate::records::fixtures;

fn read(path: &Path) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

fn edit(path: &Path, change: impl FnOnce(&mut Value)) {
    let mut file = read(path);
    change(&mut file);
    std::fs::write(path, file.to_string()).unwrap();
}

#[test]
fn no_budget_is_passed_and_a_store_lets_the_search_go_on() {
    let (world, folder) = (world(400.0, 1e-3), tempfile::tempdir().unwrap());
    let (steps_taken, reported) = (Cell::new(0), Cell::new(0));
    let train = |optim, rate, steps, seed| {
        steps_taken.set(steps_taken.get() + steps);
        world.loss(optim, rate, steps, seed)
    };
    let whole = usual().run(train).unwrap();
    let all_steps = steps_taken.replace(0);
    assert_eq!(whole.cost, all_steps as f64 / STEPS as f64);

    let part = || {
        let (before, progress) = (steps_taken.get(), |_: &_| reported.set(reported.get() + 1));
        reported.set(0);
        let compare = Compare::new(0.01, STEPS).with_runs(3).with_progress(progress);
        let found = compare.with_store(folder.path().join("runs.json")).run(train).unwrap();
        assert!(steps_taken.get() - before <= 3 * STEPS);
        assert_eq!(reported.get(), found.runs.len());
        found
    };
    let first = part();
    assert!(first.winner().is_none() && first.verdict().contains("budget"), "{first}");
    let last = (0..15).map(|_| part()).find(|found| found.is_complete).unwrap();
    assert_eq!((last.standings[1].steps, steps_taken.get()), (whole.standings[1].steps, all_steps));
}

#[test]
fn a_budget_in_seconds_starts_no_run_that_would_pass_it() {
    let (world, folder) = (world(400.0, 1e-3), tempfile::tempdir().unwrap());
    let path = folder.path().join("runs.json");
    let train = |optim, rate, steps, seed| world.loss(optim, rate, steps, seed);
    usual().with_runs(1).with_store(&path).run(train).unwrap();
    edit(&path, |file| {
        file["runs"].as_array_mut().unwrap().truncate(1);
        file["runs"][0]["seconds"] = 1e6.into();
    });
    let found = usual().with_seconds(1e5).with_store(&path).run(train).unwrap();
    assert_eq!((found.runs.len(), found.cost, found.is_complete), (1, 0.0, false));
}

#[test]
fn a_stored_run_with_other_settings_is_not_taken() {
    let (world, folder) = (world(400.0, 1e-3), tempfile::tempdir().unwrap());
    let run = |compare: Compare| {
        let compare = compare.with_store(folder.path().join("runs.json"));
        compare.run(|optim, rate, steps, seed| world.loss(optim, rate, steps, seed)).unwrap()
    };
    run(usual());
    let found = run(usual().with_nys_kron(NysKronConfig::new().with_rank(4)));
    assert_eq!(found.stored_runs, found.runs.iter().filter(|run| run.optimizer == Compare::ADAMW).count());
    assert_eq!(run(usual().with_adamw(AdamWConfig::new().with_beta_1(0.5))).stored_runs, 0);
}

#[test]
fn bad_settings_and_stores_are_refused_before_any_run() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str, text: &str| {
        std::fs::write(folder.path().join(name), text).unwrap();
        usual().with_store(folder.path().join(name))
    };
    for (compare, words) in [
        (Compare::new(0.0, STEPS), "`rate`"),
        (Compare::new(f64::NAN, STEPS), "`rate`"),
        (Compare::new(0.1, 0), "`steps`"),
        (usual().with_runs(0), "`runs`"),
        (usual().with_seconds(-1.0), "`seconds`"),
        (usual().with_nys_kron(NysKronConfig::new().with_rank(0)), "`rank`"),
        (usual().with_rival("AdamW", || SgdConfig::new().init()), "two optimizers"),
        (usual().with_store(folder.path().join("absent/runs.json")), "absent"),
        (file("notes.txt", "my notes"), "notes.txt"),
        (file("other.json", "[1]"), "no comparison's runs"),
        (file("newer.json", r#"{"nys_compare_format": 9}"#), "format 9"),
    ] {
        let calls = Cell::new(0);
        let error = compare.run(|_, _, _, _| f64::from(calls.replace(1))).unwrap_err().to_string();
        assert!(error.contains(words) && calls.get() == 0, "{error}");
    }
    assert_eq!(std::fs::read_to_string(folder.path().join("notes.txt")).unwrap(), "my notes");
}

#[test]
fn optimizers_get_even_shares_of_a_budget_that_runs_out() {
    let found =
        usual().with_dense_rival().with_runs(12).run_trials(|trial| world(400.0, 1e-3).of(trial)).unwrap();
    for standing in &found.standings {
        let steps: usize =
            found.runs.iter().filter(|run| run.optimizer == standing.optimizer).map(|run| run.steps).sum();
        assert!((3 * STEPS..=5 * STEPS).contains(&steps), "{steps}: {found}");
        assert_eq!((standing.shortfall, standing.exceeds_seeds), (Some(Shortfall::Budget), false));
    }
    let verdict = found.verdict();
    assert!(found.leaders.is_empty() && verdict.contains("0.02 for AdamW, 0.04 for NysKron"), "{verdict}");
}

#[test]
fn runs_that_diverge_count_in_the_pace() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("runs.json");
    let train = |trial: &Trial| if trial.learning_rate > 0.005 { f64::NAN } else { 1.0 };
    let first = |compare: Compare| compare.with_store(&path).run_trials(train);
    first(usual().with_runs(1)).unwrap();
    edit(&path, |file| {
        file["runs"].as_array_mut().unwrap().truncate(1);
        file["runs"][0]["seconds"] = 1e6.into();
    });
    assert!(first(usual().with_seconds(1e5)).unwrap_err().to_string().contains("in 1 of 1 runs"));
}

#[test]
fn a_store_in_use_is_refused_and_what_a_killed_process_left_is_removed() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("runs.json");
    for name in ["runs.json.4711-0.tmp", "runs.json.lock", "runs.json.old.tmp"] {
        std::fs::write(folder.path().join(name), "").unwrap();
    }
    let mut refusals = Vec::new();
    let train = |_: &Trial| {
        refusals.push(usual().with_store(&path).run_trials(|_| 1.0).unwrap_err().to_string());
        1.0
    };
    let found = usual().with_runs(1).with_store(&path).run_trials(train).unwrap();
    assert!(
        !refusals.is_empty() && refusals.iter().all(|error| error.contains("another comparison")),
        "{refusals:?}"
    );
    assert_eq!(read(&path)["runs"].as_array().unwrap().len(), found.runs.len());
    let mut left: Vec<_> =
        std::fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    left.sort();
    assert_eq!(left, ["runs.json", "runs.json.old.tmp"]);
}

#[test]
fn a_store_of_format_1_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let (fixture, path) =
        (fixtures().with_file_name("format-4/compare-runs.json"), folder.path().join("runs.json"));
    std::fs::copy(&fixture, &path).unwrap();
    let compare = Compare::new(0.01, 220).with_adamw(AdamWConfig::new()).with_nys_kron(NysKronConfig::new());
    let train =
        |trial: &Trial| 0.3 + 10.0 / trial.steps as f64 + 0.1 * (trial.learning_rate / 0.02).log2().powi(2);
    let found =
        compare.with_rival("Muon", || SgdConfig::new().init()).with_store(&path).run_trials(train).unwrap();

    let [old, new] = [&fixture, &path].map(|path| read(path)["runs"].as_array().unwrap().clone());
    assert_eq!(old, new[..old.len()]);
    assert_eq!(new.len() - old.len(), found.runs.len() - found.stored_runs);
    for standing in &found.standings {
        let is_stored = |run: &nys_optim::Run| old.iter().any(|stored| stored["loss"].as_f64() == run.loss);
        assert!(
            found.runs.iter().any(|run| run.optimizer == standing.optimizer && is_stored(run)),
            "{found}"
        );
    }
}

#[test]
fn a_store_of_format_2_opens_whole_and_its_curves_are_no_scheduled_runs() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("runs.json");
    std::fs::copy(fixtures().with_file_name("format-5/compare-curves.json"), &path).unwrap();
    let compare = || Compare::new(0.01, 8).with_store(&path);
    let found = compare().run_curves(|_| Err::<(), _>("it is not stored")).unwrap();
    assert_eq!(found.stored_runs, read(&path)["runs"].as_array().unwrap().len());
    assert_eq!((found.cost, found.target, found.standings[1].steps), (0.0, Some(2.0), Some(4)));
    assert_eq!(compare().run_trials(|_| 1.0).unwrap().stored_runs, 0);
}
