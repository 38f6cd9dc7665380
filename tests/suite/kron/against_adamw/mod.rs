//! Small trainings on which evening out an update can do worse than AdamW. Each holds NysKron to AdamW's result.

mod forecaster;
mod problems;

use burn::module::Param;
use burn::optim::{AdamWConfig, GradientsParams, ModuleOptimizer};
use burn::tensor::Tensor;
use burn::tensor::activation::{log_softmax, relu};
use nys_optim::NysKronConfig;

use crate::support::host;
use problems::{Dice, Perceptron, Regression, Stacks, hold, number, squared_error, train, values};

/// Each comparison is made this many times, each on the mean of three seeds of its own.
const ROUNDS: u64 = 3;
/// NysKron's loss may be this many times AdamW's.
const TOLERANCE: f64 = 1.1;

#[derive(Debug, Clone, Copy)]
enum Contender {
    AdamW,
    Kron,
}

/// The optimizer with `$setters`, which both configs have.
macro_rules! optimizer {
    ($contender:expr $(, $setter:ident($value:expr))*) => {
        match $contender {
            Contender::AdamW => AdamWConfig::new()$(.$setter($value))*.init(),
            Contender::Kron => NysKronConfig::new()$(.$setter($value))*.init(),
        }
    };
}

// After the macro, which it uses.
mod everyday;

fn seeds(round: u64) -> [u64; 3] {
    [0, 1, 2].map(|seed| 10_000 * round + seed)
}

/// Asserts that, in `round`, each of NysKron's mean figures is within its `limit` times AdamW's.
#[track_caller]
fn compare<const N: usize>(round: u64, limits: [f64; N], run: impl Fn(Contender, u64) -> [f64; N]) {
    let [adamw, kron] =
        [Contender::AdamW, Contender::Kron].map(|who| seeds(round).map(|seed| run(who, seed)));
    for (figure, limit) in limits.into_iter().enumerate() {
        let total = |runs: [[f64; N]; 3]| runs.iter().map(|run| run[figure]).sum::<f64>();
        let ratio = total(kron) / total(adamw);
        assert!(
            ratio <= limit,
            "round {round}, figure {figure}: {ratio:.3} times AdamW's; {kron:?}, {adamw:?}"
        );
    }
}

/// Compares the losses at the one of `rates` that is best for AdamW, on a round's first seed.
#[track_caller]
fn race(rates: [f64; 3], run: impl Fn(Contender, u64, f64) -> f64) {
    for round in 0..ROUNDS {
        let tried = rates.map(|rate| (run(Contender::AdamW, seeds(round)[0], rate), rate));
        let (_, rate) = tried.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
        compare(round, [TOLERANCE], |who, seed| [run(who, seed, rate)]);
    }
}

/// A Fourier layer's weights are `[inputs, outputs, modes]`, and its higher modes are weak. With 12 modes
/// they count as a kernel, and with 16 as a stack.
#[test]
fn weak_modes_of_a_fourier_layer_are_fitted() {
    for modes in [12, 16] {
        race([0.01, 0.03, 0.09], |who, seed, rate| {
            let mut dice = Dice::new(seed);
            let amplitudes = values((1..=modes).map(|mode| 1.0 / mode as f64), [modes, 1, 1]);
            let (mixing, truth) = (dice.matrix(20, 20).unsqueeze::<3>(), dice.normal([modes, 20, 20]) * 0.22);
            let loss = |model: &Stacks, dice: &mut Dice, samples: usize| {
                let inputs = dice.normal([modes, samples, 20]).matmul(mixing.clone()) * amplitudes.clone();
                let targets = inputs.clone().matmul(truth.clone()) + dice.normal([modes, samples, 20]) * 0.01;
                squared_error(inputs.matmul(model.get(0).permute([2, 0, 1])), targets)
            };
            let model = Stacks::new([dice.normal([20, 20, modes]) * 0.01]);
            let model = train(model, optimizer!(who), rate, 200, |model| loss(model, &mut dice, 8));
            number(loss(&model, &mut dice, 128))
        });
    }
}

/// Once a classifier fits all its samples, gradients vanish, and the steps must shrink with them.
#[test]
fn a_fit_lasts_at_a_constant_rate() {
    for round in 0..ROUNDS {
        compare(round, [2.0, TOLERANCE], |who, seed| {
            let (mut model, mut data) = Regression::with_model(seed);
            let [(inputs, targets), (test_inputs, test_targets)] = [256, 1024].map(|size| data.batch(size));
            let loss = |model: &Perceptron, inputs: &Tensor<2>, targets: &Tensor<2>| {
                -log_softmax(model.forward(inputs.clone()), 1).gather(1, targets.clone().argmax(1)).mean()
            };
            let (mut optim, mut losses) = (optimizer!(who), Vec::new());
            for _ in 0..300 {
                model = hold(model, &mut optim, 3e-3, 10, |model| {
                    let rows = data.dice.indices(32, 256);
                    loss(model, &inputs.clone().select(0, rows.clone()), &targets.clone().select(0, rows))
                });
                losses.push(number(loss(&model, &inputs, &targets)));
            }
            let fitted = losses.iter().position(|&loss| loss < 2e-3).expect("the samples are fitted");
            let worst_after = losses[fitted..].iter().copied().fold(0.0, f64::max);
            [worst_after, number(loss(&model, &test_inputs, &test_targets))]
        });
    }
}

