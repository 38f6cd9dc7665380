//! Models whose products are rounded to TF32's ten bits, as a GPU may do with f32.

use burn::nn::Linear;
use burn::tensor::{DType, Tensor, TensorData};
use nys_optim::*;

use crate::support::dense::*;
use crate::support::net::{floats, param};
use crate::support::{assert_near, device, host};
use crate::tuning::{Batch, in_batches, zeros};

/// `tensor` with ten bits after the point. Gradients pass through.
fn rounded(tensor: Tensor<2>) -> Tensor<2> {
    let error =
        |value: f64| f32::from_bits(((value as f32).to_bits() + (1 << 12)) & !((1 << 13) - 1)) - value as f32;
    let errors: Vec<f32> = host(tensor.clone()).into_iter().map(error).collect();
    Tensor::from_data(TensorData::new(errors, tensor.dims()), &device()) + tensor
}

fn loss(model: &Linear, (x, labels): &Batch) -> Loss {
    Loss::binary_cross_entropy(rounded(x.clone()).matmul(rounded(model.weight.val())), labels.clone())
}

#[test]
fn runs_get_as_close_as_the_rounding_allows_and_stop() {
    let problem = Problem::logistic(4, 600, 20, 1e-3);
    let (data, start) = (in_batches(&problem, 100, DType::F32, &device()), zeros(20, DType::F32, &device()));
    let mut newton = NysNewtonCgConfig::new().with_l2(1e-3).with_convex(true).init();
    let mut svrg = NysSvrgConfig::new().with_l2(1e-3).with_convex(true).init();
    for result in [newton.fit(start.clone(), &data, 80, loss), svrg.fit(1.0, start, &data, 80, loss)] {
        let (model, report) = result.unwrap();
        let gap = problem.at(&from_rows(&floats(&model), 1)).0 / problem.minimum() - 1.0;
        assert!(gap < 1e-4 && report.warning.is_none(), "{gap:e}, {report:?}");
        assert!(
            report.stop == Some(Stop::Stalled) || report.stop == Some(Stop::Converged) && gap < 1e-6,
            "{gap:e}, {report:?}"
        );
    }
}

mod every_backend {
    use super::*;

    #[test]
    fn differences_lengthen_their_step_past_the_rounding() {
        let (problem, weights) = (Problem::logistic(1, 300, 400, 0.0), gaussian(2, 400, 1));
        let model = Linear { weight: param(&weights, [400, 1], DType::F32, &device()), bias: None };
        let data = in_batches(&problem, 300, DType::F32, &device());
        let vectors = gaussian(3, 2, 400);
        let mut curvature = ModuleCurvature::over(&model, &data, loss).unwrap();
        let found = curvature.apply(upload(&vectors, DType::F32, &device())).unwrap();
        // The step that suits f32 is off by a tenth.
        assert_near(&host(found), &entries(&(vectors * problem.at(&weights).2)), 5e-3, "products");
    }
}
