//! One method, with one setting, on one convex problem.

use std::ops::ControlFlow;
use std::time::Instant;

use anyhow::{Result, ensure};
use burn::tensor::{Device, Tensor};
use nys_linear::{Dataset, LinearLoss, LinearModelConfig, LinearObjective, Solver, Stop};
use nys_optim::{Error, NysNewtonCgConfig, NysSgdConfig, NysSvrgConfig, Objective, Report};
use serde::{Deserialize, Serialize};

use crate::paper::baselines::run::{Baseline, BaselineRun};
use crate::results::Results;

/// A run ends at this gap. The optimum is known ten times better.
const FLOOR: f64 = 1e-10;
/// A run is abandoned when its objective is this many times the start's.
const DIVERGED: f64 = 3.0;
const BATCH_SIZE: usize = 128;

/// The numbers are the step and then the damping.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Method {
    SelfTuned,
    NysSvrg(f64, f64),
    NysSgd(f64, f64),
    Baseline(Baseline, f64),
}

impl Method {
    pub fn name(self) -> &'static str {
        match self {
            Self::SelfTuned => "Nys-SVRG, self-tuned",
            Self::NysSvrg(..) => "Nys-SVRG",
            Self::NysSgd(..) => "Nys-SGD",
            Self::Baseline(baseline, _) => baseline.name(),
        }
    }

    pub fn settings(self) -> (Option<f64>, Option<f64>) {
        match self {
            Self::SelfTuned => (None, None),
            Self::NysSvrg(lr, damping) | Self::NysSgd(lr, damping) => (Some(lr), Some(damping)),
            Self::Baseline(_, lr) => (Some(lr), None),
        }
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Point {
    pub epoch: usize,
    /// Without the time that measuring takes.
    pub seconds: f64,
    pub gap: f64,
    pub test_error: f64,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Curve {
    pub points: Vec<Point>,
    diverged: bool,
}

impl Curve {
    /// The last gap, and the epochs that it took.
    pub fn score(&self) -> (f64, usize) {
        (self.points.last().filter(|_| !self.diverged).map_or(f64::MAX, |point| point.gap), self.points.len())
    }
}

pub(super) struct ConvexProblem<'a> {
    key: String,
    set: &'a StudyData,
    results: &'a Results,
    objective: LinearObjective,
    l2: f64,
    /// The least-squares solution, `[dim]`.
    start: Tensor<1>,
    optimum: f64,
}

impl<'a> ConvexProblem<'a> {
    pub fn new(
        title: &str,
        set: &'a StudyData,
        loss: LinearLoss,
        l2: f64,
        device: &Device,
        results: &'a Results,
    ) -> Result<Self> {
        let features = set.train.features();
        let key = format!("{title} {features:?} {:?} {:?} {device:?}", set.test.features(), set.config);
        let config: LinearModelConfig =
            set.config.clone().with_loss(loss).with_batch_size(BATCH_SIZE).with_l2(l2);
        let objective = config.objective(&set.train, device)?;
        let (start, optimum): (Vec<f64>, f64) = results.remember(&key, || {
            // A step too short to move leaves the start as the result.
            let still = config
                .clone()
                .with_least_squares_start(true)
                .with_solver(Solver::Sgd)
                .with_lr(f64::MIN_POSITIVE);
            let start = still.with_max_epochs(1).fit(&set.train, device)?.model.weights().to_vec();
            let mut newton = NysNewtonCgConfig::new().with_l2(l2).with_tolerance(FLOOR / 10.0).init();
            let (_, report) = newton
                .minimize(&objective, objective.space().zeros(), 500, |_, _| ControlFlow::Continue(()))?;
            ensure!(
                report.stop == Some(Stop::Converged),
                "the optimum of {title} is out of reach: use a CPU backend"
            );
            Ok((start, report.loss))
        })?;
        let start = objective.space().tensor(start, [features.columns()]);
        Ok(Self { key, set, results, objective, l2, start, optimum })
    }

    pub fn curve(&self, method: Method, epochs: usize) -> Result<Curve> {
        self.results.remember(&format!("{} {method:?} {epochs}", self.key), || {
            let mut recorder = Recorder {
                problem: self,
                curve: Curve::default(),
                clock: Instant::now(),
                seconds: 0.0,
                failure: None,
            };
            let _ = recorder.observe(&self.start);
            match self.descend(method, epochs, &mut recorder) {
                Err(Error::NonFinite(_)) => recorder.curve.diverged = true,
                result => result?,
            }
            recorder.failure.map_or(Ok(recorder.curve), Err)
        })
    }

    fn descend(&self, method: Method, epochs: usize, recorder: &mut Recorder) -> nys_optim::Result<()> {
        let (objective, l2, start) = (&self.objective, self.l2, self.start.clone());
        let observe = |weights: &Tensor<1>, _: &Report| recorder.observe(weights);
        let svrg = |config: NysSvrgConfig| config.with_l2(l2).with_tolerance(0.0).init();
        match method {
            Method::SelfTuned => {
                svrg(NysSvrgConfig::new()).minimize(1.0, objective, start, epochs, observe).map(drop)
            }
            Method::NysSvrg(lr, damping) => svrg(NysSvrgConfig::paper().with_damping(damping))
                .minimize(lr, objective, start, epochs, observe)
                .map(drop),
            Method::NysSgd(lr, damping) => {
                let config =
                    NysSgdConfig::paper(objective.samples().div_ceil(BATCH_SIZE)).with_damping(damping);
                config
                    .with_l2(l2)
                    .with_tolerance(0.0)
                    .init()
                    .minimize(lr, objective, start, epochs, observe)
                    .map(drop)
            }
            Method::Baseline(baseline, lr) => {
                let mut run = BaselineRun::new(baseline, objective, l2, lr, start)?;
                for _ in 0..epochs {
                    if recorder.observe(&run.epoch()?).is_break() {
                        break;
                    }
                }
                Ok(())
            }
        }
    }
}

/// Measures a run after each epoch, with its clock stopped.
struct Recorder<'a> {
    problem: &'a ConvexProblem<'a>,
    curve: Curve,
    clock: Instant,
    seconds: f64,
    failure: Option<anyhow::Error>,
}

impl Recorder<'_> {
    fn observe(&mut self, weights: &Tensor<1>) -> ControlFlow<()> {
        let epoch = self.curve.points.len();
        self.seconds += if epoch > 0 { self.clock.elapsed().as_secs_f64() } else { 0.0 };
        let ConvexProblem { set, objective, l2, optimum, .. } = self.problem;
        let measure = || -> Result<Point> {
            let model = objective.model(weights)?;
            let gap = model.objective(&set.train, *l2)? / optimum - 1.0;
            Ok(Point {
                epoch,
                seconds: self.seconds,
                gap: if gap < FLOOR { FLOOR } else { gap },
                test_error: model.error(&set.test)?,
            })
        };
        let going = match measure() {
            Ok(point)
                if self
                    .curve
                    .points
                    .first()
                    .is_none_or(|first| 1.0 + point.gap < DIVERGED * (1.0 + first.gap)) =>
            {
                self.curve.points.push(point);
                point.gap > FLOOR
            }
            other => {
                (self.curve.diverged, self.failure) = (true, other.err());
                false
            }
        };
        self.clock = Instant::now();
        if going { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    }
}

/// A data set, ready for any loss.
pub(super) struct StudyData {
    pub name: String,
    pub train: Dataset,
    pub test: Dataset,
    pub config: LinearModelConfig,
    /// Whether the paper runs the l2-SVM and S4QN on it.
    pub small: bool,
}
