//! The loops that go entry by entry. Each is written for any width of vector, and [`run`] picks the widest.

use pulp::{Simd, WithSimd};

use super::entries::Entries;
use crate::optimizers::kron::constants::LONGEST_ENTRY;
use crate::optimizers::kron::plan::Plan;

pub(super) fn run<P: WithSimd>(pass: P) -> P::Output {
    pulp::Arch::new().dispatch(pass)
}

/// A whole step of Adam.
pub(super) struct AdamStep<'a> {
    pub plan: &'a Plan,
    pub entries: Entries<'a>,
}

impl WithSimd for AdamStep<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { plan, mut entries } = self;
        let (kept, scale) = (plan.kept as f32, -plan.rate as f32);
        if entries.peaks.is_some() {
            AdamUpdate { plan, entries: &mut entries }.with_simd(simd);
            return Blend { total: entries.weights, kept, part: entries.grad, scale }.with_simd(simd);
        }
        let (adam, kept, scale) = (Adam::new(simd, plan), simd.splat_f32s(kept), simd.splat_f32s(scale));
        for_each_vector(
            simd,
            [entries.weights, entries.momentum, entries.squares],
            [entries.grad],
            #[inline(always)]
            |[weight, momentum, square], [grad]| {
                adam.add(grad, momentum, square);
                let update = adam.update(*momentum, *square);
                *weight = simd.mul_add_e_f32s(update, scale, simd.mul_f32s(*weight, kept));
            },
        );
    }
}

/// Updates the moments, and replaces the gradient by Adam's update. Returns the update's squared norm.
pub(super) struct AdamUpdate<'a, 'b> {
    pub plan: &'a Plan,
    pub entries: &'a mut Entries<'b>,
}

impl WithSimd for AdamUpdate<'_, '_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let Entries { grad, momentum, squares, peaks, .. } = self.entries;
        let (adam, peaks_kept) = (Adam::new(simd, self.plan), simd.splat_f32s(self.plan.peaks_kept as f32));
        let mut energy = simd.splat_f32s(0.0);
        match peaks {
            None => for_each_vector(
                simd,
                [grad, momentum, squares],
                [],
                #[inline(always)]
                |[grad, momentum, square], []| {
                    adam.add(*grad, momentum, square);
                    *grad = adam.update(*momentum, *square);
                    energy = simd.mul_add_e_f32s(*grad, *grad, energy);
                },
            ),
            Some(peaks) => for_each_vector(
                simd,
                [grad, momentum, squares, peaks],
                [],
                #[inline(always)]
                |[grad, momentum, square, peak], []| {
                    adam.add(*grad, momentum, square);
                    *peak = simd.max_f32s(simd.mul_f32s(*peak, peaks_kept), *square);
                    *grad = adam.update(*momentum, *peak);
                    energy = simd.mul_add_e_f32s(*grad, *grad, energy);
                },
            ),
        }
        simd.reduce_sum_f32s(energy).into()
    }
}

/// Multiplies by `kept` each weight that has the sign of its momentum. That does not hold this gradient yet.
pub(super) struct CautiousDecay<'a> {
    pub plan: &'a Plan,
    pub kept: f64,
    pub entries: Entries<'a>,
}

impl WithSimd for CautiousDecay<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (adam, kept) = (Adam::new(simd, self.plan), simd.splat_f32s(self.kept as f32));
        let zero = simd.splat_f32s(0.0);
        for_each_vector(
            simd,
            [self.entries.weights],
            [self.entries.grad, self.entries.momentum],
            #[inline(always)]
            |[weight], [grad, momentum]| {
                let pulls_up = simd.less_than_f32s(adam.next_momentum(momentum, grad), zero);
                let differs = simd.xor_m32s(pulls_up, simd.less_than_f32s(*weight, zero));
                *weight = simd.select_f32s(differs, *weight, simd.mul_f32s(*weight, kept));
            },
        );
    }
}

