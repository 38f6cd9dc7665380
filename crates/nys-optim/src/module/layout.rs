//! Between a module's parameters and one flat vector.

use std::any::Any;
use std::collections::{HashMap, HashSet};

use burn::module::{Module, ModuleMapper, ModuleVisitor, Param, ParamId};
use burn::optim::GradientsParams;
use burn::tensor::Tensor;
use nys_core::{Error, Result, Space};

use crate::whole_model::signature::Signature;

/// Where each trainable parameter sits in the flat vector. Tied parameters share one place.
#[derive(Debug, Clone)]
pub(crate) struct Layout {
    pub signature: Signature,
    pub space: Space,
    /// Each float parameter's index in the signature.
    indices: HashMap<ParamId, usize>,
    /// Each parameter's start in the flat vector, if it has a place there.
    offsets: Vec<Option<usize>>,
    /// The parameters that Burn's data-parallel training reduces. Evaluations drop that flag.
    pub distributed: HashSet<ParamId>,
}

/// What the parameters written into a module are for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Leaves {
    /// The user: they keep all their flags.
    Kept,
    /// A gradient on this device alone.
    Tracked,
    /// A forward pass that records no graph.
    Constant,
}

impl Layout {
    /// The layout of `model`, and its trainable parameters, `[dim]`.
    pub fn flatten(model: &impl Module) -> Result<(Self, Tensor<1>)> {
        let (layout, parts) = Self::survey(model)?;
        Ok((layout, Tensor::cat(parts, 0)))
    }

    pub fn of(model: &impl Module) -> Result<Self> {
        Ok(Self::survey(model)?.0)
    }

    /// The layout in which the parameters marked `trainable` have a place, frozen or not.
    pub fn with_trainable(mut self, trainable: Vec<bool>) -> Result<Self> {
        self.signature.trainable = trainable;
        let (offsets, dim) = offsets(&self.signature);
        Ok(Self { space: Space::new(dim, self.space.dtype(), self.space.device())?, offsets, ..self })
    }

    fn survey(model: &impl Module) -> Result<(Self, Vec<Tensor<1>>)> {
        let mut survey = Survey::default();
        model.visit(&mut survey);
        let Survey { signature, indices, parts, distributed, reshaped_tie } = survey;
        let Some(first) = parts.first() else {
            return Err(Error::NoGradient(
                "the model has no trainable parameter: build it on `device.autodiff()`, and unfreeze a layer",
            ));
        };
        if reshaped_tie {
            return Err(Error::Mismatch(
                "two parameters share an id but not a shape: tie them whole, and reshape in `forward`".into(),
            ));
        }
        let (offsets, dim) = offsets(&signature);
        let space = Space::new(dim, first.dtype(), &first.device())?;
        if let Some(odd) =
            parts.iter().find(|part| part.dtype() != space.dtype() || &part.device() != space.device())
        {
            return Err(Error::Mismatch(format!(
                "trainable parameters are of {:?} on {:?} and of {:?} on {:?}: give them one type and \
                 device, or use NysKron",
                space.dtype(),
                space.device(),
                odd.dtype(),
                odd.device()
            )));
        }
        Ok((Self { signature, space, indices, offsets, distributed }, parts))
    }

    /// `model` with its trainable parameters taken from `weights`, `[dim]`.
    pub fn write<M: Module>(&self, model: M, weights: &Tensor<1>, leaves: Leaves) -> M {
        model.map(&mut Write { layout: self, weights, leaves, written: HashMap::new() })
    }

