//! What a step costs on wgpu, with fusion.

use burn::module::Param;
use burn::optim::{AdamWConfig, ModuleOptimizer};
use burn::tensor::{Tensor, TensorData};
use nys::costs::{Costs, measure};
use nys_lab::backend::Backend;
use nys_optim::NysKronConfig;

use crate::support::{alone, normals};

/// The costs for `count` parameters of `shape`, whose gradients are noise in one row in `stride`.
fn costs<const D: usize>(
    optimizer: ModuleOptimizer,
    count: usize,
    shape: [usize; D],
    stride: usize,
) -> Costs {
    let device = Backend::Wgpu.device().unwrap().autodiff();
    let model: Vec<_> = (0..count).map(|_| Param::from_tensor(Tensor::<D>::zeros(shape, &device))).collect();
    let loss = |model: &Vec<Param<Tensor<D>>>, step: usize| {
        let is_touched = |index: usize| (index / shape[D - 1] + step).is_multiple_of(stride);
        let noise = normals(step as u64, shape.iter().product()).into_iter().enumerate();
        let values = noise.map(|(index, value)| if is_touched(index) { value as f32 } else { 0.0 }).collect();
        let grad = Tensor::<D>::from_data(TensorData::new::<f32, _>(values, shape), &device);
        model.iter().map(|weights| (weights.val() * grad.clone()).sum()).reduce(|a, b| a + b).unwrap()
    };
    let costs = measure(optimizer, model, loss).unwrap();
    println!("{count} of {shape:?}: {costs:?}");
    costs
}

#[test]
fn the_whole_model_waits_once_in_a_refresh_interval() {
    alone(|| {
        let kron = || NysKronConfig::new().init();
        let adamw = costs(AdamWConfig::new().init(), 1, [96, 160], 1);
        assert_eq!((adamw.launches, adamw.waits), (1.0, 0));
        for found in
            [costs(kron(), 3, [12, 20], 1), costs(kron(), 1, [160], 1), costs(kron(), 1, [400, 24], 50)]
        {
            assert_eq!(found.waits, 1, "{found:?}");
        }
    });
}
