//! The Nyström sketch.

use std::ops::Range;

use burn::tensor::Tensor;

use crate::block::{Block, spans};
use crate::curvature::Curvature;
use crate::error::{Error, Result};
use crate::internal::checks::{check_count, check_positive, check_setting};
use crate::nystrom::decompose;
use crate::power::spectral_radius;
use crate::seed::Seed;
use crate::space::Space;
use crate::test_matrix::{TestMatrix, TestVectors};

/// How to sketch a [`Curvature`].
#[derive(Debug, Clone, PartialEq)]
pub struct SketchConfig {
    rank: usize,
    vectors: Option<usize>,
    test_matrix: TestMatrix,
    seed: u64,
}

impl SketchConfig {
    /// A sketch of at most `rank` directions (the paper's `k`). A rank above the dimension is lowered to it.
    pub fn new(rank: usize) -> Self {
        Self { rank, vectors: None, test_matrix: TestMatrix::default(), seed: 0 }
    }

    /// Multiplies this many test vectors (the paper's `m`), at least `rank`. Default: `rank`.
    #[must_use]
    pub fn with_vectors(self, vectors: usize) -> Self {
        Self { vectors: Some(vectors), ..self }
    }

    /// Picks the test vectors this way. Default: [`TestMatrix::WarmStart`].
    #[must_use]
    pub fn with_test_matrix(self, test_matrix: TestMatrix) -> Self {
        Self { test_matrix, ..self }
    }

    /// Draws the test vectors from this seed. Default: 0.
    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Sketches `curvature`, in `O(dim * vectors)` memory. A warm start begins from `previous`.
    pub fn sketch(&self, curvature: &mut dyn Curvature, previous: Option<&Sketch>) -> Result<Sketch> {
        let vectors = self.vectors.unwrap_or(self.rank);
        check_count("rank", self.rank)?;
        check_setting("vectors", vectors as f64, vectors >= self.rank, "at least `rank`")?;
        let space = curvature.space();
        if let Some(previous) = previous {
            previous.check(&space)?;
        }
        let vectors = vectors.min(space.dim());
        let previous = previous.map(|sketch| &sketch.basis);
        let test = TestVectors::new(self.test_matrix, vectors, Seed::new(self.seed), &space, previous);

        // A test matrix of one piece is kept, not drawn twice.
        let whole = (spans(vectors, space.dim()).len() == 1).then(|| test.slice(0..vectors, 0..space.dim()));
        let slice = |rows, columns| whole.clone().unwrap_or_else(|| test.slice(rows, columns));
        let products = Block::from_rows(vectors, &space, |rows| {
            let count = rows.len();
            let product = curvature.apply(slice(rows, 0..space.dim()))?;
            check_products(&space, count, &product)?;
            Ok(product)
        })?;
        let core = products.inner_products(|columns, _| slice(0..vectors, columns))?;
        Sketch::from_core(products, &core, self.rank, space)
    }
}

/// A positive semi-definite approximation `N = basis' diag(eigenvalues) basis` of a curvature.
///
/// It is the paper's `C M_k^+ C' = Z Z'`, held as eigenpairs because that form is stable in f32.
/// Directions that are lost in the products' noise are left out, so the rank may be lower than
/// asked for, down to zero.
///
/// ```
/// use burn::tensor::{Device, Tensor};
/// use nys_core::{DenseCurvature, SketchConfig, TestMatrix};
///
/// // All ones: rank 1, with eigenvalue 40.
/// let mut matrix = DenseCurvature::new(Tensor::ones([40, 40], &Device::default()))?;
/// let config = SketchConfig::new(5).with_test_matrix(TestMatrix::Columns);
/// let sketch = config.sketch(&mut matrix, None)?;
/// assert_eq!(sketch.rank(), 1);
/// assert!((sketch.effective_dimension(10.0)? - 0.8).abs() < 1e-4);
/// assert!(sketch.approximation_error(&mut matrix, 10)? < 1e-3);
/// # Ok::<(), nys_core::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Sketch {
    /// Orthonormal directions of largest curvature, `[rank, dim]`: rows, so that applying them
    /// streams through memory.
    pub(crate) basis: Block,
    eigenvalues: Vec<f64>,
    asymmetry: f64,
    space: Space,
}

impl Sketch {
    /// The sketch from `test` vectors and their `products`, both `[vectors, dim]`, for a caller
    /// that gathers the products itself, over many steps say.
    pub fn from_products(test: Tensor<2>, products: Tensor<2>) -> Result<Self> {
        let (space, vectors) = (Space::of(&test)?, test.dims()[0]);
        check_count("vectors", vectors)?;
        check_products(&space, vectors, &products)?;
        let part =
            |whole: &Tensor<2>, span: Range<usize>| whole.clone().inner().narrow(1, span.start, span.len());
        let products = Block {
            pieces: spans(vectors, space.dim()).into_iter().map(|span| part(&products, span)).collect(),
        };
        let core = products.inner_products(|span, _| part(&test, span))?;
        Self::from_core(products, &core, vectors, space)
    }

