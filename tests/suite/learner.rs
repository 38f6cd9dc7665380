//! The optimizers under Burn's `Learner`, against plain loops.

use std::path::Path;
use std::sync::Arc;

use burn::data::dataloader::batcher::Batcher;
use burn::data::dataloader::{DataLoader, DataLoaderBuilder};
use burn::data::dataset::InMemDataset;
use burn::lr_scheduler::linear::LinearLrSchedulerConfig;
use burn::module::Module;
use burn::nn::loss::CrossEntropyLossConfig;
use burn::optim::{AdamWConfig, ModuleOptimizer};
use burn::tensor::{DType, Device};
use burn::train::metric::store::{Aggregate, Direction, Split};
use burn::train::metric::{AccuracyMetric, LossMetric};
use burn::train::*;
use nys_optim::*;

use crate::support::dense::{entries, from_rows};
use crate::support::net::*;
use crate::support::{assert_near, device, distance};

pub type Item = (Vec<f64>, i32);
pub type Loader = Arc<dyn DataLoader<Batch>>;

pub struct Stack;

impl Batcher<Item, Batch> for Stack {
    fn batch(&self, items: Vec<Item>, device: &Device) -> Batch {
        let (rows, labels): (Vec<Vec<f64>>, Vec<i32>) = items.into_iter().unzip();
        batch_of(&(from_rows(&rows.concat(), INPUTS), labels), DType::F32, device)
    }
}

pub fn items(count: usize) -> Vec<Item> {
    let (x, labels) = samples(0, count);
    entries(&x).chunks(INPUTS).map(<[f64]>::to_vec).zip(labels).collect()
}

pub fn load(items: Vec<Item>, size: usize, device: &Device, shuffle: Option<u64>) -> Loader {
    let builder = DataLoaderBuilder::new(Stack).batch_size(size).num_workers(1).set_device(device.clone());
    shuffle.into_iter().fold(builder, DataLoaderBuilder::shuffle).build(InMemDataset::new(items))
}

pub fn loader(count: usize, size: usize, device: &Device, shuffle: Option<u64>) -> Loader {
    load(items(count), size, device, shuffle)
}

impl InferenceStep for Net {
    type Input = Batch;
    type Output = ClassificationOutput;

    fn step(&self, (x, labels): Batch) -> ClassificationOutput {
        let (loss, logits) = (CrossEntropyLossConfig::new().init(&x.device()), self.logits(x));
        ClassificationOutput::new(loss.forward(logits.clone(), labels.clone()), logits, labels)
    }
}

impl TrainStep for Net {
    type Input = Batch;
    type Output = ClassificationOutput;

    fn step(&self, batch: Batch) -> TrainOutput<ClassificationOutput> {
        let output = InferenceStep::step(self, batch);
        TrainOutput::new(self, output.loss.backward(), output)
    }
}

fn classify(net: &Net, batch: &Batch) -> (Loss, ClassificationOutput) {
    let output = InferenceStep::step(net, batch.clone());
    (Loss::cross_entropy(output.output.clone(), output.targets.clone()), output)
}

/// How the `Learner` is to run.
#[derive(Default)]
pub struct Plan {
    pub epochs: usize,
    pub resume: Option<usize>,
    pub accumulate: Option<usize>,
    pub strategy: Option<ExecutionStrategy>,
    pub replicas: Option<usize>,
    /// Whether to stop once the validation loss has not risen, which is at once.
    pub stops_early: bool,
}

pub fn epochs(epochs: usize) -> Plan {
    Plan { epochs, ..Plan::default() }
}

