//! The machine that records a step's operations, to be run later.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::OnceLock;

use burn::tensor::DType;
use nys_core::internal::products::LONGEST_PRODUCT;

use super::graph::{Graph, Home, Id, Node, Operation, Operator, Read, Value, Work};
use super::pack::{ALIGNMENT, Spot};
use super::tape::{Tape, Term};
use crate::error::{Fallback, ShapeError};
use crate::machine::{Machine, Primitives};
use crate::operands::{Factor, Output, Side, Source};
use crate::rounding::is_half;

/// Stands for a stack of matrices.
#[derive(Debug, Clone)]
pub struct Matrix {
    /// A matrix with no clone may be written over.
    id: Rc<Id>,
    /// A `[1, 1]` matrix. This counts as multiplied by it, and as zero where it is 0.
    gate: Option<Id>,
}

/// A tensor that holds one large matrix at a time.
#[derive(Debug, Clone, Copy)]
pub struct Buffer {
    pub dims: [usize; 3],
    pub dtype: DType,
    /// Whether the step starts with it. Those that it does come first.
    pub is_given: bool,
    pub is_written: bool,
    /// Whether it is a result of the step.
    pub is_kept: bool,
}

/// A recorded step, without its numbers. So it serves every step of the same kind.
#[derive(Debug)]
pub struct Trace {
    pub graph: Graph,
    pub buffers: Vec<Buffer>,
    pub new_pack_length: usize,
}

/// A reference to it is the [`Machine`].
pub struct Tracer {
    pub error: OnceLock<ShapeError>,
    /// The precision of the buffers that the step makes.
    dtype: DType,
    graph: RefCell<Graph>,
    tape: Tape,
    /// Each buffer, and its newest matrix. The buffer is free once that is dropped.
    buffers: RefCell<Vec<(Buffer, Weak<Id>)>>,
    /// The matrices that the step makes from numbers join the old pack.
    old_pack_length: Cell<usize>,
    new_pack_length: Cell<usize>,
    passed_limit: Cell<Option<&'static str>>,
}

/// Taking a step's operands in, and its results out.
impl Tracer {
    pub fn new([matrices, rows, columns]: [usize; 3], dtype: DType, old_pack_length: usize) -> Self {
        let graph = RefCell::new(Graph { matrices, shape: [rows, columns], ..Graph::default() });
        let (error, tape, buffers, new_pack_length, passed_limit) = Default::default();
        let old_pack_length = Cell::new(old_pack_length);
        Self { error, dtype, graph, tape, buffers, old_pack_length, new_pack_length, passed_limit }
    }

    /// The next of the tensors that have the parameter's size. The step works in it if it `is_written`.
    pub fn given(&self, dtype: DType, is_written: bool) -> Matrix {
        let shape = self.graph.borrow().shape;
        let buffer = Buffer { is_given: true, is_written, ..self.scratch(shape, dtype) };
        let matrix = self.add(shape, self.add_buffer(buffer));
        self.graph.borrow_mut().given.push(*matrix.id);
        matrix
    }

    /// The stack at a `spot` of the old pack.
    pub fn small(&self, Spot { start, dims: [_, rows, columns] }: Spot) -> Matrix {
        self.add([rows, columns], Home::OldPack(start))
    }

    /// Copies a small `matrix` to the end of the new pack.
    pub fn pack(&self, matrix: &Matrix) -> Spot {
        let spot = Spot { start: self.new_pack_length.get(), dims: self.dims(self.shape(matrix)) };
        self.new_pack_length.set(spot.end());
        self.copy(matrix, Home::NewPack(spot.start));
        spot
    }

    /// Makes a `matrix` of the parameter's size a result in `dtype`. Returns its buffer.
    pub fn keep(&self, matrix: &Matrix, dtype: DType) -> usize {
        let shapes = [self.shape(matrix), self.graph.borrow().shape];
        self.allows("run", shapes[0] == shapes[1], shapes);
        let (matrix, index) = self.in_buffer(matrix, dtype, |buffer| buffer.is_written && !buffer.is_kept);
        self.graph.borrow_mut().kept.push(*matrix.id);
        self.buffers.borrow_mut()[index].0.is_kept = true;
        index
    }

