//! What a loss closure returns, which also decides the kind of curvature.

use burn::tensor::activation::{log_sigmoid, log_softmax, sigmoid, softmax};
use burn::tensor::{Bool, Int, Tensor};
use nys_core::internal::checks::check_size;
use nys_core::internal::host::to_host;
use nys_core::internal::products::dot;
use nys_core::{Error, Result, Space};

use crate::whole_model::finite::finite;

/// A batch's mean loss.
///
/// A closure that returns a plain `Tensor<1>` gets the **Hessian**, which suits smooth models. One
/// that hands its outputs to a constructor here gets the **Gauss-Newton** matrix, which is positive
/// semi-definite, and accurate on networks with ReLU or max pooling too.
///
/// ```
/// use burn::tensor::{Device, Int, Tensor};
/// use nys_optim::Loss;
///
/// let device = Device::default();
/// let (logits, labels) = (Tensor::zeros([2, 4], &device), Tensor::<1, Int>::from_ints([0, 3], &device));
/// let loss = Loss::cross_entropy(logits, labels);
/// assert!((loss.value()? - 4f64.ln()).abs() < 1e-6);
/// # Ok::<(), nys_optim::Error>(())
/// ```
pub struct Loss {
    parts: Result<Parts>,
    pub(crate) samples: Option<usize>,
}

struct Parts {
    /// `[1]`.
    value: Tensor<1>,
    head: Option<OutputLoss>,
    /// Whether a label is not a class, `[1]`.
    stray_label: Option<Tensor<1, Bool>>,
}

/// A model's outputs, and the loss that follows them.
pub(crate) struct OutputLoss {
    /// `[samples, outputs]`.
    pub outputs: Tensor<2>,
    kind: Kind,
}

enum Kind {
    CrossEntropy,
    BinaryCrossEntropy,
    SquaredError,
    Custom(Box<dyn Fn(Tensor<2>) -> Tensor<1> + Send + Sync>),
    /// Its outputs are those of its terms, in one row.
    Sum(Vec<(f64, OutputLoss)>),
}

impl Loss {
    /// Softmax cross-entropy of `logits`, `[samples, classes]`, against `labels`, `[samples]`.
    pub fn cross_entropy(logits: Tensor<2>, labels: Tensor<1, Int>) -> Self {
        let [samples, classes] = logits.dims();
        if labels.dims() != [samples] || classes == 0 {
            return Self::mismatch(&logits.dims(), &labels.dims());
        }
        let clamped = labels.clone().clamp(0, classes as i64 - 1);
        let stray = clamped.clone().not_equal(labels).any();
        let value = -log_softmax(logits.clone(), 1).gather(1, clamped.reshape([samples, 1])).mean();
        let mut loss = Self::with_head(value, logits, Kind::CrossEntropy);
        loss.parts = loss.parts.map(|parts| Parts { stray_label: Some(stray), ..parts });
        loss
    }

    /// Logistic loss of `logits` against `labels` of 0 or 1 in the same shape, averaged over entries.
    pub fn binary_cross_entropy<const D: usize>(logits: Tensor<D>, labels: Tensor<D, Int>) -> Self {
        if logits.dims() != labels.dims() {
            return Self::mismatch(&logits.dims(), &labels.dims());
        }
        let stray = labels.clone().clamp(0, 1).not_equal(labels.clone()).any();
        let signs = (labels * 2 - 1).cast(burn::tensor::FloatDType::from(logits.dtype()));
        let mut loss =
            Self::with_head(-log_sigmoid(logits.clone() * signs).mean(), logits, Kind::BinaryCrossEntropy);
        loss.parts = loss.parts.map(|parts| Parts { stray_label: Some(stray), ..parts });
        loss
    }

    /// `(outputs - targets)^2`, averaged over entries, as Burn's `MseLoss`.
    pub fn squared_error<const D: usize>(outputs: Tensor<D>, targets: Tensor<D>) -> Self {
        if outputs.dims() != targets.dims() {
            return Self::mismatch(&outputs.dims(), &targets.dims());
        }
        Self::with_head((outputs.clone() - targets).square().mean(), outputs, Kind::SquaredError)
    }

    /// Your own `loss` of the `outputs`, whose first axis counts samples. It should be smooth and
    /// convex in them.
    pub fn custom<const D: usize>(
        outputs: Tensor<D>,
        loss: impl Fn(Tensor<D>) -> Tensor<1> + Send + Sync + 'static,
    ) -> Self {
        let (shape, value) = (outputs.dims(), loss(outputs.clone()).mean());
        Self::with_head(value, outputs, Kind::Custom(Box::new(move |flat| loss(flat.reshape(shape)).mean())))
    }

    /// The sum of several `terms`, each with a weight that is not negative, such as an equation's error and a boundary's.
    ///
    /// It gives the Gauss-Newton matrix if every term does. A sum of plain tensors would give the Hessian.
    pub fn weighted_sum(terms: impl IntoIterator<Item = (f64, Self)>) -> Self {
        let terms: Vec<(f64, Self)> = terms.into_iter().collect();
        Self { samples: terms.first().and_then(|(_, term)| term.samples), parts: Parts::sum(terms) }
    }

    /// States how many samples the mean is over. Only shards of unequal size under Burn's `Learner`
    /// need it, and only for a plain tensor: the constructors here count the outputs' first axis.
    #[must_use]
    pub fn with_samples(self, samples: usize) -> Self {
        Self { samples: Some(samples), ..self }
    }

