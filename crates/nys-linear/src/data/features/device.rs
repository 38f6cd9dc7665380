//! Dense rows on a GPU. The matrix products run there, and the per-row step on the host.

use burn::tensor::{DType, Int, Tensor, TensorData};
use nys_core::Space;
use nys_core::internal::host::to_host;
use nys_core::internal::products::long_matmul;
use nys_optim::Cost;

use super::storage::{Home, Storage};
use super::sweep::{Share, add};
use crate::error::{Error, Result};

pub(super) struct OnDevice {
    /// Consecutive rows, each `[rows, columns]`.
    pub pieces: Vec<Tensor<2>>,
}

/// A piece holds 64 MB, half of wgpu's limit on a buffer.
pub(super) fn rows_in_piece(columns: usize) -> usize {
    ((1 << 24) / columns).max(1)
}

impl OnDevice {
    pub fn new(tensor: Tensor<2>) -> Result<Self> {
        let tensor = if tensor.dtype() == DType::F64 { tensor } else { tensor.cast(DType::F32) };
        Space::of(&tensor)?.verify()?;
        let features = Self { pieces: vec![tensor] };
        match features.row_norms()?.iter().position(|norm| !norm.is_finite()) {
            Some(row) => Err(Error::Data(format!("a feature in row {row} is NaN or infinite"))),
            None => Ok(features),
        }
    }
}

impl Storage for OnDevice {
    fn entries(&self) -> usize {
        self.pieces.iter().map(|piece| piece.shape().num_elements()).sum()
    }

    fn entries_of(&self, row: usize) -> nys_core::Result<Vec<(usize, f64)>> {
        let height = self.pieces[0].dims()[0];
        let values = to_host(self.pieces[row / height].clone().narrow(0, row % height, 1))?;
        Ok(values.into_iter().enumerate().collect())
    }

    fn sweep(&self, pass: &mut Share) -> nys_core::Result<()> {
        let sweep = pass.sweep;
        let (inputs, outputs, space) = (sweep.inputs, sweep.outputs, Space::of(&self.pieces[0])?);
        let vectors =
            (inputs > 0).then(|| space.tensor(sweep.vectors.to_vec(), [inputs, space.dim()]).transpose());
        let mut first = 0;
        for piece in &self.pieces {
            let span = first..first + piece.dims()[0];
            first = span.end;
            let positions: Vec<usize> =
                (0..sweep.rows.len()).filter(|&at| span.contains(&sweep.rows.get(at))).collect();
            let picks: Vec<i32> =
                positions.iter().map(|&at| (sweep.rows.get(at) - span.start) as i32).collect();
            let rows = match picks.len() {
                0 => continue,
                _ if picks.iter().copied().eq(0..span.len() as i32) => piece.clone(),
                count => piece
                    .clone()
                    .select(0, Tensor::<1, Int>::from_data(TensorData::new(picks, [count]), space.device())),
            };
            if let Some(vectors) = &vectors {
                pass.scores = to_host(long_matmul(rows.clone(), vectors.clone()))?;
            }
            pass.reserve(positions.len());
            pass.visit(positions.iter().copied());
            if outputs > 0 {
                let coefficients = space.tensor(pass.coefficients.clone(), [positions.len(), outputs]);
                add(&mut pass.sums.vectors, &to_host(long_matmul(coefficients.transpose(), rows))?);
            }
        }
        Ok(())
    }

    fn column_sums(&self) -> nys_core::Result<(Vec<f64>, Vec<f64>)> {
        let columns = self.pieces[0].dims()[1];
        let (mut sums, mut squares) = (vec![0.0; columns], vec![0.0; columns]);
        for piece in &self.pieces {
            add(&mut sums, &to_host(piece.clone().sum_dim(0))?);
            add(&mut squares, &to_host(piece.clone().square().sum_dim(0))?);
        }
        Ok((sums, squares))
    }

    fn row_norms(&self) -> nys_core::Result<Vec<f64>> {
        let norms = self.pieces.iter().map(|piece| to_host(piece.clone().square().sum_dim(1)));
        Ok(norms.collect::<nys_core::Result<Vec<_>>>()?.concat())
    }

    fn entry_cost(&self) -> Cost {
        // Not measured: as for dense rows on the host, but that a GPU does a block almost for free.
        Cost::new(0.15, 0.15, 0.01)
    }

    fn home(&self) -> Home<'_> {
        Home::Device(&self.pieces)
    }
}