fn training<M>(folder: &Path, data: &Loader, plan: Plan) -> SupervisedTraining<M>
where
    M: LearnerModel
        + TrainStep<Input = Batch, Output = ClassificationOutput>
        + InferenceStep<Input = Batch, Output = ClassificationOutput>,
{
    let mut training = SupervisedTraining::new(folder, data.clone(), data.clone())
        .metrics((LossMetric::new(), AccuracyMetric::new()))
        .with_application_logger(None)
        .with_default_checkpointers()
        .num_epochs(plan.epochs);
    training = plan.resume.into_iter().fold(training, SupervisedTraining::checkpoint);
    training = plan.accumulate.into_iter().fold(training, SupervisedTraining::grads_accumulation);
    if plan.stops_early {
        let (loss, patience) = (LossMetric::new(), StoppingCondition::NoImprovementSince { n_epochs: 1 });
        let rule = MetricEarlyStoppingStrategy::new(
            &loss,
            Aggregate::Mean,
            Direction::Highest,
            Split::Valid,
            patience,
        );
        training = training.early_stopping(rule);
    }
    plan.strategy
        .into_iter()
        .fold(training, |training, strategy| training.with_training_strategy(strategy.into()))
}

pub fn sgd() -> NysSgd {
    NysSgdConfig::new().with_rank(4).with_refresh_interval(4).with_momentum(0.5).init()
}

fn svrg() -> NysSvrg {
    NysSvrgConfig::new().with_rank(4).with_refresh_interval(1).init()
}

/// Trains with `NysSvrg` if `reduced`, else with `NysSgd`.
pub fn launch(reduced: bool, net: Net, folder: &Path, data: &Loader, plan: Plan) -> StepResult<Net> {
    let learner = if reduced {
        NysLearner::svrg(svrg(), data.clone(), classify)
    } else {
        NysLearner::sgd(sgd(), classify)
    };
    let learner = plan.replicas.into_iter().fold(learner, NysLearner::with_replicas);
    let training = training(folder, data, plan);
    let learner = learner.init(net, 1.0, training.interrupter());
    let result = training.launch(learner);
    let finished = result.model.finish();
    assert_eq!(result.error.is_some(), finished.is_err(), "{:?}", result.error);
    finished
}

fn launch_burn(optim: ModuleOptimizer, net: Net, folder: &Path, data: &Loader, plan: Plan) -> Net {
    let schedule = LinearLrSchedulerConfig::new(0.05, 0.01, 9).init().unwrap();
    training(folder, data, plan).launch(Learner::new(net, optim, schedule)).model
}

fn folder() -> tempfile::TempDir {
    tempfile::tempdir().unwrap()
}

fn three_batches() -> Loader {
    loader(96, 32, &device(), None)
}

#[test]
fn the_learner_matches_a_plain_loop_and_logs_its_metrics() {
    let (data, start) = (three_batches(), || Net::new(&device()).with_norm(&device()));
    let batches = || (0..2).flat_map(|_| data.iter()).map(std::result::Result::unwrap);
    let mut optim = sgd();
    let by_sgd =
        batches().fold(start(), |net, batch| optim.step(1.0, net, |net| net.loss(&batch)).unwrap().0);
    let by_svrg = svrg().fit(1.0, start(), &data, 2, Net::loss).unwrap().0;
    for (reduced, expected) in [(false, by_sgd), (true, by_svrg)] {
        let folder = folder();
        let (net, report) = launch(reduced, start(), folder.path(), &data, epochs(2)).unwrap();
        assert_near(&floats(&net), &floats(&expected), 1e-5, reduced);
        assert_eq!(report.rank, 4);
        let log = std::fs::read_to_string(folder.path().join("train/epoch-2/Accuracy.log")).unwrap();
        assert!(log.lines().count() >= 3, "{log}");
        // The checkpoint is the plain model's.
        assert_eq!(floats(&start().load_file(folder.path().join("checkpoint/model-2"))), floats(&net));
    }
}

#[test]
fn kron_follows_the_learners_scheduler() {
    let (data, mut optim) = (three_batches(), NysKronConfig::new().init());
    let found = launch_burn(optim.clone(), Net::new(&device()), folder().path(), &data, epochs(3));
    let batches = (0..3).flat_map(|_| data.iter()).zip(0..);
    let expected = batches.fold(Net::new(&device()), |net, (batch, step)| {
        optim.step(
            0.05 - 0.04 * f64::from(step) / 9.0,
            net.clone(),
            TrainStep::step(&net, batch.unwrap()).grads,
        )
    });
    assert_near(&floats(&found), &floats(&expected), 1e-5, "weights");
}

