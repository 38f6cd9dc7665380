//! Spectral clipping. A Nyström sketch `W W'` of `X X'` finds the update's largest singular values, which are
//! clipped to the level of the others.
//!
//! ```text
//! B = an orthonormal basis of X'Q, for the test vectors Q
//! W = X B, whose columns have the squared lengths l
//! t = the mean of the squared singular values that the sketch leaves out
//! E = X + W diag(sqrt(min(1, t / l)) - 1) B', rescaled to the norm of X
//! ```
//!
//! The columns of `W`, at length 1, are the next step's `Q`, as in Dion (Ahn et al., 2025).

use nys_kernels::Source::{EachRow, Of, Take};
use nys_kernels::{Lane, Machine, Output, Side, formula};

use super::field::Extent::{Short, SketchRank};
use super::field::{Field, state};
use super::gradient::Update;
use super::random_basis::random_basis;
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::plan::Plan;
use crate::optimizers::kron::shape::Sides;

/// The sketch's default rank, unless the short side is less. A rank of 32 saves hardly any more steps on the race.
const DEFAULT_RANK: usize = 16;
/// A vector of `B` is left out if less than this share of its length is new. In f32, it could not be made
/// orthogonal to the others.
const LEAST_NEW: f64 = 1e-4;
/// `t` is at least this share of the sum of `l`. So an update of low rank is not drowned in its own rounding. At
/// 0.01, the race's transformer loses a part of its gain.
const LOWEST_LEVEL: f64 = 1e-3;
/// For a narrow matrix, the share is this over `S`. At 0.1, the tests' Q-learning lags behind AdamW's.
const LOWEST_NARROW_LEVEL: f64 = 0.3;
/// A test vector shrinks if it finds less than this share of the sum of `l`. It then gives way to its first, random
/// value, of which each keeps `FIRST_SHARE`.
const FAINT: f64 = 1e-6;
const FIRST_SHARE: f64 = 1e-3;
/// No entry of `E` is more than this many times as long as that of `X`.
const LONGEST_GROWTH: f64 = 4.0;

state! {
    SpectralClip {
        /// `Q`: nearly the last update's leading singular vectors.
        test_vectors: Field::signed("test_vectors", [SketchRank, Short]),
        first_vectors: Field::signed("first_vectors", [SketchRank, Short]),
        /// The factor that rescaled the last `E`, and the squared norm of the last `X`.
        last_rescale: Field::gauge("last_stretch"),
        last_squared_norm: Field::gauge("last_energy"),
    }
}

/// `E`, as `rescale (X + corrections B')`. It is never stored whole.
pub struct Clipped<T> {
    x: T,
    steadiness: T,
    corrections: T,
    b: T,
    rescale: T,
}

impl<T: Clone> SpectralClip<T> {
    pub fn new(machine: &impl Machine<Matrix = T>, plan: &Plan) -> Self {
        let first_vectors = random_basis(machine, plan.seed.child(1), Self::shape(plan));
        let [last_rescale, last_squared_norm] = [(); 2].map(|()| machine.zeros([1, 1]));
        Self { test_vectors: first_vectors.clone(), first_vectors, last_rescale, last_squared_norm }
    }

    /// The shape of `Q` that `plan` asks for.
    pub fn shape(plan: &Plan) -> [usize; 2] {
        [plan.sketch_rank.unwrap_or(DEFAULT_RANK).min(plan.sides.short_length), plan.sides.short_length]
    }

    pub fn clip(
        &mut self,
        machine: &impl Machine<Matrix = T>,
        sides: Sides,
        update: Update<T>,
    ) -> Clipped<T> {
        let Update { entries: x, squared_norm, steadiness } = update;
        let [b, _] = machine.orthonormalise(machine.project(&x, &self.test_vectors, sides.short), LEAST_NEW);
        let w = machine.project(&x, &b, sides.long);
        let l = machine.sum(Output::Sums(Side::Rows), [Of(&w)], formula!(|[w]| w.square()));
        let sketched = machine.sum(Output::Total, [Of(&l)], formula!(|[l]| l));

        let left_out = sides.short_length - machine.shape(&w)[0];
        let per_left_out = if left_out == 0 { 0.0 } else { 1.0 / left_out as f64 };
        let lowest = LOWEST_LEVEL.max(LOWEST_NARROW_LEVEL / sides.short_length as f64);
        let t = machine.map(
            [Of(&sketched), Of(&squared_norm)],
            formula!(|[sketched, whole]| ((whole - sketched) * per_left_out).max(sketched * lowest) + TINY),
        );
        let [corrections] = machine.sweep(
            [&mut self.test_vectors],
            [Take(w), EachRow(&l), Of(&t), Of(&sketched), Of(&self.first_vectors)],
            [Output::Entries],
            formula!(|[_], [w, l, t, sketched, first]| {
                let test_vector = w / (l + sketched * FAINT + TINY).sqrt() + first * FIRST_SHARE;
                ([test_vector], [w * (t / l.max(t)).sqrt() - w])
            }),
        );

        let kept = machine.sum(Output::Total, [Of(&l), Of(&t)], formula!(|[l, t]| l.min(t)));
        let rescale = machine.map(
            [Take(kept), Of(&sketched), Of(&squared_norm)],
            formula!(
                |[kept, sketched, whole]| (whole / ((whole - sketched).at_least(0.0) + kept + TINY)).sqrt()
            ),
        );
        (self.last_rescale, self.last_squared_norm) = (rescale.clone(), squared_norm);
        Clipped { x, steadiness, corrections, b, rescale }
    }
}

impl<T> Clipped<T> {
    /// Decays `weights`, and moves them by `E + s (X - E)`. No entry moves by more than the learning rate.
    pub fn apply(self, machine: &impl Machine<Matrix = T>, plan: &Plan, weights: &mut T) {
        let Plan { learning_rate, weights_kept, sides, .. } = *plan;
        machine.update(
            weights,
            [Of(&self.x), sides.product(&self.corrections, &self.b), Of(&self.rescale), Of(&self.steadiness)],
            formula!(|weight, [x, correction, rescale, s]| {
                let e = ((x + correction) * rescale).limited(LONGEST_GROWTH, x);
                weight * weights_kept - e.towards(x, s).clamp(-1.0, 1.0) * learning_rate
            }),
        );
    }
}
