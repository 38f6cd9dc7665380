//! A kernel as CubeCL compiles and launches it.

use std::sync::Arc;

use burn_cubecl::cubecl::prelude::*;

use super::buffer::{bind, declare};
use super::cholesky::invert_factor;
use super::context::Context;
use super::gather::{gather, publish};
use super::lanes::Four;
use super::layout::Binding;
use super::tally::Tally;
use super::workgroup::Workgroup;
use crate::gpu::schedule::grid::{Sides, THREADS};
use crate::gpu::schedule::ir::{Action, Hashed, Step};

/// A kernel for tensors of given forms.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Specialised {
    pub kernel: Hashed,
    pub bindings: Vec<Binding>,
    /// How many arguments of each kind it has.
    pub arguments: usize,
    pub numbers: usize,
    /// Whether it counts its loads and stores, in one more tensor.
    pub counts: bool,
}

pub struct Shader {
    kernel: Specialised,
    device: Arc<DeviceProperties>,
    target: Arc<TargetProperties>,
}

impl Shader {
    pub fn new(kernel: Specialised, client: &Client) -> Self {
        Self { kernel, device: client.properties_shared(), target: client.target_properties_shared() }
    }

    /// `small` and `buffer` check each index against its matrix's shape, so CubeCL need not.
    pub fn settings() -> KernelSettings {
        KernelSettings::new(
            CubeDim::new_1d(THREADS as u32).into(),
            ExecutionMode::Unchecked,
            AddressType::U32,
        )
    }
}

impl KernelMetadata for Shader {
    fn id(&self) -> KernelId {
        let settings = Self::settings();
        let id = KernelId::new::<Self>().address_type(settings.address_type).cube_dim(settings.cube_dim);
        id.mode(settings.execution_mode).info(self.kernel.clone())
    }

    fn address_type(&self) -> ElemType {
        AddressType::U32.unsigned_type()
    }
}

impl CubeKernel for Shader {
    fn define(&self) -> KernelDefinition {
        let mut builder = KernelBuilder::new(Self::settings().kernel_name(self.id().entrypoint_name("nys")));
        builder.runtime_properties(self.target.as_ref().clone());
        builder.device_properties(&self.device);
        let Specialised { kernel, bindings, arguments, numbers, counts } = &self.kernel;
        let (kernel, mut tensors) = (&kernel.code, Vec::new());
        for binding in bindings {
            tensors.push(match binding.same_as {
                Some(first) => tensors[first],
                None if binding.is_buffer => bind(binding.form, &mut builder),
                None => declare::<Four>(&mut builder),
            });
        }
        let counters = counts.then(|| declare::<Atomic<u32>>(&mut builder));
        let arguments: Vec<_> = (0..*arguments).map(|_| u32::expand_scalar(&mut builder)).collect();
        let numbers = (0..*numbers).map(|_| f32::expand_scalar(&mut builder)).collect();

        let scope = &builder.scope;
        let [cells, shared] = [THREADS, kernel.shared_length]
            .map(|length| Shared::<[Four]>::__expand_new_slice(scope, length).expand);
        let [[height, width], [down, across]] =
            [kernel.block, kernel.counts].map(|pair| pair.map(|it| arguments[it]));
        let workgroup =
            Workgroup::__expand_new(scope, height, width, down, across, arguments[kernel.later_row_length]);
        let tally = Tally::__expand_new(scope, *counts);
        let context = Context { bindings, tensors, arguments, numbers, workgroup, cells, shared, tally };
        for (index, step) in kernel.steps.iter().enumerate() {
            if index > 0 {
                sync_cube::expand(scope);
            }
            context.write_step(scope, step);
        }
        if let Some(counters) = counters {
            context.tally.__expand_report_method(scope, &mut counters.into());
        }
        builder.build()
    }
}

impl Context<'_> {
    fn write_step(&self, scope: &Scope, Step { spread, action }: &Step) {
        if *spread == Sides::BOTH {
            return self.write_action(scope, action);
        }
        let runs = self.workgroup.__expand_is_first_but_along_method(scope, *spread);
        if_expand(scope, runs, |scope| self.write_action(scope, action));
    }

    fn write_action(&self, scope: &Scope, action: &Action) {
        let (small, tally) = (|place| self.small(scope, place), &self.tally);
        match action {
            Action::Pass(pass) => self.write_pass(scope, pass),
            Action::Cholesky { gram, inverse, lengths } => {
                let (inverse, lengths) = (&mut small(inverse), &mut small(lengths));
                invert_factor::expand(scope, &small(gram), inverse, lengths, &mut self.shared.into(), tally);
            }
            Action::Gather { first_part, count, helpers, result } => {
                let [rows, count, helpers] =
                    [first_part.piece.shape[0], *count, *helpers].map(|it| self.arguments[it]);
                let (cells, result) = (&mut self.cells.into(), &mut small(result));
                gather::expand(scope, cells, &small(first_part), rows, count, helpers, result, tally);
            }
            Action::Publish { from, to } => publish::expand(scope, &small(from), &mut small(to), tally),
        }
    }
}
