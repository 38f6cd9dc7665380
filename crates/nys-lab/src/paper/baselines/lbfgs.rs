//! The limited BFGS memory that all quasi-Newton baselines share.

use std::collections::VecDeque;

use super::oracle::{Vector, inner};

/// Pairs kept, as in the paper.
const MEMORY: usize = 20;

/// The latest changes `s` of the weights, each with the change `y` of the gradient, and `s'y`.
#[derive(Default)]
pub(super) struct Pairs(VecDeque<(Vector, Vector, f64)>);

impl Pairs {
    /// Keeps a pair, unless its curvature is too small to keep the matrix positive definite.
    pub fn push(&mut self, change: Vector, secant: Vector) {
        let bend = inner(&change, &secant);
        if bend > 1e-10 * change.norm_l2() * secant.norm_l2() && bend.is_normal() {
            self.0.push_back((change, secant, bend));
            self.0.drain(..self.0.len().saturating_sub(MEMORY));
        }
    }

    /// The inverse matrix times `vector`, by the two-loop recursion. With no pair it is the identity.
    pub fn solve(&self, mut vector: Vector) -> Vector {
        let mut shares = Vec::with_capacity(MEMORY);
        for (change, secant, bend) in self.0.iter().rev() {
            shares.push(inner(change, &vector) / bend);
            add_scaled(&mut vector, secant, -shares[shares.len() - 1]);
        }
        if let Some((_, secant, bend)) = self.0.back() {
            vector *= faer::Scale(bend / secant.squared_norm_l2());
        }
        for ((change, secant, bend), share) in self.0.iter().zip(shares.into_iter().rev()) {
            let back = inner(secant, &vector) / bend;
            add_scaled(&mut vector, change, share - back);
        }
        vector
    }

    /// The matrix itself, as a function. With no pair it is zero.
    pub fn matrix(&self) -> impl Fn(&Vector) -> Vector + use<> {
        let scale = self.0.back().map_or(0.0, |(change, _, bend)| bend / change.squared_norm_l2());
        let apply = move |terms: &[(Vector, f64)], vector: &Vector| {
            let mut product = vector * scale;
            terms
                .iter()
                .for_each(|(term, weight)| add_scaled(&mut product, term, weight * inner(term, vector)));
            product
        };
        // Each pair adds `y y' / s'y` and takes away `B s s' B / s'B s`.
        let mut terms = Vec::with_capacity(2 * MEMORY);
        for (change, secant, bend) in &self.0 {
            let pushed = apply(&terms, change);
            let weight = -1.0 / inner(change, &pushed);
            terms.extend([(pushed, weight), (secant.clone(), 1.0 / bend)]);
        }
        move |vector| apply(&terms, vector)
    }
}

fn add_scaled(sum: &mut Vector, vector: &Vector, scale: f64) {
    faer::zip!(sum, vector).for_each(|faer::unzip!(sum, value)| *sum += scale * *value);
}