    /// Reads the loss back from the device. Fails if it is not finite, or its inputs did not fit.
    pub fn value(&self) -> Result<f64> {
        let parts = self.parts.as_ref().map_err(Clone::clone)?;
        let value = parts.value.clone().inner();
        let Some(stray) = &parts.stray_label else { return finite(to_host(value)?[0], "loss") };
        let stray = value.zeros_like().mask_fill(stray.clone().inner(), 1.0);
        match to_host(Tensor::cat(vec![value, stray], 0))?[..] {
            [value, 0.0] => finite(value, "loss"),
            _ => Err(Error::Data("a label is not a class: number the classes from 0".into())),
        }
    }

    /// Whether it knows the model's outputs, and so gives the Gauss-Newton matrix.
    pub(crate) fn has_outputs(&self) -> bool {
        self.parts.as_ref().is_ok_and(|parts| parts.head.is_some())
    }

    /// The loss, `[1]`, and the outputs that it came from if they are known.
    pub(crate) fn into_parts(self) -> Result<(Tensor<1>, Option<OutputLoss>)> {
        self.parts.map(|parts| (parts.value, parts.head))
    }

    fn with_head<const D: usize>(value: Tensor<1>, outputs: Tensor<D>, kind: Kind) -> Self {
        let samples = outputs.dims()[0];
        let width = outputs.shape().num_elements() / samples.max(1);
        let head = OutputLoss { outputs: outputs.reshape([samples, width]), kind };
        Self { parts: Ok(Parts { value, head: Some(head), stray_label: None }), samples: Some(samples) }
    }

    fn mismatch(outputs: &[usize], targets: &[usize]) -> Self {
        let error =
            Error::Mismatch(format!("outputs of shape {outputs:?} have targets of shape {targets:?}"));
        Self { parts: Err(error), samples: None }
    }
}

impl Parts {
    fn sum(terms: Vec<(f64, Loss)>) -> Result<Self> {
        let (mut values, mut heads, mut stray_labels) = (Vec::new(), Vec::new(), Vec::new());
        for (weight, term) in terms {
            check_size("weight", weight)?;
            let Self { value, head, stray_label } = term.parts?;
            values.push(value * weight);
            heads.push(head.map(|head| (weight, head)));
            stray_labels.extend(stray_label);
        }
        let value = values
            .into_iter()
            .reduce(Tensor::add)
            .ok_or_else(|| Error::Mismatch("a sum of losses has no term".into()))?;
        let head = heads.into_iter().collect::<Option<Vec<_>>>().map(|heads| {
            let rows = heads.iter().map(|(_, head)| head.outputs.clone().reshape([1, -1])).collect();
            OutputLoss { outputs: Tensor::cat(rows, 1), kind: Kind::Sum(heads) }
        });
        Ok(Self { value, head, stray_label: stray_labels.into_iter().reduce(Tensor::bool_or) })
    }
}

/// The mean of the tensor's entries.
impl From<Tensor<1>> for Loss {
    fn from(value: Tensor<1>) -> Self {
        let value = if value.dims() == [1] { value } else { value.mean() };
        Self { parts: Ok(Parts { value, head: None, stray_label: None }), samples: None }
    }
}

impl std::fmt::Debug for Loss {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Loss").field("samples", &self.samples).finish_non_exhaustive()
    }
}

impl OutputLoss {
    /// The loss's Hessian in the outputs, times `change`, which has their shape.
    pub fn hessian_times(&self, change: Tensor<2>) -> Result<Tensor<2>> {
        let outputs = self.outputs.clone().inner();
        let [samples, width] = outputs.dims().map(|size| size as f64);
        Ok(match &self.kind {
            Kind::SquaredError => change * (2.0 / (samples * width)),
            Kind::BinaryCrossEntropy => {
                sigmoid(outputs.clone()) * sigmoid(-outputs) * change / (samples * width)
            }
            Kind::CrossEntropy => {
                let chances = softmax(outputs, 1);
                let mean = (chances.clone() * change.clone()).sum_dim(1);
                chances * (change - mean) / samples
            }
            Kind::Custom(loss) => self.difference(loss, change)?,
            Kind::Sum(terms) => {
                let sizes = terms.iter().map(|(_, term)| term.outputs.shape().num_elements()).collect();
                let product = |((weight, term), change): (&(f64, Self), Tensor<2>)| {
                    Ok(term.hessian_times(change.reshape(term.outputs.dims()))?.reshape([1, -1]) * *weight)
                };
                Tensor::cat(
                    terms
                        .iter()
                        .zip(change.split_with_sizes(sizes, 1))
                        .map(product)
                        .collect::<Result<_>>()?,
                    1,
                )
            }
        })
    }

    /// A central difference of the loss's gradient. The loss is cheap, and smooth where the
    /// network is not.
    fn difference(&self, loss: &dyn Fn(Tensor<2>) -> Tensor<1>, change: Tensor<2>) -> Result<Tensor<2>> {
        let outputs = self.outputs.clone().inner();
        let rms = |tensor: &Tensor<2>| {
            let flat: Tensor<1> = tensor.clone().reshape([-1]);
            Ok::<_, Error>((dot(&flat, &flat)? / flat.dims()[0] as f64).sqrt())
        };
        let size = rms(&change)?;
        if size == 0.0 {
            return Ok(change);
        }
        let step = Space::of(&outputs)?.epsilon().cbrt() * (1.0 + rms(&outputs)?).sqrt() / size;
        let gradient = |step: f64| {
            let mut at = (outputs.clone() + change.clone() * step).autodiff();
            if let Some(strategy) = self.outputs.gradient_checkpointing_strategy() {
                at = at.with_gradient_checkpointing_strategy(strategy);
            }
            let at = at.require_grad();
            let value = loss(at.clone());
            let gradient = value.is_tracked().then(|| at.grad(&value.backward())).flatten();
            gradient.ok_or(Error::NoGradient("the custom loss ignores the outputs that it is given"))
        };
        Ok((gradient(step)? - gradient(-step)?) / (2.0 * step))
    }
}