/// A record holds no settings, so a run may resume with others.
#[test]
fn resuming_with_other_settings_does_not_upset_the_loss() {
    type Make = fn(Contender, f32) -> ModuleOptimizer;
    let changes: [(Make, f32, f32); 4] = [
        (|who, value| optimizer!(who, with_beta_1(value)), 0.95, 0.85),
        (|who, value| optimizer!(who, with_beta_1(value)), 0.99, 0.9),
        (|who, value| optimizer!(who, with_beta_2(value)), 0.999, 0.95),
        (|who, value| optimizer!(who, with_weight_decay(value)), 0.0, 0.1),
    ];
    for (make, old, new) in changes {
        for (round, (steps, rate)) in
            (0..ROUNDS).flat_map(|round| [(round, (200, 3e-3)), (round, (600, 1e-2))])
        {
            compare(round, [TOLERANCE], |who, seed| {
                let ((model, mut data), mut optim) = (Regression::with_model(seed), make(who, old));
                let model = hold(model, &mut optim, rate, steps, |model| data.loss(model));
                let (inputs, targets) = data.batch(256);
                let mut losses = Vec::new();
                hold(model, &mut make(who, new).load_record(optim.to_record()), rate, 30, |model| {
                    losses.push(number(squared_error(model.forward(inputs.clone()), targets.clone())));
                    data.loss(model)
                });
                [losses.iter().copied().fold(0.0, f64::max) / losses[0]]
            });
        }
    }
}

/// Half of a layer gets no more gradient: its small entries, or every other row.
#[test]
fn pruned_and_frozen_weights_stop_once_their_momentum_has_died() {
    for (round, by_rows) in (0..ROUNDS).flat_map(|round| [(round, false), (round, true)]) {
        compare(round, [10.0], |who, seed| {
            let (model, mut data) = Regression::with_model(seed);
            let mut optim = optimizer!(who, with_weight_decay(0.0));
            let mut model = hold(model, &mut optim, 3e-3, 200, |model| data.loss(model));
            let is_kept = |(index, weight): (usize, f64)| {
                if by_rows { index / 64 % 2 == 0 } else { weight.abs() > 0.09 }
            };
            let kept = host(model.middle().val()).into_iter().enumerate().map(is_kept);
            let kept = values(kept.map(f64::from), [64, 64]).inner();
            let mut after = |steps| {
                for _ in 0..steps {
                    let mut grads = GradientsParams::from_grads(data.loss(&model).backward(), &model);
                    let masked = grads.remove::<2>(model.middle().id).unwrap() * kept.clone();
                    grads.register(model.middle().id, masked);
                    model = optim.step(3e-3, model.clone(), grads);
                }
                model.middle().val().inner()
            };
            let settled = after(100);
            let squared_moves = (after(400) - settled).square();
            let size =
                |part: Tensor<2>| number((squared_moves.clone() * part.clone()).sum() / part.sum()).sqrt();
            [size(-kept.clone() + 1.0) / size(kept)]
        });
    }
}

/// Of four stacked experts, two always have samples, one has them in a 25th of the steps, and one never has.
#[test]
fn a_rare_expert_learns_and_an_unused_one_stays_still() {
    for is_regular in [true, false] {
        race([0.02 / 3.0, 0.02, 0.06], |who, seed, rate| {
            let (_, mut data) = Regression::with_model(seed);
            let (mut dice, mut step) = (Dice::new(seed), 0);
            let rotations = dice.normal([4, 8, 8]) * 0.35;
            let mut loss = |model: &Stacks, samples: usize, uses_rare: bool| {
                let (inputs, targets) = data.batch(4 * samples);
                let outputs =
                    relu(inputs.reshape([4, samples, 32]).matmul(model.get(0))).matmul(model.get(1));
                let errors = outputs - targets.reshape([4, samples, 8]).matmul(rotations.clone());
                (errors.square() * values([1.0, 1.0, f64::from(uses_rare), 0.0], [4, 1, 1])).mean()
            };
            let start = Stacks::new([dice.normal([4, 32, 32]) * 0.18, dice.normal([4, 32, 8]) * 0.18]);
            let end = train(start.clone(), optimizer!(who, with_weight_decay(0.0)), rate, 300, |model| {
                step += 1;
                loss(model, 16, if is_regular { step % 25 == 0 } else { dice.below(25) == 0 })
            });
            assert_eq!(host(end.get(0).narrow(0, 3, 1)), host(start.get(0).narrow(0, 3, 1)));
            number(loss(&end, 256, true))
        });
    }
}

