//! SOAP (Vyas et al., 2024) as a baseline: Adam in the eigenvectors of a matrix's two whole Kronecker
//! factors.

use burn::optim::{LearningRate, Optimizer, RecordState, StateSink, StateSource};
use burn::tensor::{Device, Tensor, TensorData};
use burn_pack::Scalar;
use faer::{Mat, MatRef, Side};

const BETA_1: f64 = 0.9;
/// The decay of the second moment, and of the factors.
const BETA_2: f64 = 0.99;
const EPSILON: f64 = 1e-8;
/// A longer side is not rotated, as its eigenvectors would take longer than the training.
const LONGEST_SIDE: usize = 1024;

/// SOAP, for f32 parameters. A kernel counts as a matrix of its first axis by the rest.
#[derive(Debug, Clone)]
pub struct Soap {
    /// Steps between updates of the eigenvectors. Before the first such update, powers of two have one.
    pub refresh_interval: usize,
    /// As AdamW's.
    pub weight_decay: f64,
}

impl Default for Soap {
    fn default() -> Self {
        Self { refresh_interval: 32, weight_decay: 1e-4 }
    }
}

/// What [`Soap`] keeps for one parameter.
#[derive(Debug, Clone)]
pub struct SoapState {
    steps: usize,
    /// `[rows, columns]`.
    first_moment: Tensor<2>,
    /// Of the rotated gradient, `[rows, columns]`.
    second_moment: Tensor<2>,
    rows: Option<Factor>,
    columns: Option<Factor>,
}

#[derive(Debug, Clone)]
struct Factor {
    /// The running mean of `G G'`, `[side, side]`.
    mean: Tensor<2>,
    /// Its eigenvectors as columns, `[side, side]`.
    vectors: Tensor<2>,
}

impl Factor {
    /// The factor of the rows of `grad`, if they are to be rotated.
    fn new(grad: Tensor<2>) -> Option<Self> {
        let [side, other] = grad.dims();
        if side.min(other) == 1 || side > LONGEST_SIDE {
            return None;
        }
        let mean = grad.clone().matmul(grad.transpose()) * (1.0 - BETA_2);
        let eigen = download(mean.clone())?.self_adjoint_eigen(Side::Lower).ok()?;
        Some(Self { vectors: upload(eigen.U().reverse_cols(), &mean.device()), mean })
    }

    fn observe(&mut self, grad: Tensor<2>) {
        let fresh = (grad.clone() * (1.0 - BETA_2)).matmul(grad.transpose());
        self.mean.inplace(|mean| mean * BETA_2 + fresh);
    }

    /// One power iteration, with the vectors sorted by eigenvalue. `moment` follows their order on `axis`.
    fn refresh(&mut self, moment: &mut Tensor<2>, axis: usize) {
        let products = self.mean.clone().matmul(self.vectors.clone());
        let values: Tensor<1> = (products.clone() * self.vectors.clone()).sum_dim(0).reshape([-1]);
        let order = values.argsort_descending(0);
        if let Some(sorted) = download(products.select(1, order.clone())) {
            self.vectors = upload(sorted.qr().compute_thin_Q().as_ref(), &self.mean.device());
            moment.inplace(|moment| moment.select(axis, order));
        }
    }
}

/// A square matrix on the host, unless it holds a value that is not finite.
fn download(matrix: Tensor<2>) -> Option<Mat<f64>> {
    let side = matrix.dims()[0];
    let values = nys_core::internal::host::to_host(matrix).ok()?;
    Some(MatRef::from_row_major_slice(&values, side, side).to_owned()).filter(Mat::is_all_finite)
}

fn upload(matrix: MatRef<f64>, device: &Device) -> Tensor<2> {
    let values: Vec<f32> = matrix.row_iter().flat_map(|row| row.iter().map(|&value| value as f32)).collect();
    Tensor::from_data(TensorData::new(values, [matrix.nrows(), matrix.ncols()]), device)
}

