//! How people train: at a low constant learning rate, on rare events, and in half precision.

use burn::module::Param;
use burn::optim::{AdamWConfig, Optimizer};
use burn::tensor::activation::{log_softmax, softmax};
use burn::tensor::{DType, Tensor};
use nys_optim::NysKronConfig;

use super::problems::{Dice, Perceptron, Regression, hold, number, squared_error, train, values};
use super::{Contender, ROUNDS, TOLERANCE, compare};
use crate::support::{assert_near, half_device, host};

/// The target is 1 in one step of `period`, and otherwise 0. So the optimum is their mean.
#[test]
fn a_rare_target_counts_in_full() {
    for (period, steps) in [(20, 4000), (50, 8000)] {
        let (start, mut step) = (Param::from_tensor(values([0.01; 9], [3, 3])), 0);
        let end = train(start, optimizer!(Contender::Kron), 0.02 / f64::from(period), steps, |weights| {
            step += 1;
            (weights.val() - f64::from(step % period == period / 2)).square().sum()
        });
        assert_near(&host(end.val()), &[1.0 / f64::from(period); 9], 0.1, period);
    }
}

/// Three of four classes hold a hundredth of the rows together.
#[test]
fn rare_labels_get_their_true_share() {
    let run = |who, seed| {
        let mut dice = Dice::new(seed);
        let truth = dice.normal([16, 4]) * values([0.0, 0.375, 0.375, 0.375], [1, 4]);
        let chances = |inputs: Tensor<2>| {
            softmax(inputs.matmul(truth.clone()) - values([0.0, 6.8, 6.8, 6.8], [1, 4]), 1)
        };
        let model = Perceptron::new(&mut dice, &[16, 32, 32, 4]);
        let model = train(model, optimizer!(who), 4e-3, 3000, |model| {
            let inputs = dice.normal([16, 16]);
            let below = chances(inputs.clone()).cumsum(1).narrow(1, 0, 3);
            let draws = values((0..16).map(|_| dice.below(1 << 20) as f64 / f64::from(1 << 20)), [16, 1]);
            let labels = (below - draws).lower_scalar(0.0).int().sum_dim(1);
            -log_softmax(model.forward(inputs), 1).gather(1, labels).mean()
        });
        let inputs = dice.normal([8192, 16]);
        let (wanted, found) = (chances(inputs.clone()), log_softmax(model.forward(inputs), 1));
        let rare_share = |chances: Tensor<2>| number(chances.narrow(1, 1, 3).sum());
        [
            rare_share(found.clone().exp()) / rare_share(wanted.clone()),
            -number((wanted * found).sum()) / 8192.0,
        ]
    };
    let [adamw, kron] = [Contender::AdamW, Contender::Kron].map(|who| {
        let runs: Vec<[f64; 2]> = (0..6).map(|seed| run(who, seed)).collect();
        [0, 1].map(|figure| runs.iter().map(|run| run[figure]).sum::<f64>() / runs.len() as f64)
    });
    println!("share and loss: {kron:?} with NysKron, {adamw:?} with AdamW");
    assert!((kron[0] - 1.0).abs() < 0.15 && kron[1] < adamw[1] * TOLERANCE, "{kron:?}, {adamw:?}");
}

#[test]
fn a_low_constant_learning_rate_is_not_behind_adamws() {
    for (round, beta_1) in (0..ROUNDS).flat_map(|round| [(round, 0.9), (round, 0.0)]) {
        // With no momentum there is little to gain.
        compare(round, [if beta_1 == 0.0 { 1.02 } else { 0.95 }], |who, seed| {
            let (model, mut data) = Regression::with_model(seed);
            let model =
                hold(model, &mut optimizer!(who, with_beta_1(beta_1)), 1e-4, 300, |model| data.loss(model));
            let (inputs, targets) = data.batch(1024);
            [number(squared_error(model.forward(inputs), targets))]
        });
    }
}

#[test]
fn first_gradients_of_zero_do_what_tiny_ones_do() {
    let loss_after = |first_scale: f64, seed| {
        let ((model, mut data), mut step) = (Regression::with_model(seed), 0);
        let model = train(model, optimizer!(Contender::Kron), 0.01, 250, |model| {
            step += 1;
            data.loss(model) * if step <= 40 { first_scale } else { 1.0 }
        });
        let (inputs, targets) = data.batch(1024);
        number(squared_error(model.forward(inputs), targets))
    };
    let mean = |first_scale| (0..5).map(|seed| loss_after(first_scale, seed)).sum::<f64>() / 5.0;
    assert_near(&[mean(0.0)], &[mean(1e-20)], 0.05, "the loss");
}

/// The inputs have rank 3. So in the other directions a gradient holds only its own rounding.
#[test]
fn half_precision_does_not_drift_where_the_loss_is_flat() {
    let drift = |dtype: DType| {
        let (mut dice, device) = (Dice::new(0), half_device(dtype).inner());
        let stored = |tensor: Tensor<2>| {
            Tensor::<2>::from_data(tensor.into_data().convert_dtype(dtype), (&device, dtype))
        };
        let (mixing, truth) = (dice.normal([3, 32]).inner() * 0.5, dice.normal([32, 6]).inner() * 0.18);
        let start = dice.normal([32, 6]).inner() * 0.1;
        let wide =
            |tensor: Tensor<2>| Tensor::<2>::from_data(tensor.into_data().convert::<f32>(), &truth.device());
        let (optim, mut weights, mut state) =
            (NysKronConfig::new().build().unwrap(), stored(start.clone()), None);
        for _ in 0..5000 {
            let inputs = dice.normal([16, 3]).inner().matmul(mixing.clone());
            let errors = inputs.clone().matmul(wide(weights.clone()) - truth.clone())
                + dice.normal([16, 6]).inner() * 0.1;
            (weights, state) =
                optim.step(0.003, weights, stored(inputs.transpose().matmul(errors) / 16.0), state);
        }
        // Gradient descent on the loss removes all that the loss can see of the change.
        let seen = mixing.clone().transpose().matmul(mixing) * 0.05;
        let unseen =
            (0..500).fold(wide(weights) - start, |change, _| change.clone() - seen.clone().matmul(change));
        number(unseen.square().mean()).sqrt()
    };
    let [f32, bf16, f16] = [DType::F32, DType::BF16, DType::F16].map(drift);
    println!("drift: {f32} in f32, {bf16} in bf16, {f16} in f16");
    // Stochastic rounding alone takes a bf16 weight of 0.2 about 0.03 away in so many steps.
    assert!(bf16 < f32 + 0.03 && f16 < f32 + 0.02, "{f32}, {bf16}, {f16}");
}
