//! Spectral clipping. A Nyström sketch `W W'` of `X X'` finds the update's largest singular values, which are
//! clipped to the level of the others.
//!
//! ```text
//! B = an orthonormal basis of X'Q, for the test vectors Q
//! W = X B, whose columns have the squared lengths l
//! t = the mean of the squared singular values that the sketch leaves out, but at least the burstiness times sum(l)
//! E = X + W diag(sqrt(min(1, t / l)) - 1) B', rescaled to the norm of X
//! ```
//!
//! The columns of `W`, at length 1, are the next step's `Q`, as in Dion (Ahn et al., 2025).

use nys_kernels::Source::{EachRow, Of, Product, Take};
use nys_kernels::{Lane, Machine, Output, Side, formula};

use super::field::Extent::{Short, SketchRank};
use super::field::{Field, state};
use super::gradient::{Rotated, Whitened};
use super::random_basis::random_basis;
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::plan::Plan;
use crate::optimizers::kron::shape::Sides;

/// The sketch's default rank, unless the short side is less. A rank of 32 saves hardly any more steps on the race.
const DEFAULT_RANK: usize = 16;
/// `t` is at least this share of the sum of `l`. So an update of low rank is not drowned in its own rounding. At
/// 0.01, the race's transformer loses a part of its gain.
const LOWEST_LEVEL: f64 = 1e-3;
/// For a narrow matrix, the share is this over `S`. At 0.1, the tests' Q-learning lags behind AdamW's.
const LOWEST_NARROW_LEVEL: f64 = 0.3;
/// A test vector shrinks if it finds less than this share of the sum of `l`. It then gives way to its first, random
/// value, of which each keeps `FIRST_SHARE`.
const FAINT: f64 = 1e-6;
const FIRST_SHARE: f64 = 1e-3;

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
        update: Rotated<T>,
        burstiness: &T,
    ) -> Whitened<T> {
        // By Cholesky QR, `B = Y T'` for `Y = X'Q` and a small triangle `T`. `B` is long, so it is never formed.
        let Rotated { entries: x, squared_norm } = update;
        let y = machine.project(&x, &self.test_vectors, sides.short);
        let xy = machine.project(&x, &y, sides.long);
        let [triangle, _] = machine.inverse_cholesky(machine.project(&y, &y, Side::Columns));
        let w = machine.project(&xy, &triangle, Side::Rows);
        let l = machine.sum(Output::Sums(Side::Rows), [Of(&w)], formula!(|[w]| w.square()));
        let sketched = machine.sum(Output::Total, [Of(&l)], formula!(|[l]| l));

        let left_out = sides.short_length - machine.shape(&w)[0];
        let per_left_out = if left_out == 0 { 0.0 } else { 1.0 / left_out as f64 };
        let lowest = LOWEST_LEVEL.max(LOWEST_NARROW_LEVEL / sides.short_length as f64);
        let t = machine.map(
            [Of(&sketched), Of(&squared_norm), Of(burstiness)],
            formula!(|[sketched, whole, b]| ((whole - sketched) * per_left_out)
                .max(sketched * b.at_least(lowest))
                + TINY),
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
        (self.last_rescale, self.last_squared_norm) = (rescale.clone(), squared_norm.clone());
        let in_terms_of_y = machine.map([Product(&triangle, &corrections)], formula!(|[entry]| entry));
        Whitened { x, squared_norm, correction: Some([in_terms_of_y, y]), rescale: Some(rescale) }
    }
}
