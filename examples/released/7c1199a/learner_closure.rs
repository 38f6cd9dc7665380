//! NysSgd and NysSvrg under Burn's `Learner`, with its metrics and checkpoints.

mod common;

use burn::train::SupervisedTraining;
use burn::train::metric::{AccuracyMetric, LossMetric};
use common::{Batch, Classifier};
use nys_optim::{Loss, NysLearner, NysSgdConfig, NysSvrgConfig};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let device = common::device();
    let (train, test) = common::digits();
    let (train, valid) = (common::loader(train, &device), common::loader(test.clone(), &device));

    // In place of `TrainStep`: the loss for the optimizer, and the output for the metrics.
    let step = |model: &Classifier, batch: &Batch| {
        let output = model.classify(batch.clone());
        (Loss::cross_entropy(output.output.clone(), output.targets.clone()), output)
    };
    let sgd = NysLearner::sgd(NysSgdConfig::new().init(), step);
    let svrg = NysLearner::svrg(NysSvrgConfig::new().init(), train.clone(), step);

    for (name, learner) in [("NysSgd", sgd), ("NysSvrg", svrg)] {
        let folder = tempfile::tempdir()?;
        let training = SupervisedTraining::new(folder.path(), train.clone(), valid.clone())
            .metrics((LossMetric::new(), AccuracyMetric::new()))
            .with_application_logger(None)
            .with_default_checkpointers()
            .num_epochs(8);
        let learner = learner.init(Classifier::new(&device), 1.0, training.interrupter());
        let (model, report) = training.launch(learner).model.finish()?;
        println!("{name}: test accuracy {:.1}%, at rank {}", model.score(&test, &device).1, report.rank);
    }
    Ok(())
}