    pub fn finish(self) -> Result<Trace, Fallback> {
        let buffers: Vec<Buffer> = self.buffers.take().into_iter().map(|(buffer, _)| buffer).collect();
        if self.error.get().is_some() {
            return Err(Fallback::Shapes);
        }
        if let Some(buffer) =
            buffers.iter().find(|buffer| buffer.dtype != DType::F32 && !is_half(buffer.dtype))
        {
            return Err(Fallback::Precision(buffer.dtype));
        }
        if let Some(limit) = self.passed_limit.get() {
            return Err(Fallback::Limit(limit));
        }
        let new_pack_length = self.new_pack_length.get().max(1).next_multiple_of(ALIGNMENT);
        Ok(Trace { graph: self.graph.take(), buffers, new_pack_length })
    }
}

/// Giving matrices their homes.
impl Tracer {
    fn value(&self, matrix: &Matrix) -> Value {
        self.graph.borrow().values[*matrix.id]
    }

    fn dims(&self, [rows, columns]: [usize; 2]) -> [usize; 3] {
        [self.graph.borrow().matrices, rows, columns]
    }

    fn buffer_of(&self, matrix: &Matrix) -> Option<(usize, Buffer)> {
        self.value(matrix).home.buffer().map(|index| (index, self.buffers.borrow()[index].0))
    }

    fn add(&self, shape: [usize; 2], home: Home) -> Matrix {
        let values = &mut self.graph.borrow_mut().values;
        values.push(Value { shape, home });
        let id = Rc::new(values.len() - 1);
        if let Home::Buffer(index) = home {
            self.buffers.borrow_mut()[index].1 = Rc::downgrade(&id);
        }
        Matrix { id, gate: None }
    }

    fn scratch(&self, shape: [usize; 2], dtype: DType) -> Buffer {
        Buffer { dims: self.dims(shape), dtype, is_given: false, is_written: true, is_kept: false }
    }

    fn add_buffer(&self, buffer: Buffer) -> Home {
        self.buffers.borrow_mut().push((buffer, Weak::new()));
        Home::Buffer(self.buffers.borrow().len() - 1)
    }

    /// A new matrix in a free buffer, the `preferred` one if it can. What it writes over joins `replaced`.
    fn allocate(&self, wanted: Buffer, preferred: Option<usize>, replaced: &mut Vec<Id>) -> Matrix {
        let is_free = |&index: &usize| {
            let (buffer, newest) = &self.buffers.borrow()[index];
            let suits = (buffer.dims, buffer.dtype) == (wanted.dims, wanted.dtype);
            suits && buffer.is_written && !buffer.is_kept && newest.strong_count() == 0
        };
        let count = self.buffers.borrow().len();
        let free = preferred.into_iter().chain(0..count).find(is_free);
        let home = free.map_or_else(|| self.add_buffer(wanted), Home::Buffer);
        replaced.extend(self.graph.borrow().values_in(home));
        self.add([wanted.dims[1], wanted.dims[2]], home)
    }

    /// The matrix that takes the place of `old`. What it writes over joins `replaced`.
    fn successor(&self, old: &Matrix, replaced: &mut Vec<Id>) -> Matrix {
        let Value { shape, home } = self.value(old);
        let Some((_, buffer)) = self.buffer_of(old) else { return self.add(shape, Home::Arena) };
        if Rc::strong_count(&old.id) == 1 && buffer.is_written {
            replaced.push(*old.id);
            return self.add(shape, home);
        }
        let dtype = if buffer.is_written { buffer.dtype } else { self.dtype };
        self.allocate(self.scratch(shape, dtype), None, replaced)
    }

    /// `matrix` or a copy in a buffer of `dtype` that `suits`, and the index of that buffer.
    fn in_buffer(&self, matrix: &Matrix, dtype: DType, suits: impl Fn(Buffer) -> bool) -> (Matrix, usize) {
        match self.buffer_of(matrix) {
            Some((index, buffer)) if buffer.dtype == dtype && matrix.gate.is_none() && suits(buffer) => {
                (matrix.clone(), index)
            }
            _ => {
                let copy = self.copy(matrix, self.add_buffer(self.scratch(self.shape(matrix), dtype)));
                (copy, self.buffers.borrow().len() - 1)
            }
        }
    }

