//! A module's curvature products against closed forms.

use burn::nn::Linear;
use burn::tensor::activation::{log_sigmoid, log_softmax};
use burn::tensor::{DType, Device, Int, Tensor};
use faer::Mat;
use nys_optim::{Curvature, Error, Loss, ModuleCurvature};

use crate::support::dense::*;
use crate::support::net::*;
use crate::support::{alone, assert_near, device, host, wide_device};

fn precisions() -> [(DType, Device, f64); 2] {
    [(DType::F32, device(), 1e-3), (DType::F64, wide_device(), 1e-7)]
}

/// Checks the products with two Gaussian vectors, a long one, a column and zero.
#[track_caller]
fn check(mut curvature: ModuleCurvature, expected: &Matrix, tolerance: f64, what: &str) {
    let (space, dim) = (curvature.space(), expected.nrows());
    let random = gaussian(9, 3, dim);
    let vectors = Mat::from_fn(5, dim, |i, j| {
        [random[(0, j)], random[(1, j)], 1e4 * random[(2, j)], f64::from(j == 1), 0.0][i]
    });
    let found = host(curvature.apply(upload(&vectors, space.dtype(), space.device())).unwrap());
    for (found, expected) in found.chunks(dim).zip(entries(&(vectors * expected)).chunks(dim)) {
        assert_near(found, expected, tolerance, (what, space.dtype()));
    }
}

#[test]
fn logistic_products_are_averaged_over_unequal_batches() {
    for (dtype, device, tolerance) in precisions() {
        for scale in [1.0, 300.0] {
            let mut problem = Problem::logistic(4, 57, 7, 0.0);
            problem.x *= faer::Scale(scale);
            let weights = gaussian(5, 7, 1) / scale;
            let model = Linear { weight: param(&weights, [7, 1], dtype, &device), bias: None };
            let batch = |rows: std::ops::Range<usize>| {
                let part = problem.rows(&rows.clone().collect::<Vec<_>>());
                let [x, y] =
                    [&part.x, &from_rows(&part.y, 1)].map(|matrix| upload(matrix, dtype, &device).autodiff());
                ((x, y), rows.len())
            };
            let (data, expected) = ([batch(0..40), batch(40..54), batch(54..57)], problem.at(&weights).2);
            let hessian = ModuleCurvature::over(&model, &data, |model, (x, y)| {
                -log_sigmoid(model.forward(x.clone()) * y.clone()).mean()
            });
            check(hessian.unwrap(), &expected, tolerance, "Hessian");
            let gauss_newton = ModuleCurvature::over(&model, &data, |model, (x, y)| {
                Loss::binary_cross_entropy(model.forward(x.clone()), y.clone().greater_scalar(0.0).int())
            });
            check(gauss_newton.unwrap(), &expected, tolerance, "Gauss-Newton");
        }
    }
}

/// The mean of `J' H J`, with each sample's Jacobian written out by hand.
fn gauss_newton(net: &Net, x: &Matrix, loss_hessian: impl Fn(&[f64]) -> Matrix) -> Matrix {
    let (first, head) = (download(net.first.weight.val()), download(net.head.weight.val()));
    let [first_bias, head_bias] =
        [&net.first, &net.head].map(|layer| from_rows(&host(layer.bias.as_ref().unwrap().val()), 1));
    let dim = (INPUTS + 1) * HIDDEN + (HIDDEN + 1) * CLASSES;
    let mut sum = Mat::zeros(dim, dim);
    for row in x.row_iter() {
        let before = entries(&((row * &first).as_mat() + first_bias.transpose()));
        let activate = |&z: &f64| {
            if net.relu { (z.max(0.0), f64::from(z > 0.0)) } else { (z.tanh(), 1.0 - z.tanh().powi(2)) }
        };
        let (hidden, slopes): (Vec<f64>, Vec<f64>) = before.iter().map(activate).unzip();
        let jacobian = Mat::from_fn(CLASSES, dim, |class, at| match at.checked_sub((INPUTS + 1) * HIDDEN) {
            None => {
                head[(at % HIDDEN, class)]
                    * slopes[at % HIDDEN]
                    * if at / HIDDEN < INPUTS { row[at / HIDDEN] } else { 1.0 }
            }
            Some(at) => f64::from(at % CLASSES == class) * hidden.get(at / CLASSES).unwrap_or(&1.0),
        });
        let logits = entries(&(from_rows(&hidden, HIDDEN) * &head + head_bias.transpose()));
        sum += jacobian.transpose() * loss_hessian(&logits) * &jacobian;
    }
    sum / x.nrows() as f64
}

