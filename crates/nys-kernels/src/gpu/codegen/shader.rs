//! A kernel as CubeCL compiles and launches it.

use std::sync::Arc;

use burn_cubecl::cubecl::prelude::*;

use super::buffer::{bind, declare};
use super::cholesky::invert_factor;
use super::context::Context;
use super::lanes::Four;
use super::layout::Binding;
use super::tally::Tally;
use crate::gpu::schedule::ir::{Kernel, Step};
use crate::gpu::schedule::strips::THREADS;

/// A kernel for tensors of given forms.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Specialised {
    pub kernel: Arc<Kernel>,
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
        let tensor = |binding: &Binding| match binding.is_buffer.then_some(binding.form) {
            None => declare::<Four>(&mut builder),
            Some(form) => bind(form, &mut builder),
        };
        let tensors = bindings.iter().map(tensor).collect();
        let counters = counts.then(|| declare::<Atomic<u32>>(&mut builder));
        let arguments = (0..*arguments).map(|_| u32::expand_scalar(&mut builder)).collect();
        let numbers = (0..*numbers).map(|_| f32::expand_scalar(&mut builder)).collect();

        let scope = &builder.scope;
        let shared = |length: usize| Shared::<[Four]>::__expand_new_slice(scope, length).expand;
        let (cells, staging) = (shared(THREADS), shared(kernel.staging_length.max(1)));
        let tally = Tally::__expand_new(scope, *counts);
        let context = Context { kernel, bindings, tensors, arguments, numbers, cells, staging, tally };
        for (index, step) in kernel.steps.iter().enumerate() {
            if index > 0 {
                sync_storage::expand(scope);
            }
            context.write(scope, step);
        }
        if let Some(counters) = counters {
            context.tally.__expand_report_method(scope, &mut counters.into());
        }
        builder.build()
    }
}

impl Context<'_> {
    fn write(&self, scope: &Scope, step: &Step) {
        match step {
            Step::Pass(pass) => self.write_pass(scope, pass),
            Step::Cholesky { gram, inverse, lengths } => invert_factor::expand(
                scope,
                &self.small(scope, gram),
                &mut self.small(scope, inverse),
                &mut self.small(scope, lengths),
                &mut self.staging.into(),
                &self.tally,
            ),
        }
    }
}
