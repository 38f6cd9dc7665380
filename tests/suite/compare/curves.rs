//! Comparing at a constant learning rate, where one run gives a whole curve.

use burn::train::metric::store::{Aggregate, Direction, Split};
use burn::train::metric::{AccuracyMetric, LossMetric};
use burn::train::{Learner, MetricEarlyStoppingStrategy, StoppingCondition, SupervisedTraining};
use nys_optim::{Compare, Trial};

use super::fairness::{assert_few_and_even_wins, noise};
use super::{STEPS, by_steps, timed, usual, world};
use crate::learner::loader;
use crate::support::net::Net;
use crate::support::{assert_near, device};

/// Records `loss` after each twentieth of a full run, for as long as that gives one.
fn record(trial: &Trial, loss: impl Fn(usize) -> Option<f64>) {
    let points = (0..=trial.steps).step_by(STEPS / 20).skip(1).map_while(|steps| Some((steps, loss(steps)?)));
    points.for_each(|(steps, loss)| trial.record(steps, loss));
}

fn clean(trial: &Trial, steps: usize) -> f64 {
    world(420.0, 1e-3).loss_of(
        usize::from(trial.name != Compare::ADAMW),
        trial.learning_rate,
        steps,
        trial.seed,
    )
}

#[test]
fn curves_give_the_answer_of_schedules_at_about_half_the_cost() {
    let found = timed(
        usual,
        |compare| compare.run_curves(|trial| record(trial, |steps| Some(clean(trial, steps)))),
        |_| 1.0,
    );
    let kron = found.winner().unwrap();
    assert_eq!(
        (kron.optimizer.as_str(), kron.rate, kron.steps, found.target),
        ("NysKron", Some(0.04), Some(421), Some(2.0))
    );
    let scheduled = by_steps(usual, |trial| clean(trial, trial.steps));
    assert!(found.cost <= 0.6 * scheduled.cost, "{} against {}", found.cost, scheduled.cost);
}

#[test]
fn a_run_that_stops_early_or_diverges_late_keeps_its_lowest_loss() {
    let train = |trial: &Trial| {
        record(trial, |steps| match steps {
            ..=500 => Some(clean(trial, steps)),
            550 => Some(9.0),
            600 => Some(f64::NAN),
            _ => None,
        })
    };
    let found = timed(usual, |compare| compare.run_curves(train), |_| 1.0);
    assert_eq!(
        (found.target, found.standings[0].steps, &found.leaders[..]),
        (Some(3.0), Some(500), &["NysKron".into()][..])
    );
    assert!(found.cost < 8.0, "{found}");
}

#[test]
fn one_noisy_curve_on_both_sides_seldom_has_a_winner() {
    assert_few_and_even_wins((0..200).map(|draw| {
        let train = |trial: &Trial| {
            let noise = |steps| 0.02 * noise(draw, trial.name, trial.learning_rate, steps, trial.seed);
            // A run has its own level, and each point its own noise.
            let loss = |steps| {
                world(0.0, 0.0).loss_of(0, trial.learning_rate, steps, 1) * (1.0 + noise(0) + noise(steps))
            };
            record(trial, |steps| Some(loss(steps)));
        };
        timed(usual, |compare| compare.run_curves(train), |_| 1.0)
    }));
}

#[test]
fn a_function_that_records_nothing_or_counts_backwards_is_told_so() {
    let backwards: fn(&Trial) = |trial| [2, 1].into_iter().for_each(|steps| trial.record(steps, 1.0));
    for (train, words) in [((|_| ()) as fn(&Trial), "recorded no loss"), (backwards, "go down")] {
        let error = usual().run_curves(train).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_learners_metric_gives_the_curve_with_its_epochs_and_its_early_stop() {
    let (folder, device) = (tempfile::tempdir().unwrap(), device());
    let training = |trial: &Trial| {
        let (train, valid) = (loader(64, 16, &device, None), loader(48, 16, &device.clone().inner(), None));
        SupervisedTraining::new(folder.path(), train, valid)
            .num_epochs(trial.steps)
            .with_application_logger(None)
    };
    let learner = |trial: &Trial| Learner::new(Net::new(&device), trial.optimizer(), trial.learning_rate);

    let mut last_losses = Vec::new();
    let found = Compare::new(0.01, 6).run_curves(|trial| {
        let stop = StoppingCondition::NoImprovementSince { n_epochs: 1 };
        let stop = MetricEarlyStoppingStrategy::new(
            &LossMetric::new(),
            Aggregate::Mean,
            Direction::Lowest,
            Split::Valid,
            stop,
        );
        let training = training(trial).metric_valid_numeric(LossMetric::new()).early_stopping(stop);
        let result = training.metric_valid_numeric(trial.watch(LossMetric::new())).launch(learner(trial));
        let all_rows = loader(48, 48, &device.clone().inner(), None).iter().next().unwrap().unwrap();
        last_losses.push(burn::train::InferenceStep::step(&result.model, all_rows).loss.into_scalar::<f64>());
        result
    });
    let found = found.unwrap();
    let curves: Vec<_> = found.runs.iter().map(|run| run.curve.clone().unwrap()).collect();
    assert!(curves.iter().all(|curve| curve.iter().zip(1..).all(|(point, epoch)| point.steps == epoch)));
    assert!(
        found.runs.iter().zip(&curves).any(|(run, curve)| curve.len() < run.steps),
        "no run stopped early"
    );
    let recorded: Vec<f64> = curves.iter().map(|curve| curve.last().unwrap().loss).collect();
    assert_near(&recorded, &last_losses, 1e-5, "each run's last loss");
    assert!(found.is_complete && found.to_string().contains("epochs"), "{found}");

    let accuracy = |trial: &Trial| {
        training(trial).metric_valid_numeric(trial.watch(AccuracyMetric::new())).launch(learner(trial))
    };
    let found = Compare::new(0.01, 6).with_runs(1).run_curves(accuracy).unwrap();
    assert!(found.runs.iter().all(|run| (-100.0..0.0).contains(&run.loss.unwrap())), "{found}");
}