fn softmax_hessian(logits: &[f64]) -> Matrix {
    let total: f64 = logits.iter().map(|z| z.exp()).sum();
    let chances: Vec<f64> = logits.iter().map(|z| z.exp() / total).collect();
    diagonal(&chances) - from_rows(&chances, 1) * from_rows(&chances, CLASSES)
}

#[test]
fn gauss_newton_products_match_the_jacobians() {
    let [single, double] = precisions();
    for ((dtype, device, tolerance), relu) in
        [(single, false), (double, false), ((DType::F32, device(), 1e-2), true)]
    {
        let (net, data) = (Net { relu, ..Net::of(dtype, &device) }, samples(3, 200));
        let batch = batch_of(&data, dtype, &device);
        let expected = gauss_newton(&net, &data.0, softmax_hessian);
        check(
            ModuleCurvature::new(&net, |net| net.loss(&batch)).unwrap(),
            &expected,
            tolerance,
            "cross-entropy",
        );

        let own = ModuleCurvature::new(&net, |net| {
            let labels: Tensor<2, Int> = batch.1.clone().unsqueeze_dim(1);
            Loss::custom(net.logits(batch.0.clone()), move |logits| {
                -log_softmax(logits, 1).gather(1, labels.clone()).mean()
            })
        });
        check(own.unwrap(), &expected, tolerance, "custom");

        let targets = upload(&gaussian(8, 200, CLASSES), dtype, &device).autodiff();
        let squared = ModuleCurvature::new(&net, |net| {
            Loss::squared_error(net.logits(batch.0.clone()), targets.clone())
        });
        let expected = gauss_newton(&net, &data.0, |_| diagonal(&[2.0 / CLASSES as f64; CLASSES]));
        check(squared.unwrap(), &expected, tolerance, "squared error");

        let sum = ModuleCurvature::new(&net, |net| {
            let squared = Loss::squared_error(net.logits(batch.0.clone()), targets.clone());
            Loss::weighted_sum([(3.0, net.loss(&batch)), (0.5, squared)])
        });
        let expected = gauss_newton(&net, &data.0, softmax_hessian) * 3.0 + expected * 0.5;
        check(sum.unwrap(), &expected, tolerance, "a weighted sum");
        assert!(
            Loss::weighted_sum([(-1.0, net.loss(&batch))]).value().is_err()
                && Loss::weighted_sum([]).value().is_err()
        );
    }
}

#[test]
fn an_indefinite_hessian_matches_its_closed_form() {
    for (dtype, device, tolerance) in precisions() {
        // The Hessian of sum(sin(A w)) is -A' diag(sin(A w)) A.
        let (a, weights) = (gaussian(1, 12, 5), gaussian(2, 5, 1));
        let sines: Vec<f64> = entries(&(&a * &weights)).iter().map(|z| -z.sin()).collect();
        let (model, on_device) =
            (param(&weights, [5, 1], dtype, &device), upload(&a, dtype, &device).autodiff());
        let curvature =
            ModuleCurvature::new(&model, |model| on_device.clone().matmul(model.val()).sin().sum());
        check(curvature.unwrap(), &(a.transpose() * diagonal(&sines) * &a), tolerance, "sines");
    }
}

#[test]
fn dropout_leaves_the_products_symmetric_and_repeatable() {
    alone(|| {
        let (net, batch) = (Net::new(&device()).with_dropout(0.5), batches(&[64], &device()).remove(0).0);
        let mut curvature = ModuleCurvature::new(&net, |net| net.loss(&batch)).unwrap();
        let vectors = gaussian(1, 4, curvature.space().dim());
        let mut products = || download(curvature.apply(upload(&vectors, DType::F32, &device())).unwrap());
        let core = products() * vectors.transpose();
        assert_near(&entries(&core), &entries(&(&vectors * products().transpose())), 1e-3, "symmetry");
        assert!(eigenvalues(&core)[0] > 0.0);
    });
}

