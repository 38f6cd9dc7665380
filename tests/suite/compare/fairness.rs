//! No false winner: equal optimizers, bad starts, and functions that misbehave.

use burn::optim::{GradientsParams, ModuleOptimizer, SgdConfig};
use burn::tensor::{DType, Tensor};
use burn::{module::Param, optim::AdamWConfig};
use nys_core::{Seed, Space};
use nys_optim::{Compare, Comparison, Shortfall, Trial};

use super::{STEPS, by_steps, timed, usual, world};
use crate::support::{device, normals};

/// A normal number that differs for each of `draw`, the optimizer, and the run.
pub fn noise(draw: u64, name: &str, rate: f64, steps: usize, seed: u64) -> f64 {
    let parts = [name.len() as u64, rate.to_bits(), steps as u64, seed];
    parts.into_iter().fold(Seed::new(draw), Seed::child).normals().next().unwrap()
}

/// Fails if more than one in twenty of the `comparisons` has a winner, or if the wins fall mostly to one side.
pub fn assert_few_and_even_wins(comparisons: impl Iterator<Item = Comparison>) {
    let all: Vec<Comparison> = comparisons.collect();
    let wins =
        |name: &str| all.iter().filter(|found| found.winner().is_some_and(|it| it.optimizer == name)).count();
    let ([adamw, kron], ties) = (
        [Compare::ADAMW, Compare::NYS_KRON].map(wins),
        all.iter().filter(|found| found.leaders.len() == 2).count(),
    );
    println!("of {}: {adamw} wins of AdamW, {kron} of NysKron, and {ties} ties", all.len());
    assert!(20 * (adamw + kron) <= all.len() && 10 * ties >= 8 * all.len());
    // Three standard deviations of a fair coin.
    assert!(adamw.abs_diff(kron) as f64 <= 3.0 * ((adamw + kron) as f64).sqrt());
}

#[test]
fn one_noisy_curve_on_both_sides_seldom_has_a_winner() {
    // A steep curve, a shallow one, and one that overfits.
    let curves: [fn(f64) -> f64; 3] =
        [|share| 1.0 + 1.0 / share, |share| 1.0 + 0.05 / share, |share| 1.0 + 0.2 / share + share];
    for curve in curves {
        assert_few_and_even_wins((0..200).map(|draw| {
            let train = |trial: &Trial| {
                let clean = curve(trial.steps as f64 / STEPS as f64)
                    + 0.1 * (trial.learning_rate / 0.02).log2().powi(2);
                clean * (1.0 + 0.03 * noise(draw, trial.name, trial.learning_rate, trial.steps, trial.seed))
            };
            let clock = |run: &nys_optim::Run| {
                (0.05 * noise(draw + 999, &run.optimizer, run.rate, run.steps, run.seed)).exp()
            };
            timed(usual, |compare| compare.run_trials(train), clock)
        }));
    }
}

/// The validation loss of a network of 8, 32 and 1 units. It trains on 64 noisy rows, and overfits them.
fn overfitted(mut optim: ModuleOptimizer, rate: f64, steps: usize, seed: u64) -> f64 {
    let space = Space::new(1, DType::F32, &device()).unwrap();
    let random = |seed, shape: [usize; 2]| space.tensor(normals(seed, shape[0] * shape[1]), shape).autodiff();
    let rows = |seed| {
        let inputs = random(seed, [64, 8]);
        (inputs.clone(), inputs.matmul(random(0, [8, 1])) + random(seed + 1, [64, 1]))
    };
    let loss = |net: &[Param<Tensor<2>>], (inputs, targets): (Tensor<2>, Tensor<2>)| {
        (inputs.matmul(net[0].val()).tanh().matmul(net[1].val()) - targets).square().mean()
    };
    let mut net =
        [[8, 32], [32, 1]].map(|shape| Param::from_tensor(random(10 + seed, shape).detach() * 0.3)).to_vec();
    let training_rows = rows(1);
    for step in 0..steps {
        let grads = GradientsParams::from_grads(loss(&net, training_rows.clone()).backward(), &net);
        net = optim.step(rate * (steps - step) as f64 / steps as f64, net, grads);
    }
    loss(&net, rows(3)).into_scalar()
}

