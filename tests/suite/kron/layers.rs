//! Tables, stacks and kernels, with no grouping by the user.

use burn::optim::Optimizer;
use burn::tensor::Tensor;
use nys_optim::Seed;

use super::rule::Adam;
use super::{config, random, ranks, rms, tensor, updates};
use crate::support::{assert_near, host, normals};

const ROWS: usize = 400;
const WIDTH: usize = 8;

/// A gradient that touches `touched` random rows.
fn sparse(step: usize, touched: usize) -> Tensor<2> {
    let mut mask = vec![0.0; ROWS];
    Seed::new(step as u64).choose(ROWS, touched).into_iter().for_each(|row| mask[row] = 1.0);
    random(step, [ROWS, WIDTH]) * tensor(mask, [ROWS, 1])
}

#[test]
fn a_table_gets_adams_update() {
    let grads: Vec<Tensor<2>> = (0..40).map(|step| sparse(step, 20)).collect();
    let mut adam = Adam::new(ROWS * WIDTH);
    for (step, (grad, found)) in grads.iter().zip(updates(&config(), grads.iter().cloned()).0).enumerate() {
        assert_near(&found, &adam.update(&host(grad.clone())), 1e-4, step);
    }
}

#[test]
fn a_table_that_starts_large_takes_a_higher_rate() {
    for (size, times) in [(0.02, 1.0), (0.4, 2.0), (1.6, 4.0)] {
        let (optim, mut state) = (config().build().unwrap(), None);
        let (mut weights, mut adam) = (random(99, [ROWS, WIDTH]).sign() * size, Adam::new(ROWS * WIDTH));
        for step in 0..5 {
            let (before, grad) = (weights.clone(), sparse(step, 20));
            (weights, state) = optim.step(0.1, weights, grad.clone(), state);
            // The first step finds out that it is a table.
            let rate = if step == 0 { 0.1 } else { 0.1 * times };
            assert_near(
                &host((before - weights.clone()) / rate),
                &adam.update(&host(grad)),
                1e-3,
                (size, step),
            );
        }
    }
}

#[test]
fn a_change_of_role_leaves_the_steps_their_size() {
    for (first, later) in [(ROWS, 20), (20, ROWS)] {
        let grads = (0..100).map(|step| sparse(step, if step < 40 { first } else { later }));
        for (step, update) in updates(&config(), grads).0.iter().enumerate() {
            assert!(
                (0.005..1.2).contains(&rms(update)),
                "{first}, then {later}: {} at step {step}",
                rms(update)
            );
        }
    }
}

#[test]
fn unusual_first_batches_do_not_decide_what_is_a_table() {
    for (first, later, is_table) in [(ROWS, 20, true), (0, 20, true), (20, ROWS, false), (0, ROWS, false)] {
        let grads = (0..100).map(|step| sparse(step, if step < 10 { first } else { later }));
        assert_eq!(ranks(&updates(&config(), grads).1).is_none(), is_table, "{first}, then {later}");
    }
}

#[test]
fn a_layer_with_dead_units_is_a_matrix_and_they_stay_still() {
    let alive = tensor((0..ROWS).map(|row| f64::from(row % 3 == 0)).collect(), [ROWS, 1]);
    let (found, state) = updates(&config(), (0..40).map(|step| random(step, [ROWS, WIDTH]) * alive.clone()));
    assert!(ranks(&state).is_some());
    for (row, update) in found[39].chunks(WIDTH).enumerate() {
        assert_eq!(update.iter().all(|&entry| entry == 0.0), row % 3 != 0, "row {row}");
    }
}

#[test]
fn unused_rows_do_not_change_how_far_the_others_move() {
    let moves = |rows: usize| {
        let grads = (0..5).map(|step| {
            random(step, [rows, 16]).zeros_like().slice_assign([0..4, 0..16], random(step, [4, 16]))
        });
        updates(&config(), grads).0.iter().flat_map(|update| update[..64].to_vec()).collect::<Vec<_>>()
    };
    for rows in [2048, 2049, 5000] {
        assert_near(&moves(rows), &moves(100), 1e-6, rows);
    }
}

#[test]
fn a_head_is_a_matrix_unless_it_has_two_classes() {
    let of = |classes| ranks(&updates(&config(), (0..2).map(|step| random(step, [20, classes]))).1);
    assert_eq!([of(2), of(3)], [None, Some([3, 3])]);
}

#[test]
fn a_kernel_is_one_matrix_of_outputs_by_the_rest() {
    let config = config().with_rank(100);
    assert_eq!(ranks(&updates(&config, (0..2).map(|step| random(step, [20, 4, 5]))).1), Some([8, 20]));
    assert_eq!(ranks(&updates(&config, (0..2).map(|step| random(step, [8, 2, 3, 3]))).1), Some([8, 8]));
}

/// Token `k` has the share `1 / k`, and each use adds noise to its row's gradient.
#[test]
fn a_large_table_is_one_at_any_batch_size() {
    const TOKENS: usize = 20_000;
    let harmonic: f64 = (1..=TOKENS).map(|token| 1.0 / token as f64).sum();
    for batch in [2e3, 3e4, 2e5, 1e6] {
        let grad = |step: usize| {
            let size = |(token, noise): (usize, f64)| {
                let uses = batch / harmonic / token as f64;
                (uses + noise * uses.sqrt()).round().max(0.0).sqrt()
            };
            random(step, [TOKENS, 8])
                * tensor((1..).zip(normals(900 + step as u64, TOKENS)).map(size).collect(), [TOKENS, 1])
        };
        let (optim, mut state) = (config().with_review_interval(2).build().unwrap(), None);
        for step in 0..12 {
            state = optim.step(0.01, grad(0), grad(step), state).1;
            assert_eq!(state.as_ref().and_then(ranks), None, "{batch} tokens, step {step}");
        }
    }
    // As many rows of like sizes are a layer, also if some are dead.
    let alive = tensor((0..TOKENS).map(|row| f64::from(row % 10 > 0)).collect(), [TOKENS, 1]);
    assert!(
        ranks(&updates(&config(), (0..3).map(|step| random(step, [TOKENS, 8]) * alive.clone())).1).is_some()
    );
}

mod every_backend {
    use super::*;

    #[test]
    fn each_of_a_stacks_matrices_moves_as_it_would_alone() {
        let grad = |step: usize, expert: usize| {
            random(expert, [20, 3]).matmul(random(10 * step + expert, [3, 24]))
                + random(step + 500, [20, 24]) * 0.3
        };
        let config = config().with_refresh_interval(1).with_rank(4);
        let stack = |step| Tensor::stack::<3>((0..3).map(|expert| grad(step, expert)).collect(), 0);
        let (together, _) = updates(&config, (0..8).map(stack));
        for expert in 0..3 {
            let (alone, _) = updates(&config, (0..8).map(|step| grad(step, expert)));
            assert_near(&together[7][expert * 480..][..480], &alone[7], 2e-3, expert);
        }
    }
}
