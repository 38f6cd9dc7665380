//! The program that `check-packages` builds outside the checkout.

use burn::nn::{Linear, LinearConfig};
use burn::optim::GradientsParams;
use burn::tensor::{Device, Tensor};
use nys_linear::{Dataset, Features, LinearModelConfig};
use nys_optim::{NysKronConfig, NysSgdConfig};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let device = Device::default().autodiff();
    device.seed(0);
    let x = Tensor::<2>::from_floats([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]], &device);
    let loss = |model: &Linear| (model.forward(x.clone()) - x.clone() * 2.0).square().mean();
    let mut first = LinearConfig::new(2, 2).init(&device);
    let mut second = LinearConfig::new(2, 2).init(&device);

    let (mut kron, mut sgd) = (NysKronConfig::new().init(), NysSgdConfig::new().init());
    for step in 0..200 {
        let grads = GradientsParams::from_grads(loss(&first).backward(), &first);
        first = kron.step(0.1 * f64::from(200 - step) / 200.0, first, grads);
        (second, _) = sgd.step(1.0, second, loss)?;
    }
    let losses = [first, second].map(|model| loss(&model).into_scalar::<f32>());
    assert!(losses.iter().all(|&loss| loss < 1e-2), "{losses:?}");

    let data = Dataset::new(Features::from_tensor(x.clone())?, vec![1.0, 0.0, 1.0])?;
    let fit = LinearModelConfig::new().fit(&data, &device)?;
    assert_eq!(fit.model.predict(data.features())?, data.labels());
    println!("{}: trained to losses {losses:?}", env!("CARGO_PKG_NAME"));
    Ok(())
}