#[test]
fn adamw_on_both_sides_of_a_real_network_ties() {
    let compare = |seeds_of: &dyn Fn(&Trial) -> u64| {
        let train = |trial: &Trial| {
            overfitted(AdamWConfig::new().init(), trial.learning_rate, trial.steps, seeds_of(trial))
        };
        by_steps(|| Compare::new(0.02, 120), train)
    };
    let same_seeds = compare(&|trial| trial.seed);
    assert!(same_seeds.verdict().starts_with("It is a tie between AdamW and NysKron"), "{same_seeds}");
    assert_few_and_even_wins(
        (0..40).map(|draw| compare(&|trial| 100 * draw + 10 * trial.name.len() as u64 + trial.seed)),
    );
}

#[test]
fn the_order_of_the_optimizers_changes_nothing() {
    let add = |compare: Compare<'static>, name| compare.with_rival(name, || SgdConfig::new().init());
    let with_rivals = |rivals: [&'static str; 2]| rivals.into_iter().fold(usual(), add);
    let train = |trial: &Trial| {
        world(600.0, 0.0).of(trial)
            + 0.02 * noise(0, trial.name, trial.learning_rate, trial.steps, trial.seed)
    };
    let compare = |rivals: [&'static str; 2]| {
        let found = by_steps(|| with_rivals(rivals), train);
        let (mut standings, mut leaders, mut runs) = (found.standings, found.leaders, found.runs);
        standings.sort_by(|a, b| a.optimizer.cmp(&b.optimizer));
        leaders.sort();
        runs.sort_by(|a, b| a.optimizer.cmp(&b.optimizer));
        (standings, leaders, runs)
    };
    assert_eq!(compare(["SGD", "Lion"]), compare(["Lion", "SGD"]));
    let cut_short = |rivals: [&'static str; 2]| {
        let found = with_rivals(rivals).with_runs(25).run_trials(train).unwrap();
        found.runs.into_iter().map(|run| (run.optimizer, run.rate, run.steps, run.seed)).collect::<Vec<_>>()
    };
    assert_eq!(cut_short(["SGD", "Lion"]), cut_short(["Lion", "SGD"]));
    // Whichever of two sets the target, the faster wins.
    for (kron_cost, winner) in [(500.0, Compare::NYS_KRON), (2000.0, Compare::ADAMW)] {
        assert_eq!(by_steps(usual, |trial| world(kron_cost, 0.01).of(trial)).leaders, [winner]);
    }
}

/// AdamW needs 1,000 steps at 0.02, and NysKron 600 at 0.04. Too low a learning rate leaves the loss at that of a guess, and
/// so does one that kills the network, but for some noise.
fn with_plateaus(trial: &Trial) -> f64 {
    let (cost, best_rate) = if trial.name == Compare::ADAMW { (1000.0, 0.02) } else { (600.0, 0.04) };
    let (guess, error) = (10f64.ln(), (trial.learning_rate / best_rate).log2());
    if error > 3.0 {
        return guess + 0.01 * noise(0, trial.name, trial.learning_rate, trial.steps, trial.seed);
    }
    let learnt = (guess - 0.2 - 0.1 * cost / trial.steps as f64)
        / (1.0 + 0.1 * error * error + 2f64.powf(-error - 8.0));
    guess - learnt + 0.001 * trial.seed as f64
}

#[test]
fn a_start_that_is_far_off_gives_the_right_answer_or_none() {
    for times in [30.0, 32.0, 100.0, 2e4, 1e7, 1e12] {
        for start in [0.02 * times, 0.02 / times] {
            let found = by_steps(|| Compare::new(start, STEPS), with_plateaus);
            if times <= 100.0 || found.is_complete {
                assert_eq!(found.leaders, [Compare::NYS_KRON], "from {start}: {found}");
                assert!((0.014..0.029).contains(&found.standings[0].rate.unwrap()), "from {start}: {found}");
            } else {
                assert!(found.verdict().starts_with("There is no winner"), "from {start}: {found}");
            }
        }
    }
}

#[test]
fn a_flat_loss_and_a_search_at_its_limit_are_named() {
    let flat: fn(&Trial) -> f64 = |trial| if trial.name == Compare::ADAMW { 2.3 } else { 2.0 };
    let endless: fn(&Trial) -> f64 = |trial| 1.0 / trial.learning_rate;
    for (train, shortfall, words) in
        [(flat, Shortfall::FlatLoss, "hardly fell"), (endless, Shortfall::RateAtLimit, "limit")]
    {
        let found = by_steps(usual, train);
        assert_eq!(
            (found.standings[0].shortfall, found.is_complete, found.winner()),
            (Some(shortfall), false, None)
        );
        assert!(found.verdict().contains(words), "{found}");
    }
}

#[test]
fn a_model_that_trains_at_every_scanned_learning_rate_has_no_flat_loss() {
    let found = by_steps(usual, |trial| {
        let untrained = (-1e6 * trial.learning_rate).exp();
        1.0 + untrained + 0.001 * (trial.learning_rate / 0.002).log2().powi(2) + 0.01 * trial.seed as f64
    });
    assert!(found.is_complete && found.leaders.len() == 2, "{found}");
}

#[test]
fn a_lead_counts_though_short_runs_differ_widely_between_seeds() {
    let found = by_steps(usual, |trial| {
        let cost = if trial.name == Compare::ADAMW { 1000.0 } else { 125.0 };
        let excess = cost / trial.steps as f64;
        let spread = 0.002 * excess.powi(4) * (trial.seed as f64 - 1.0);
        5.0 + excess + spread + (trial.learning_rate / 0.02).log2().powi(2)
    });
    assert_eq!(found.leaders, [Compare::NYS_KRON], "{found}");
}

#[test]
fn a_tiny_difference_or_none_is_a_tie() {
    for kron_loss in [0.2265, 0.2268] {
        let found = by_steps(usual, |trial| {
            let last = if trial.name == Compare::ADAMW { 0.2265 } else { kron_loss };
            last + 0.01 * (STEPS as f64 / trial.steps as f64 - 1.0)
                + (trial.learning_rate / 0.02).log2().powi(2)
        });
        assert!(found.winner().is_none() && found.is_complete && found.verdict().contains("tie"), "{found}");
    }
}

#[test]
fn steps_that_are_rounded_up_to_epochs_are_noticed() {
    let found = by_steps(
        || Compare::new(0.01, 256),
        |trial| {
            world(100.0, 1e-3).loss_of(
                usize::from(trial.name != Compare::ADAMW),
                trial.learning_rate,
                trial.steps.next_multiple_of(64),
                trial.seed,
            )
        },
    );
    assert_eq!((found.rounds_steps, found.standings[1].steps), (true, Some(64)), "{found}");
    assert!(found.to_string().contains("seems to round its steps"));
}

#[test]
fn a_learning_rate_at_which_other_seeds_diverge_is_halved() {
    let diverges = |trial: &Trial| trial.seed > 0 && trial.learning_rate >= 0.02;
    let found = by_steps(
        || usual().with_runs(50),
        |trial| {
            if diverges(trial) {
                f64::NAN
            } else {
                world(1000.0, 1e-3).loss_of(0, trial.learning_rate, trial.steps, trial.seed)
            }
        },
    );
    assert_eq!(
        (found.standings[0].rate, found.target, found.is_complete),
        (Some(0.01), Some(3.0), true),
        "{found}"
    );
}

#[test]
fn an_optimizer_that_always_fails_is_named_first_and_loses_to_nobody() {
    let train = |trial: &Trial| {
        if trial.name == Compare::ADAMW { Ok(world(400.0, 1e-3).of(trial)) } else { Err("no memory") }
    };
    let found = usual().run_trials(train).unwrap();
    let verdict = found.verdict();
    assert!(
        found.winner().is_none()
            && verdict.starts_with("NysKron gave no loss")
            && verdict.contains("no memory"),
        "{found}"
    );

    let found = world(400.0, 1e-3).compare([1.0; 3], || usual().with_rival("Lion", || panic!("not built")));
    assert_eq!(
        (found.standings[2].shortfall, &found.leaders[..]),
        (Some(Shortfall::Failed), &["NysKron".into()][..])
    );
    assert!(
        found.verdict().starts_with("Lion gave no loss") && found.verdict().contains("not built"),
        "{found}"
    );
}
