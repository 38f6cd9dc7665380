//! The closure optimizers on what Burn programs do every day.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::thread::ThreadId;

use burn::data::dataloader::DataLoaderBuilder;
use burn::data::dataset::{Dataset, DatasetError};
use burn::module::{Module, Param};
use burn::nn::BatchNormConfig;
use burn::tensor::{DType, Tensor};
use nys_optim::*;

use crate::learner::{Item, Loader, Stack, epochs, items, launch};
use crate::support::net::*;
use crate::support::trainer::{CLOSURE, Kind, Trainer};
use crate::support::{assert_near, device, host};

/// Enough batches of two to fill a loader's queue of 100.
const ITEMS: usize = 260;

/// Items that note which threads read them. The one at `broken` cannot be read.
#[derive(Clone)]
struct Watched {
    items: Vec<Item>,
    readers: Arc<Mutex<HashSet<ThreadId>>>,
    broken: Option<usize>,
}

impl Dataset<Item> for Watched {
    fn get(&self, index: usize) -> std::result::Result<Item, DatasetError> {
        self.readers.lock().unwrap().insert(std::thread::current().id());
        if self.broken == Some(index) {
            return Err(DatasetError::new(std::io::Error::other("unreadable row")));
        }
        Ok(self.items[index].clone())
    }

    fn len(&self) -> usize {
        self.items.len()
    }
}

fn with_workers(count: usize, broken: Option<usize>) -> (Loader, Watched) {
    let data = Watched { items: items(count), readers: Arc::default(), broken };
    let builder = DataLoaderBuilder::new(Stack).batch_size(2).shuffle(0).num_workers(2);
    (builder.set_device(device()).build(data.clone()), data)
}

#[test]
fn loaders_with_workers_serve_every_optimizer_while_the_user_iterates() {
    let (loader, watched) = with_workers(ITEMS, None);
    let mut users_pass = loader.iter();
    let batch = users_pass.next().unwrap().unwrap();
    let net = || Net::new(&device());

    let mut svrg = NysSvrgConfig::new().with_rank(2).with_curvature_samples(4).with_epoch_steps(3).init();
    assert_eq!(svrg.fit(1.0, net(), &loader, 3, Net::loss).unwrap().1.epochs, 3);
    // Two workers each for the user's loader, and for the two copies of a whole fit.
    assert!(watched.readers.lock().unwrap().len() <= 6);

    let mut sgd = NysSgdConfig::new().with_rank(2).with_curvature_samples(4).init();
    assert!(sgd.step_sampled(1.0, net(), &batch, &loader, Net::loss).unwrap().1.refreshed);
    let mut newton = NysNewtonCgConfig::new().with_max_cg_iterations(1).init();
    assert!(!newton.fit(net(), &loader, 1, Net::loss).unwrap().1.undone);
    assert_eq!(ModuleCurvature::over(&net(), &loader, Net::loss).unwrap().space().dim(), net().num_params());
    assert_eq!(users_pass.count(), ITEMS / 2 - 1);
}

#[test]
fn a_learner_with_svrg_starts_its_workers_once() {
    let [short, long] = [1, 3].map(|count| {
        let ((loader, watched), folder) = (with_workers(8, None), tempfile::tempdir().unwrap());
        launch(true, Net::new(&device()), folder.path(), &loader, epochs(count)).unwrap();
        watched.readers.lock().unwrap().len()
    });
    assert_eq!(short, long);
}

#[test]
fn a_learner_that_burn_aborts_is_no_success() {
    let ((loader, _), folder) = (with_workers(8, Some(5)), tempfile::tempdir().unwrap());
    let error = launch(false, Net::new(&device()), folder.path(), &loader, epochs(2)).unwrap_err().error;
    assert!(matches!(error, Error::Learner(_)) && error.to_string().contains("unreadable row"), "{error}");
}

#[test]
fn newton_cg_leaves_batch_norm_with_the_datas_statistics() {
    let data = batches(&[8, 24], &device());
    let net = Trainer::new(Kind::NewtonCg).train(Net::new(&device()).with_norm(&device()), &data, 2);
    let of_batch = |((x, _), samples): &(Batch, usize)| {
        let (variance, mean) = net.first.forward(x.clone()).var_mean_bias(0);
        Tensor::cat(vec![mean, variance], 1) * (*samples as f64 / 32.0)
    };
    // Scale and shift come first, then the two statistics.
    let expected = host(of_batch(&data[0]) + of_batch(&data[1]));
    assert_near(&floats(&net.norm)[2 * HIDDEN..], &expected, 1e-3, "mean and variance");
}

