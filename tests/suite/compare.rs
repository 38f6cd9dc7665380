//! `Compare`, on losses in closed form. No test here depends on a clock: times are written into a store.

use std::cell::Cell;
use std::path::Path;

use burn::module::Param;
use burn::optim::{AdamWConfig, GradientsParams, ModuleOptimizer, SgdConfig};
use burn::tensor::Tensor;
use nys_optim::{Compare, Comparison, Error, NysKronConfig};
use serde_json::Value;

use crate::support::device;

const STEPS: usize = 1000;

/// A made-up optimizer's loss is `1 + cost / steps` at its best rate, on the middle seed.
#[derive(Clone, Copy)]
struct Curve {
    best_rate: f64,
    cost: f64,
}

/// AdamW's, NysKron's and a rival's curves, and what one seed adds to the loss.
#[derive(Clone, Copy)]
struct World {
    curves: [Curve; 3],
    noise: f64,
}

fn world(kron_cost: f64, noise: f64) -> World {
    let curves =
        [(0.02, 1000.0), (0.04, kron_cost), (0.01, 750.0)].map(|(best_rate, cost)| Curve { best_rate, cost });
    World { curves, noise }
}

/// Tells the three optimizers apart by the record that a step leaves.
fn index_of(mut optim: ModuleOptimizer) -> usize {
    let weights = Param::from_tensor(Tensor::<1>::ones([1], &device()));
    let mut grads = GradientsParams::new();
    grads.register(weights.id, Tensor::<1>::ones([1], &device().inner()));
    optim.step(0.1, weights, grads);
    let record = String::from_utf8_lossy(&optim.into_bytes().unwrap()).into_owned();
    ["moment_1", "nys_kron"].iter().position(|key| record.contains(key)).unwrap_or(2)
}

impl World {
    fn loss(self, optim: ModuleOptimizer, rate: f64, steps: usize, seed: u64) -> f64 {
        let Curve { best_rate, cost } = self.curves[index_of(optim)];
        1.0 + cost / steps as f64 + (rate / best_rate).log2().powi(2) + (seed as f64 - 1.0) * self.noise
    }

    /// The comparison, if a step of each optimizer took these `seconds`.
    fn compare(self, seconds: [f64; 3], make: impl Fn() -> Compare<'static>) -> Comparison {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("runs.json");
        let run =
            || make().with_store(&path).run(|optim, rate, steps, seed| self.loss(optim, rate, steps, seed));
        let cost = run().unwrap().cost;
        edit(&path, |file| {
            for run in file["runs"].as_array_mut().unwrap() {
                let index =
                    [Compare::ADAMW, Compare::NYS_KRON].iter().position(|name| run["optimizer"] == *name);
                run["seconds"] = (run["steps"].as_f64().unwrap() * seconds[index.unwrap_or(2)]).into();
            }
        });
        let mut comparison = run().unwrap();
        comparison.cost += cost;
        comparison
    }
}

fn edit(path: &Path, change: impl FnOnce(&mut Value)) {
    let mut file: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    change(&mut file);
    std::fs::write(path, file.to_string()).unwrap();
}

fn usual() -> Compare<'static> {
    Compare::new(0.01, STEPS)
}

#[test]
fn it_finds_the_rate_the_steps_and_the_time_saved() {
    let found = world(400.0, 1e-3).compare([1.0, 1.25, 1.0], usual);
    let kron = found.winner().unwrap();
    assert_eq!(
        (kron.optimizer.as_str(), kron.rate, found.standings[0].rate),
        ("NysKron", Some(0.04), Some(0.02))
    );
    // A straight line between two rungs overstates a curve that sags, by up to 3% here.
    assert!((400..=412).contains(&kron.steps.unwrap()), "{found}");
    assert!((0.48..=0.5).contains(&kron.time_saved.unwrap()), "{found}");
    assert_eq!(found.target, Some(2.0));
    assert!(kron.exceeds_seeds && found.is_complete && found.cost <= 15.0, "{found}");
    let text = found.to_string();
    assert!(text.starts_with("NysKron wins") && text.contains("time saved"), "{text}");
}

#[test]
fn it_says_so_when_adamw_wins() {
    // NysKron needs more steps than AdamW, or fewer that take longer.
    for (cost, seconds, words) in [(1500.0, 1.0, "no other optimizer reached it"), (600.0, 2.0, "longer")] {
        let found = world(cost, 1e-3).compare([1.0, seconds, 1.0], usual);
        let verdict = found.verdict();
        assert!(verdict.starts_with("AdamW wins") && verdict.contains(words), "{found}");
        assert!(found.cost <= 15.0);
    }
}

#[test]
fn a_difference_that_seeds_could_undo_is_called_so() {
    for (noise, exceeds) in [(0.01, true), (0.5, false)] {
        let found = world(800.0, noise).compare([1.0; 3], || usual().with_runs(30));
        assert_eq!(found.winner().unwrap().exceeds_seeds, exceeds, "{found}");
        assert_eq!(found.verdict().contains("within the difference between seeds"), !exceeds);
    }
}

