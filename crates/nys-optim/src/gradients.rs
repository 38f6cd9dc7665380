//! Finding the gradients that are not finite, before a step.

use burn::module::{Module, Param};
use burn::optim::GradientsParams;
use burn::tensor::{DType, Tensor};
use nys_core::Result;
use nys_core::internal::host::all_to_host;

use crate::parameters::{Visit, visit};

/// The paths of the parameters of `model` whose gradients hold a NaN or an infinity. It takes one host
/// synchronisation for each device.
///
/// [`NysKron`](crate::NysKron) takes such a gradient as zero, but the weights still move by their momentum. To leave
/// the model and any optimizer as they are, skip the step:
///
/// ```
/// # use burn::{nn::LinearConfig, optim::GradientsParams, tensor::{Device, Tensor}};
/// # let device = Device::default().autodiff();
/// # let (mut model, mut optim) = (LinearConfig::new(3, 3).init(&device), nys_optim::NysKronConfig::new().init());
/// # let loss = model.forward(Tensor::<2>::ones([1, 3], &device)).sum();
/// let grads = GradientsParams::from_grads(loss.backward(), &model);
/// if nys_optim::non_finite_gradients(&grads, &model)?.is_empty() {
///     model = optim.step(0.01, model, grads);
/// }
/// # Ok::<(), nys_optim::Error>(())
/// ```
pub fn non_finite_gradients(grads: &GradientsParams, model: &impl Module) -> Result<Vec<String>> {
    let mut flags = visit(model, Flags { grads, flags: Vec::new() }).flags;
    let mut paths = Vec::new();
    while let Some(device) = flags.first().map(|(_, flag)| flag.device()) {
        let (here, flags_here): (Vec<_>, Vec<_>) =
            flags.extract_if(.., |(_, flag)| flag.device() == device).unzip();
        let found = here.into_iter().zip(all_to_host(flags_here.into_iter())?);
        paths.extend(found.filter(|(_, is_broken)| is_broken[0] > 0.0).map(|(path, _)| path));
    }
    Ok(paths)
}

/// For each gradient, its path, and 1 if it is not finite.
struct Flags<'a> {
    grads: &'a GradientsParams,
    flags: Vec<(String, Tensor<1>)>,
}

impl Visit for Flags<'_> {
    fn parameter<const D: usize>(&mut self, path: String, param: &Param<Tensor<D>>) {
        if let Some(grad) = self.grads.get::<D>(param.id).filter(|grad| !grad.dims().contains(&0)) {
            let grad = if grad.dtype() == DType::F64 { grad } else { grad.cast(DType::F32) };
            self.flags.push((path, grad.is_finite().bool_not().any().float()));
        }
    }
}
