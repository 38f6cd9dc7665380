//! A whitening's tensors as plain memory.

use burn::tensor::Device;
use nys_core::internal::host::Buffer;

use crate::optimizers::kron::factor::Factor;
use crate::optimizers::kron::state::Whitening;

/// The buffers of a [`Whitening`], for the whole stack.
pub(super) struct WhiteningBuffers {
    rows: FactorBuffers,
    columns: FactorBuffers,
    adam_energy: Buffer,
    whitened_energy: Buffer,
}

struct FactorBuffers {
    basis: Buffer,
    products: Buffer,
    gains: Buffer,
    trace: Buffer,
}

/// One matrix's part of a [`Whitening`].
pub(super) struct Sides<'a> {
    pub rows: Side<'a>,
    pub columns: Side<'a>,
    pub adam_energy: &'a mut f32,
    pub whitened_energy: &'a mut f32,
}

/// One matrix's part of a [`Factor`].
pub(super) struct Side<'a> {
    /// `[rank, side]`.
    pub basis: &'a [f32],
    /// `[rank, side]`.
    pub products: &'a mut [f32],
    pub gains: &'a [f32],
    pub trace: &'a mut f32,
}

impl WhiteningBuffers {
    pub fn take(whitening: Whitening) -> Self {
        Self {
            rows: FactorBuffers::take(whitening.rows),
            columns: FactorBuffers::take(whitening.columns),
            adam_energy: Buffer::take(whitening.adam_energy),
            whitened_energy: Buffer::take(whitening.whitened_energy),
        }
    }

    pub fn restore(self, device: &Device) -> Whitening {
        Whitening {
            rows: self.rows.restore(device),
            columns: self.columns.restore(device),
            adam_energy: self.adam_energy.restore(device),
            whitened_energy: self.whitened_energy.restore(device),
        }
    }

    pub fn matrix(&mut self, index: usize, matrices: usize) -> Sides<'_> {
        Sides {
            rows: self.rows.matrix(index, matrices),
            columns: self.columns.matrix(index, matrices),
            adam_energy: &mut self.adam_energy.values()[index],
            whitened_energy: &mut self.whitened_energy.values()[index],
        }
    }
}

impl FactorBuffers {
    fn take(factor: Factor) -> Self {
        Self {
            basis: Buffer::take(factor.basis),
            products: Buffer::take(factor.products),
            gains: Buffer::take(factor.gains),
            trace: Buffer::take(factor.trace),
        }
    }

    fn restore(self, device: &Device) -> Factor {
        Factor {
            basis: self.basis.restore(device),
            products: self.products.restore(device),
            gains: self.gains.restore(device),
            trace: self.trace.restore(device),
        }
    }

    fn matrix(&mut self, index: usize, matrices: usize) -> Side<'_> {
        Side {
            basis: part(&mut self.basis, index, matrices),
            products: part(&mut self.products, index, matrices),
            gains: part(&mut self.gains, index, matrices),
            trace: &mut self.trace.values()[index],
        }
    }
}

fn part(buffer: &mut Buffer, index: usize, matrices: usize) -> &mut [f32] {
    let values = buffer.values();
    let length = values.len() / matrices;
    &mut values[index * length..][..length]
}
