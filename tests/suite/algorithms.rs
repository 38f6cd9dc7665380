//! The paper's two algorithms, step by step against a dense reference.

use std::cell::RefCell;

use burn::nn::Linear;
use burn::optim::momentum::MomentumConfig;
use burn::optim::{GradientsParams, SgdConfig};
use burn::tensor::activation::log_sigmoid;
use burn::tensor::{DType, Tensor};
use faer::Mat;
use nys_optim::*;

use crate::support::dense::*;
use crate::support::net::{Net, batches, floats, param};
use crate::support::{assert_near, device, distance, host};

const DIM: usize = 8;
const COLUMNS: usize = 4;
const RANK: usize = 3;
const L2: f64 = 0.02;
const DAMPING: f64 = 0.1;
const LR: f64 = 0.3;

/// Five batches in a fixed order, and a closure that notes which columns the sketch samples.
struct Setting {
    problem: Problem,
    batches: Vec<(Tensor<2>, Tensor<2>)>,
    /// The weights of each call since the last look.
    calls: RefCell<Vec<Vec<f64>>>,
}

impl Setting {
    fn new() -> Self {
        let mut setting = Self {
            problem: Problem::logistic(0, 100, DIM, L2),
            batches: Vec::new(),
            calls: RefCell::default(),
        };
        for part in (0..5).map(|index| setting.part(index)).collect::<Vec<_>>() {
            let [x, y] = [&part.x, &from_rows(&part.y, 1)]
                .map(|matrix| upload(matrix, DType::F32, &device()).autodiff());
            setting.batches.push((x, y));
        }
        setting
    }

    fn part(&self, index: usize) -> Problem {
        self.problem.rows(&(20 * index..20 * index + 20).collect::<Vec<_>>())
    }

    fn start(&self) -> (Linear, Matrix) {
        let weights = gaussian(3, DIM, 1) * 0.3;
        (Linear { weight: param(&weights, [DIM, 1], DType::F32, &device()), bias: None }, weights)
    }

    fn loss(&self, model: &Linear, index: usize) -> Tensor<1> {
        self.calls.borrow_mut().push(host(model.weight.val()));
        let (x, y) = self.batches[index].clone();
        -log_sigmoid(model.forward(x) * y).mean()
    }

    /// `N + (lambda + rho) I` for the columns that were sampled at `at`: those moved alone.
    fn damped_sketch(&self, hessian: &Matrix, at: &[f64]) -> Matrix {
        let mut columns = Vec::new();
        for call in self.calls.take() {
            if let [column] = (0..DIM).filter(|&j| call[j] != at[j]).collect::<Vec<_>>()[..]
                && !columns.contains(&column)
            {
                columns.push(column);
            }
        }
        assert_eq!(columns.len(), COLUMNS);
        let test = Mat::from_fn(COLUMNS, DIM, |i, j| f64::from(columns[i] == j));
        shifted(&nystrom(hessian, &test, RANK), L2 + DAMPING)
    }
}

impl Batches for Setting {
    type Batch = usize;

    fn samples(&self) -> usize {
        100
    }

    fn pass(&self, _: Seed) -> Pass<'_, usize> {
        Box::new((0..5).map(|index| Ok((index, 20))))
    }
}

#[test]
fn epochs_of_algorithm_2_match_the_reference_and_end_at_a_random_iterate() {
    let setting = Setting::new();
    let mut chosen = [0; 5];
    for seed in 0..12 {
        let mut optim =
            NysSvrgConfig::paper().with_rank(RANK).with_vectors(COLUMNS).with_l2(L2).with_seed(seed).init();
        let (mut model, mut snapshot) = setting.start();
        for _ in 0..2 {
            let (at, (_, full, hessian)) = (floats(&model), setting.problem.at(&snapshot));
            let (mut matrix, mut iterates) = (None, vec![snapshot.clone()]);
            setting.calls.take();
            for step in 0..5 {
                model = optim
                    .steps(LR, model, &setting, 1, |model, &index| setting.loss(model, index))
                    .unwrap()
                    .0;
                let matrix = matrix.get_or_insert_with(|| setting.damped_sketch(&hessian, &at));
                let corrected =
                    setting.part(step).at(&iterates[step]).1 - setting.part(step).at(&snapshot).1 + &full;
                iterates.push(&iterates[step] - solve(matrix, &corrected) * LR);
                if step < 4 {
                    assert_near(&floats(&model), &entries(&iterates[step + 1]), 5e-4, (seed, step));
                }
            }
            let end = (1..=5)
                .find(|&t| distance(&floats(&model), &entries(&iterates[t])) < 5e-4)
                .expect("not an iterate");
            chosen[end - 1] += 1;
            snapshot = from_rows(&floats(&model), 1);
        }
    }
    assert!(chosen.iter().all(|&count| count > 0), "{chosen:?}");
}

