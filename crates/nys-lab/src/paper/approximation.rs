//! How well each sketch approximates w8a's Hessian, against its effective dimension.

use anyhow::{Context, Result};
use burn::tensor::Device;
use faer::{Mat, Side};
use nys_core::internal::host::to_host;
use nys_core::{DenseCurvature, Seed, SketchConfig, TestMatrix};
use nys_linear::{LinearLoss, LinearModelConfig};
use nys_optim::{Objective, Sample};
use serde::Serialize;

use super::args::Args;
use super::spectrum;
use crate::data::KnownSet;
use crate::output::median;
use crate::plot::{Axis, Panel};
use crate::results::Results;

const SEEDS: u64 = 5;

#[derive(Serialize)]
struct Row {
    method: &'static str,
    lambda: f64,
    effective_dimension: f64,
    vectors: usize,
    rank: f64,
    spectral_error: f64,
    frobenius_error: f64,
}

/// A name, a test matrix or `None` for the Newton sketch, and its vectors at an effective dimension.
type Method = (&'static str, Option<TestMatrix>, fn(usize) -> usize);

const METHODS: [Method; 5] = [
    ("columns, m = d_eff", Some(TestMatrix::Columns), |effective| effective),
    ("Gaussian, m = d_eff", Some(TestMatrix::Gaussian), |effective| effective),
    ("columns, m = 10", Some(TestMatrix::Columns), |_| 10),
    ("Newton sketch, d_eff", None, |effective| effective),
    ("Newton sketch, 10 d_eff", None, |effective| 10 * effective),
];

pub(super) fn run(args: &Args, device: &Device, results: &Results) -> Result<()> {
    let (data, _) = KnownSet::named("w8a")?.read(args.data()?, false)?;
    let start = LinearModelConfig::new().with_loss(LinearLoss::LeastSquares).fit(&data, device)?.model;
    let objective = LinearModelConfig::paper().objective(&data, device)?;
    let (space, dim) = (objective.space(), objective.space().dim());
    let identity =
        space.tensor((0..dim * dim).map(|at| f64::from(at / dim == at % dim)).collect(), [dim, dim]);
    let weights = space.tensor(start.weights().to_vec(), [dim]);
    let tensor = objective.curvature(&weights, Sample::All, Seed::new(0))?.apply(identity)?;
    let rows_of = |values: Vec<f64>| Mat::from_fn(values.len() / dim, dim, |i, j| values[i * dim + j]);
    let (hessian, mut operator) = (rows_of(to_host(tensor.clone())?), DenseCurvature::new(tensor)?);
    let eigen = hessian.self_adjoint_eigen(Side::Lower).ok().context("the Hessian has no eigenvalues")?;
    let values: Vec<f64> = eigen.S().column_vector().iter().map(|value| value.max(0.0)).collect();
    let root = Mat::from_fn(dim, dim, |i, j| values[i].sqrt() * eigen.U()[(j, i)]);

    let mut rows = Vec::new();
    for (method, test_matrix, count) in METHODS {
        for lambda in [1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5] {
            let effective_dimension: f64 = values.iter().map(|value| value / (value + lambda)).sum();
            let vectors = count(effective_dimension.ceil() as usize);
            let mut figures = Vec::new();
            for seed in 0..SEEDS {
                // The approximation is `factor' factor`.
                let factor = match test_matrix {
                    Some(kind) => {
                        let sketch = SketchConfig::new(vectors)
                            .with_test_matrix(kind)
                            .with_seed(seed)
                            .sketch(&mut operator, None)?;
                        let basis = rows_of(sketch.basis().map_or(Ok(Vec::new()), to_host)?);
                        Mat::from_fn(sketch.rank(), dim, |i, j| {
                            sketch.eigenvalues()[i].sqrt() * basis[(i, j)]
                        })
                    }
                    // With Gaussian rows, any square root of the Hessian gives the same distribution.
                    None => {
                        rows_of(Seed::new(seed).normals().take(vectors * dim).collect()) * &root
                            / (vectors as f64).sqrt()
                    }
                };
                let approximation = factor.transpose() * &factor;
                let spectrum =
                    |matrix: &Mat<f64>| matrix.self_adjoint_eigenvalues(Side::Lower).unwrap_or_default();
                let (error, top) = (&hessian - &approximation, values[dim - 1]);
                figures.push([
                    spectrum(&approximation)
                        .iter()
                        .filter(|&&value| value > 1e3 * space.epsilon() * top)
                        .count() as f64,
                    spectrum(&error).iter().fold(0.0, |most, value| value.abs().max(most)) / top,
                    error.norm_l2() / hessian.norm_l2(),
                ]);
            }
            let [rank, spectral_error, frobenius_error] =
                [0, 1, 2].map(|at| median(figures.iter().map(|figures| figures[at])));
            rows.push(Row {
                method,
                lambda,
                effective_dimension,
                vectors,
                rank,
                spectral_error,
                frobenius_error,
            });
        }
    }
    let panel = |label, y: fn(&Row) -> f64| {
        let line = |rows: &[Row]| {
            (rows[0].method.to_string(), rows.iter().map(|row| (row.effective_dimension, y(row))).collect())
        };
        let series = rows.chunk_by(|a, b| a.method == b.method).map(line).collect();
        Panel {
            title: "w8a, logistic".into(),
            x: Axis::Log("effective dimension d_eff"),
            y: Axis::Log(label),
            series,
        }
    };
    results.figure("spectrum", &[spectrum::panel(&hessian, &mut operator)?], 1)?;
    results.table("approximation", &rows)?;
    results.figure(
        "approximation",
        &[panel("rank", |row| row.rank), panel("relative spectral error", |row| row.spectral_error)],
        2,
    )
}
