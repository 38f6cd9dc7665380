//! Trains one small network on handwritten digits with five optimizers, and prints how many steps each
//! takes to reach AdamW's loss. NysKron also trains with no schedule, and is tested at the average of its weights.

mod common;

use std::error::Error;

use burn::optim::momentum::MomentumConfig;
use burn::optim::{AdamWConfig, GradientsParams, ModuleOptimizer, SgdConfig};
use common::{Batch, Classifier};
use nys_optim::{Loss, NysKronConfig, NysSgdConfig, NysSvrgConfig, WeightAverage};

const EPOCHS: usize = 5;
/// The last of the training digits are for choosing each optimizer's rate.
const VALIDATION_DIGITS: usize = 256;

type Outcome = Result<Classifier, Box<dyn Error>>;
/// Takes the step of a number, at a rate.
type Stepper<'a> = Box<dyn FnMut(usize, f64, Classifier) -> Outcome + 'a>;

fn main() -> Result<(), Box<dyn Error>> {
    let device = common::device();
    let (mut train, test) = common::digits();
    let validation = train.split_off(train.len() - VALIDATION_DIGITS);
    let batches = common::loader(train, &device).iter().collect::<Result<Vec<Batch>, _>>()?;
    let data: Vec<(Batch, usize)> = batches.iter().map(|batch| (batch.clone(), 64)).collect();
    let batch = |step: usize| &batches[step % batches.len()];
    let steps = EPOCHS * batches.len();
    let falling = |rate: f64, step: usize| rate * (steps - step) as f64 / steps as f64;

    // NysKron is a Burn optimizer like the others.
    let with_gradients = |mut optim: ModuleOptimizer| -> Stepper {
        Box::new(move |step, rate, model| {
            let loss = model.classify(batch(step).clone()).loss;
            let grads = GradientsParams::from_grads(loss.backward(), &model);
            Ok(optim.step(falling(rate, step), model, grads))
        })
    };
    let adamw = || with_gradients(AdamWConfig::new().init());
    let nys_kron = || with_gradients(NysKronConfig::new().init());
    let sgd = || with_gradients(SgdConfig::new().with_momentum(Some(MomentumConfig::new())).init());

    // At a constant learning rate, the average of the weights is the result. It can be taken after any step.
    let averaged = || -> Stepper {
        let (mut optim, mut average, mut raw) = (NysKronConfig::new().init(), WeightAverage::new(), None);
        Box::new(move |step, rate, first| {
            let model: Classifier = raw.take().unwrap_or(first);
            let grads =
                GradientsParams::from_grads(model.classify(batch(step).clone()).loss.backward(), &model);
            let model = raw.insert(optim.step(rate, model, grads));
            average.update(model)?;
            Ok(average.averaged(model)?)
        })
    };

    // The paper's methods take the loss, and find their own step.
    let loss = |model: &Classifier, batch: &Batch| {
        Loss::cross_entropy(model.logits(batch.pixels.clone()), batch.labels.clone())
    };
    let nys_sgd = || -> Stepper {
        let mut optim = NysSgdConfig::new().init();
        Box::new(move |step, rate, model| {
            Ok(optim.step(falling(rate, step), model, |model| loss(model, batch(step)))?.0)
        })
    };
    let nys_svrg = || -> Stepper {
        let (mut optim, data) = (NysSvrgConfig::new().init(), &data);
        Box::new(move |_, rate, model| Ok(optim.steps(rate, model, data, 1, loss)?.0))
    };

    // A run returns the model as it was after each step.
    let run = |mut stepper: Stepper, rate: f64| -> Result<Vec<Classifier>, Box<dyn Error>> {
        let mut models = vec![Classifier::new(&device)];
        for step in 0..steps {
            models.push(stepper(step, rate, models[step].clone())?);
        }
        Ok(models)
    };
    const ADAM_RATES: &[f64] = &[0.01, 0.02, 0.04, 0.08, 0.16, 0.32];
    let rows: [(&str, &[f64], &dyn Fn() -> _); 6] = [
        ("Burn AdamW", ADAM_RATES, &adamw),
        ("NysKron", ADAM_RATES, &nys_kron),
        ("+ average", ADAM_RATES, &averaged),
        ("Burn SGD", &[0.25, 0.5, 1.0, 2.0, 4.0], &sgd),
        ("NysSgd", &[1.0], &nys_sgd),
        ("NysSvrg", &[1.0], &nys_svrg),
    ];
    println!("{steps} steps on {device:?}, at the rate with the lowest validation loss\n");
    println!("optimizer   rates tried   rate   test loss   test accuracy   steps to AdamW's test loss");
    let mut adamw_loss = None;
    for (name, rates, start) in rows {
        let mut best = (f32::INFINITY, 0.0, Vec::new());
        for &rate in rates {
            let models = run(start(), rate)?;
            let (validation_loss, _) = models[steps].score(&validation, &device);
            if validation_loss < best.0 {
                best = (validation_loss, rate, models);
            }
        }
        let ((_, rate, models), tried) = (best, rates.len());
        let (test_loss, accuracy) = models.last().ok_or("every rate diverged")?.score(&test, &device);
        let target = *adamw_loss.get_or_insert(test_loss);
        let reached = models.iter().position(|model| model.score(&test, &device).0 <= target);
        let reached = reached.map_or("not reached".into(), |step| step.to_string());
        println!("{name:<10}{tried:>13}{rate:>7}{test_loss:>12.4}{accuracy:>15.1}%{reached:>29}");
    }
    println!(
        "\nA step of NysSgd or NysSvrg costs several gradients. For times, see docs/reference/benchmarks.md."
    );
    Ok(())
}