#[test]
fn a_resumed_learner_equals_the_unbroken_one() {
    let (data, start) = (three_batches(), || Net::new(&device()));
    type Launch<'a> = &'a dyn Fn(&Path, Plan) -> Net;
    let runs: [Launch; 3] = [
        &|folder, plan| launch(false, start(), folder, &data, plan).unwrap().0,
        &|folder, plan| launch(true, start(), folder, &data, plan).unwrap().0,
        &|folder, plan| launch_burn(NysKronConfig::new().init(), start(), folder, &data, plan),
    ];
    for (index, run) in runs.iter().enumerate() {
        let (unbroken, broken) = (run(folder().path(), epochs(3)), folder());
        run(broken.path(), epochs(2));
        assert_eq!(
            floats(&run(broken.path(), Plan { resume: Some(2), ..epochs(3) })),
            floats(&unbroken),
            "run {index}"
        );
    }
}

#[test]
fn a_checkpoint_of_format_1_resumes() {
    let (stored, folder) = (crate::records::fixtures().join("learner"), folder());
    let copy = folder.path().join("checkpoint");
    std::fs::create_dir(&copy).unwrap();
    for file in std::fs::read_dir(stored.join("checkpoint")).unwrap().map(std::io::Result::unwrap) {
        std::fs::copy(file.path(), copy.join(file.file_name())).unwrap();
    }
    // It was saved after one epoch, and `next` is the unbroken run after two.
    let plan = Plan { resume: Some(1), ..epochs(2) };
    let (net, _) = launch(false, Net::new(&device()), folder.path(), &three_batches(), plan).unwrap();
    assert_near(
        &floats(&net),
        &floats(&Net::new(&device()).load_file(stored.join("next.bpk"))),
        5e-3,
        "weights",
    );
}

#[test]
fn another_optimizers_checkpoint_is_an_error() {
    let (data, folder) = (three_batches(), folder());
    let resume = || Plan { resume: Some(1), ..epochs(2) };
    let trained = launch(true, Net::new(&device()), folder.path(), &data, epochs(1)).unwrap().0;
    let failure = launch(false, Net::new(&device()), folder.path(), &data, resume()).unwrap_err();
    assert!(failure.to_string().contains("written by NysSvrg"), "{failure}");
    assert_eq!(floats(&failure.into_model()), floats(&trained));

    let constant = training(folder.path(), &data, epochs(1));
    constant.launch(Learner::new(Net::new(&device()), AdamWConfig::new().init(), 0.01));
    let failure = launch(false, Net::new(&device()), folder.path(), &data, resume()).unwrap_err();
    assert!(matches!(failure.error, Error::Record(_)), "{failure}");
}

#[test]
fn early_stopping_is_a_success() {
    for reduced in [false, true] {
        let (folder, plan) = (folder(), Plan { stops_early: true, ..epochs(9) });
        launch(reduced, Net::new(&device()), folder.path(), &three_batches(), plan).unwrap();
        assert!(
            folder.path().join("train/epoch-2").exists() && !folder.path().join("train/epoch-3").exists()
        );
    }
}

#[test]
fn a_step_of_ours_that_overflows_is_taken_back() {
    // The loss is finite only near the start, and the rate is far too long.
    let start = Net::new(&device()).with_norm(&device());
    let origin = start.head.weight.val().detach();
    let fenced = move |net: &Net, batch: &Batch| {
        let output = InferenceStep::step(net, batch.clone());
        let room = -(net.head.weight.val() - origin.clone()).square().sum() + 9.0;
        (Loss::from(output.loss.clone() - room.log() * 1e-3), output)
    };
    let (folder, learner) = (folder(), NysLearner::sgd(sgd(), fenced));
    let training = training(folder.path(), &three_batches(), epochs(4));
    let learner = learner.init(start.clone(), 200.0, training.interrupter());
    let (net, report) = training.launch(learner).model.finish().unwrap();
    assert!(floats(&net).iter().all(|x| x.is_finite()) && report.step_size < 100.0, "{report:?}");
}

