//! Finding out which optimizer is fastest on the user's own model.

mod answer;
mod climb;
mod run;
mod runner;
pub mod search;
mod store;

use std::path::PathBuf;

use burn::optim::{AdamWConfig, ModuleOptimizer};
use nys_core::internal::checks::{check_count, check_positive};
use nys_core::{Error, Result};
use serde::Serialize;
use serde_json::Value;

use crate::optimizers::kron::config::NysKronConfig;
pub use answer::{Comparison, FoundRate, Rung, Standing};
pub use run::{Run, ValidationLoss};
use runner::{Budget, Contender, Log, Runner};
use search::{FIRST_RUNG, steps_at};
use store::Store;

/// The default budget, in full runs. It lasts for AdamW and NysKron if the first rate is within four times the best.
const DEFAULT_RUNS: f64 = 15.0;

/// Tunes AdamW, NysKron and any rivals on your model, and finds how soon each reaches AdamW's validation loss.
///
/// You give one function, which trains from the start and returns a validation loss, where lower is better. It gets
/// an optimizer, a peak rate, a number of steps and a seed. It must fit its schedule to those steps, and take the
/// first weights and the order of the data from that seed.
///
/// Each rate is halved or doubled until neither helps: AdamW's on full runs, and the others' on half runs. At that
/// rate, runs then get shorter or longer until the median of three seeds crosses AdamW's. A run that diverges,
/// returns an error or panics counts as the worst.
///
/// ```
/// use burn::optim::{GradientsParams, ModuleOptimizer};
/// use burn::{nn::LinearConfig, tensor::{Device, Distribution, Tensor}};
///
/// let device = Device::default().autodiff();
/// let x = Tensor::<2>::random([32, 8], Distribution::Default, &device);
/// let train = |mut optim: ModuleOptimizer, rate: f64, steps: usize, seed: u64| {
///     device.seed(seed);
///     let mut model = LinearConfig::new(8, 4).init(&device);
///     for step in 0..steps {
///         let grads = GradientsParams::from_grads(model.forward(x.clone()).square().mean().backward(), &model);
///         model = optim.step(rate * (steps - step) as f64 / steps as f64, model, grads);
///     }
///     model.forward(x.clone()).square().mean().into_scalar::<f32>()
/// };
/// let comparison = nys_optim::Compare::new(0.1, 40).run(train)?;
/// println!("{comparison}");
/// assert!(comparison.cost <= 15.0);
/// # Ok::<(), nys_optim::Error>(())
/// ```
#[must_use]
pub struct Compare<'a> {
    rate: f64,
    steps: usize,
    adamw: Option<AdamWConfig>,
    nys_kron: Option<NysKronConfig>,
    rivals: Vec<Contender<'a>>,
    runs: Option<f64>,
    seconds: Option<f64>,
    store: Option<PathBuf>,
    progress: Box<dyn FnMut(&Run) + 'a>,
}

impl<'a> Compare<'a> {
    /// AdamW's name in a comparison.
    pub const ADAMW: &'static str = "AdamW";
    /// NysKron's.
    pub const NYS_KRON: &'static str = "NysKron";

    /// A comparison for a model that you now train with AdamW, at the peak `rate`, for `steps`: a *full run*.
    pub fn new(rate: f64, steps: usize) -> Self {
        Self {
            rate,
            steps,
            adamw: None,
            nys_kron: None,
            rivals: Vec::new(),
            runs: None,
            seconds: None,
            store: None,
            progress: Box::new(|_| ()),
        }
    }

    /// AdamW's settings. NysKron takes the same, unless it is given its own. Default: each has its defaults.
    pub fn with_adamw(self, config: AdamWConfig) -> Self {
        Self { adamw: Some(config), ..self }
    }

    /// NysKron's settings.
    pub fn with_nys_kron(self, config: NysKronConfig) -> Self {
        Self { nys_kron: Some(config), ..self }
    }

    /// Adds an optimizer, which `init` makes anew for each run. It is tuned as NysKron is, from the same budget.
    pub fn with_rival(mut self, name: &str, init: impl Fn() -> ModuleOptimizer + 'a) -> Self {
        self.rivals.push(Contender { name: name.into(), settings: Value::Null, init: Box::new(init) });
        self
    }

    /// The budget for new runs, in full runs' steps. Default: 15, or no limit if there is one in seconds.
    pub fn with_runs(self, runs: usize) -> Self {
        Self { runs: Some(runs as f64), ..self }
    }

    /// A budget in seconds. No run starts that would pass it, at the pace so far, and none is cut short.
    pub fn with_seconds(self, seconds: f64) -> Self {
        Self { seconds: Some(seconds), ..self }
    }

    /// Keeps each finished run in this JSON file, and repeats none that is there.
    ///
    /// A run is known by its optimizer's name and config, its rate, its steps and its seed. So take another file
    /// when the model, the data, the machine or a rival's settings change.
    pub fn with_store(self, path: impl Into<PathBuf>) -> Self {
        Self { store: Some(path.into()), ..self }
    }

    /// Calls `progress` after each run, stored ones included.
    pub fn with_progress(self, progress: impl FnMut(&Run) + 'a) -> Self {
        Self { progress: Box::new(progress), ..self }
    }

