//! The program of docs/guide.md. A test checks that each of that page's code blocks stands here.

mod common;

use std::error::Error;

use burn::optim::{AdamWConfig, ModuleOptimizer};
use burn::train::metric::LossMetric;
use burn::train::{Learner, SupervisedTraining};
use common::{Batch, Classifier};
use nys_optim::{Loss, NysKronConfig, NysSgdConfig};

const RATE: f64 = 0.01;

fn main() -> Result<(), Box<dyn Error>> {
    let device = common::device();
    let (train_digits, test_digits) = common::digits();
    let train = || common::loader(train_digits.clone(), &device);
    let valid = || common::loader(test_digits.clone(), &device);
    let temporary = tempfile::tempdir()?;
    let folder = temporary.path();

    let training = |name: &str| {
        SupervisedTraining::new(folder.join(name), train(), valid())
            .metrics((LossMetric::new(),))
            .with_application_logger(None)
            .with_default_checkpointers()
    };
    let learner = |optim: ModuleOptimizer| Learner::new(Classifier::new(&device), optim, RATE);

    let adamw = AdamWConfig::new().init();
    let kron = NysKronConfig::new().init();

    let before = training("adamw").num_epochs(3).launch(learner(adamw)).model;
    let after = training("kron").num_epochs(3).launch(learner(kron)).model;
    let (adamw_loss, _) = before.score(&test_digits, &device);
    let (kron_loss, _) = after.score(&test_digits, &device);

    let kron = NysKronConfig::new().init();
    let resumed = training("kron").checkpoint(3).num_epochs(5).launch(learner(kron)).model;

    println!("test loss after 3 epochs: AdamW {adamw_loss:.3}, NysKron {kron_loss:.3}");
    println!("NysKron, resumed to 5 epochs: {:.3}", resumed.score(&test_digits, &device).0);

    let mut model = Classifier::new(&device);
    let mut optim = NysSgdConfig::new().init();
    let mut report = Default::default();
    for batch in train().iter() {
        let Batch { pixels, labels } = batch?;
        let loss = |model: &Classifier| Loss::cross_entropy(model.logits(pixels.clone()), labels.clone());
        (model, report) = optim.step(1.0, model, loss)?;
    }
    println!("NysSgd: loss {:.3}, rank {}, step {:.3}", report.loss, report.rank, report.step_size);
    Ok(())
}
