//! The tasks whose data is made up, from fixed seeds.

use std::f32::consts::TAU;

use anyhow::Result;
use nys_cli::data::{Samples, Task};
use nys_optim::Seed;

use crate::race::loaded_task::LoadedTask;
use crate::race::models::Model;
use crate::race::models::agents::{Policy, QFunction};
use crate::race::models::forecaster::Forecaster;
use crate::race::models::layers::Layers;

fn normals(seed: Seed, count: usize) -> Vec<f32> {
    seed.normals().take(count).map(|value| value as f32).collect()
}

/// The product of `matrix`, given by rows, and `vector`, over the root of the vector's length.
fn mixed(matrix: &[f32], vector: &[f32]) -> Vec<f32> {
    let scale = (vector.len() as f32).sqrt();
    let dot = |row: &[f32]| row.iter().zip(vector).map(|(a, b)| a * b).sum::<f32>() / scale;
    matrix.chunks(vector.len()).map(dot).collect()
}

/// Forecasting a noisy series with three seasons, one of which swells and fades.
pub fn forecast() -> Result<LoadedTask> {
    const LENGTH: usize = 12_000;
    const PAST: usize = 48;
    const HORIZON: usize = 12;
    const NOISE: f32 = 0.05;
    let value = |(time, noise): (usize, f32)| {
        let wave = |period: f32| (TAU * time as f32 / period).sin();
        let peaks = (2.0 * wave(24.0)).exp() / 4.0 - 0.5;
        peaks * (1.0 + 0.5 * wave(311.0)) + 0.5 * wave(168.0) + 0.3 * wave(7.3) + NOISE * noise
    };
    let series: Vec<f32> = normals(Seed::new(0), LENGTH).into_iter().enumerate().map(value).collect();
    let mut rows = Samples::rows(PAST + HORIZON);
    series.windows(PAST + HORIZON).for_each(|window| rows.push(window, [0]));
    LoadedTask::new(Task::holding_out(0.1, rows), |device| {
        Ok(Model::Forecaster(Forecaster::new(PAST, HORIZON, device)))
    })
}

/// Q-learning from random moves on a grid, with a prize in one corner and some traps. Rewards are noisy,
/// and a square is known only by random features.
pub fn q_learning() -> Result<LoadedTask> {
    const SIDE: usize = 6;
    const SQUARES: usize = SIDE * SIDE;
    const ACTIONS: usize = 4;
    const FEATURES: usize = 16;
    const MOVES: usize = 20_000;
    const NOISE: f32 = 0.2;
    /// After this many rounds of value iteration, the discount has shrunk the error below rounding.
    const ROUNDS: usize = 100;
    let next = |square: usize, action: usize| {
        let (row, column) = (square / SIDE, square % SIDE);
        let (back, on) = (|at: usize| at.saturating_sub(1), |at: usize| (at + 1).min(SIDE - 1));
        let moves = [(back(row), column), (on(row), column), (row, back(column)), (row, on(column))];
        moves[action].0 * SIDE + moves[action].1
    };
    let reward = |square: usize| f32::from(square == 0) - f32::from(square % 11 == 8);
    // The exact worth of arriving on each square.
    let worth = (0..ROUNDS).fold([0.0; SQUARES], |worth, _| {
        let best = |square| (0..ACTIONS).map(|action| worth[next(square, action)]).fold(f32::MIN, f32::max);
        std::array::from_fn(|square| reward(square) + QFunction::DISCOUNT * best(square))
    });

    let features = |square: usize| normals(Seed::new(1).child(square as u64), FEATURES);
    let mut rows = Samples::rows(2 * FEATURES + 3);
    for (index, noise) in (0..).zip(normals(Seed::new(2), MOVES)) {
        let draw = Seed::new(3).child(index).value() as usize;
        let (from, action) = (draw / ACTIONS % SQUARES, draw % ACTIONS);
        let to = next(from, action);
        let outcome = vec![action as f32, reward(to) + NOISE * noise, worth[to]];
        rows.push(&[features(from), features(to), outcome].concat(), [0]);
    }
    LoadedTask::new(Task::holding_out(0.1, rows), |device| {
        Ok(Model::QFunction(QFunction { layers: Layers::new(&[FEATURES, 64, 64, ACTIONS], device) }))
    })
}

/// Choosing among eight actions, whose rewards a random network computes from a context.
pub fn policy() -> Result<LoadedTask> {
    const CONTEXT: usize = 16;
    const HIDDEN: usize = 24;
    const ACTIONS: usize = 8;
    const CONTEXTS: u64 = 30_000;
    let (first, second) = (normals(Seed::new(4), HIDDEN * CONTEXT), normals(Seed::new(5), ACTIONS * HIDDEN));
    let mut rows = Samples::rows(CONTEXT + ACTIONS);
    for index in 0..CONTEXTS {
        let context = normals(Seed::new(6).child(index), CONTEXT);
        let hidden: Vec<f32> = mixed(&first, &context).into_iter().map(|sum| (2.0 * sum).tanh()).collect();
        rows.push(&[context, mixed(&second, &hidden)].concat(), [0]);
    }
    LoadedTask::new(Task::holding_out(0.1, rows), |device| {
        Ok(Model::Policy(Policy { layers: Layers::new(&[CONTEXT, 64, 64, ACTIONS], device) }))
    })
}

/// Fitting a smooth function of a point in a square, with no noise.
pub fn field() -> Result<LoadedTask> {
    const POINTS: u64 = 1024;
    let mut rows = Samples::rows(3);
    for index in 0..POINTS {
        let coordinate = |axis| Seed::new(7).child(index).child(axis).value() as f32 / u64::MAX as f32;
        let [x, y] = [0, 1].map(|axis| 2.0 * coordinate(axis) - 1.0);
        rows.push(&[x, y, (3.0 * x).sin() * (4.0 * y).cos() + (-8.0 * (x * x + y * y)).exp()], [0]);
    }
    LoadedTask::new(Task::holding_out(0.1, rows), |device| {
        Ok(Model::Regressor(Layers::new(&[2, 64, 64, 1], device)))
    })
}

/// Four classes, of which three hold a hundredth of the rows together. No run sees a row twice.
pub fn rare_labels() -> Result<LoadedTask> {
    const INPUTS: usize = 16;
    const RARE_CLASSES: usize = 3;
    const ROWS: u64 = 160_000;
    /// A rare class's logit is this slope times a normal number, less the offset. That gives it a third of a percent.
    const SLOPE: f32 = 1.5;
    const OFFSET: f32 = 6.8;
    let weights = normals(Seed::new(8), RARE_CLASSES * INPUTS);
    let mut rows = Samples::rows(INPUTS);
    for seed in (0..ROWS).map(|index| Seed::new(9).child(index)) {
        let inputs = normals(seed, INPUTS);
        let odds: Vec<f32> =
            mixed(&weights, &inputs).into_iter().map(|sum| (SLOPE * sum - OFFSET).exp()).collect();
        let draw = seed.child(0).value() as f32 / u64::MAX as f32 * (1.0 + odds.iter().sum::<f32>());
        let class = (1..=RARE_CLASSES).find(|&class| draw < odds[..class].iter().sum()).unwrap_or(0);
        rows.push(&inputs, [class as i32]);
    }
    LoadedTask::new(Task::holding_out(0.25, rows), |device| {
        Ok(Model::Classifier(Layers::new(&[INPUTS, 32, 32, 1 + RARE_CLASSES], device)))
    })
}