/// Fills `scaled` with the gradient over its root mean square. `squares` does not hold this gradient yet.
/// Returns the result's squared norm.
pub(super) struct ScaleGradient<'a> {
    pub plan: &'a Plan,
    pub grad: &'a [f32],
    pub squares: &'a [f32],
    pub scaled: &'a mut [f32],
}

impl WithSimd for ScaleGradient<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let (adam, scale) = (Adam::new(simd, self.plan), simd.splat_f32s(self.plan.gradient_scale as f32));
        let mut energy = simd.splat_f32s(0.0);
        for_each_vector(
            simd,
            [self.scaled],
            [self.grad, self.squares],
            #[inline(always)]
            |[scaled], [grad, square]| {
                *scaled = simd.mul_f32s(adam.over_size(grad, adam.next_square(square, grad)), scale);
                energy = simd.mul_add_e_f32s(*scaled, *scaled, energy);
            },
        );
        simd.reduce_sum_f32s(energy).into()
    }
}

/// Multiplies each of `rows` by `scales`, entry by entry.
pub(super) struct ScaleColumns<'a> {
    pub rows: &'a mut [f32],
    pub scales: &'a [f32],
}

impl WithSimd for ScaleColumns<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        for row in self.rows.chunks_exact_mut(self.scales.len()) {
            for_each_vector(
                simd,
                [row],
                [self.scales],
                #[inline(always)]
                |[value], [scale]| *value = simd.mul_f32s(*value, scale),
            );
        }
    }
}

/// Adds `correction` to Adam's `update`, as far as [`LONGEST_ENTRY`] lets it. Returns the sum's squared norm.
pub(super) struct Correct<'a> {
    pub update: &'a mut [f32],
    pub correction: &'a [f32],
}

impl WithSimd for Correct<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let (mut energy, longest) = (simd.splat_f32s(0.0), simd.splat_f32s(LONGEST_ENTRY as f32));
        for_each_vector(
            simd,
            [self.update],
            [self.correction],
            #[inline(always)]
            |[update], [correction]| {
                let limit = simd.mul_f32s(simd.abs_f32s(*update), longest);
                let whitened = simd.add_f32s(*update, correction);
                *update = simd.max_f32s(simd.min_f32s(whitened, limit), simd.neg_f32s(limit));
                energy = simd.mul_add_e_f32s(*update, *update, energy);
            },
        );
        simd.reduce_sum_f32s(energy).into()
    }
}

/// `total = total * kept + part * scale`.
pub(super) struct Blend<'a> {
    pub total: &'a mut [f32],
    pub kept: f32,
    pub part: &'a [f32],
    pub scale: f32,
}

impl WithSimd for Blend<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (kept, scale) = (simd.splat_f32s(self.kept), simd.splat_f32s(self.scale));
        for_each_vector(
            simd,
            [self.total],
            [self.part],
            #[inline(always)]
            |[total], [part]| {
                *total = simd.mul_add_e_f32s(part, scale, simd.mul_f32s(*total, kept));
            },
        );
    }
}

pub(super) struct SumOfSquares<'a>(pub &'a [f32]);

impl WithSimd for SumOfSquares<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        // Four sums, so that additions do not wait for each other.
        let (vectors, rest) = S::as_simd_f32s(self.0);
        let (groups, last_vectors) = vectors.as_chunks::<4>();
        let mut sums = [simd.splat_f32s(0.0); 4];
        for group in groups {
            for (sum, &vector) in sums.iter_mut().zip(group) {
                *sum = simd.mul_add_e_f32s(vector, vector, *sum);
            }
        }
        let rest = simd.partial_load_f32s(rest);
        let mut total = simd.mul_f32s(rest, rest);
        for &vector in last_vectors {
            total = simd.mul_add_e_f32s(vector, vector, total);
        }
        for sum in sums {
            total = simd.add_f32s(total, sum);
        }
        simd.reduce_sum_f32s(total).into()
    }
}

/// Adam's part of a [`Plan`], in every lane.
struct Adam<S: Simd> {
    simd: S,
    momentum_decay: S::f32s,
    squares_decay: S::f32s,
    epsilon: S::f32s,
    scale: S::f32s,
}

