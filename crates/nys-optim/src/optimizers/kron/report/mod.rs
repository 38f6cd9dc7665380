//! Showing what NysKron does with each parameter.

mod gauges;
#[cfg(feature = "train")]
pub(crate) mod metric;
mod norms;
#[cfg(feature = "train")]
pub(super) mod watch;

use std::fmt;

use burn::module::{Module, Param};
use burn::optim::ModuleOptimizer;
use burn::tensor::Tensor;
use nys_core::Result;
use nys_kernels::Stored;
use serde::Serialize;

use super::plan::Role;
use super::record::contents::{Contents, Part};
use super::shape::Stack;
use super::state::StepPath;
use crate::burnpack::{open, unusable};
use crate::parameters::{Visit, visit};
use crate::table::{percent, rounded, write_table};
use gauges::Gauges;

/// What [`NysKron`](crate::NysKron)'s last step did to each parameter. It prints as a table.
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
    /// The whole model. Its two shares are means over the matrices, by their numbers of weights.
    pub total: StepFigures,
}

/// One parameter in a [`NysKronReport`].
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ParameterReport {
    /// Where it is in the model, such as `layers.0.weight`.
    pub path: String,
    /// Its shape.
    pub shape: Vec<usize>,
    /// Which update it gets.
    pub kind: ParameterKind,
    /// The number of top eigenvectors that it tracks, if its last step was a matrix's.
    pub tracked_rank: Option<usize>,
    /// The rank of that step's sketch.
    pub sketch_rank: Option<usize>,
    /// What ran its last step. It is `None` if that was before an upgrade, or another optimizer's.
    pub runs_on: Option<StepPath>,
    /// The steps that it has taken.
    pub steps: u64,
    /// Its figures.
    #[serde(flatten)]
    pub figures: StepFigures,
}

/// Which update a parameter gets. All take Adam's in their first step.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ParameterKind {
    /// Adam in the gradients' top eigenvectors, with spectral clipping.
    Matrix,
    /// Adam's, as gradients touch few of its rows.
    Table,
    /// Adam's.
    Vector,
}

/// The figures of a parameter, or of a model, in a [`NysKronReport`].
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct StepFigures {
    /// How much of plain Adam's update was added, from 0 to 1. It rises as gradients keep their direction.
    pub plain_share: f64,
    /// The share of the update's squared norm that the sketch clipped from its largest singular values.
    pub cut_share: f64,
    /// How much of the momentum comes back in the next gradient: 1 in a steady drift, 0 in noise, and less than 0 in a
    /// swing. It is `None` for a parameter that takes Adam's step.
    pub persistence: Option<f64>,
    /// The update's norm over the weights', without weight decay. A matrix's is an estimate, which errs on the
    /// high side. It is `None` for weights that are frozen, or all zero.
    pub update_size: Option<f64>,
    /// The bytes of state.
    pub state_bytes: usize,
    /// The gradients that were ignored as not finite, over the whole run.
    pub ignored_gradients: u64,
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
        let (parameters, gauges): (Vec<ParameterReport>, Vec<Gauges>) =
            rows.into_iter().collect::<Result<_>>()?;
        let bytes = parameters.iter().map(|parameter| parameter.figures.state_bytes).sum();
        let ignored = parameters.iter().map(|parameter| parameter.figures.ignored_gradients).sum();
        Ok(Self { parameters, total: StepFigures::new(Gauges::of_all(gauges), bytes, ignored) })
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
        figures: StepFigures::new(
            gauges,
            part.bytes(),
            state.notes.ignored.saturating_add(values[0][0] as u64),
        ),
    };
    Ok((report, gauges))
}

impl StepFigures {
    fn new(gauges: Gauges, state_bytes: usize, ignored_gradients: u64) -> Self {
        let (plain_share, cut_share, update_size) =
            (gauges.plain_share(), gauges.cut_share(), gauges.update_size());
        Self {
            plain_share,
            cut_share,
            persistence: gauges.persistence(),
            update_size,
            state_bytes,
            ignored_gradients,
        }
    }

    /// A line of the table, which starts with `first`.
    fn line(&self, first: [String; 5]) -> [String; 10] {
        let [path, shape, kind, runs_on, ranks] = first;
        let size = self.update_size.map_or_else(|| "-".into(), |size| rounded(size, 2));
        let (bytes, ignored) = (self.state_bytes.to_string(), self.ignored_gradients.to_string());
        [
            path,
            shape,
            kind,
            runs_on,
            ranks,
            percent(self.plain_share),
            percent(self.cut_share),
            size,
            bytes,
            ignored,
        ]
    }
}

impl fmt::Display for NysKronReport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let line = |parameter: &ParameterReport| {
            let shape: Vec<String> = parameter.shape.iter().map(usize::to_string).collect();
            let ranks = parameter.tracked_rank.zip(parameter.sketch_rank);
            let ranks = ranks.map_or_else(|| "-".into(), |(tracked, sketch)| format!("{tracked}, {sketch}"));
            let kind = format!("{:?}", parameter.kind).to_lowercase();
            let runs_on = parameter.runs_on.map_or("-", |path| match path {
                StepPath::CpuKernels => "CPU kernels",
                StepPath::GpuKernels => "GPU kernels",
                StepPath::TensorOperations => "tensor operations",
            });
            parameter.figures.line([parameter.path.clone(), shape.join(" x "), kind, runs_on.into(), ranks])
        };
        let total = self.total.line(["all", "", "", "", ""].map(String::from));
        let header = [
            "parameter",
            "shape",
            "kind",
            "runs on",
            "ranks",
            "plain Adam",
            "cut",
            "update/weights",
            "bytes",
            "ignored",
        ];
        write_table(f, header, self.parameters.iter().map(line).chain([total]))
    }
}