#[test]
fn newton_cg_leaves_no_negative_variance_for_an_input_that_never_varies() {
    for seed in 0..12 {
        let (x, _) = batch_of(&samples(seed, 64), DType::F32, &device());
        let x = x.slice_fill([0..64, 0..1], 0.0);
        let norm = BatchNormConfig::new(INPUTS).with_momentum(0.003).init(&device());
        let (norm, _) = NysNewtonCgConfig::new()
            .init()
            .step(norm, |norm| Loss::squared_error(norm.forward(x.clone()), x.clone() * 2.0))
            .unwrap();
        let variance = host(norm.running_var.value())[0];
        assert!((0.0..0.05).contains(&variance), "seed {seed}: {variance}");
    }
}

type Number = Param<Tensor<1>>;

#[test]
fn steps_that_overflow_or_leave_the_domain_are_shortened() {
    let poisson: fn(&Number) -> Tensor<1> = |w| w.val().exp() - w.val() * 200.0;
    let barrier: fn(&Number) -> Tensor<1> = |w| w.val() - w.val().log();
    // The last start is closer to the domain's edge than the step of a difference.
    for (loss, start, best) in [(poisson, 0.0, 200f64.ln()), (barrier, 10.0, 1.0), (barrier, 2e-3, 1.0)] {
        let (mut sgd, mut svrg) =
            (NysSgdConfig::new().with_refresh_interval(2).init(), NysSvrgConfig::new().init());
        let (mut newton, data) = (NysNewtonCgConfig::new().init(), [((), 1); 2]);
        let steps: [&mut dyn FnMut(Number) -> StepResult<Number>; 3] = [
            &mut |w| sgd.step(1.0, w, loss),
            &mut |w| svrg.epoch(1.0, w, &data, |w, ()| loss(w)),
            &mut |w| newton.step(w, loss),
        ];
        for (kind, step) in CLOSURE.into_iter().zip(steps) {
            let found = (0..60).fold(Param::from_data([start], &device()), |w, _| step(w).unwrap().0);
            let found = host(found.val())[0];
            assert!((found - best).abs() < 2e-2, "{kind:?} from {start}: {found}, and not {best}");
        }
    }
}

#[test]
fn a_loss_that_is_not_finite_at_the_users_weights_or_step_is_an_error() {
    let barrier = |w: &Number| w.val() - w.val().log();
    let at = |w: f32| Param::from_data([w], &device());
    let outside = NysNewtonCgConfig::new().init().step(at(-1.0), barrier).unwrap_err();
    assert!(matches!(outside.error, Error::NonFinite(_)));

    let mut fixed = NysSgdConfig::new().with_auto_step(false).init();
    let (too_far, _) = fixed.step(5.0, at(10.0), barrier).unwrap();
    assert!(matches!(fixed.step(5.0, too_far, barrier).unwrap_err().error, Error::NonFinite(_)));
}

#[test]
fn what_the_user_holds_still_stays_still() {
    let data = batches(&[16, 16], &device());
    for kind in CLOSURE {
        let mut net = Net::new(&device()).with_norm(&device());
        net.first = net.first.valid();
        net.norm = net.norm.valid();
        net.head.bias = net.head.bias.map(|bias| bias.map(|tensor| tensor.set_require_grad(false)));
        let held = |net: &Net| [floats(&net.first), floats(&net.norm), floats(&net.head.bias)];

        let trained = Trainer::new(kind).train(net.clone(), &data, 4);
        assert_eq!(held(&trained), held(&net), "{kind:?}");
        assert_ne!(floats(&trained.head.weight), floats(&net.head.weight), "{kind:?}");
        assert!(!trained.first.weight.is_require_grad(), "{kind:?}");
        assert!(!trained.head.bias.unwrap().is_require_grad(), "{kind:?}");
        assert!(!trained.norm.unwrap().training.val().is_enabled(), "{kind:?}");
        assert!(trained.first.train().weight.is_require_grad(), "{kind:?}: `train` must still wake it");
    }
}