    /// `matrix` or a copy, where a kernel can read any of its entries.
    fn thin(&self, matrix: &Matrix) -> Id {
        if self.buffer_of(matrix).is_some() { *self.copy(matrix, Home::Arena).id } else { *matrix.id }
    }
}

/// Recording operations.
impl Tracer {
    fn push(&self, domain: [usize; 2], work: Work, replaces: Vec<Id>) {
        self.graph.borrow_mut().operations.push(Operation { domain, work, replaces });
    }

    /// Records the load of `matrix` at an entry of `domain`.
    fn load(&self, matrix: &Matrix, domain: [usize; 2]) -> Term<'_> {
        if self.shape(matrix) != domain {
            return self.tape.record(Node::Load(Read::Single(self.thin(matrix))));
        }
        let entry = self.tape.record(Node::Load(Read::Entry(*matrix.id)));
        let read = |gate: Id| if domain == [1, 1] { Read::Entry(gate) } else { Read::Single(gate) };
        matrix
            .gate
            .map_or(entry, |gate| entry.pair(Operator::Gated, self.tape.record(Node::Load(read(gate)))))
    }

    fn copy(&self, matrix: &Matrix, home: Home) -> Matrix {
        // This may come in the middle of another formula.
        let (unfinished, domain) = (self.tape.nodes.take(), self.shape(matrix));
        let copy = self.add(domain, home);
        let results = vec![(self.load(matrix, domain).index, *copy.id)];
        let nodes = self.tape.nodes.replace(unfinished);
        self.push(domain, Work::Sweep { nodes, results, sums: Vec::new() }, Vec::new());
        copy
    }

    fn gather(&self, parts: Id, spans_stack: bool) -> Matrix {
        let shape = self.graph.borrow().values[parts].shape;
        let result = self.add(shape, Home::Arena);
        self.push(shape, Work::Gather { parts, result: *result.id, spans_stack }, Vec::new());
        result
    }

    /// A matrix in a buffer is gated where it is read. A projection of it is gated afterwards, and so need not wait.
    fn gated(&self, matrix: Matrix, gate: Option<Id>) -> Matrix {
        let matrix = Matrix { gate, ..matrix };
        if gate.is_none() || self.buffer_of(&matrix).is_some() {
            matrix
        } else {
            self.copy(&matrix, Home::Arena)
        }
    }
}

impl<'a> Primitives for &'a Tracer {
    type Matrix = Matrix;
    type Lane = Term<'a>;

    fn error(&self) -> &OnceLock<ShapeError> {
        &self.error
    }

    fn shape_of(&self, matrix: &Matrix) -> [usize; 2] {
        self.value(matrix).shape
    }

    fn new_matrix(&self, _values: Option<&[f64]>, shape: [usize; 2]) -> Matrix {
        let spot = Spot { start: self.old_pack_length.get(), dims: self.dims(shape) };
        self.old_pack_length.set(spot.end());
        self.small(spot)
    }

