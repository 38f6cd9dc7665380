//! The curvature of a module, for the preconditioner and for study.

use std::rc::Rc;

use burn::module::Module;
use burn::tensor::Tensor;
use nys_core::{Curvature, Result, Seed, Space};

use super::batches::Batches;
use super::differences::DifferenceCurvature;
use super::evaluator::Evaluator;
use super::isolate::isolated;
use super::layout::Layout;
use super::loss::Loss;
use super::nested_passes::NestedPasses;
use super::parts::{Part, PartSource};
use crate::whole_model::stream::Randomness;

/// The Hessian or the Gauss-Newton matrix of a module's loss: the closure's [`Loss`] decides which.
///
/// Vectors list the trainable parameters in the order that the module visits them, row-major, with
/// tied ones once. Products leave the module and its BatchNorm statistics alone, and run with dropout
/// off. It holds the closure, which need not be `Send`, so it stays on its thread.
///
/// ```
/// use burn::{nn::LinearConfig, tensor::{Device, Tensor}};
/// use nys_optim::{Loss, ModuleCurvature, SketchConfig};
///
/// let device = Device::default().autodiff();
/// let model = LinearConfig::new(3, 1).with_bias(false).init(&device);
/// let (x, y) = (Tensor::<2>::ones([8, 3], &device), Tensor::zeros([8, 1], &device));
/// let mut curvature = ModuleCurvature::new(&model, |model| Loss::squared_error(model.forward(x.clone()), y.clone()))?;
/// let sketch = SketchConfig::new(2).sketch(&mut curvature, None)?;
/// assert!((sketch.eigenvalues()[0] - 6.0).abs() < 1e-2);
/// # Ok::<(), nys_optim::Error>(())
/// ```
pub struct ModuleCurvature<'a> {
    products: Box<dyn Curvature + 'a>,
}

impl<'a> ModuleCurvature<'a> {
    /// The curvature of one batch, which the closure captures.
    pub fn new<M: Module + 'a, L: Into<Loss>>(model: &M, mut loss: impl FnMut(&M) -> L + 'a) -> Result<Self> {
        Self::build(model, vec![Part { batch: (), samples: 1, device: None }], move |model, ()| {
            loss(model).into()
        })
    }

    /// The mean curvature of all of `data`, each batch weighted by its samples. The batches are held.
    pub fn over<M: Module + 'a, B: Clone + 'a, L: Into<Loss>>(
        model: &M,
        data: &(impl Batches<Batch = B> + ?Sized),
        mut loss: impl FnMut(&M, &B) -> L + 'a,
    ) -> Result<Self> {
        let parts = PartSource::new(&NestedPasses::new(data)).take(usize::MAX, Seed::new(0))?;
        Self::build(model, parts, move |model, batch| loss(model, batch).into())
    }

    fn build<M: Module + 'a, B: 'a>(
        model: &M,
        parts: Vec<Part<B>>,
        loss: impl FnMut(&M, &B) -> Loss + 'a,
    ) -> Result<Self> {
        let (layout, weights) = Layout::flatten(model)?;
        layout.space.verify()?;
        let evaluator = Rc::new(Evaluator::new(isolated(model), layout, Randomness::default(), loss));
        Ok(Self { products: Box::new(DifferenceCurvature::new(evaluator, weights, parts, Seed::new(0))?) })
    }
}

impl Curvature for ModuleCurvature<'_> {
    fn space(&self) -> Space {
        self.products.space()
    }

    fn apply(&mut self, block: Tensor<2>) -> Result<Tensor<2>> {
        self.products.apply(block)
    }
}

impl std::fmt::Debug for ModuleCurvature<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ModuleCurvature").field("space", &self.space()).finish_non_exhaustive()
    }
}
