//! Trains one small network on handwritten digits with five optimizers, and prints a table.

mod common;

use std::error::Error;
use std::time::Instant;

use burn::optim::momentum::MomentumConfig;
use burn::optim::{AdamConfig, GradientsParams, ModuleOptimizer, SgdConfig};
use common::{Batch, Classifier};
use nys_optim::{Loss, NysKronConfig, NysSgdConfig, NysSvrgConfig};

const EPOCHS: usize = 5;

type Outcome = Result<Classifier, Box<dyn Error>>;

fn main() -> Result<(), Box<dyn Error>> {
    let device = common::device();
    let (train, test) = common::digits();
    let batches = common::loader(train.clone(), &device).iter().collect::<Result<Vec<Batch>, _>>()?;
    let data: Vec<(Batch, usize)> = batches.iter().map(|batch| (batch.clone(), 64)).collect();
    // Each step's batch, and a share of the rate that falls from 1 to 0.
    let total = EPOCHS * batches.len();
    let steps = || batches.iter().cycle().zip((1..=total).rev().map(|left| left as f64 / total as f64));

    // NysKron is a Burn optimizer like the others.
    let with_gradients = |mut optim: ModuleOptimizer, lr: f64, mut model: Classifier| -> Outcome {
        for (batch, share) in steps() {
            let grads = GradientsParams::from_grads(model.classify(batch.clone()).loss.backward(), &model);
            model = optim.step(lr * share, model, grads);
        }
        Ok(model)
    };
    let sgd = |lr, model| {
        with_gradients(SgdConfig::new().with_momentum(Some(MomentumConfig::new())).init(), lr, model)
    };
    let adam = |lr, model| with_gradients(AdamConfig::new().init(), lr, model);
    let nys_kron = |lr, model| with_gradients(NysKronConfig::new().init(), lr, model);

    // The paper's methods take the loss, and find their own step.
    let loss = |model: &Classifier, batch: &Batch| {
        Loss::cross_entropy(model.logits(batch.pixels.clone()), batch.labels.clone())
    };
    let nys_sgd = |lr: f64, mut model| -> Outcome {
        let mut optim = NysSgdConfig::new().init();
        for (batch, share) in steps() {
            (model, _) = optim.step(lr * share, model, |model| loss(model, batch))?;
        }
        Ok(model)
    };
    let nys_svrg =
        |lr, model| -> Outcome { Ok(NysSvrgConfig::new().init().fit(lr, model, &data, EPOCHS, loss)?.0) };

    type Row<'a> = (&'a str, &'a [f64], &'a dyn Fn(f64, Classifier) -> Outcome);
    let rows: [Row; 5] = [
        ("Burn SGD", &[0.25, 0.5, 1.0, 2.0], &sgd),
        ("Burn Adam", &[0.02, 0.04, 0.08, 0.16], &adam),
        ("NysKron", &[0.08, 0.16, 0.32, 0.64], &nys_kron),
        ("NysSgd", &[1.0], &nys_sgd),
        ("NysSvrg", &[1.0], &nys_svrg),
    ];
    println!("{EPOCHS} epochs on {device:?}; the rate with the lowest training loss\n");
    println!("optimizer   rates tried   rate   train loss   test loss   test accuracy   seconds a run");
    for (name, rates, run) in rows {
        let (start, mut best) = (Instant::now(), (f32::INFINITY, 0.0, (f32::NAN, f32::NAN)));
        for &lr in rates {
            let model = run(lr, Classifier::new(&device))?;
            let (train_loss, _) = model.score(&train, &device);
            if train_loss < best.0 {
                best = (train_loss, lr, model.score(&test, &device));
            }
        }
        let ((train_loss, lr, (test_loss, accuracy)), tried) = (best, rates.len());
        let seconds = start.elapsed().as_secs_f64() / tried as f64;
        println!(
            "{name:<10}{tried:>13}{lr:>7}{train_loss:>13.4}{test_loss:>12.4}{accuracy:>15.1}%{seconds:>16.2}"
        );
    }
    Ok(())
}
