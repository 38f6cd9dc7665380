//! The primitives as kernels on the buffers of a CPU backend's tensors. They calculate in f32.
//!
//! Burn's CPU backends fuse nothing, so each tensor operation allocates and passes through memory. Here a
//! sweep works in place, and does all that it can on a few rows while they are in the cache. Rows are shared
//! out by the matrix's shape alone, and sums are added in that order, so no result depends on the number of
//! threads.

mod halves;
mod matrix;
mod memory;
mod multiply;
mod orthonormalise;
mod project;
mod shares;
mod sums;
mod sweep;
mod vector;

use pulp::Simd;

pub(in crate::optimizers::kron) use matrix::Matrix;
pub(in crate::optimizers::kron) use memory::Scratch;

use super::{Machine, Side, Source, Sum};
use vector::Vector;

/// The machine for stacks of `matrices` matrices, with the vector instructions `S`.
pub(in crate::optimizers::kron) struct Host<'a, S> {
    simd: S,
    matrices: usize,
    scratch: &'a Scratch,
}

/// Work that runs with any vector instructions.
pub(in crate::optimizers::kron) trait Job {
    type Output;

    fn run(self, machine: &impl Machine<Matrix = Matrix>) -> Self::Output;
}

/// Runs `job` on stacks of `matrices` matrices, with the widest vector instructions at hand.
pub(in crate::optimizers::kron) fn run<J: Job>(job: J, matrices: usize, scratch: &Scratch) -> J::Output {
    struct Dispatch<'a, J>(J, usize, &'a Scratch);

    impl<J: Job> pulp::WithSimd for Dispatch<'_, J> {
        type Output = J::Output;

        fn with_simd<S: Simd>(self, simd: S) -> J::Output {
            let Self(job, matrices, scratch) = self;
            if const { S::F32_LANES > 1 } {
                job.run(&Host { simd, matrices, scratch })
            } else {
                // `project` needs a vector to hold a pair of numbers.
                job.run(&Host { simd: pulp::Scalar128b, matrices, scratch })
            }
        }
    }

    pulp::Arch::new().dispatch(Dispatch(job, matrices, scratch))
}

impl<V: Simd> Machine for Host<'_, V> {
    type Matrix = Matrix;
    type Lane = Vector<V>;

    fn shape(&self, matrix: &Matrix) -> [usize; 2] {
        [matrix.rows, matrix.columns]
    }

    fn matrix(&self, values: &[f64], shape: [usize; 2]) -> Matrix {
        let mut matrix = self.zeros(shape);
        matrix
            .values_mut()
            .iter_mut()
            .zip(values.iter().cycle())
            .for_each(|(entry, &value)| *entry = value as f32);
        matrix
    }

    fn zeros(&self, shape: [usize; 2]) -> Matrix {
        Matrix::zeros(self.matrices, shape)
    }

    fn sweep<const C: usize, const R: usize, const S: usize>(
        &self,
        changed: [&mut Matrix; C],
        read: [Source<Matrix>; R],
        sums: [Sum; S],
        formula: impl Fn([Vector<V>; C], [Vector<V>; R]) -> ([Vector<V>; C], [Vector<V>; S]) + Copy + Sync,
    ) -> [Matrix; S] {
        sweep::sweep(self, changed, read, sums, formula)
    }

    fn project(&self, matrix: &Matrix, basis: &Matrix, side: Side) -> Matrix {
        let other = if side == Side::Rows { matrix.columns } else { matrix.rows };
        let mut result = self.zeros([basis.rows, other]);
        for index in 0..self.matrices {
            let projection = project::Projection {
                matrix: matrix.part(index),
                basis: basis.part(index),
                shape: self.shape(matrix),
                rank: basis.rows,
            };
            match side {
                Side::Rows => projection.along_rows(self, result.part_mut(index)),
                Side::Columns => projection.along_columns(self, result.part_mut(index)),
            }
        }
        result
    }

    fn orthonormalise(&self, thin: &mut Matrix, least: f64) -> Matrix {
        let mut lengths = self.zeros([1, thin.rows]);
        for index in 0..self.matrices {
            orthonormalise::orthonormalise(self, thin.part_mut(index), least as f32, lengths.part_mut(index));
        }
        lengths
    }
}
