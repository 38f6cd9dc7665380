//! The program of docs/guide.md. A test checks that each of that page's code blocks stands here.

mod common;

use std::error::Error;

use burn::optim::AdamWConfig;
use common::{Batch, Classifier};
use nys_optim::{Compare, Loss, NysKronConfig, NysKronReport, NysSgdConfig};

const RATE: f64 = 0.01;
const STEPS: usize = 220;

fn main() -> Result<(), Box<dyn Error>> {
    let device = common::device();
    let (train_digits, test_digits) = common::digits();
    let temporary = tempfile::tempdir()?;
    let folder = temporary.path();

    let train = |optim, rate, steps, seed| common::train(optim, rate, steps, seed, &train_digits, &device);
    let loss = |model: &Classifier| model.score(&test_digits, &device).0;

    let (before, adamw) = train(AdamWConfig::new().init(), RATE, STEPS, 0);
    let (after, kron) = train(NysKronConfig::new().init(), RATE, STEPS, 0);
    println!("validation loss: AdamW {:.3}, NysKron {:.3}", loss(&before), loss(&after));

    println!("{}", NysKronReport::new(&kron, &after)?);

    let run = |optim, rate, steps, seed| loss(&train(optim, rate, steps, seed).0);
    let comparison = Compare::new(RATE, STEPS).run(run)?;
    println!("{comparison}");

    let ours = &comparison.standings[1];
    if let (Some(rate), Some(steps)) = (ours.rate, ours.steps) {
        let (model, _) = train(NysKronConfig::new().init(), rate, steps, 0);
        println!("NysKron after {steps} steps: {:.3}", loss(&model));
    }

    adamw.save(folder.join("optim"))?;
    let config = NysKronConfig::new().with_epsilon(1e-5); // AdamW's default
    let kron = config.load(folder.join("optim"), &before)?;
    let adamw = AdamWConfig::new().init().load_record(config.adamw_record(&kron, &before)?);
    println!("switched there and back, with {} tensors of state", adamw.to_record().len());

    let mut model = Classifier::new(&device);
    let mut optim = NysSgdConfig::new().init();
    let mut report = Default::default();
    for batch in common::loader(train_digits.clone(), &device).iter() {
        let Batch { pixels, labels } = batch?;
        let loss = |model: &Classifier| Loss::cross_entropy(model.logits(pixels.clone()), labels.clone());
        (model, report) = optim.step(1.0, model, loss)?;
    }
    println!("NysSgd: loss {:.3}, rank {}, step {:.3}", report.loss, report.rank, report.step_size);
    Ok(())
}
