//! Muon (Jordan and others, 2024) for one matrix, with the defaults of Burn's `Muon`.

use burn::tensor::{Device, Tensor};
use nys_kernels::Factor::{Plain, Transposed};
use nys_kernels::Source::{Number, Of, Take};
use nys_kernels::{Label, Lane, Machine, Operands, Output, Scratch, Step, Stepped, formula};

const MOMENTUM: f64 = 0.95;
/// The coefficients of the Newton-Schulz iteration, and how often it runs.
const COEFFICIENTS: [f64; 3] = [3.4445, -4.775, 2.0315];
const ITERATIONS: usize = 5;
/// Keeps a direction of zeros from being divided by zero.
const LEAST_NORM: f64 = 1e-7;

/// One step of Muon.
pub struct Muon {
    /// That of this step.
    pub learning_rate: f64,
}

impl Step for Muon {
    /// The momentum.
    type State<T: Clone> = T;
    type Output = ();

    fn map_state<T: Clone, U: Clone>(momentum: T, mut change: impl FnMut(Label, T) -> U) -> U {
        change(Label::PerWeight("momentum"), momentum)
    }

    fn run<M: Machine>(&self, m: &M, weights: &mut M::Matrix, grad: M::Matrix, momentum: &mut M::Matrix) {
        // Nesterov's momentum and its squared norm, in one pass through memory.
        let [direction, squared_norm] = m.sweep(
            [momentum],
            [Take(grad)],
            [Output::Entries, Output::Total],
            formula!(|[old], [grad]| {
                let new = old * MOMENTUM + grad;
                let direction = new * MOMENTUM + grad;
                ([new], [direction, direction.square()])
            }),
        );
        let norm = m.map([Take(squared_norm)], formula!(|[squared]| squared.sqrt().at_least(LEAST_NORM)));
        let mut x = m.map([Take(direction), Of(&norm)], formula!(|[direction, norm]| direction / norm));

        // Each iteration moves the singular values towards 1. The Gram matrix is that of the shorter side.
        let ([rows, columns], [a, b, c]) = (m.shape(&x), COEFFICIENTS);
        for _ in 0..ITERATIONS {
            let (plain, transposed) = (Plain(&x), Transposed(&x));
            let gram = if rows > columns { m.matmul(transposed, plain) } else { m.matmul(plain, transposed) };
            let square = m.matmul(Plain(&gram), Plain(&gram));
            let mix = m.map([Take(gram), Take(square)], formula!(|[gram, square]| gram * b + square * c));
            let [left, right] = if rows > columns { [&x, &mix] } else { [&mix, &x] };
            let change = m.matmul(Plain(left), Plain(right));
            m.update(&mut x, [Take(change)], formula!(|x, [change]| x * a + change));
        }

        let rate = self.learning_rate * (rows as f64 / columns as f64).max(1.0).sqrt();
        m.update(weights, [Take(x), Number(rate)], formula!(|weight, [x, rate]| weight - x * rate));
    }
}

fn main() {
    // Minimises the squared distance from `target`.
    let target = Tensor::<2>::from_floats([[1.0, 2.0, 0.0], [0.0, -1.0, 1.0]], &Device::default());
    let (mut weights, scratch) = (target.zeros_like(), Scratch::default());
    let mut state = target.zeros_like().unsqueeze().into();
    for step in 0..100 {
        let gradient = weights.clone() - target.clone();
        let muon = Muon { learning_rate: 0.2 * 0.95_f64.powi(step) };
        let operands = Operands { weights, gradient, stack: [1, 2, 3], state };
        Stepped { weights, state, .. } = nys_kernels::run(&muon, operands, &scratch);
    }
    println!("{weights}");
}
