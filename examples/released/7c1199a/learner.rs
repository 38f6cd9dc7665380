//! NysKron under Burn's `Learner`: train, stop, and resume from the checkpoint.

mod common;

use burn::train::metric::{AccuracyMetric, LossMetric};
use burn::train::{Learner, SupervisedTraining};
use nys_optim::NysKronConfig;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (device, folder) = (common::device(), tempfile::tempdir()?);
    let (train, test) = common::digits();
    let training = || {
        SupervisedTraining::new(
            folder.path(),
            common::loader(train.clone(), &device),
            common::loader(test.clone(), &device),
        )
        .metrics((LossMetric::new(), AccuracyMetric::new()))
        .with_application_logger(None)
        .with_default_checkpointers()
    };
    let learner = || Learner::new(common::Classifier::new(&device), NysKronConfig::new().init(), 1e-2);

    let early = training().num_epochs(3).launch(learner()).model;
    let late = training().checkpoint(3).num_epochs(8).launch(learner()).model;
    println!(
        "test accuracy: {:.1}% after 3 epochs, {:.1}% after 8",
        early.score(&test, &device).1,
        late.score(&test, &device).1
    );
    Ok(())
}