#[test]
fn a_nan_batch_stops_the_learner_with_the_model_intact() {
    let (mut items, start) = (items(96), || Net::new(&device()).with_norm(&device()));
    let expected =
        launch(false, start(), folder().path(), &load(items[..64].to_vec(), 32, &device(), None), epochs(1))
            .unwrap()
            .0;
    items[70].0[0] = f64::NAN;
    let failure =
        launch(false, start(), folder().path(), &load(items, 32, &device(), None), epochs(3)).unwrap_err();
    assert!(matches!(failure.error, Error::NonFinite(_)));
    assert_eq!(floats(&failure.into_model()), floats(&expected));
}

/// Checks that `plan`, which gives each of two devices half of the data, matches one device on the
/// joined batches. The last two shards differ in size.
pub fn shards_match_the_joined_batch(home: &Device, plan: impl Fn() -> Plan) {
    let items = items(51);
    let (first, second) = items.split_at(25);
    let joined = first.chunks(16).zip(second.chunks(16)).flat_map(|(a, b)| [a, b].concat()).collect();
    let (sharded, joined) = (load(items.clone(), 16, home, None), load(joined, 32, home, None));
    for reduced in [false, true] {
        let expected = launch(reduced, Net::new(home), folder().path(), &joined, epochs(3)).unwrap().0;
        let found = launch(reduced, Net::new(home), folder().path(), &sharded, Plan { epochs: 3, ..plan() })
            .unwrap()
            .0;
        assert_near(&floats(&found), &floats(&expected), 5e-3, reduced);
        assert!(distance(&floats(&Net::new(home)), &floats(&expected)) > 0.2);
    }
}

#[test]
fn several_devices_match_one_on_the_joined_batch() {
    for optim in [MultiDeviceOptim::OptimMainDevice, MultiDeviceOptim::OptimSharded] {
        let strategy = || Some(ExecutionStrategy::multi(vec![device(), device()], optim));
        shards_match_the_joined_batch(&device(), || Plan { strategy: strategy(), ..Plan::default() });

        // Burn adds the shards' gradients, and NysKron ignores their scale.
        let kron = |data: &Loader, plan| {
            launch_burn(NysKronConfig::new().init(), Net::new(&device()), folder().path(), data, plan)
        };
        let found = kron(&loader(32, 16, &device(), None), Plan { strategy: strategy(), ..epochs(4) });
        assert_near(
            &floats(&found),
            &floats(&kron(&loader(32, 32, &device(), None), epochs(4))),
            1e-3,
            optim,
        );
    }
}

#[test]
fn accumulated_batches_match_the_joined_batch() {
    let run = |size, accumulate| {
        launch(
            false,
            Net::new(&device()),
            folder().path(),
            &loader(56, size, &device(), None),
            Plan { accumulate, ..epochs(3) },
        )
    };
    assert_near(&floats(&run(16, Some(2)).unwrap().0), &floats(&run(32, None).unwrap().0), 5e-3, "weights");
}

#[test]
fn nys_krons_figures_are_metrics() {
    use nys_optim::{NysKronMetric, NysKronReport};
    let (folder, data) = (folder(), loader(64, 32, &device(), None));
    let kron = NysKronConfig::new().with_refresh_interval(1).build().unwrap();
    let metrics = [
        NysKronMetric::plain_share,
        NysKronMetric::cut_share,
        NysKronMetric::update_size,
        NysKronMetric::ignored_gradients,
    ];
    let training = metrics.iter().fold(training(folder.path(), &data, epochs(2)), |training, metric| {
        training.metric_train_numeric(metric(&kron))
    });
    let net: Net = training.launch(Learner::new(Net::new(&device()), kron.init(), 0.05)).model;

    let optim = NysKronConfig::new().load(folder.path().join("checkpoint/optim-2"), &net).unwrap();
    let total = NysKronReport::new(&optim, &net).unwrap().total;
    for (name, expected) in [
        ("Plain_Adam_Share", total.plain_share),
        ("Cut_Share", total.cut_share),
        ("Update_Size", total.update_size.unwrap()),
        ("Ignored_Gradients", 0.0),
    ] {
        let log = std::fs::read_to_string(folder.path().join(format!("train/epoch-2/{name}.log"))).unwrap();
        let last_step: f64 = log.lines().nth(1).unwrap().split(',').next().unwrap().parse().unwrap();
        assert_near(&[last_step], &[expected], 1e-5, name);
    }
}

