//! The loops that go entry by entry. Each is written for any width of vector, and [`run`] picks the widest.

use pulp::{Simd, WithSimd};

use super::entries::Entries;
use crate::optimizers::kron::plan::{Plan, TINY};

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
        let Entries { weights, grad, momentum, squares } = self.entries;
        let adam = Adam::new(simd, self.plan);
        let (kept, rate) = (simd.splat_f32s(self.plan.kept as f32), simd.splat_f32s(-self.plan.rate as f32));
        for_each_vector(
            simd,
            [weights, momentum, squares],
            [grad],
            #[inline(always)]
            |[weight, momentum, square], [grad]| {
                let update = adam.update(grad, momentum, square);
                *weight = simd.mul_add_e_f32s(update, rate, simd.mul_f32s(*weight, kept));
            },
        );
    }
}

/// Updates the moments, and replaces the gradient by Adam's update over the rate, with its columns scaled.
/// Returns the update's squared norm before that scaling.
pub(super) struct AdamUpdate<'a> {
    pub plan: &'a Plan,
    pub grad: &'a mut [f32],
    pub momentum: &'a mut [f32],
    pub squares: &'a mut [f32],
    pub column_scales: &'a [f32],
}

impl WithSimd for AdamUpdate<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let (adam, columns) = (Adam::new(simd, self.plan), self.column_scales.len());
        let mut energy = simd.splat_f32s(0.0);
        let moments = self.momentum.chunks_exact_mut(columns).zip(self.squares.chunks_exact_mut(columns));
        for (grad, (momentum, squares)) in self.grad.chunks_exact_mut(columns).zip(moments) {
            for_each_vector(
                simd,
                [grad, momentum, squares],
                [self.column_scales],
                #[inline(always)]
                |[grad, momentum, square], [scale]| {
                    let update = adam.update(*grad, momentum, square);
                    energy = simd.mul_add_e_f32s(update, update, energy);
                    *grad = simd.mul_f32s(update, scale);
                },
            );
        }
        simd.reduce_sum_f32s(energy).into()
    }
}

/// Fills `scaled` with the gradient over its root mean square, with its columns scaled. `squares` does not
/// hold this gradient yet. Returns the result's squared norm.
pub(super) struct ScaleGradient<'a> {
    pub plan: &'a Plan,
    pub grad: &'a [f32],
    pub squares: &'a [f32],
    pub column_scales: &'a [f32],
    pub scaled: &'a mut [f32],
}

impl WithSimd for ScaleGradient<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let (adam, columns) = (Adam::new(simd, self.plan), self.column_scales.len());
        let (mut energy, gradient_scale) =
            (simd.splat_f32s(0.0), simd.splat_f32s(self.plan.gradient_scale as f32));
        let rows = self.grad.chunks_exact(columns).zip(self.squares.chunks_exact(columns));
        for (scaled, (grad, squares)) in self.scaled.chunks_exact_mut(columns).zip(rows) {
            for_each_vector(
                simd,
                [scaled],
                [grad, squares, self.column_scales],
                #[inline(always)]
                |[scaled], [grad, square, scale]| {
                    let relative = adam.over_size(grad, adam.next_square(square, grad));
                    *scaled = simd.mul_f32s(relative, simd.mul_f32s(scale, gradient_scale));
                    energy = simd.mul_add_e_f32s(*scaled, *scaled, energy);
                },
            );
        }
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

/// Zeroes the entries of `update` that have had no gradient, and returns its squared norm.
pub(super) struct MaskUnused<'a> {
    pub update: &'a mut [f32],
    pub squares: &'a [f32],
}

impl WithSimd for MaskUnused<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let mut energy = simd.splat_f32s(0.0);
        for_each_vector(
            simd,
            [self.update],
            [self.squares],
            #[inline(always)]
            |[update], [square]| {
                *update = zero_below(simd, *update, square, TINY as f32);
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
    beta_1: S::f32s,
    beta_2: S::f32s,
    epsilon: S::f32s,
}

impl<S: Simd> Adam<S> {
    #[inline(always)]
    fn new(simd: S, plan: &Plan) -> Self {
        Self {
            simd,
            beta_1: simd.splat_f32s(plan.beta_1 as f32),
            beta_2: simd.splat_f32s(plan.beta_2 as f32),
            epsilon: simd.splat_f32s(plan.epsilon as f32),
        }
    }

    /// Updates the moments, and returns Adam's update over the rate.
    #[inline(always)]
    fn update(&self, grad: S::f32s, momentum: &mut S::f32s, square: &mut S::f32s) -> S::f32s {
        let simd = self.simd;
        let next_momentum = simd.mul_f32s(simd.add_f32s(*momentum, grad), self.beta_1);
        let next_square = self.next_square(*square, grad);
        // The moments of unused entries decay to subnormal numbers, which many CPUs are slow with.
        *momentum = zero_below(simd, next_momentum, simd.abs_f32s(next_momentum), f32::MIN_POSITIVE);
        *square = zero_below(simd, next_square, next_square, f32::MIN_POSITIVE);
        self.over_size(simd.add_f32s(*momentum, grad), next_square)
    }

    #[inline(always)]
    fn next_square(&self, square: S::f32s, grad: S::f32s) -> S::f32s {
        self.simd.mul_add_e_f32s(square, self.beta_2, self.simd.mul_f32s(grad, grad))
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
