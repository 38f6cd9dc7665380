//! Running sketches of a matrix's two Kronecker factors, `G G'` and `G' G`.

use burn::tensor::Tensor;
use nys_core::internal::{long_matmul, to_host};
use nys_core::{Result, Seed, Sketch, Space};

use super::{NysKronConfig, TINY};

/// Steps between updates of the running means. More often gains little, and costs as much as applying.
const OBSERVE_EVERY: u64 = 4;
/// The eigenvalues that a sketch leaves out count as at least this share of the largest.
const TAIL_FLOOR: f64 = 1e-4;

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
            let basis = match rank == dim {
                true => {
                    space.tensor((0..dim * dim).map(|i| f64::from(i / dim == i % dim)).collect(), [dim, dim])
                }
                false => gaussian(&space, rank, Seed::new(config.seed).child(0).child(axis as u64)),
            };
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
        if refresh || step.is_multiple_of(OBSERVE_EVERY) {
            let decay = config.curvature_decay;
            self.trace = self.trace.clone() * decay + squared_norm * (1.0 - decay);
            for (side, grad) in self.sides.iter_mut().zip([grad.clone(), grad.clone().transpose()]) {
                let fresh = long_matmul(
                    long_matmul(side.basis.clone(), grad.clone()) * (1.0 - decay),
                    grad.transpose(),
                );
                side.products.inplace(|products| products * decay + fresh);
            }
        }
        if refresh && let Err(error) = self.refresh(Seed::new(config.seed).child(step)) {
            log::warn!("NysKron keeps an old sketch: {error}");
        }
    }

    /// Multiplies `matrix` by both factors' inverse square roots, up to a constant.
    pub fn apply(&self, matrix: Tensor<2>) -> Tensor<2> {
        let [rows, columns] = &self.sides;
        // Both corrections are of low rank, so one product adds them: `U' a + b V = [U' b] [a; V]`.
        let along_rows = long_matmul(rows.basis.clone(), matrix.clone()) * rows.gains.clone();
        let across = columns.basis.clone().transpose();
        let mixed = rows.basis.clone().transpose().matmul(long_matmul(along_rows.clone(), across.clone()));
        let along_columns = (long_matmul(matrix.clone(), across) + mixed) * columns.gains.clone().transpose();
        let left = Tensor::cat(vec![rows.basis.clone(), along_columns.transpose()], 0).transpose();
        matrix + left.matmul(Tensor::cat(vec![along_rows, columns.basis.clone()], 0))
    }

    fn refresh(&mut self, seed: Seed) -> Result<()> {
        let trace = to_host(self.trace.clone())?[0];
        if trace < TINY {
            return Ok(());
        }
        (0..).zip(&mut self.sides).try_for_each(|(axis, side)| side.refresh(trace, seed.child(axis)))
    }
}

impl Side {
    fn refresh(&mut self, trace: f64, seed: Seed) -> Result<()> {
        let [rank, dim] = self.basis.dims();
        // With `trace` divided out, the loss's scale plays no part.
        let sketch = Sketch::from_products(self.basis.clone(), self.products.clone() / trace)?;
        let (Some(mut basis), mut values) = (sketch.basis(), sketch.eigenvalues().to_vec()) else {
            return Ok(());
        };
        let rest = (1.0 - values.iter().sum::<f64>()) / (dim - values.len()).max(1) as f64;
        let tail = rest.max(TAIL_FLOOR * values[0]).max(f64::MIN_POSITIVE);
        if values.len() < rank {
            // The gradients span too few directions. Random ones, with no gain, look out for more.
            let spare = gaussian(sketch.space(), rank - values.len(), seed);
            let inside = long_matmul(spare.clone(), basis.clone().transpose()).matmul(basis.clone());
            basis = Tensor::cat(vec![basis, spare - inside], 0);
            values.resize(rank, 0.0);
        }
        let column =
            |f: &dyn Fn(f64) -> f64| sketch.space().tensor(values.iter().map(|&x| f(x)).collect(), [rank, 1]);
        self.gains = column(&|value| (tail / value.max(tail)).sqrt() - 1.0);
        // The factor is now taken to be the sketch, so these are its products with the new basis.
        self.products = basis.clone() * column(&|value| value * trace);
        self.basis = basis;
        Ok(())
    }
}

/// Random rows of about unit length, `[rows, dim]`.
fn gaussian(space: &Space, rows: usize, seed: Seed) -> Tensor<2> {
    let dim = space.dim();
    space.tensor(seed.normals().take(rows * dim).map(|x| x / (dim as f64).sqrt()).collect(), [rows, dim])
}