#[test]
fn an_averaged_model_matches_a_plain_loop_and_resumes_exactly() {
    let (data, optim) = (loader(64, 16, &device(), None), || NysKronConfig::new().init());
    let launch = |folder: &Path, plan: Plan| {
        training(folder, &data, plan)
            .launch(Learner::new(Averaged::new(Net::new(&device())), optim(), 0.05))
            .model
    };
    let (mut raw, mut plain_optim, mut average) = (Net::new(&device()), optim(), WeightAverage::new());
    for batch in (0..3).flat_map(|_| data.iter()) {
        let grads = TrainStep::step(&raw, batch.unwrap()).grads;
        raw = plain_optim.step(0.05, raw, grads);
        average.update(&raw).unwrap();
    }
    let expected = floats(&average.averaged(&raw).unwrap());
    assert!(distance(&expected, &floats(&raw)) > 1e-3);

    let [whole, parts] = [folder(), folder()];
    let trained = launch(whole.path(), epochs(3));
    assert_near(&floats(&trained.clone().into_model()), &expected, 1e-6, "the result");
    let batch = || data.to_device(&device().inner()).iter().next().unwrap().unwrap();
    let [found, wanted] = [
        InferenceStep::step(&trained, batch()),
        InferenceStep::step(&average.averaged(&raw).unwrap(), batch()),
    ];
    assert_near(&[found.loss.into_scalar()], &[wanted.loss.into_scalar()], 1e-6, "validation");

    // What it saves is a plain model, and a checkpoint gives one.
    trained.clone().save_file(whole.path().join("model")).unwrap();
    assert_eq!(floats(&Net::new(&device()).load_file(whole.path().join("model"))), floats(&*trained));
    let fixture = crate::records::fixtures().with_file_name("format-5").join("averaged-model.bpk");
    let [stored, earlier] = [whole.path().join("checkpoint/model-3"), fixture]
        .map(|path| Averaged::new(Net::new(&device())).load_file(path));
    assert_eq!(floats(&*stored), floats(&raw));
    assert_eq!(floats(&stored.into_model()), floats(&*trained));
    let expected = Net::new(&device())
        .load_file(crate::records::fixtures().with_file_name("format-5").join("averaged-plain.bpk"));
    assert_eq!(floats(&earlier.into_model()), floats(&expected));

    launch(parts.path(), epochs(1));
    assert_eq!(floats(&*launch(parts.path(), Plan { resume: Some(1), ..epochs(3) })), floats(&*trained));
}

/// The average after four epochs on 32 samples, in batches of `size`.
fn averaged_run(home: &Device, size: usize, strategy: Option<ExecutionStrategy>) -> Vec<f64> {
    let (data, folder) = (loader(32, size, home, None), folder());
    let learner =
        Learner::new(Averaged::new(Net::new(home)), AdamWConfig::new().with_epsilon(1e-12).init(), 0.05);
    floats(&*training(folder.path(), &data, Plan { strategy, ..epochs(4) }).launch(learner).model)
}

#[test]
fn an_averaged_model_trains_on_several_devices_as_on_one() {
    let whole = averaged_run(&device(), 32, None);
    for optim in [MultiDeviceOptim::OptimMainDevice, MultiDeviceOptim::OptimSharded] {
        let strategy = ExecutionStrategy::MultiDevice(vec![device(), device()], optim);
        assert_near(&averaged_run(&device(), 16, Some(strategy)), &whole, 1e-3, optim);
    }
}
