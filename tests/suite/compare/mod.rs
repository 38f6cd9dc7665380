//! `Compare`, on losses in closed form. No test here depends on a clock: times are written into a store.

mod curves;
mod fairness;
mod stores;

use burn::module::Param;
use burn::optim::{AdamWConfig, GradientsParams, ModuleOptimizer, SgdConfig};
use burn::tensor::Tensor;
use nys_optim::{Compare, Comparison, Error, NysKronConfig, OptimizerSettings, Run, Trial};
use serde_json::{json, to_value};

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
        self.loss_of(index_of(optim), rate, steps, seed)
    }

    fn of(self, trial: &Trial) -> f64 {
        let index = match trial.settings {
            OptimizerSettings::AdamW(_) => 0,
            OptimizerSettings::NysKron(_) => 1,
            _ => 2,
        };
        self.loss_of(index, trial.learning_rate, trial.steps, trial.seed)
    }

    fn loss_of(self, index: usize, rate: f64, steps: usize, seed: u64) -> f64 {
        let Curve { best_rate, cost } = self.curves[index];
        1.0 + cost / steps as f64 + (rate / best_rate).log2().powi(2) + (seed as f64 - 1.0) * self.noise
    }

    /// The comparison, if a step of each optimizer took these `seconds`.
    fn compare(self, seconds: [f64; 3], make: impl Fn() -> Compare<'static>) -> Comparison {
        let step_seconds = |run: &Run| {
            seconds[[Compare::ADAMW, Compare::NYS_KRON]
                .iter()
                .position(|name| run.optimizer == *name)
                .unwrap_or(2)]
        };
        timed(
            make,
            |compare| compare.run(|optim, rate, steps, seed| self.loss(optim, rate, steps, seed)),
            step_seconds,
        )
    }
}

/// What `run` finds with the default settings, if each step of a run took its `step_seconds`.
fn timed(
    make: impl Fn() -> Compare<'static>,
    run: impl Fn(Compare) -> nys_optim::Result<Comparison>,
    step_seconds: impl Fn(&Run) -> f64,
) -> Comparison {
    let untimed = run(make()).unwrap();
    let stored = |run: &Run| {
        let (mut run, seconds) = (run.clone(), step_seconds(run));
        run.seconds = run.steps as f64 * seconds;
        run.curve.iter_mut().flatten().for_each(|point| point.seconds = point.steps as f64 * seconds);
        let mut stored = to_value(&run).unwrap();
        stored["settings"] = match run.optimizer.as_str() {
            Compare::ADAMW => json!(AdamWConfig::new().with_epsilon(1e-8)),
            Compare::NYS_KRON => json!(NysKronConfig::new()),
            _ => json!(null),
        };
        stored
    };
    let folder = tempfile::tempdir().unwrap();
    let (path, runs) = (folder.path().join("runs.json"), untimed.runs.iter().map(stored).collect::<Vec<_>>());
    std::fs::write(&path, json!({ "nys_compare_format": 2, "runs": runs }).to_string()).unwrap();
    let mut comparison = run(make().with_store(&path)).unwrap();
    assert_eq!(comparison.cost, 0.0);
    comparison.cost = untimed.cost;
    comparison
}

/// The same for a function of trials, where every step takes a second.
fn by_steps(make: impl Fn() -> Compare<'static>, train: impl Fn(&Trial) -> f64) -> Comparison {
    timed(make, |compare| compare.run_trials(&train), |_| 1.0)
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
    assert!(kron.exceeds_seeds && found.is_complete && found.cost <= 2.0 * 15.0, "{found}");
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
        assert!(found.cost <= 2.0 * 15.0);
    }
}

#[test]
fn a_difference_that_seeds_could_undo_is_a_tie() {
    for (noise, exceeds) in [(0.01, true), (0.5, false)] {
        let found = world(800.0, noise).compare([1.0; 3], usual);
        assert_eq!(
            (found.standings[1].exceeds_seeds, found.winner().is_some()),
            (exceeds, exceeds),
            "{found}"
        );
        assert_eq!(found.verdict().contains("tie"), !exceeds);
    }
}