    /// The gradients that have a place, taken out of `grads` as one vector with zeros for the absent
    /// ones; or `None` if all are absent.
    pub fn gather(&self, model: &impl Module, grads: &mut GradientsParams) -> Result<Option<Tensor<1>>> {
        let mut gather = Gather { layout: self, grads, parts: vec![None; self.offsets.len()] };
        model.visit(&mut gather);
        if gather.parts.iter().all(Option::is_none) {
            return Ok(None);
        }
        let options = (self.space.device(), self.space.dtype());
        let placed = gather
            .parts
            .into_iter()
            .zip(&self.signature.shapes)
            .zip(&self.offsets)
            .filter(|(_, at)| at.is_some());
        let parts = placed.map(|((part, shape), _)| match (part, shape.iter().product::<usize>()) {
            (None, size) => Ok(Tensor::zeros([size], options)),
            (Some(part), size) if part.dims() == [size] => Ok(part.to_device(options.0).cast(options.1)),
            _ => Err(Error::Mismatch(format!("a gradient does not have its parameter's shape, {shape:?}"))),
        });
        Ok(Some(Tensor::cat(parts.collect::<Result<_>>()?, 0)))
    }

    /// The part of `vector` that belongs to the parameter `id`, in `shape`.
    pub fn part<const D: usize>(
        &self,
        vector: &Tensor<1>,
        id: ParamId,
        shape: [usize; D],
    ) -> Option<Tensor<D>> {
        let offset = self.offsets[*self.indices.get(&id)?]?;
        Some(vector.clone().narrow(0, offset, shape.iter().product()).reshape(shape))
    }
}

fn offsets(signature: &Signature) -> (Vec<Option<usize>>, usize) {
    let mut dim = 0;
    let place = |(shape, trainable): (&Vec<usize>, &bool)| {
        trainable.then(|| {
            let offset = dim;
            dim += shape.iter().product::<usize>();
            offset
        })
    };
    (signature.shapes.iter().zip(&signature.trainable).map(place).collect(), dim)
}

#[derive(Default)]
struct Survey {
    signature: Signature,
    indices: HashMap<ParamId, usize>,
    parts: Vec<Tensor<1>>,
    distributed: HashSet<ParamId>,
    reshaped_tie: bool,
}

impl ModuleVisitor for Survey {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let shape = param.dims().to_vec();
        if let Some(&index) = self.indices.get(&param.id) {
            self.reshaped_tie |= self.signature.shapes[index] != shape;
            return;
        }
        let trainable = param.is_require_grad() && !shape.contains(&0);
        if trainable {
            self.parts.push(param.val().inner().reshape([-1]));
            self.distributed.extend(param.is_distributed().then_some(param.id));
        }
        self.indices.insert(param.id, self.signature.shapes.len());
        self.signature.shapes.push(shape);
        self.signature.trainable.push(trainable);
    }
}

struct Write<'a> {
    layout: &'a Layout,
    weights: &'a Tensor<1>,
    leaves: Leaves,
    /// Tied parameters get the same leaf, so that their gradients add up.
    written: HashMap<ParamId, Box<dyn Any>>,
}

impl ModuleMapper for Write<'_> {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let id = param.id;
        if let Some(tied) = self.written.get(&id).and_then(|leaf| leaf.downcast_ref::<Tensor<D>>()) {
            return param.map(|_| tied.clone());
        }
        let Some(values) = self.layout.part(self.weights, id, param.dims()) else { return param };
        param.map(|old| {
            let mut leaf = values.autodiff();
            if let Some(strategy) = old.gradient_checkpointing_strategy() {
                leaf = leaf.with_gradient_checkpointing_strategy(strategy);
            }
            if self.leaves != Leaves::Constant {
                leaf = leaf.require_grad();
            }
            if self.leaves == Leaves::Kept && self.layout.distributed.contains(&id) {
                leaf = leaf.set_distributed(id);
            }
            self.written.insert(id, Box::new(leaf.clone()));
            leaf
        })
    }
}

struct Gather<'a> {
    layout: &'a Layout,
    grads: &'a mut GradientsParams,
    parts: Vec<Option<Tensor<1>>>,
}

impl ModuleVisitor for Gather<'_> {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let placed =
            self.layout.indices.get(&param.id).filter(|&&index| self.layout.offsets[index].is_some());
        if let Some(&index) = placed
            && let Some(grad) = self.grads.remove::<D>(param.id)
        {
            self.parts[index] = Some(grad.inner().reshape([-1]));
        }
    }
}
