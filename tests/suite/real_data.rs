//! Known optima of public data sets, in the folder that `NYS_DATA` names: see docs/reference/benchmarks.md.

use std::path::PathBuf;

use burn::tensor::DType;
use faer::Mat;
use nys_lab::data::{KnownSet, Optima};
use nys_linear::{Dataset, LibsvmReader, LinearLoss, LinearModelConfig, Solver, Stop};
use nys_optim::NysSvrgConfig;

use crate::support::dense::{Problem, from_rows};
use crate::support::net::floats;
use crate::support::{assert_near, device};
use crate::tuning::{in_batches, logistic, zeros};

fn folder() -> PathBuf {
    std::env::var_os("NYS_DATA").expect("NYS_DATA must name the data folder").into()
}

fn optimum(name: &str, loss: &str, l2: f64) -> f64 {
    Optima::read(&folder()).unwrap().get(name, loss, l2).unwrap()
}

/// A data set, and a config that knows its positive classes.
fn open(name: &str, config: LinearModelConfig) -> (Dataset, LinearModelConfig) {
    let set = KnownSet::named(name).unwrap();
    (set.read(&folder(), false).unwrap().0, set.configure(config))
}

#[test]
#[ignore = "needs NYS_DATA"]
fn all_36_optima_are_reached_with_no_setting() {
    for set in KnownSet::ALL {
        let (data, config) = open(set.name, LinearModelConfig::new());
        for (name, loss) in [("logistic", LinearLoss::Logistic), ("squared-hinge", LinearLoss::SquaredHinge)]
        {
            for l2 in [1e-2, 1e-3, 1e-4] {
                let fit = config.clone().with_loss(loss).with_l2(l2).fit(&data, &device()).unwrap();
                assert_eq!(fit.report.stop, Some(Stop::Converged), "{} {name} {l2}", set.name);
                assert_near(
                    &[fit.model.objective(&data, l2).unwrap()],
                    &[optimum(set.name, name, l2)],
                    1e-6,
                    (set.name, name, l2),
                );
            }
        }
    }
}

#[test]
#[ignore = "needs NYS_DATA"]
fn svrg_converges_within_its_epochs() {
    let tuned = ["a9a", "w8a", "mnist", "real-sim.3k"]
        .map(|name| (name, LinearModelConfig::new().with_max_epochs(12)));
    let paper =
        ["a9a", "w8a"].map(|name| (name, LinearModelConfig::paper().with_damping(0.1).with_max_epochs(35)));
    for (name, config) in tuned.into_iter().chain(paper) {
        let (data, config) = open(name, config.with_solver(Solver::Svrg));
        for seed in 0..3 {
            let fit = config.clone().with_seed(seed).fit(&data, &device()).unwrap();
            assert_eq!(fit.report.stop, Some(Stop::Converged), "{name}, seed {seed}: {config:?}");
            assert_near(
                &[fit.model.objective(&data, 1e-4).unwrap()],
                &[optimum(name, "logistic", 1e-4)],
                1e-6,
                name,
            );
        }
    }
}

#[test]
#[ignore = "needs NYS_DATA"]
fn a_plain_burn_linear_module_reaches_the_same_optimum() {
    let text = std::fs::read_to_string(folder().join("a9a")).unwrap();
    let (mut x, mut y) = (Mat::zeros(text.lines().count(), 123), Vec::new());
    for (row, mut tokens) in text.lines().map(str::split_whitespace).enumerate() {
        y.push(tokens.next().unwrap().parse().unwrap());
        for (index, value) in tokens.map(|token| token.split_once(':').unwrap()) {
            x[(row, index.parse::<usize>().unwrap() - 1)] = value.parse().unwrap();
        }
    }
    let problem = Problem { x, y, loss: LinearLoss::Logistic, l2: 1e-4, intercept: false };
    let data = in_batches(&problem, 128, DType::F32, &device());
    for (config, epochs) in [(NysSvrgConfig::paper(), 35), (NysSvrgConfig::new(), 12)] {
        let mut optim = config.with_l2(1e-4).with_convex(true).init();
        let (model, report) =
            optim.fit(1.0, zeros(123, DType::F32, &device()), &data, epochs, logistic).unwrap();
        assert_eq!(report.stop, Some(Stop::Converged));
        assert_near(
            &[problem.at(&from_rows(&floats(&model), 1)).0],
            &[optimum("a9a", "logistic", 1e-4)],
            1e-6,
            epochs,
        );
    }
}

#[test]
#[ignore = "needs NYS_DATA"]
fn softmax_and_least_squares_agree_with_scikit_learn() {
    // From scikit-learn 1.9.1 at lambda 1e-4: `LogisticRegression` (newton-cg, tolerance 1e-12,
    // C = 1 / (n lambda)) and `Ridge` (cholesky, alpha = n lambda), without and with an intercept.
    for (name, loss, optima) in [
        ("dna.scale", LinearLoss::Softmax, [0.04024613473787735, 0.03704215184475892]),
        ("abalone_scale", LinearLoss::LeastSquares, [2.6137838539233744, 2.436559461738706]),
    ] {
        let data = LibsvmReader::new().read(folder().join(name)).unwrap();
        for (intercept, optimum) in [false, true].into_iter().zip(optima) {
            let fit = LinearModelConfig::new()
                .with_loss(loss)
                .with_intercept(intercept)
                .fit(&data, &device())
                .unwrap();
            assert_eq!(fit.report.stop, Some(Stop::Converged));
            assert_near(&[fit.model.objective(&data, 1e-4).unwrap()], &[optimum], 1e-6, (name, intercept));
        }
    }
}