#[test]
fn a_longer_run_that_ends_higher_gets_a_lower_rate() {
    // NysKron's best rate halves from 500 steps to 707, and it needs 650.
    let train = |optim, rate: f64, steps: usize, _| match index_of(optim) {
        0 => 2.0 + (rate / 0.01).log2().powi(2),
        _ => 1.0 + 650.0 / steps as f64 + (rate / 0.02 * (steps as f64 / 500.0).powi(2)).log2().powi(2),
    };
    let found = usual().run(train).unwrap();
    let kron = &found.standings[1];
    assert_eq!(kron.rate, Some(0.01), "{found}");
    assert!((650..=670).contains(&kron.steps.unwrap()), "{found}");
}

#[test]
fn an_optimizer_that_comes_within_the_seeds_and_then_overfits_has_not_clearly_lost() {
    for (at_half, exceeds) in [(2.01, false), (2.1, true)] {
        let train = |optim, rate: f64, steps: usize, seed: u64| {
            let least = if index_of(optim) == 0 { 2.0 } else { at_half + (steps as f64 / 500.0).ln() };
            least + (rate / 0.01).log2().powi(2) + 0.01 * (seed as f64 - 1.0)
        };
        let found = usual().run(train).unwrap();
        let kron = &found.standings[1];
        assert_eq!((kron.steps, kron.exceeds_seeds, found.is_complete), (None, exceeds, true), "{found}");
    }
}

#[test]
fn a_rival_is_tuned_alike() {
    let make = || usual().with_rival("SGD", || SgdConfig::new().init()).with_runs(40);
    let found = world(600.0, 1e-3).compare([1.0, 1.0, 0.5], make);
    let rival = found.winner().unwrap();
    assert_eq!((rival.optimizer.as_str(), rival.rate), ("SGD", Some(0.01)));
    assert!((750..=773).contains(&rival.steps.unwrap()), "{found}");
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
    let last = (0..10).map(|_| part()).find(|found| found.is_complete).unwrap();
    assert_eq!((last.standings[1].steps, steps_taken.get()), (whole.standings[1].steps, all_steps));
}

#[test]
fn a_budget_in_seconds_starts_no_run_that_would_pass_it() {
    let (world, folder) = (world(400.0, 1e-3), tempfile::tempdir().unwrap());
    let path = folder.path().join("runs.json");
    let train = |optim, rate, steps, seed| world.loss(optim, rate, steps, seed);
    usual().with_runs(1).with_store(&path).run(train).unwrap();
    edit(&path, |file| file["runs"][0]["seconds"] = 1e6.into());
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
fn runs_that_diverge_fail_or_panic_count_as_the_worst() {
    let world = world(400.0, 1e-3);
    let failures: [fn() -> Result<f64, String>; 4] =
        [|| Ok(f64::NAN), || Ok(f64::NEG_INFINITY), || Err("out of memory".into()), || panic!("on purpose")];
    for (index, fail) in failures.into_iter().enumerate() {
        let train = |optim, rate, steps, seed| {
            if rate > 0.05 { fail() } else { Ok(world.loss(optim, rate, steps, seed)) }
        };
        let found = Compare::new(0.16, STEPS).with_runs(30).run(train).unwrap();
        assert_eq!([0, 1].map(|index| found.standings[index].rate), [Some(0.02), Some(0.04)]);
        assert!(
            found.to_string().contains(["diverged", "diverged", "out of memory", "on purpose"][index]),
            "{found}"
        );

        let error = usual().run(|_, _, _, _| fail()).unwrap_err();
        assert!(
            matches!(&error, Error::Comparison(cause) if cause.contains("AdamW gave no loss")),
            "{error}"
        );
    }
}

#[test]
fn it_can_just_find_a_rate() {
    let world = world(400.0, 0.0);
    let find = |name, runs| {
        let compare = Compare::new(0.00125, STEPS).with_runs(runs);
        compare.find_rate(name, |optim, rate, steps, seed| world.loss(optim, rate, steps, seed))
    };
    let found = find(Compare::NYS_KRON, 15).unwrap();
    assert_eq!((found.rate, found.loss, found.is_complete), (0.04, 1.4, true));
    assert!(!find(Compare::NYS_KRON, 4).unwrap().is_complete);
    assert!(find("Lion", 15).unwrap_err().to_string().contains("`Lion`"));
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
fn a_store_of_format_1_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("runs.json");
    std::fs::copy(crate::records::fixtures().with_file_name("format-4/compare-runs.json"), &path).unwrap();
    let compare = Compare::new(0.01, 220).with_rival("Muon", || SgdConfig::new().init());
    let found = compare.with_store(&path).run(|_, _, _, _| f64::NAN).unwrap();
    assert_eq!(found.stored_runs, std::fs::read_to_string(&path).unwrap().matches("\"optimizer\"").count());
    assert!(found.standings[1].steps.is_some() && found.cost == 0.0, "{found}");
}
