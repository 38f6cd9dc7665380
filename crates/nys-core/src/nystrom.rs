//! From products and a core matrix to eigenpairs. The small algebra runs on the host, in f64.

use faer::{Mat, Side};

use crate::block::Block;
use crate::error::{Error, Result};
use crate::space::Space;

/// Rounding errors are taken to be this many machine epsilons.
const ROUNDING: f64 = 8.0;
/// Each pass of orthonormalising about squares the error, so a third is enough for any basis.
const MOST_PASSES: usize = 3;
/// In f64, a basis may be this far from orthonormal.
const LOOSE_ORTHONORMALITY: f64 = 1e-13;

#[derive(Default)]
pub(crate) struct Eigenpairs {
    pub basis: Block,
    pub eigenvalues: Vec<f64>,
    pub asymmetry: f64,
}

/// The eigenpairs of `C M_k^+ C'`, for `products` `C'` (`[m, dim]`), `core` `M` and `rank` `k`.
///
/// As in the paper, `M_k` comes from the singular values, so negative curvature counts by its size.
pub(crate) fn decompose(products: Block, core: &Mat<f64>, rank: usize, space: &Space) -> Result<Eigenpairs> {
    if !core.is_all_finite() {
        return Err(Error::NonFinite("curvature product"));
    }
    let size = core.norm_l2();
    if size == 0.0 {
        return Ok(Eigenpairs::default());
    }
    let symmetric = (core + core.transpose()) * (0.5 / size);
    let asymmetry = (core - core.transpose()).norm_l2() * (0.5 / size);
    let (values, vectors) = eigen(&symmetric)?;

    // The products' errors are as large in the symmetric part as in the skew part, where they show.
    // Dividing by a singular value below them would turn noise into a huge eigenvalue.
    let noise = asymmetry.max(ROUNDING * space.epsilon() * values[0].abs());
    let kept = values.iter().take(rank).take_while(|value| value.abs() > noise).count();
    if kept == 0 {
        return Ok(Eigenpairs { asymmetry, ..Eigenpairs::default() });
    }

    // The paper's Z', over the square root of `size`, so that its Gram matrix cannot overflow.
    let whiten = Mat::from_fn(kept, core.nrows(), |i, j| vectors[(j, i)] / (size * values[i].abs().sqrt()));
    let (basis, eigenvalues) = diagonalise(products.mix(&whiten, space), space)?;
    Ok(Eigenpairs { basis, eigenvalues: eigenvalues.iter().map(|value| value * size).collect(), asymmetry })
}

/// The eigenpairs of `factor' factor`, with a basis that is orthonormal to rounding.
fn diagonalise(mut factor: Block, space: &Space) -> Result<(Block, Vec<f64>)> {
    // Throughout, the original factor equals `weights * factor`.
    let mut weights = Mat::<f64>::identity(factor.rows(), factor.rows());
    let mut passes = 0;
    loop {
        let gram = factor.inner_products(|_, piece| piece.clone())?;
        if !gram.is_all_finite() {
            return Err(Error::NonFinite("curvature product"));
        }
        // Rows differ widely in length. Their cosines are accurate all the same.
        let rows = gram.nrows();
        let norms: Vec<f64> = (0..rows).map(|i| gram[(i, i)].sqrt().max(f64::MIN_POSITIVE.sqrt())).collect();
        let (values, vectors) =
            eigen(&Mat::from_fn(rows, rows, |i, j| gram[(i, j)] / (norms[i] * norms[j])))?;
        let floor = ROUNDING * space.epsilon() * values[0];
        let kept = values.iter().take_while(|&&value| value > floor).count();
        if kept == 0 {
            return Ok((Block::default(), Vec::new()));
        }
        let orthonormalise = Mat::from_fn(kept, rows, |i, j| vectors[(j, i)] / (values[i].sqrt() * norms[j]));
        weights = &weights * Mat::from_fn(rows, kept, |i, j| norms[i] * vectors[(i, j)] * values[j].sqrt());

        passes += 1;
        let error = values[0] / values[kept - 1] * space.epsilon();
        if error <= orthonormality(space) || passes == MOST_PASSES {
            let (eigenvalues, rotation) = eigen(&(weights.transpose() * &weights))?;
            let basis = factor.mix(&(rotation.transpose() * orthonormalise), space);
            return Ok((basis, eigenvalues.iter().map(|value| value.abs()).collect()));
        }
        factor = factor.mix(&orthonormalise, space);
    }
}

/// How far from orthonormal a basis may be. One pass leaves an error of epsilon times the Gram
/// matrix's condition number; f64 can spare the digits that nearly always save it a second pass.
pub(crate) fn orthonormality(space: &Space) -> f64 {
    (ROUNDING * space.epsilon()).max(LOOSE_ORTHONORMALITY)
}

/// Eigenvalues by falling size, and their eigenvectors as columns.
fn eigen(matrix: &Mat<f64>) -> Result<(Vec<f64>, Mat<f64>)> {
    let eigen = matrix.self_adjoint_eigen(Side::Lower).map_err(|_| Error::NonFinite("sketch's spectrum"))?;
    let (values, vectors) = (eigen.S().column_vector(), eigen.U());
    let mut order: Vec<usize> = (0..matrix.nrows()).collect();
    order.sort_by(|&a, &b| values[b].abs().total_cmp(&values[a].abs()));
    let sorted = Mat::from_fn(order.len(), order.len(), |i, j| vectors[(i, order[j])]);
    Ok((order.iter().map(|&i| values[i]).collect(), sorted))
}
