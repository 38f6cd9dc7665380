//! A running average of a model's weights.

use std::collections::{BTreeMap, HashMap, HashSet};

use burn::module::{Module, ModuleMapper, Param, ParamId};
use burn::tensor::Tensor;
use nys_core::internal::checks::{check_count, check_decay};
use nys_core::{Error, Result};
use nys_kernels::{widen, working_dtype};

use crate::parameters::{Visit, visit};

/// An update's share of the average is `(POWER + 1) / (updates + POWER)`: polynomial averaging (Shamir and Zhang,
/// 2013). Powers of 4 and 16 each did a little worse on twenty small tasks.
const POWER: f64 = 8.0;
/// Burn's names for the statistics of a batch norm.
const STATISTICS: [&str; 2] = ["running_mean", "running_var"];

/// A running average of a model's weights, for any optimizer. Train at a constant learning rate, evaluate the
/// average, and stop whenever you like: it does what a learning rate that decays to zero would.
///
/// It looks back about a tenth of the run, at any length. It holds 4 bytes for each weight that is trained, also in
/// half precision, and 8 in f64. It holds nothing for frozen weights, and one copy for tied ones. A batch norm's
/// statistics are averaged too.
///
/// ```
/// use burn::optim::GradientsParams;
/// use burn::{nn::LinearConfig, tensor::{Device, Distribution, Tensor}};
/// use nys_optim::{NysKronConfig, WeightAverage};
///
/// let device = Device::default().autodiff();
/// let mut model = LinearConfig::new(8, 4).init(&device);
/// let (mut optim, mut average) = (NysKronConfig::new().init(), WeightAverage::new());
/// for _ in 0..200 {
///     let x = Tensor::<2>::random([32, 8], Distribution::Default, &device);
///     let grads = GradientsParams::from_grads(model.forward(x).square().mean().backward(), &model);
///     model = optim.step(0.01, model, grads);
///     average.update(&model)?;
/// }
/// let trained = average.averaged(&model)?;
/// # Ok::<(), nys_optim::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct WeightAverage {
    decay: Option<f64>,
    interval: usize,
    pub(super) steps: u64,
    /// By each parameter's path, which outlasts its id. Tied ones stand under the first of theirs.
    pub(super) means: BTreeMap<String, Mean>,
}

#[derive(Debug, Clone)]
pub(super) struct Mean {
    pub values: Tensor<1>,
    pub shape: Vec<usize>,
}

impl Default for WeightAverage {
    fn default() -> Self {
        Self::new()
    }
}

impl WeightAverage {
    /// An average that has seen nothing yet. It needs no horizon, and no first step.
    pub fn new() -> Self {
        Self { decay: None, interval: 1, steps: 0, means: BTreeMap::new() }
    }

    /// Makes it an exponential moving average, with this `decay` for each step, as timm's `ModelEma`. Until it has seen
    /// `1 / (1 - decay)` steps it is their plain mean, so the first weights do not linger.
    #[must_use]
    pub fn with_decay(self, decay: f64) -> Self {
        Self { decay: Some(decay), ..self }
    }

    /// Looks at the weights only once in so many `steps`, which saves time. Still call [`update`](Self::update) after
    /// each. Default: 1.
    #[must_use]
    pub fn with_interval(self, steps: usize) -> Self {
        Self { interval: steps, ..self }
    }

    /// Adds the weights of `model`. Call it after each step, on the model that is trained.
    ///
    /// It fails, and changes nothing, if a setting is invalid, if `model` has other shapes than before, or if none of
    /// its parameters requires a gradient.
    pub fn update(&mut self, model: &impl Module) -> Result<()> {
        check_count("interval", self.interval)?;
        self.decay.map_or(Ok(()), |decay| check_decay("decay", decay))?;
        if self.steps.is_multiple_of(self.interval as u64) {
            let weights = self.weights_of(model)?;
            let (share, mut old) = (self.share(), std::mem::take(&mut self.means));
            for (path, Mean { values, shape }) in weights {
                let values = match old.remove(&path) {
                    Some(mean) if share < 1.0 => {
                        let mean = widen(mean.values.to_device(&values.device()), values.dtype());
                        // A weight that stands still keeps its exact value in this form.
                        (values - mean.clone()) * share + mean
                    }
                    _ => values,
                };
                self.means.insert(path, Mean { values, shape });
            }
        }
        self.steps += 1;
        Ok(())
    }

