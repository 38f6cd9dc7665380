//! A kernel's arguments and shared memory, while its code is being written.

use burn_cubecl::cubecl::ir::ExpandValue;
use burn_cubecl::cubecl::prelude::*;

use super::layout::Binding;
use super::small::{self, SmallExpand};
use super::tally::TallyExpand;
use crate::gpu::schedule::ir::{Kernel, Place};

pub struct Context<'a> {
    pub kernel: &'a Kernel,
    pub bindings: &'a [Binding],
    pub tensors: Vec<ExpandValue>,
    pub arguments: Vec<NativeExpand<u32>>,
    pub numbers: Vec<NativeExpand<f32>>,
    /// Shared memory: a vector for each thread, and room for the staged matrices.
    pub cells: ExpandValue,
    pub staging: ExpandValue,
    pub tally: TallyExpand,
}

impl Context<'_> {
    pub fn small(&self, scope: &Scope, place: &Place) -> SmallExpand {
        let [start, rows, pitch, matrices] = [place.start, place.rows, place.pitch, self.kernel.matrices]
            .map(|argument| self.arguments[argument]);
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
