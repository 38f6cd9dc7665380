//! Finding out which optimizer is fastest on the user's own model.
//!
//! `rates` and `climb` hold the one procedure that every optimizer goes through. It is a function of the runs so far,
//! and names the run that it needs next. `runner` makes those runs, and `judge` decides what they show.

pub(crate) mod answer;
mod climb;
pub(crate) mod contender;
mod judge;
#[cfg(feature = "train")]
pub(crate) mod metric;
#[cfg(feature = "plot")]
mod plot;
mod rates;
pub(crate) mod run;
mod runner;
pub mod search;
mod store;
mod text;
pub(crate) mod trial;

use std::path::PathBuf;

use burn::optim::{AdamWConfig, ModuleOptimizer};
use nys_core::internal::checks::{check_count, check_positive};
use nys_core::{Error, Result};

use crate::optimizers::kron::config::NysKronConfig;
use answer::{Comparison, FoundRate, Shortfall};
use climb::{Climb, Plan};
use contender::Contender;
use rates::Known;
use run::{Run, TrainingResult, ValidationLoss};
use runner::{Budget, Log, Runner, Train};
use store::Store;
use trial::Trial;

/// The default budget for each optimizer, in full runs. Its search takes 11 to 14 from a start that is 30 times off.
const DEFAULT_RUNS_EACH: f64 = 15.0;
/// That of [`NysKronConfig::new`]. AdamW has it too, unless it is given a config.
const DEFAULT_EPSILON: f32 = 1e-8;
/// The dense rival's Newton-Schulz iterations, as [`NysKronConfig::with_newton_schulz_steps`] advises.
const DENSE_STEPS: usize = 3;