impl<S: Simd> Adam<S> {
    #[inline(always)]
    fn new(simd: S, plan: &Plan) -> Self {
        Self {
            simd,
            momentum_decay: simd.splat_f32s(plan.momentum_decay as f32),
            squares_decay: simd.splat_f32s(plan.squares_decay as f32),
            epsilon: simd.splat_f32s(plan.epsilon as f32),
            scale: simd.splat_f32s(plan.adam_scale as f32),
        }
    }

    /// Adds `grad` to the moments.
    #[inline(always)]
    fn add(&self, grad: S::f32s, momentum: &mut S::f32s, square: &mut S::f32s) {
        let simd = self.simd;
        let (next_momentum, next_square) =
            (self.next_momentum(*momentum, grad), self.next_square(*square, grad));
        // The moments of unused entries decay to subnormal numbers, which many CPUs are slow with.
        *momentum = zero_below(simd, next_momentum, simd.abs_f32s(next_momentum), f32::MIN_POSITIVE);
        *square = zero_below(simd, next_square, next_square, f32::MIN_POSITIVE);
    }

    #[inline(always)]
    fn update(&self, momentum: S::f32s, square: S::f32s) -> S::f32s {
        self.simd.mul_f32s(self.over_size(momentum, square), self.scale)
    }

    #[inline(always)]
    fn next_momentum(&self, momentum: S::f32s, grad: S::f32s) -> S::f32s {
        self.simd.mul_add_e_f32s(momentum, self.momentum_decay, grad)
    }

    #[inline(always)]
    fn next_square(&self, square: S::f32s, grad: S::f32s) -> S::f32s {
        self.simd.mul_add_e_f32s(square, self.squares_decay, self.simd.mul_f32s(grad, grad))
    }

    #[inline(always)]
    fn over_size(&self, value: S::f32s, square: S::f32s) -> S::f32s {
        self.simd.div_f32s(value, self.simd.add_f32s(self.simd.sqrt_f32s(square), self.epsilon))
    }
}

/// `value`, or zero where `size` is below `limit`.
#[inline(always)]
fn zero_below<S: Simd>(simd: S, value: S::f32s, size: S::f32s, limit: f32) -> S::f32s {
    simd.select_f32s(simd.less_than_f32s(size, simd.splat_f32s(limit)), simd.splat_f32s(0.0), value)
}

/// Calls `each` on matching vectors of slices of one length. The last vectors are padded with zeros.
#[inline(always)]
fn for_each_vector<S: Simd, const WRITTEN: usize, const READ: usize>(
    simd: S,
    mut written: [&mut [f32]; WRITTEN],
    read: [&[f32]; READ],
    mut each: impl FnMut(&mut [S::f32s; WRITTEN], [S::f32s; READ]),
) {
    let length = written[0].len();
    let whole = length / S::F32_LANES;
    let (mut outputs, mut inputs) = ([simd.splat_f32s(0.0); WRITTEN], [simd.splat_f32s(0.0); READ]);
    for vector in 0..whole {
        for (output, slice) in outputs.iter_mut().zip(&written) {
            *output = S::as_simd_f32s(slice).0[vector];
        }
        for (input, slice) in inputs.iter_mut().zip(read) {
            *input = S::as_simd_f32s(slice).0[vector];
        }
        each(&mut outputs, inputs);
        for (output, slice) in outputs.iter().zip(&mut written) {
            S::as_mut_simd_f32s(slice).0[vector] = *output;
        }
    }
    let rest = whole * S::F32_LANES;
    if rest < length {
        for (output, slice) in outputs.iter_mut().zip(&written) {
            *output = simd.partial_load_f32s(&slice[rest..]);
        }
        for (input, slice) in inputs.iter_mut().zip(read) {
            *input = simd.partial_load_f32s(&slice[rest..]);
        }
        each(&mut outputs, inputs);
        for (output, slice) in outputs.iter().zip(&mut written) {
            simd.partial_store_f32s(&mut slice[rest..], *output);
        }
    }
}
