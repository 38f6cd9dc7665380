//! The picture of docs/explanation/method.md: a Hessian's eigenvalues, before and after the preconditioner.

use anyhow::{Context, Result};
use faer::{Mat, MatRef, Side};
use nys_core::internal::host::to_host;
use nys_core::{DenseCurvature, SketchConfig};

use crate::plot::{Axis, Panel};

/// The paper's number of columns, and the default l2 strength.
const RANK: usize = 50;
const L2: f64 = 1e-4;

/// `operator` multiplies by `hessian`.
pub(super) fn panel(hessian: &Mat<f64>, operator: &mut DenseCurvature) -> Result<Panel> {
    let first = SketchConfig::new(RANK).sketch(operator, None)?;
    let sketch = SketchConfig::new(RANK).sketch(operator, Some(&first))?;
    let (dim, values) = (hessian.nrows(), sketch.eigenvalues());
    let basis = to_host(sketch.basis().context("the Hessian is zero")?)?;
    let basis = MatRef::from_row_major_slice(&basis, values.len(), dim);

    // The root of the preconditioner, scaled to leave the directions outside the sketch as they are.
    let damping = values[values.len() - 1] + L2;
    let gain = |vector: usize| (damping / (values[vector] + damping)).sqrt() - 1.0;
    let scaled = Mat::from_fn(values.len(), dim, |vector, entry| gain(vector) * basis[(vector, entry)]);
    let identity = Mat::<f64>::identity(dim, dim);
    let root = &identity + basis.transpose() * scaled;

    let before = hessian + identity * L2;
    let after = &root * &before * &root;
    let line = |name: &str, matrix: &Mat<f64>| -> Result<_> {
        let rising = matrix.self_adjoint_eigenvalues(Side::Lower).ok().context("there are no eigenvalues")?;
        Ok((name.to_string(), (1..).map(f64::from).zip(rising.into_iter().rev()).collect()))
    };
    Ok(Panel {
        title: "w8a, logistic".into(),
        x: Axis::Log("direction, from the sharpest"),
        y: Axis::Log("curvature"),
        series: vec![line("after, at rank 50", &after)?, line("before", &before)?],
    })
}