    /// Makes the comparison. `train` gets an optimizer, a peak rate, a number of steps and a seed.
    ///
    /// It fails for an invalid setting or store, and if AdamW gives no loss to reach. A budget that runs out is
    /// no error: the answer says so.
    pub fn run<L: ValidationLoss>(
        self,
        train: impl FnMut(ModuleOptimizer, f64, usize, u64) -> L + 'a,
    ) -> Result<Comparison> {
        let (rate, steps) = (self.rate, self.steps);
        let (contenders, mut runner) = self.start(train)?;
        let climbs = climb::climb_all(&mut runner, &contenders, rate, steps);
        let (target, log) = (climbs.first().map(|adamw| adamw.first_rung().median), runner.log);
        let has_no_loss = !log.runs.is_empty() && log.runs.iter().all(|run| run.loss.is_none());
        if target == Some(f64::INFINITY) || has_no_loss {
            return Err(no_loss(Self::ADAMW, &log));
        }
        let standing = |(index, Contender { name, .. }): (usize, &Contender)| match climbs.get(index) {
            Some(climb) => climb.standing(name, &climbs[0]),
            None => {
                let tuned_on = steps_at(steps, if index == 0 { 0 } else { FIRST_RUNG });
                Standing::unmeasured(name, log.best_run(name, tuned_on).map(|run| run.rate))
            }
        };
        Ok(Comparison {
            target,
            standings: contenders.iter().enumerate().map(standing).collect(),
            is_complete: climbs.len() == contenders.len() && climb::are_finished(&climbs),
            cost: log.new_steps / steps as f64,
            runs: log.runs,
            stored_runs: log.stored_runs,
            store_failure: log.store_failure,
        })
    }

    /// Only tunes the rate, on full runs. `optimizer` is [`NYS_KRON`](Self::NYS_KRON), [`ADAMW`](Self::ADAMW) or
    /// a rival's name.
    pub fn find_rate<L: ValidationLoss>(
        self,
        optimizer: &str,
        train: impl FnMut(ModuleOptimizer, f64, usize, u64) -> L + 'a,
    ) -> Result<FoundRate> {
        let (rate, steps) = (self.rate, self.steps);
        let (contenders, mut runner) = self.start(train)?;
        let unknown = || Error::Comparison(format!("no optimizer is called `{optimizer}`"));
        let contender =
            contenders.iter().find(|contender| contender.name == optimizer).ok_or_else(unknown)?;
        // Whether the search ended by itself shows in the runs that it made.
        runner.tune(contender, rate, steps).ok();
        let log = runner.log;
        log.store_failure.iter().for_each(|failure| log::warn!("{failure}"));
        let best = log.best_run(optimizer, steps).ok_or_else(|| no_loss(optimizer, &log))?;
        let was_tried = |factor: f64| log.runs.iter().any(|run| run.rate == best.rate * factor);
        Ok(FoundRate { rate: best.rate, loss: best.score(), is_complete: was_tried(0.5) && was_tried(2.0) })
    }

    /// Checks the settings, and opens the store.
    fn start<L: ValidationLoss>(
        self,
        mut train: impl FnMut(ModuleOptimizer, f64, usize, u64) -> L + 'a,
    ) -> Result<(Vec<Contender<'a>>, Runner<'a>)> {
        check_positive("rate", self.rate)?;
        check_count("steps", self.steps)?;
        check_positive("runs", self.runs)?;
        check_positive("seconds", self.seconds)?;
        let nys_kron = match (self.nys_kron, &self.adamw) {
            (Some(config), _) => config,
            (None, Some(adamw)) => serde_json::from_str(&adamw.to_string()).map_err(|error| {
                Error::Comparison(format!("NysKron cannot take AdamW's settings: {error}"))
            })?,
            (None, None) => NysKronConfig::new(),
        };
        nys_kron.validate()?;
        let adamw = self.adamw.unwrap_or_else(AdamWConfig::new);
        let mut contenders = vec![
            configured(Self::ADAMW, adamw, AdamWConfig::init),
            configured(Self::NYS_KRON, nys_kron, NysKronConfig::init),
        ];
        for rival in self.rivals {
            if contenders.iter().any(|other| other.name == rival.name) {
                return Err(Error::Comparison(format!("two optimizers are called `{}`", rival.name)));
            }
            contenders.push(rival);
        }

        let runs = self.runs.unwrap_or(if self.seconds.is_some() { f64::INFINITY } else { DEFAULT_RUNS });
        let runner = Runner {
            train: Box::new(move |optim, rate, steps, seed| run::loss_of(|| train(optim, rate, steps, seed))),
            progress: self.progress,
            store: self.store.as_deref().map(Store::open).transpose()?,
            budget: Budget {
                steps: runs * self.steps as f64,
                seconds: self.seconds.unwrap_or(f64::INFINITY),
            },
            log: Log::default(),
        };
        Ok((contenders, runner))
    }
}

fn configured<'a, C: Serialize + 'a>(
    name: &str,
    config: C,
    init: fn(&C) -> ModuleOptimizer,
) -> Contender<'a> {
    let mut settings = serde_json::to_value(&config).unwrap_or_default();
    // Stores of earlier releases lack this key, and their runs had no dense stage.
    if let Some(settings) = settings.as_object_mut() {
        settings.retain(|key, value| key != "newton_schulz_steps" || *value != 0);
    }
    Contender { name: name.into(), settings, init: Box::new(move || init(&config)) }
}

fn no_loss(optimizer: &str, log: &Log) -> Error {
    let lost = || log.runs.iter().filter(|run| run.loss.is_none());
    let example = lost().find(|run| run.failure.is_some()).or(lost().next_back());
    let example = example.map_or_else(|| "the budget allowed no run".into(), Run::to_string);
    Error::Comparison(format!(
        "{optimizer} gave no loss in {} of {} runs ({example})",
        lost().count(),
        log.runs.len()
    ))
}
