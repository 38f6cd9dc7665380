//! Showing what NysKron does with each parameter.

pub(crate) mod advice;
pub(crate) mod figures;
pub(super) mod gauges;
mod norms;
mod text;
#[cfg(feature = "train")]
pub(super) mod watch;

use burn::module::{Module, Param};
use burn::optim::ModuleOptimizer;
use burn::tensor::Tensor;
use nys_core::Result;
use nys_kernels::Stored;
use serde::Serialize;

use super::plan::Role;
use super::record::contents::{Contents, Part};
use super::shape::Stack;
use crate::burnpack::{open, unusable};
use crate::parameters::{Visit, visit};
use advice::Advice;
use figures::{ParameterKind, ParameterReport, StepFigures};
use gauges::Gauges;

/// What [`NysKron`](crate::NysKron)'s last step did to each parameter. It prints as a table, and advice.
///
/// ```
/// # use burn::{nn::LinearConfig, optim::GradientsParams, tensor::{Device, Tensor}};
/// # let device = Device::default().autodiff();
/// # let (model, mut optim) = (LinearConfig::new(3, 3).init(&device), nys_optim::NysKronConfig::new().init());
/// # let loss = model.forward(Tensor::<2>::ones([1, 3], &device)).sum();
/// # let grads = GradientsParams::from_grads(loss.backward(), &model);
/// let model = optim.step(0.01, model, grads);
/// let report = nys_optim::NysKronReport::new(&optim, &model)?;
/// println!("{report}");
/// assert_eq!(report.parameters[0].path, "weight");
/// # Ok::<(), nys_optim::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct NysKronReport {
    /// Each parameter that NysKron has stepped, in the model's order.
    pub parameters: Vec<ParameterReport>,
    /// The whole model. Its two shares and its persistence are means over the matrices, by their numbers of weights.
    pub total: StepFigures,
    /// All vectors together.
    pub vectors: StepFigures,
    /// What the figures suggest that you look into.
    pub advice: Vec<Advice>,
}

impl NysKronReport {
    /// Reads the state of `optim`, which trains `model`. That costs about as much as a checkpoint. Parameters that
    /// another optimizer of a group steps are left out.
    ///
    /// It fails if `optim` holds state for another model, or only another optimizer's.
    pub fn new(optim: &ModuleOptimizer, model: &impl Module) -> Result<Self> {
        let mut contents = Contents::read(open(optim.to_record())?)?;
        let has_states = !contents.0.is_empty();
        contents.0.retain(|_, part| part.is_nys_krons());
        if has_states && contents.0.is_empty() {
            return Err(unusable("it was not written by NysKron"));
        }
        let Trains(trains) = visit(model, Trains(false));
        let Rows { contents, rows, .. } = visit(model, Rows { contents, trains, rows: Vec::new() });
        if let Some(id) = contents.0.keys().next() {
            return Err(unusable(format!("it is for another model, with a parameter {id}")));
        }
        let rows = rows.into_iter().collect::<Result<Vec<_>>>()?;
        let total = StepFigures::of_all(rows.iter());
        let vectors = StepFigures::of_all(rows.iter().filter(|(row, _)| row.kind == ParameterKind::Vector));
        let parameters: Vec<ParameterReport> = rows.into_iter().map(|(row, _)| row).collect();
        Ok(Self { advice: advice::advise(&parameters, total), parameters, total, vectors })
    }
}

/// Whether any parameter requires a gradient. In a model that is set to evaluate, none does.
struct Trains(bool);

impl Visit for Trains {
    fn parameter<const D: usize>(&mut self, _path: String, param: &Param<Tensor<D>>) {
        self.0 |= param.val().is_require_grad();
    }
}

/// Takes each parameter's part out of a record, and makes a row of it.
struct Rows {
    contents: Contents,
    trains: bool,
    rows: Vec<Result<(ParameterReport, Gauges)>>,
}

impl Visit for Rows {
    fn parameter<const D: usize>(&mut self, path: String, param: &Param<Tensor<D>>) {
        let (id, is_frozen) = (param.id.val(), self.trains && !param.val().is_require_grad());
        self.rows.extend(
            self.contents.0.remove(&id).map(|part| row(path, id, &part, param.val().inner(), is_frozen)),
        );
    }
}

fn row<const D: usize>(
    path: String,
    id: u64,
    part: &Part,
    weights: Tensor<D>,
    is_frozen: bool,
) -> Result<(ParameterReport, Gauges)> {
    let shape = weights.dims().to_vec();
    let (state, stack) = (part.state(id, Some(&shape), &weights.device())?, Stack::of(&shape));
    let (scales, measured) = gauges::measure(&state, weights.reshape(stack.dims()));
    let values =
        Stored::read_all(&[&state.stages.screen.ignored].into_iter().chain(&measured).collect::<Vec<_>>())?;
    let gauges = Gauges::new(scales, &values[1..]);
    // A frozen parameter's state still tells of the last step that it took.
    let gauges = if is_frozen { Gauges::default() } else { gauges };
    let stages = state.stages.matrix.as_ref();
    let highest_learning_rate = state.notes.highest_learning_rate.max(state.notes.learning_rate);
    let report = ParameterReport {
        path,
        shape,
        kind: match state.role {
            _ if stack.is_vector() => ParameterKind::Vector,
            Role::Table => ParameterKind::Table,
            Role::Matrix | Role::Plain => ParameterKind::Matrix,
        },
        tracked_rank: stages.map(|stages| stages.subspace.basis.dims()[1]),
        sketch_rank: stages.map(|stages| stages.spectral_clip.test_vectors.dims()[1]),
        runs_on: state.notes.path,
        steps: state.counts.steps,
        learning_rate_share: state.notes.learning_rate / highest_learning_rate.max(f64::MIN_POSITIVE),
        figures: StepFigures::new(
            gauges,
            part.bytes(),
            state.notes.ignored.saturating_add(values[0][0] as u64),
        ),
    };
    Ok((report, gauges))
}