/// Q-learning on a ring, with targets that are fixed for 20 steps at a time. The error is against the
/// exact values, over the last 200 steps.
#[test]
fn q_learning_follows_its_moving_targets() {
    const STATES: usize = 24;
    const JUMPS: [usize; 4] = [1, STATES - 1, 5, 0];
    // Bellman's update, on the values of all states and actions.
    let backed_up = |q: &[f64]| -> Vec<f64> {
        let reward = |state: usize| f64::from(state == 0) - 0.5 * f64::from(state % 7 == 3);
        let best = |state: usize| q[4 * state..][..4].iter().copied().fold(f64::MIN, f64::max);
        let arrivals = (0..STATES).flat_map(|state| JUMPS.map(|jump| (state + jump) % STATES));
        arrivals.map(|state| reward(state) + 0.8 * best(state)).collect()
    };
    let exact = values((0..200).fold(vec![0.0; 4 * STATES], |q, _| backed_up(&q)), [STATES, 4]);
    race([1e-3, 3e-3, 9e-3], |who, seed, rate| {
        let (mut dice, mut optim) = (Dice::new(seed), optimizer!(who));
        let (states, mut model) = (dice.normal([STATES, 16]), Perceptron::new(&mut dice, &[16, 48, 48, 4]));
        let mut errors = Vec::new();
        for _ in 0..35 {
            let targets = values(backed_up(&host(model.forward(states.clone()))), [4 * STATES]);
            model = hold(model, &mut optim, rate, 20, |model| {
                let pairs = dice.indices(32, STATES) * 4 + dice.indices(32, 4);
                let noisy = targets.clone().select(0, pairs.clone()) + dice.normal([32]) * 0.2;
                squared_error(model.forward(states.clone()).reshape([4 * STATES]).select(0, pairs), noisy)
            });
            errors.push(number(squared_error(model.forward(states.clone()), exact.clone())));
        }
        errors[25..].iter().sum()
    });
}

/// At these rates AdamW's convolutions die, and the skip does the work. Live ones would blow the loss up.
#[test]
fn a_forecaster_with_a_linear_skip_bears_a_high_rate() {
    for rate in [0.1, 0.4] {
        let [adamw, kron] = [Contender::AdamW, Contender::Kron].map(|who| {
            let loss = |seed| {
                let mut dice = Dice::new(seed);
                let model = forecaster::model(&mut dice);
                let model =
                    train(model, optimizer!(who), rate, 400, |model| forecaster::loss(model, &mut dice, 16));
                number(forecaster::loss(&model, &mut dice, 512))
            };
            let mut losses: Vec<f64> = (0..ROUNDS).flat_map(seeds).map(loss).collect();
            losses.sort_by(f64::total_cmp);
            losses
        });
        // Either optimizer now and then has a seed that ends several times higher. So NysKron may have two more.
        let is_no_worse = |(kron, adamw): (&f64, &f64)| *kron <= TOLERANCE * adamw;
        assert!(
            kron.iter().zip(&adamw[2..]).all(is_no_worse) && is_no_worse((&kron[4], &adamw[4])),
            "{rate}: {kron:?}, {adamw:?}"
        );
    }
}

/// Long after the optimum is reached, the squares have decayed so far that steps overshoot it again. The
/// figure is the worst loss from then on.
#[test]
fn an_exact_quadratic_stays_near_its_optimum_at_a_constant_rate() {
    const SHAPE: [usize; 2] = [24, 40];
    const STIFF: usize = 8;
    const STIFFNESS: f64 = 1000.0;
    let worst_loss = |who, seed| {
        let mut dice = Dice::new(seed);
        let (optimum, stiff) = (dice.normal(SHAPE).inner(), dice.matrix(SHAPE[1], STIFF).inner());
        let curvature =
            stiff.clone().matmul(stiff.transpose()) * STIFFNESS + Tensor::eye(SHAPE[1], &optimum.device());
        let mut weights = Param::from_tensor(optimum.zeros_like().autodiff());
        let (mut optim, mut worst) = (optimizer!(who, with_weight_decay(0.0)), 0.0);
        for step in 0..21_000 {
            let error = weights.val().inner() - optimum.clone();
            let grad = error.clone().matmul(curvature.clone());
            if step >= 6000 {
                worst = number((error * grad.clone()).sum() / 2.0).max(worst);
            }
            let mut grads = GradientsParams::new();
            grads.register(weights.id, grad);
            weights = optim.step(0.01, weights, grads);
        }
        worst
    };
    let [adamw, kron] = [Contender::AdamW, Contender::Kron]
        .map(|who| (0..9).map(|seed| worst_loss(who, seed)).collect::<Vec<f64>>());
    println!("NysKron: {kron:?}\nAdamW: {adamw:?}");
    // Both worst losses are rare bursts, whose heights any change of rounding moves. So seeds are not paired.
    let limit = 10.0 * adamw.iter().copied().fold(0.0, f64::max);
    assert!(kron.iter().all(|&worst| worst <= limit), "{kron:?}, {adamw:?}");
}
