//! The convex study: every method on the paper's grids, against epochs and against time.

mod trial;

use anyhow::{Result, ensure};
use burn::tensor::Device;
use nys_linear::LinearModelConfig;
use serde::Serialize;

use super::args::Args;
use super::baselines::run::Baseline;
use crate::data::KnownSet;
use crate::data::read_linear;
use crate::fit::LossName;
use crate::output::{name, say};
use crate::plot::{Axis, Panel};
use crate::results::Results;
use trial::{ConvexProblem, Curve, Method, Point, StudyData};

/// The paper's grids.
const STEPS: [f64; 6] = [1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5];
const DAMPINGS: [f64; 4] = [1.0, 1e-1, 1e-2, 1e-3];
/// Settings that get a whole run, when a few epochs screen the grid.
const FINALISTS: usize = 2;
/// The gap that methods are timed to.
const TARGET: f64 = 1e-6;

#[derive(Serialize, Clone)]
struct Row {
    data: String,
    loss: String,
    lambda: f64,
    method: &'static str,
    lr: Option<f64>,
    damping: Option<f64>,
    epoch: usize,
    seconds: f64,
    gap: f64,
    test_error: f64,
    /// When this run first had a gap of [`TARGET`] or less.
    seconds_to_target: Option<f64>,
}

pub(super) fn run(args: &Args, device: &Device, results: &Results) -> Result<()> {
    let epochs = args.epochs.unwrap_or(if args.quick { 8 } else { 15 });
    let screen = args.screen_epochs.unwrap_or(if args.quick { 2 } else { epochs }).min(epochs);
    ensure!(screen > 0, "--epochs and --screen-epochs must be at least 1");
    let lambdas: &[f64] = if args.quick { &[1e-4] } else { &[1e-2, 1e-3, 1e-4] };
    let names: Vec<&str> = match (&args.train, args.sets.is_empty()) {
        (Some(_), _) => vec![""],
        (None, true) => KnownSet::ALL[..if args.quick { 2 } else { 5 }].iter().map(|set| set.name).collect(),
        (None, false) => args.sets.iter().map(String::as_str).collect(),
    };
    let (mut all, mut last) = (Vec::new(), Vec::new());
    for set in names {
        let set = read(args, set)?;
        for &loss in &[LossName::Logistic, LossName::SquaredHinge][..1 + usize::from(set.small)] {
            let mut columns = Vec::new();
            for &lambda in lambdas {
                let title = format!("{}, {}, lambda {lambda:e}", set.name, name(&loss));
                say!("{title}");
                let problem = ConvexProblem::new(&title, &set, loss.into(), lambda, device, results)?;
                let mut curves = Vec::new();
                for grid in grids(set.small) {
                    let finalists = best(&problem, &grid, screen, FINALISTS)?;
                    let winner = best(&problem, &finalists, epochs, 1)?[0];
                    curves.push((winner, problem.curve(winner, epochs)?));
                }
                for (method, curve) in &curves {
                    let (lr, damping) = method.settings();
                    let seconds_to_target =
                        curve.points.iter().find(|point| point.gap <= TARGET).map(|point| point.seconds);
                    let row = |&Point { epoch, seconds, gap, test_error }| Row {
                        data: set.name.clone(),
                        loss: name(&loss),
                        lambda,
                        method: method.name(),
                        lr,
                        damping,
                        epoch,
                        seconds,
                        gap,
                        test_error,
                        seconds_to_target,
                    };
                    all.extend(curve.points.iter().map(row));
                    last.extend(curve.points.last().map(row));
                }
                columns.push(panels(&title, &curves));
            }
            let grid: Vec<Panel> =
                (0..4).flat_map(|row| columns.iter().map(move |panels| panels[row].clone())).collect();
            results.figure(&format!("convex-{}-{}", set.name, name(&loss)), &grid, lambdas.len().max(2))?;
        }
    }
    results.table("convex-curves", &all)?;
    results.table("convex", &last)
}

fn read(args: &Args, name: &str) -> Result<StudyData> {
    let (name, (train, test), config) = match &args.train {
        Some(path) => {
            let config = args
                .positive
                .clone()
                .into_iter()
                .fold(LinearModelConfig::paper(), LinearModelConfig::with_positive);
            (
                path.file_name().unwrap_or_default().to_string_lossy().into_owned(),
                read_linear(path, args.test.as_deref())?,
                config,
            )
        }
        None => {
            let set = KnownSet::named(name)?;
            (name.to_string(), set.read(args.data()?, true)?, set.configure(LinearModelConfig::paper()))
        }
    };
    let (train, test) = match test {
        Some(test) => (train, test),
        None => {
            let part = |held| {
                (0..train.labels().len()).map(|row| f64::from((row % 5 == 4) == held)).collect::<Vec<_>>()
            };
            (train.with_sample_weights(&part(false))?, train.with_sample_weights(&part(true))?)
        }
    };
    Ok(StudyData { small: ["a9a", "w8a"].contains(&name.as_str()), name, train, test, config })
}

/// Each method's settings.
fn grids(with_s4qn: bool) -> Vec<Vec<Method>> {
    let damped = |method: fn(f64, f64) -> Method| {
        STEPS.iter().flat_map(|&lr| DAMPINGS.map(|damping| method(lr, damping))).collect()
    };
    let baselines = Baseline::ALL.into_iter().filter(|baseline| with_s4qn || !baseline.is_s4qn());
    let ours = [vec![Method::SelfTuned], damped(Method::NysSvrg), damped(Method::NysSgd)];
    ours.into_iter()
        .chain(baselines.map(|baseline| STEPS.map(|lr| Method::Baseline(baseline, lr)).to_vec()))
        .collect()
}

/// The `count` settings with the lowest gap after `epochs`; of equal ones, the fastest.
fn best(problem: &ConvexProblem, methods: &[Method], epochs: usize, count: usize) -> Result<Vec<Method>> {
    let mut scored = methods
        .iter()
        .map(|&method| Ok((problem.curve(method, epochs)?.score(), method)))
        .collect::<Result<Vec<_>>>()?;
    scored.sort_by(|(a, _), (b, _)| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    Ok(scored.into_iter().take(count).map(|(_, method)| method).collect())
}

fn panels(title: &str, curves: &[(Method, Curve)]) -> [Panel; 4] {
    let panel = |x, y, point: fn(&Point) -> (f64, f64)| {
        let series = curves
            .iter()
            .map(|(method, curve)| (method.name().to_string(), curve.points.iter().map(point).collect()));
        Panel { title: title.into(), x, y, series: series.collect() }
    };
    let (epochs, seconds) = (Axis::Linear("epochs"), Axis::Log("seconds"));
    let (gap, error) = (Axis::Log("objective / optimum - 1"), Axis::Log("test error"));
    [
        panel(epochs, gap, |point| (point.epoch as f64, point.gap)),
        panel(seconds, gap, |point| (point.seconds, point.gap)),
        panel(epochs, error, |point| (point.epoch as f64, point.test_error)),
        panel(seconds, error, |point| (point.seconds, point.test_error)),
    ]
}