#[test]
fn each_length_of_run_gets_its_own_learning_rate() {
    let best_rate = |steps: usize| 0.01 * STEPS as f64 / steps as f64;
    let found = by_steps(usual, |trial| {
        let error = (trial.learning_rate / best_rate(trial.steps)).log2().powi(2);
        1.0 + 1000.0 / trial.steps as f64 + error
    });
    for standing in &found.standings {
        let rates: Vec<f64> =
            standing.rungs.iter().filter(|rung| rung.steps != 707).map(|rung| rung.rate).collect();
        assert_eq!(rates, [0.08, 0.04, 0.02, 0.01], "{found}");
    }
}

#[test]
fn an_optimizer_that_comes_within_the_seeds_and_then_overfits_has_not_clearly_lost() {
    for (at_half, exceeds) in [(2.01, false), (2.1, true)] {
        let found = by_steps(usual, |trial| {
            let least = if trial.name == Compare::ADAMW { 2.0 } else { at_half };
            let length_error = (trial.steps as f64 / 500.0).ln().abs();
            least
                + length_error
                + (trial.learning_rate / 0.01).log2().powi(2)
                + 0.01 * (trial.seed as f64 - 1.0)
        });
        let kron = &found.standings[1];
        assert_eq!((kron.steps, kron.exceeds_seeds, found.is_complete), (None, exceeds, true), "{found}");
    }
}

#[test]
fn both_optimizers_get_the_same_settings_and_the_dense_rival_one_more() {
    let mut seen = std::collections::BTreeMap::new();
    let note = |trial: &Trial| {
        let settings = match trial.settings {
            OptimizerSettings::AdamW(config) => json!(config),
            OptimizerSettings::NysKron(config) => json!(config),
            _ => json!(null),
        };
        let epsilon = settings["epsilon"].as_f64().unwrap() as f32;
        seen.insert(trial.name.to_string(), (epsilon, settings["newton_schulz_steps"].as_u64()));
        1.0
    };
    usual().with_dense_rival().with_runs(1).run_trials(note).unwrap();
    assert_eq!(seen.into_values().collect::<Vec<_>>(), [(1e-8, None), (1e-8, Some(3)), (1e-8, Some(0))]);
}

#[test]
fn the_answer_has_the_spread_of_its_losses_and_a_picture_and_runs_show_progress() {
    let (name, mut lines) = ("<b> & co", Vec::new());
    let compare =
        usual().with_rival(name, || SgdConfig::new().init()).with_progress(|run| lines.push(run.to_string()));
    let found = compare.run_trials(|trial| world(400.0, 0.25).of(trial)).unwrap();
    assert!(found.to_string().contains("1.75 to 2.25"), "{found}");
    let spent = format!("[{:.0}% of the budget]", 100.0 * found.cost / 45.0);
    assert!(
        lines[0].starts_with("[0% of the budget] ") && lines.last().unwrap().starts_with(&spent),
        "{lines:?}"
    );

    let svg = found.to_svg().unwrap();
    for text in ["seconds", "learning rate", "NysKron", "&lt;b&gt; &amp; co"] {
        assert!(svg.starts_with("<svg") && svg.contains(text) && !svg.contains(name), "{text}");
    }
}

#[test]
fn a_rival_is_tuned_alike() {
    let make = || usual().with_rival("SGD", || SgdConfig::new().init());
    let found = world(600.0, 1e-3).compare([1.0, 1.0, 0.5], make);
    let rival = found.winner().unwrap();
    assert_eq!((rival.optimizer.as_str(), rival.rate), ("SGD", Some(0.01)));
    assert!((750..=773).contains(&rival.steps.unwrap()), "{found}");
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
        let found = Compare::new(0.16, STEPS).run(train).unwrap();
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
