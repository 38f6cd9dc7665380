//! Passes over a data set while other passes over it are open.
//!
//! A Burn loader with workers feeds all its iterators from one pool of threads, through bounded queues. A
//! second iterator, opened while the first is half read, waits for ever. So each open pass gets a copy of
//! the loader, which has its own workers and shares the data set.

use std::cell::{Cell, OnceCell};
use std::ops::Range;

use nys_core::Seed;

use super::batches::Batches;
use crate::whole_model::objective::Pass;

/// Passes that an optimizer has open at once: an epoch's, and inside it a gradient's or a sketch's.
const DEPTH: usize = 2;

type Copied<'a, B> = Option<Box<dyn Batches<Batch = B> + 'a>>;

/// A data set whose passes may nest. Copies are made at their first use, and their workers end with this.
pub(crate) struct NestedPasses<'a, D: Batches + ?Sized> {
    data: &'a D,
    copies: [OnceCell<Copied<'a, D::Batch>>; DEPTH],
    open: Cell<usize>,
}

/// A pass that is counted while it lives.
struct OpenPass<'a, B> {
    pass: Pass<'a, B>,
    open: &'a Cell<usize>,
}

impl<'a, D: Batches + ?Sized> NestedPasses<'a, D> {
    pub fn new(data: &'a D) -> Self {
        Self { data, copies: Default::default(), open: Cell::new(0) }
    }
}

impl<D: Batches + ?Sized> Batches for NestedPasses<'_, D> {
    type Batch = D::Batch;

    fn samples(&self) -> usize {
        self.data.samples()
    }

    fn pass(&self, seed: Seed) -> Pass<'_, D::Batch> {
        let depth = self.open.replace(self.open.get() + 1);
        let pass = match self.copies[depth % DEPTH].get_or_init(|| self.data.independent_copy()) {
            Some(copy) => copy.pass(seed),
            None => self.data.pass(seed),
        };
        Box::new(OpenPass { pass, open: &self.open })
    }

    fn subset(&self, range: Range<usize>) -> Option<Box<dyn Batches<Batch = D::Batch> + '_>> {
        self.data.subset(range)
    }
}

impl<B> Iterator for OpenPass<'_, B> {
    type Item = nys_core::Result<(B, usize)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.pass.next()
    }
}

impl<B> Drop for OpenPass<'_, B> {
    fn drop(&mut self) {
        self.open.set(self.open.get() - 1);
    }
}