/// Tunes AdamW, NysKron and any rivals on your model, and finds how soon each reaches AdamW's validation loss.
///
/// You give one function, which trains from the start. Every optimizer gets the same search for its learning rate, the
/// same lengths of run, three seeds, and an even share of the budget. One wins only if its lead is more than seeds and
/// the clock could undo. A run that diverges, returns an error or panics counts as the worst.
///
/// | You train with | Call | Your function |
/// |---|---|---|
/// | A schedule | [`run`](Self::run), or [`run_trials`](Self::run_trials) for parameter groups | Returns the last validation loss |
/// | A constant learning rate | [`run_curves`](Self::run_curves) | Records the validation loss as it goes |
///
/// ```
/// use burn::optim::{GradientsParams, ModuleOptimizer};
/// use burn::{nn::LinearConfig, tensor::{Device, Distribution, Tensor}};
///
/// let device = Device::default().autodiff();
/// let x = Tensor::<2>::random([32, 8], Distribution::Default, &device);
/// let train = |mut optim: ModuleOptimizer, learning_rate: f64, steps: usize, seed: u64| {
///     device.seed(seed);
///     let mut model = LinearConfig::new(8, 4).init(&device);
///     for step in 0..steps {
///         let grads = GradientsParams::from_grads(model.forward(x.clone()).square().mean().backward(), &model);
///         model = optim.step(learning_rate * (steps - step) as f64 / steps as f64, model, grads);
///     }
///     model.forward(x.clone()).square().mean().into_scalar::<f32>()
/// };
/// let comparison = nys_optim::Compare::new(0.1, 40).run(train)?;
/// println!("{comparison}");
/// assert_eq!(comparison.standings[1].optimizer, "NysKron");
/// # Ok::<(), nys_optim::Error>(())
/// ```
#[must_use]
pub struct Compare<'a> {
    rate: f64,
    steps: usize,
    adamw: Option<AdamWConfig>,
    nys_kron: Option<NysKronConfig>,
    has_dense_rival: bool,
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
    /// That of NysKron with its dense stage.
    pub const DENSE_NYS_KRON: &'static str = "Dense NysKron";

    /// A comparison for a model that you now train with AdamW, at the peak learning `rate`, for `steps`. That is a
    /// *full run*. For [`run_curves`](Self::run_curves), `steps` may count epochs.
    pub fn new(rate: f64, steps: usize) -> Self {
        Self {
            rate,
            steps,
            adamw: None,
            nys_kron: None,
            has_dense_rival: false,
            rivals: Vec::new(),
            runs: None,
            seconds: None,
            store: None,
            progress: Box::new(|_| ()),
        }
    }

    /// AdamW's settings. NysKron takes the same, unless it is given its own. Default: Burn's, but with NysKron's
    /// `epsilon` of 1e-8.
    pub fn with_adamw(self, config: AdamWConfig) -> Self {
        Self { adamw: Some(config), ..self }
    }

    /// NysKron's settings.
    pub fn with_nys_kron(self, config: NysKronConfig) -> Self {
        Self { nys_kron: Some(config), ..self }
    }

    /// Adds NysKron with three Newton-Schulz iterations as a rival. Its other settings are NysKron's.
    pub fn with_dense_rival(self) -> Self {
        Self { has_dense_rival: true, ..self }
    }

    /// Adds an optimizer, which `init` makes anew for each run.
    pub fn with_rival(mut self, name: &str, init: impl Fn() -> ModuleOptimizer + 'a) -> Self {
        self.rivals.push(Contender::rival(name, init));
        self
    }

    /// The budget for all optimizers' new runs, in full runs. Default: 15 for each optimizer, or no limit if there is
    /// one in seconds.
    pub fn with_runs(self, runs: usize) -> Self {
        Self { runs: Some(runs as f64), ..self }
    }

    /// A budget in seconds. No run starts that would pass it, at the pace so far, and none is stopped early.
    pub fn with_seconds(self, seconds: f64) -> Self {
        Self { seconds: Some(seconds), ..self }
    }

    /// Keeps each finished run in this JSON file, and repeats none that is there. Only one comparison can use it at
    /// a time.
    ///
    /// A run is known by its optimizer's name and config, its learning rate, its steps and its seed. So take another
    /// file when the model, the data, the machine, a rival's settings or this crate's version change.
    pub fn with_store(self, path: impl Into<PathBuf>) -> Self {
        Self { store: Some(path.into()), ..self }
    }

    /// Calls `progress` after each run, stored ones included. The run prints with the share of the budget that is
    /// spent. Without this, that line goes only to the `log` crate.
    pub fn with_progress(self, progress: impl FnMut(&Run) + 'a) -> Self {
        Self { progress: Box::new(progress), ..self }
    }

    /// Compares training with a schedule. `train` gets an optimizer, a peak learning rate, a number of steps and a seed,
    /// and returns a validation loss. It must fit its schedule to those steps, and take the first weights and the order
    /// of the data from that seed.
    ///
    /// It fails for an invalid setting or store, and if AdamW gives no loss to reach. A budget that runs out is
    /// no error: the answer says so.
    pub fn run<L: ValidationLoss>(
        self,
        mut train: impl FnMut(ModuleOptimizer, f64, usize, u64) -> L + 'a,
    ) -> Result<Comparison> {
        self.run_trials(move |trial| train(trial.optimizer(), trial.learning_rate, trial.steps, trial.seed))
    }

    /// [`run`](Self::run), for a function that builds each optimizer itself from the [`Trial::settings`].
    pub fn run_trials<L: ValidationLoss>(self, train: impl FnMut(&Trial) -> L + 'a) -> Result<Comparison> {
        self.compare(false, scheduled(train))
    }

    /// Compares training at a constant learning rate. `train` gives its validation losses to [`Trial::record`], or
    /// under Burn's `Learner` to `Trial::watch`. It may stop early. A run counts with its lowest loss so far, so one
    /// run answers for every length. That costs about half of what [`run`](Self::run) does.
    pub fn run_curves<R: TrainingResult>(
        self,
        mut train: impl FnMut(&Trial) -> R + 'a,
    ) -> Result<Comparison> {
        self.compare(
            true,
            Box::new(move |trial| train(trial).into_result().and_then(|()| trial.lowest_loss())),
        )
    }

    /// Only tunes the learning rate, for full runs. `optimizer` is [`NYS_KRON`](Self::NYS_KRON), [`ADAMW`](Self::ADAMW)
    /// or a rival's name.
    pub fn find_rate<L: ValidationLoss>(
        self,
        optimizer: &str,
        mut train: impl FnMut(ModuleOptimizer, f64, usize, u64) -> L + 'a,
    ) -> Result<FoundRate> {
        let plan = Plan { rate: self.rate, steps: self.steps, has_curves: false };
        let train =
            move |trial: &Trial| train(trial.optimizer(), trial.learning_rate, trial.steps, trial.seed);
        let (mut contenders, mut runner) = self.start(plan, scheduled(train))?;
        contenders.retain(|contender| contender.name == optimizer);
        if contenders.is_empty() {
            return Err(Error::Comparison(format!("no optimizer is called `{optimizer}`")));
        }
        let search = |runs: &[Run]| climb::rate_for_full_runs(Known { runs, optimizer }, plan);
        runner.serve(&contenders, |runs| vec![search(runs).err()]);

        let log = runner.log;
        log.store_failure.iter().for_each(|failure| log::warn!("{failure}"));
        let best = Known { runs: &log.runs, optimizer }.best().ok_or_else(|| no_loss(optimizer, &log))?;
        Ok(FoundRate { rate: best.rate, loss: best.score(), is_complete: search(&log.runs) == Ok(None) })
    }

    fn compare(self, has_curves: bool, train: Box<Train<'a>>) -> Result<Comparison> {
        let plan = Plan { rate: self.rate, steps: self.steps, has_curves };
        let (contenders, mut runner) = self.start(plan, train)?;
        let names: Vec<&str> = contenders.iter().map(|contender| contender.name.as_str()).collect();
        let needs = |climbs: Vec<Climb>| climbs.iter().map(|climb| climb.needs).collect();
        runner.serve(&contenders, |runs| needs(climb::climb_all(runs, &names, plan).0));

        let log = runner.log;
        let (climbs, target) = climb::climb_all(&log.runs, &names, plan);
        let has_no_loss = !log.runs.is_empty() && log.runs.iter().all(|run| run.loss.is_none());
        if climbs[0].shortfall == Some(Shortfall::Failed) || has_no_loss {
            return Err(no_loss(Self::ADAMW, &log));
        }
        let (standings, leaders) = judge::judge(&climbs, &names, target);
        let is_settled = |climb: &Climb| matches!(climb.shortfall, None | Some(Shortfall::Failed));
        Ok(Comparison {
            target,
            standings,
            leaders,
            is_complete: climbs.iter().all(is_settled),
            rounds_steps: climbs.iter().any(|climb| climb.rounds_steps),
            cost: log.new_steps / plan.steps as f64,
            runs: log.runs,
            stored_runs: log.stored_runs,
            store_failure: log.store_failure,
        })
    }

    /// Checks the settings, and opens the store.
    fn start(self, plan: Plan, train: Box<Train<'a>>) -> Result<(Vec<Contender<'a>>, Runner<'a>)> {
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
        let adamw = self.adamw.unwrap_or_else(|| AdamWConfig::new().with_epsilon(DEFAULT_EPSILON));
        let dense = self.has_dense_rival.then(|| nys_kron.clone().with_newton_schulz_steps(DENSE_STEPS));
        let mut contenders =
            vec![Contender::adamw(Self::ADAMW, adamw), Contender::nys_kron(Self::NYS_KRON, nys_kron)];
        contenders.extend(dense.map(|config| Contender::nys_kron(Self::DENSE_NYS_KRON, config)));
        for rival in self.rivals {
            if contenders.iter().any(|other| other.name == rival.name) {
                return Err(Error::Comparison(format!("two optimizers are called `{}`", rival.name)));
            }
            contenders.push(rival);
        }

        let default_runs =
            if self.seconds.is_some() { f64::INFINITY } else { DEFAULT_RUNS_EACH * contenders.len() as f64 };
        let budget = Budget {
            steps: self.runs.unwrap_or(default_runs) * self.steps as f64,
            seconds: self.seconds.unwrap_or(f64::INFINITY),
        };
        let store = self.store.as_deref().map(Store::open).transpose()?;
        let (progress, has_curves) = (self.progress, plan.has_curves);
        Ok((contenders, Runner { train, has_curves, progress, store, budget, log: Log::default() }))
    }
}

fn scheduled<'a, L: ValidationLoss>(mut train: impl FnMut(&Trial) -> L + 'a) -> Box<Train<'a>> {
    Box::new(move |trial| train(trial).into_loss())
}

fn no_loss(optimizer: &str, log: &Log) -> Error {
    Error::Comparison(text::failure(optimizer, &log.runs))
}
