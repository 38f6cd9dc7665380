//! Running sketches of a matrix's two Kronecker factors, `G G'` and `G' G`.

use burn::tensor::Tensor;
use nys_core::{Result, Seed, Sketch, Space, to_host};

use super::{NysKronConfig, TINY};
use crate::svrg::knob;

/// The eigenvalues that a sketch leaves out count as at least this share of the largest.
const TAIL_FLOOR: f64 = 1e-4;
/// This share of the trace, added to every eigenvalue, keeps the basis whole when the gradients
/// span fewer directions than the rank.
const JITTER: f64 = 1e-5;

#[derive(Debug, Clone)]
pub(super) struct Factors {
    /// The sketches for the rows and for the columns.
    pub sides: [Side; 2],
    /// The running mean of `|G|^2`, which is the trace of both factors, `[1, 1]`.
    pub trace: Tensor<2>,
}

#[derive(Debug, Clone)]
pub(super) struct Side {
    /// The last eigenvectors, which are also the next test vectors, `[rank, side]`.
    pub basis: Tensor<2>,
    /// The running mean of `basis` times the factor, `[rank, side]`.
    pub products: Tensor<2>,
    /// What applying adds along each direction, from -1 to 0, `[rank, 1]`.
    pub gains: Tensor<2>,
}

impl Factors {
    pub fn new(grad: &Tensor<2>, config: &NysKronConfig) -> Option<Self> {
        let side = |axis: usize| {
            let dim = grad.dims()[axis];
            let (space, rank) = (Space::new(dim, grad.dtype(), &grad.device()).ok()?, config.rank.min(dim));
            let values = if rank == dim {
                (0..dim * dim).map(|i| f64::from(i / dim == i % dim)).collect()
            } else {
                let normals = Seed::new(config.seed).child(axis as u64).normals();
                normals.take(rank * dim).map(|x| x / (dim as f64).sqrt()).collect()
            };
            let basis = space.tensor(values, [rank, dim]);
            Some(Side {
                products: basis.zeros_like(),
                gains: space.tensor(vec![0.0; rank], [rank, 1]),
                basis,
            })
        };
        Some(Self {
            sides: [side(0)?, side(1)?],
            trace: Tensor::zeros([1, 1], (&grad.device(), grad.dtype())),
        })
    }

    pub fn map(self, f: impl Fn(Tensor<2>) -> Tensor<2>) -> Self {
        let side =
            |side: Side| Side { basis: f(side.basis), products: f(side.products), gains: f(side.gains) };
        Self { sides: self.sides.map(side), trace: f(self.trace) }
    }

    /// Adds the gradient of the `step`-th step, counted from 1, and refreshes if that is due.
    pub fn observe(&mut self, grad: &Tensor<2>, squared_norm: Tensor<2>, step: u64, config: &NysKronConfig) {
        let interval = config.refresh_interval as u64;
        let refresh = step.is_multiple_of(interval) || (step < interval && step.is_power_of_two());
        if refresh || step.is_multiple_of(knob("EVERY", 2.0) as u64) {
            let decay = config.curvature_decay;
            self.trace = self.trace.clone() * decay + squared_norm * (1.0 - decay);
            for (side, grad) in self.sides.iter_mut().zip([grad.clone(), grad.clone().transpose()]) {
                let fresh =
                    (side.basis.clone().matmul(grad.clone()) * (1.0 - decay)).matmul(grad.transpose());
                side.products.inplace(|products| products * decay + fresh);
            }
        }
        if refresh && let Err(error) = self.refresh() {
            log::warn!("NysKron keeps an old sketch: {error}");
        }
    }

    /// Multiplies `matrix` by both factors' inverse square roots, up to a constant.
    pub fn apply(&self, matrix: Tensor<2>) -> Tensor<2> {
        let [rows, columns] = &self.sides;
        let along = rows.basis.clone().matmul(matrix.clone()) * rows.gains.clone();
        let matrix = matrix + rows.basis.clone().transpose().matmul(along);
        let along =
            matrix.clone().matmul(columns.basis.clone().transpose()) * columns.gains.clone().transpose();
        matrix + along.matmul(columns.basis.clone())
    }

    fn refresh(&mut self) -> Result<()> {
        let trace = to_host(self.trace.clone())?[0];
        if trace < TINY {
            return Ok(());
        }
        self.sides.iter_mut().try_for_each(|side| side.refresh(trace))
    }
}

impl Side {
    fn refresh(&mut self, trace: f64) -> Result<()> {
        let [rank, dim] = self.basis.dims();
        // With `trace` divided out, the loss's scale plays no part.
        let products = self.products.clone() / trace + self.basis.clone() * JITTER;
        let sketch = Sketch::from_products(self.basis.clone(), products)?;
        let Some(mut basis) = sketch.basis() else { return Ok(()) };
        let mut values: Vec<f64> =
            sketch.eigenvalues().iter().map(|value| (value - JITTER).max(0.0)).collect();
        let rest = (1.0 - values.iter().sum::<f64>()) / (dim - values.len()).max(1) as f64;
        let tail = rest.max(knob("FLOOR", TAIL_FLOOR) * values[0]).max(f64::MIN_POSITIVE);
        if values.len() < rank {
            // Directions lost in rounding go on as test vectors, with no gain.
            basis =
                Tensor::cat(vec![basis, self.basis.clone().narrow(0, values.len(), rank - values.len())], 0);
            values.resize(rank, 0.0);
        }
        let column =
            |f: &dyn Fn(f64) -> f64| sketch.space().tensor(values.iter().map(|&x| f(x)).collect(), [rank, 1]);
        self.gains = column(&|value| (tail / value.max(tail)).powf(knob("POWER", 0.5)) - 1.0);
        // The factor is now taken to be the sketch, so these are its products with the new basis.
        self.products = basis.clone() * column(&|value| value * trace);
        self.basis = basis;
        Ok(())
    }
}