    /// `model` with the average in place of its weights, and set to evaluate as by `valid()`. Before the first update
    /// it has its own weights. It fails if the average is another model's.
    pub fn averaged<M: Module>(&self, model: &M) -> Result<M> {
        let parameters = visit(model, Parameters::default()).0;
        self.check_fit(&parameters)?;
        let mean_of = |parameter: Parameter| Some((parameter.id, self.means.get(&parameter.path)?));
        Ok(model.valid().map(&mut Replace(parameters.into_iter().filter_map(mean_of).collect())))
    }

    /// What is averaged of `model`, in the average's precision.
    pub(super) fn weights_of(&self, model: &impl Module) -> Result<BTreeMap<String, Mean>> {
        let parameters = visit(model, Parameters::default()).0;
        self.check_fit(&parameters)?;
        if !parameters.iter().any(|parameter| parameter.is_trained) {
            let remedy = "give the average the model that is trained, and not its `valid()`";
            return Err(Error::Mismatch(format!("no parameter requires a gradient: {remedy}")));
        }
        let is_averaged = |parameter: &Parameter| {
            let name = parameter.path.rsplit('.').next().unwrap_or_default();
            (parameter.is_trained || STATISTICS.contains(&name)) && !parameter.weights.shape.contains(&0)
        };
        let widened = |Parameter { path, weights: Mean { values, shape }, .. }| {
            let dtype = working_dtype(values.dtype());
            (path, Mean { values: widen(values, dtype), shape })
        };
        Ok(parameters.into_iter().filter(is_averaged).map(widened).collect())
    }

    /// The next update's share of the average.
    fn share(&self) -> f64 {
        let updates = (self.steps / self.interval as u64 + 1) as f64;
        match self.decay {
            Some(decay) => (1.0 - decay.powf(self.interval as f64)).max(1.0 / updates),
            None => (POWER + 1.0) / (updates + POWER),
        }
    }

    fn check_fit(&self, parameters: &[Parameter]) -> Result<()> {
        let shapes: HashMap<&String, &Vec<usize>> =
            parameters.iter().map(|it| (&it.path, &it.weights.shape)).collect();
        match self.means.iter().find(|(path, mean)| shapes.get(path) != Some(&&mean.shape)) {
            Some((path, mean)) => Err(Error::Mismatch(format!(
                "the average is of another model, whose `{path}` is {:?}",
                mean.shape
            ))),
            None => Ok(()),
        }
    }
}

struct Parameter {
    id: ParamId,
    path: String,
    is_trained: bool,
    weights: Mean,
}

/// Each of a model's parameters, once.
#[derive(Default)]
struct Parameters(Vec<Parameter>, HashSet<ParamId>);

impl Visit for Parameters {
    fn parameter<const D: usize>(&mut self, path: String, param: &Param<Tensor<D>>) {
        if self.1.insert(param.id) {
            let tensor = param.val();
            let (is_trained, shape) = (tensor.is_require_grad(), tensor.dims().to_vec());
            let weights =
                Mean { values: tensor.without_autodiff().reshape([shape.iter().product::<usize>()]), shape };
            self.0.push(Parameter { id: param.id, path, is_trained, weights });
        }
    }
}

/// Puts means in place of parameters.
struct Replace<'a>(HashMap<ParamId, &'a Mean>);

impl ModuleMapper for Replace<'_> {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let Some(mean) = self.0.get(&param.id) else { return param };
        param.map(|old| widen(mean.values.clone().to_device(&old.device()), old.dtype()).reshape(old.dims()))
    }
}