#[test]
fn labels_that_do_not_fit_are_an_error() {
    let logits = Tensor::<2>::zeros([2, 3], &device());
    let labels = |labels: &[i32]| Tensor::<1, Int>::from_data(labels, &device());
    assert!(matches!(Loss::cross_entropy(logits.clone(), labels(&[0, 3])).value(), Err(Error::Data(_))));
    assert!(matches!(Loss::cross_entropy(logits.clone(), labels(&[0])).value(), Err(Error::Mismatch(_))));
    let scores = Tensor::<1>::zeros([2], &device());
    assert!(matches!(Loss::binary_cross_entropy(scores, labels(&[-1, 1])).value(), Err(Error::Data(_))));
    assert!(matches!(
        Loss::squared_error(logits.clone(), logits.transpose()).value(),
        Err(Error::Mismatch(_))
    ));
}

#[test]
fn one_sided_products_save_passes_only_where_they_are_exact_enough() {
    let (net, (x, labels)) = (Net::new(&device()), samples(3, 256));
    let part = |at: usize| (x.subrows(32 * at, 32).to_owned(), labels[32 * at..][..32].to_vec());
    let data: Vec<_> = (0..8).map(|at| (batch_of(&part(at), DType::F32, &device()), 32)).collect();
    let calls = std::cell::Cell::new(0u32);
    let calls_a_product = |mut curvature: ModuleCurvature, expected: Matrix| {
        let vectors = gaussian(4, 4, expected.nrows());
        calls.set(0);
        let found = host(curvature.apply(upload(&vectors, DType::F32, &device())).unwrap());
        assert_near(&found, &entries(&(&vectors * &expected)), 1e-3, expected.nrows());
        f64::from(calls.get()) / (vectors.nrows() * data.len()) as f64
    };

    // Outputs that bend need central products, of three calls each.
    let bent = ModuleCurvature::over(&net, &data, |net, batch| {
        calls.set(calls.get() + 1);
        net.loss(batch)
    });
    assert!(calls_a_product(bent.unwrap(), gauss_newton(&net, &x, softmax_hessian)) >= 3.0);

    let line = Linear { bias: None, ..linear(1, INPUTS, 1, DType::F32, &device()) };
    let straight = ModuleCurvature::over(&line, &data, |line, (x, _)| {
        calls.set(calls.get() + 1);
        Loss::squared_error(line.forward(x.clone()), x.clone().sum_dim(1))
    });
    assert!(calls_a_product(straight.unwrap(), x.transpose() * &x * (2.0 / 256.0)) < 1.5);
}

#[test]
fn one_sided_products_serve_a_relu_network_whose_kinks_limit_both_kinds() {
    let (net, (x, labels)) = (Net { relu: true, ..Net::new(&device()) }, samples(3, 2048));
    // Parts step to opposite sides in turn, so each half of the samples is seen from one side alone.
    let half = |at: usize| (x.subrows(1024 * at, 1024).to_owned(), labels[1024 * at..][..1024].to_vec());
    let data: Vec<_> = (0..8).map(|at| (batch_of(&half(at % 2), DType::F32, &device()), 1024)).collect();
    let calls = std::cell::Cell::new(0);
    let counted = |net: &Net, batch: &Batch| {
        calls.set(calls.get() + 1);
        net.loss(batch)
    };
    let mut curvature = ModuleCurvature::over(&net, &data, counted).unwrap();
    let expected = gauss_newton(&net, &x, softmax_hessian);
    let vectors = gaussian(4, 4, expected.nrows());
    calls.set(0);
    let found = host(curvature.apply(upload(&vectors, DType::F32, &device())).unwrap());
    assert_near(&found, &entries(&(&vectors * &expected)), 1e-2, "products");
    // A central product takes three calls.
    assert!(calls.get() < 2 * vectors.nrows() * data.len(), "{} calls", calls.get());
}