    fn run_sweep<const C: usize, const R: usize, const S: usize>(
        &self,
        domain: [usize; 2],
        state: [&mut Matrix; C],
        read: [Source<Matrix>; R],
        outputs: [Output; S],
        formula: impl Fn([Term<'a>; C], [Term<'a>; R]) -> ([Term<'a>; C], [Term<'a>; S]) + Copy + Sync,
    ) -> [Matrix; S] {
        let tracer: &'a Tracer = self;
        let load = |read: Read| tracer.tape.record(Node::Load(read));
        let mut taken = None;
        let read = read.map(|source| match source {
            Source::Of(matrix) => tracer.load(matrix, domain),
            Source::Take(matrix) => {
                taken = taken.or(self.value(&matrix).home.buffer());
                tracer.load(&matrix, domain)
            }
            Source::Number(number) => tracer.tape.number(number),
            Source::EachRow(vector) => load(Read::Each(Side::Rows, self.thin(vector))),
            Source::EachColumn(vector) => load(Read::Each(Side::Columns, self.thin(vector))),
            Source::Product(left, right) => load(Read::Product(self.thin(left), self.thin(right))),
        });
        let (new, terms) = formula(state.each_ref().map(|matrix| tracer.load(matrix, domain)), read);
        let nodes = self.tape.nodes.take();

        let (mut results, mut sums, mut replaced) = (Vec::new(), Vec::new(), Vec::new());
        for (matrix, term) in state.into_iter().zip(new) {
            *matrix = self.successor(matrix, &mut replaced);
            results.push((term.index, *matrix.id));
        }
        // What is made from a large matrix is large.
        let is_in_buffer = |id: Id| self.graph.borrow().values[id].home.buffer().is_some();
        let is_large =
            nodes.iter().any(|node| matches!(*node, Node::Load(Read::Entry(id)) if is_in_buffer(id)));
        let made: [Matrix; S] = std::array::from_fn(|index| {
            let (output, node) = (outputs[index], terms[index].index);
            let matrix = if output == Output::Entries && is_large {
                self.allocate(self.scratch(domain, self.dtype), taken, &mut replaced)
            } else {
                self.add(output.shape(domain), Home::Arena)
            };
            if output == Output::Entries {
                results.push((node, *matrix.id))
            } else {
                sums.push((node, output, *matrix.id))
            }
            matrix
        });
        self.push(domain, Work::Sweep { nodes, results, sums }, replaced);
        std::array::from_fn(|index| match outputs[index] {
            Output::Entries => made[index].clone(),
            _ => self.gather(*made[index].id, false),
        })
    }

    fn run_project(&self, matrix: &Matrix, basis: &Matrix, side: Side) -> Matrix {
        let (domain, rank, basis) = (self.shape(matrix), self.shape(basis)[0], self.thin(basis));
        let result = self.add([rank, domain[side.other().axis()]], Home::Arena);
        self.push(domain, Work::Project { matrix: *matrix.id, basis, side, result: *result.id }, Vec::new());
        self.gated(self.gather(*result.id, false), matrix.gate)
    }

    fn run_inverse_cholesky(&self, gram: Matrix) -> [Matrix; 2] {
        let (shape, gram) = (self.shape(&gram), self.thin(&gram));
        let [inverse, lengths] = [shape, [1, shape[0]]].map(|shape| self.add(shape, Home::Arena));
        self.push(shape, Work::Cholesky { gram, inverse: *inverse.id, lengths: *lengths.id }, Vec::new());
        [inverse, lengths]
    }

    fn run_matmul(&self, factors: [Factor<Matrix>; 2], shape: [usize; 2]) -> Matrix {
        let factors = factors.map(|factor| factor.parts());
        if self.shape(factors[0].0)[usize::from(!factors[0].1)] > LONGEST_PRODUCT {
            self.passed_limit.set(Some("the length of a matrix product's sums"));
        }
        let factors = factors.map(|(matrix, is_transposed)| {
            (*self.in_buffer(matrix, DType::F32, |_| true).0.id, is_transposed)
        });
        let result = self.add(shape, self.add_buffer(self.scratch(shape, DType::F32)));
        self.push(shape, Work::Matmul { factors, result: *result.id }, Vec::new());
        result
    }

    fn run_stack_total(&self, number: &Matrix) -> Matrix {
        if self.graph.borrow().matrices == 1 {
            return number.clone();
        }
        // To add up the parts of a sum saves the launch that would gather them first.
        let parts = self.graph.borrow().operations.iter().find_map(|operation| match operation.work {
            Work::Gather { parts, result, spans_stack: false } if result == *number.id => Some(parts),
            _ => None,
        });
        self.gather(parts.unwrap_or_else(|| *self.copy(number, Home::Arena).id), true)
    }

    fn run_scale(&self, matrix: Matrix, factor: &Matrix) -> Matrix {
        let matrix =
            if matrix.gate.is_some() { self.map([Source::Take(matrix)], |[entry]| entry) } else { matrix };
        self.gated(matrix, Some(self.thin(factor)))
    }
}