#[test]
fn an_epoch_can_end_at_its_last_iterate_or_at_the_mean_of_its_second_half() {
    let data = batches(&[16, 16, 16], &device());
    let run = |snapshot, epoch_steps, steps| {
        let config =
            NysSvrgConfig::paper().with_rank(RANK).with_snapshot(snapshot).with_epoch_steps(epoch_steps);
        floats(&config.init().steps(0.05, Net::new(&device()), &data, steps, Net::loss).unwrap().0)
    };
    // A longer epoch, paused, shows the iterates themselves.
    let [third, fourth] = [3, 4].map(|steps| run(Snapshot::Random, 9, steps));
    let mean: Vec<f64> = third.iter().zip(&fourth).map(|(a, b)| (a + b) / 2.0).collect();
    assert!(distance(&mean, &fourth) > 1e-3);
    assert_near(&run(Snapshot::Last, 4, 4), &fourth, 1e-5, "last");
    assert_near(&run(Snapshot::Average, 4, 4), &mean, 1e-5, "average");
}

#[test]
fn the_presets_hold_the_papers_figures() {
    let fields = |config: serde_json::Value, names: &[&str]| {
        names.iter().map(|&name| config[name].to_string()).collect::<Vec<_>>().join(" ")
    };
    let names = ["rank", "damping", "refresh_interval", "curvature_samples", "test_matrix", "auto_step"];
    let network = serde_json::to_value(NysSgdConfig::paper_network(60_192_808, 1_281_167)).unwrap();
    assert_eq!(fields(network, &names), "26 0.1 200 6400 \"Columns\" false");
    let small = serde_json::to_value(NysSvrgConfig::paper_network(1024, 50_000)).unwrap();
    assert_eq!(fields(small, &["rank", "curvature_samples", "epoch_steps"]), "10 500 200");
    assert_eq!(
        fields(serde_json::to_value(NysSvrgConfig::paper()).unwrap(), &["rank", "snapshot"]),
        "50 \"Random\""
    );
}

mod every_backend {
    use super::*;

    #[test]
    fn five_steps_of_algorithm_1_match_the_reference() {
        for (momentum, decay) in [(0.0, 0.0), (0.9, 0.05)] {
            let setting = Setting::new();
            let config = NysSgdConfig::paper(3).with_rank(RANK).with_vectors(COLUMNS).with_l2(L2);
            let mut optim = config.with_momentum(momentum).with_weight_decay(decay).init();
            let (mut model, mut weights) = setting.start();
            let (mut matrix, mut velocity) = (Mat::zeros(0, 0), Mat::zeros(DIM, 1));
            for step in 0..5 {
                let at = floats(&model);
                let report;
                setting.calls.take();
                (model, report) = optim
                    .step_sampled(LR, model, &step, &setting, |model, &index| setting.loss(model, index))
                    .unwrap();
                if step % 3 == 0 {
                    matrix = setting.damped_sketch(&setting.problem.at(&weights).2, &at);
                }
                let (loss, gradient, _) = setting.part(step).at(&weights);
                velocity = velocity * momentum + solve(&matrix, &gradient);
                weights = weights * (1.0 - LR * decay) - &velocity * LR;
                assert_near(&floats(&model), &entries(&weights), 5e-4, step);
                assert_near(
                    &[report.loss, report.damping, report.step_size],
                    &[loss, DAMPING, LR],
                    5e-4,
                    "report",
                );
                assert_eq!(
                    (report.refreshed, report.rank, report.evaluations.batch),
                    (step % 3 == 0, RANK, 1)
                );
                assert_eq!(report.evaluations.products, if report.refreshed { COLUMNS } else { 0 });
            }
        }
    }

    #[test]
    fn the_preconditioner_before_burns_sgd_is_algorithm_1() {
        let setting = Setting::new();
        let config = NysPreconditionerConfig::new().with_rank(RANK).with_damping(DAMPING);
        let (mut preconditioner, mut model) = (config.init(), setting.start().0);
        let mut sgd = SgdConfig::new().with_momentum(Some(MomentumConfig::new().with_dampening(0.0))).init();
        let mut whole = NysSgdConfig::new()
            .with_auto_step(false)
            .with_rank(RANK)
            .with_damping(DAMPING)
            .with_momentum(0.9)
            .init();
        let mut expected = setting.start().0;
        preconditioner
            .refresh(&model, ModuleCurvature::new(&model, |model| setting.loss(model, 0)).unwrap())
            .unwrap();
        for step in 0..5 {
            let grads = GradientsParams::from_grads(setting.loss(&model, step).backward(), &model);
            model = sgd.step(LR, model.clone(), preconditioner.apply(&model, grads).unwrap());
            expected = whole.step(LR, expected, |model| setting.loss(model, step)).unwrap().0;
        }
        assert_near(&floats(&model), &floats(&expected), 1e-5, "weights");
        assert_eq!(preconditioner.sketch().unwrap().rank(), RANK);
    }
}