impl SoapState {
    /// `matrix` in the eigenvectors' coordinates, or `back` from them.
    fn rotate(&self, mut matrix: Tensor<2>, back: bool) -> Tensor<2> {
        let vectors =
            |factor: &Factor| if back { factor.vectors.clone().transpose() } else { factor.vectors.clone() };
        if let Some(rows) = &self.rows {
            matrix = vectors(rows).transpose().matmul(matrix);
        }
        if let Some(columns) = &self.columns {
            matrix = matrix.matmul(vectors(columns));
        }
        matrix
    }
}

impl Optimizer for Soap {
    type State<const D: usize> = SoapState;

    fn step<const D: usize>(
        &self,
        lr: LearningRate,
        weights: Tensor<D>,
        grad: Tensor<D>,
        state: Option<SoapState>,
    ) -> (Tensor<D>, Option<SoapState>) {
        let shape = weights.dims();
        let grad: Tensor<2> = grad.reshape([shape[0] as i64, -1]);
        let Some(mut state) = state else {
            // As in the authors' code, the first gradient only gives the eigenvectors.
            let state = SoapState {
                steps: 0,
                first_moment: grad.zeros_like(),
                second_moment: grad.zeros_like(),
                rows: Factor::new(grad.clone()),
                columns: Factor::new(grad.transpose()),
            };
            return (weights, Some(state));
        };
        state.steps += 1;
        let rotated = state.rotate(grad.clone(), false);
        state.first_moment.inplace(|moment| moment * BETA_1 + grad.clone() * (1.0 - BETA_1));
        state.second_moment.inplace(|moment| moment * BETA_2 + rotated.square() * (1.0 - BETA_2));
        let adam =
            state.rotate(state.first_moment.clone(), false) / (state.second_moment.clone().sqrt() + EPSILON);
        let warmed = |decay: f64| 1.0 - decay.powi(state.steps as i32);
        let update = state.rotate(adam, true) * (lr * warmed(BETA_2).sqrt() / warmed(BETA_1));

        let early = state.steps < self.refresh_interval && state.steps.is_power_of_two();
        let refreshes = early || state.steps.is_multiple_of(self.refresh_interval);
        let sides = [(&mut state.rows, grad.clone()), (&mut state.columns, grad.transpose())];
        for (axis, (factor, grad)) in sides.into_iter().enumerate() {
            let Some(factor) = factor else { continue };
            factor.observe(grad);
            if refreshes {
                factor.refresh(&mut state.second_moment, axis);
            }
        }
        (weights * (1.0 - lr * self.weight_decay) - update.reshape(shape), Some(state))
    }

    fn to_device<const D: usize>(state: SoapState, device: &Device) -> SoapState {
        let factor = |factor: Factor| Factor {
            mean: factor.mean.to_device(device),
            vectors: factor.vectors.to_device(device),
        };
        SoapState {
            steps: state.steps,
            first_moment: state.first_moment.to_device(device),
            second_moment: state.second_moment.to_device(device),
            rows: state.rows.map(factor),
            columns: state.columns.map(factor),
        }
    }
}

impl RecordState for SoapState {
    fn state_flatten(&self, prefix: &str, out: &mut StateSink) {
        out.push_scalar(prefix, "steps", Scalar::from(self.steps));
        out.push_tensor(prefix, "first_moment", self.first_moment.to_data());
        out.push_tensor(prefix, "second_moment", self.second_moment.to_data());
        for (name, factor) in [("rows", &self.rows), ("columns", &self.columns)] {
            let Some(factor) = factor else { continue };
            out.push_tensor(prefix, &format!("{name}.mean"), factor.mean.to_data());
            out.push_tensor(prefix, &format!("{name}.vectors"), factor.vectors.to_data());
        }
    }

    fn state_unflatten(prefix: &str, source: &mut StateSource, device: &Device) -> Option<Self> {
        let steps = usize::try_from(source.take_scalar(prefix, "steps")?).ok()?;
        let mut take = |name: &str| Some(Tensor::from_data(source.take_tensor(prefix, name)?, device));
        let (first_moment, second_moment) = (take("first_moment")?, take("second_moment")?);
        let mut factor = |name: &str| {
            Some(Factor { mean: take(&format!("{name}.mean"))?, vectors: take(&format!("{name}.vectors"))? })
        };
        Some(Self { steps, first_moment, second_moment, rows: factor("rows"), columns: factor("columns") })
    }
}
