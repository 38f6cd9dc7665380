//! A report as a table.

use std::fmt;

use super::NysKronReport;
use super::figures::{ParameterKind, ParameterReport, StepFigures};
use crate::optimizers::kron::state::StepPath;
use crate::table::{percent, rounded, write_table};

const HEADER: [&str; 9] = [
    "parameter",
    "shape",
    "kind",
    "runs on",
    "persistence",
    "plain Adam",
    "update/weights",
    "bytes",
    "ignored",
];

/// A line of the table, which starts with `first`.
fn line(first: [&str; 4], figures: StepFigures) -> [String; 9] {
    let [name, shape, kind, runs_on] = first.map(String::from);
    let persistence =
        figures.persistence.map_or_else(|| "-".into(), |persistence| format!("{persistence:.2}"));
    let size = figures.update_size.map_or_else(|| "-".into(), |size| rounded(size, 2));
    let (bytes, ignored) = (figures.state_bytes.to_string(), figures.ignored_gradients.to_string());
    [name, shape, kind, runs_on, persistence, percent(figures.plain_share), size, bytes, ignored]
}

/// What ran the last step of all `parameters`.
fn runs_on(parameters: &[&ParameterReport]) -> &'static str {
    match parameters[0].runs_on {
        path if parameters.iter().any(|other| other.runs_on != path) => "mixed",
        Some(StepPath::CpuKernels) => "CPU kernels",
        Some(StepPath::GpuKernels) => "GPU kernels",
        Some(StepPath::TensorOperations) => "tensor operations",
        None => "-",
    }
}

impl fmt::Display for NysKronReport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (vectors, layers): (Vec<_>, Vec<_>) =
            self.parameters.iter().partition(|parameter| parameter.kind == ParameterKind::Vector);
        let of_layer = |layer: &ParameterReport| {
            let shape: Vec<String> = layer.shape.iter().map(usize::to_string).collect();
            let kind = if layer.kind == ParameterKind::Table { "table" } else { "matrix" };
            line([&layer.path, &shape.join(" x "), kind, runs_on(&[layer])], layer.figures)
        };
        let of_vectors = (!vectors.is_empty()).then(|| {
            line([&format!("vectors ({})", vectors.len()), "", "vector", runs_on(&vectors)], self.vectors)
        });
        let total = line(["all", "", "", ""], self.total);
        write_table(f, HEADER, layers.into_iter().map(of_layer).chain(of_vectors).chain([total]))?;
        self.advice.iter().try_for_each(|advice| writeln!(f, "\n{advice}"))
    }
}
