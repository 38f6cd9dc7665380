//! NysKron in a training loop of your own.

mod common;

use burn::optim::GradientsParams;
use nys_optim::NysKronConfig;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let device = common::device();
    let (train, test) = common::digits();
    let loader = common::loader(train, &device);
    let mut model = common::Classifier::new(&device);

    let mut optim = NysKronConfig::new().init(); // was: AdamWConfig::new().init()
    for epoch in 1..=10 {
        for batch in loader.iter() {
            let loss = model.classify(batch?).loss;
            let grads = GradientsParams::from_grads(loss.backward(), &model);
            model = optim.step(1e-2, model, grads);
        }
        let (loss, accuracy) = model.score(&test, &device);
        println!("epoch {epoch:>2}: test loss {loss:.3}, accuracy {accuracy:.1}%");
    }
    Ok(())
}
