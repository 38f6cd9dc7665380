//! Writing a kernel in CubeCL.
//!
//! The files here with `#[cube]` functions hold what a thread does. This one and `pass` put those together, as
//! a [`Kernel`] says, by calling their `expand` forms.

mod arithmetic;
mod buffer;
mod halves;
mod orthonormalise;
mod pass;
mod small;
mod sums;
mod tally;
mod thin;
mod tile;

use std::sync::Arc;

use burn_cubecl::cubecl::ir::ExpandValue;
use burn_cubecl::cubecl::prelude::*;

use super::kernel::{Kernel, Place, Step, THREADS};
use super::layout::Form;
use crate::optimizers::kron::pack::LANES;
use small::SmallExpand;
use tally::{Tally, TallyExpand};

/// A thread's four entries.
type Four = Vector<f32, Const<LANES>>;
/// Their bits, or four indices.
type Bits = Vector<u32, Const<LANES>>;

/// What a kernel knows of a tensor that it binds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Binding {
    /// A pack, or the board.
    Small,
    /// Its words are the key to its rounding, and then the length and the stride of each axis.
    Buffer { form: Form, first_word: usize },
}

impl Binding {
    /// The size of what one load gets.
    pub fn item_bytes(self) -> usize {
        match self {
            Self::Small => LANES * size_of::<f32>(),
            Self::Buffer { form, .. } if !form.is_aligned => size_of::<u32>(),
            Self::Buffer { form, .. } => LANES * if form.half.is_some() { 2 } else { size_of::<f32>() },
        }
    }
}

/// A kernel for tensors of given forms.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Specialised {
    pub kernel: Arc<Kernel>,
    pub bindings: Vec<Binding>,
    /// How many arguments of each kind it has.
    pub words: usize,
    pub numbers: usize,
    /// Whether it counts its loads and stores, in one more tensor.
    pub counts: bool,
}

/// A kernel as CubeCL launches it.
pub(super) struct Shader {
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
        let mut builder =
            KernelBuilder::new(Self::settings().kernel_name(self.id().entrypoint_name("nys_kron")));
        builder.runtime_properties(self.target.as_ref().clone());
        builder.device_properties(&self.device);
        let Specialised { kernel, bindings, words, numbers, counts } = &self.kernel;
        let bind = |binding: &Binding| match *binding {
            Binding::Small => bind::<Four>(&mut builder),
            Binding::Buffer { form, .. } => buffer::bind(form, &mut builder),
        };
        let tensors = bindings.iter().map(bind).collect();
        let counters = counts.then(|| self::bind::<Atomic<u32>>(&mut builder));
        let words = (0..*words).map(|_| u32::expand_scalar(&mut builder)).collect();
        let numbers = (0..*numbers).map(|_| f32::expand_scalar(&mut builder)).collect();

        let scope = &builder.scope;
        let shared = |length: usize| Shared::<[Four]>::__expand_new_slice(scope, length).expand;
        let (cells, staging) = (shared(THREADS), shared(kernel.staging_length.max(1)));
        let tally = Tally::__expand_new(scope, *counts);
        let context = Context { kernel, bindings, tensors, words, numbers, cells, staging, tally };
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

/// Declares the kernel's next tensor, as a slice of `T`.
fn bind<T: CubePrimitive>(builder: &mut KernelBuilder) -> ExpandValue {
    <[T]>::expand(&BufferCompilationArg { inplace: None }, builder).expand
}

/// A kernel's arguments and shared memory.
struct Context<'a> {
    kernel: &'a Kernel,
    bindings: &'a [Binding],
    tensors: Vec<ExpandValue>,
    words: Vec<NativeExpand<u32>>,
    numbers: Vec<NativeExpand<f32>>,
    /// Shared memory: a vector for each thread, and room for the staged matrices.
    cells: ExpandValue,
    staging: ExpandValue,
    tally: TallyExpand,
}

impl Context<'_> {
    fn write(&self, scope: &Scope, step: &Step) {
        match step {
            Step::Pass(pass) => self.write_pass(scope, pass),
            Step::Orthonormalise { thin, result, lengths, least } => orthonormalise::orthonormalise::expand(
                scope,
                &self.small(scope, thin),
                &mut self.small(scope, result),
                &mut self.small(scope, lengths),
                self.numbers[*least],
                &mut self.cells.into(),
                &self.tally,
            ),
        }
    }

    fn small(&self, scope: &Scope, place: &Place) -> SmallExpand {
        let [start, rows, pitch, matrices] =
            [place.start, place.rows, place.pitch, self.kernel.matrices].map(|word| self.words[word]);
        small::view::expand(
            scope,
            self.tensors[place.binding].into(),
            start,
            rows,
            pitch,
            matrices,
            place.view,
        )
    }
}