    /// Rebuilds a sketch from its [`basis_pieces`](Self::basis_pieces) and
    /// [`eigenvalues`](Self::eigenvalues).
    pub fn from_parts(space: Space, pieces: Vec<Tensor<2>>, eigenvalues: Vec<f64>) -> Result<Self> {
        let rank = eigenvalues.len();
        let width: usize = pieces.iter().map(|piece| piece.dims()[1]).sum();
        let fits = |piece: &Tensor<2>| {
            piece.dims()[0] == rank && piece.dtype() == space.dtype() && &piece.device() == space.device()
        };
        let falling =
            eigenvalues.is_sorted_by(|a, b| a >= b) && eigenvalues.iter().all(|x| x.is_finite() && *x >= 0.0);
        if !falling || !pieces.iter().all(fits) || width != space.dim() * rank.min(1) {
            return Err(Error::Mismatch(format!(
                "these are not the basis and the falling eigenvalues of a rank-{rank} sketch in {space:?}"
            )));
        }
        Ok(Self { basis: Block { pieces }, eigenvalues, asymmetry: 0.0, space })
    }

    fn from_core(products: Block, core: &faer::Mat<f64>, rank: usize, space: Space) -> Result<Self> {
        let pairs = decompose(products, core, rank, &space)?;
        Ok(Self { basis: pairs.basis, eigenvalues: pairs.eigenvalues, asymmetry: pairs.asymmetry, space })
    }

    /// The vectors that it acts on.
    pub fn space(&self) -> &Space {
        &self.space
    }

    /// The number of directions held.
    pub fn rank(&self) -> usize {
        self.eigenvalues.len()
    }

    /// The eigenvalues, largest first.
    pub fn eigenvalues(&self) -> &[f64] {
        &self.eigenvalues
    }

    /// The eigenvectors as the rows of one `[rank, dim]` tensor, or `None` at rank zero.
    pub fn basis(&self) -> Option<Tensor<2>> {
        (self.rank() > 0).then(|| Tensor::cat(self.basis.pieces.clone(), 1))
    }

    /// The basis as it is held, split along `dim`: for one that is too large for a single buffer.
    pub fn basis_pieces(&self) -> &[Tensor<2>] {
        &self.basis.pieces
    }

    /// The share of the core matrix's norm that is skew, from 0 to 1. Exact products give 0, so
    /// this estimates their relative error.
    pub fn asymmetry(&self) -> f64 {
        self.asymmetry
    }

    /// `trace(N (N + shift I)^-1)`: a lower bound on the curvature's effective dimension.
    pub fn effective_dimension(&self, shift: f64) -> Result<f64> {
        check_positive("shift", shift)?;
        Ok(self.eigenvalues.iter().map(|value| value / (value + shift)).sum())
    }

    /// Estimates the spectral norm of `curvature - N` from below, by that many power `iterations`.
    pub fn approximation_error(&self, curvature: &mut dyn Curvature, iterations: usize) -> Result<f64> {
        self.check(&curvature.space())?;
        let gains = self.gains(|value| value);
        let residual = |vector: Tensor<1>| {
            let product = curvature.apply_vector(vector.clone())?;
            Ok(match &gains {
                Some(gains) => product - self.basis.filter(gains, &vector, |filtered, _| filtered),
                None => product,
            })
        };
        spectral_radius(&self.space, residual, Ok, iterations)
    }

    /// A function of each eigenvalue, `[1, rank]`, or `None` at rank zero.
    pub(crate) fn gains(&self, gain: impl Fn(f64) -> f64) -> Option<Tensor<2>> {
        let values = self.eigenvalues.iter().map(|&value| gain(value)).collect();
        (self.rank() > 0).then(|| self.space.tensor(values, [1, self.rank()]))
    }

    pub(crate) fn check(&self, space: &Space) -> Result<()> {
        if space == &self.space {
            return Ok(());
        }
        Err(Error::Mismatch(format!("the sketch is in {:?}, the curvature in {space:?}", self.space)))
    }
}

fn check_products(space: &Space, vectors: usize, products: &Tensor<2>) -> Result<()> {
    let found = products.dims()[0];
    if found != vectors {
        return Err(Error::Mismatch(format!("{vectors} test vectors have {found} products")));
    }
    space.check("curvature product", products)
}
