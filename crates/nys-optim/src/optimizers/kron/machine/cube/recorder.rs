//! The machine that notes a step's operations down, to be run later.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use burn::tensor::{DType, Device, Tensor, TensorData};

use super::formula::{Node, Notes, Operator, Term};
use super::graph::{Graph, Home, Id, Operation, Read, Value, Work};
use super::job::{Buffer, Job, Primitive, Slot, primitive};
use super::limits::Limits;
use super::schedule::fits_one_workgroup;
use crate::optimizers::kron::machine::{Machine, Side, Source, Sum, leading};
use crate::optimizers::kron::pack::{LANES, Spot};
use crate::optimizers::kron::rounding::is_half;

/// Stands for a stack of matrices.
#[derive(Debug, Clone)]
pub(in crate::optimizers::kron) struct Matrix {
    /// A matrix with no clone may be written over.
    id: Rc<Id>,
    /// A `[1, 1]` matrix. This counts as multiplied by it, and as zero where it is 0.
    gate: Option<Id>,
}

/// A reference to it is the [`Machine`].
pub(in crate::optimizers::kron) struct Recorder {
    device: Device,
    limits: Limits,
    /// The precision of the buffers that the step makes, and the key to the rounding of those that it drops.
    dtype: DType,
    scratch_key: u32,
    graph: RefCell<Graph>,
    notes: Notes,
    buffers: RefCell<Vec<Buffer<Primitive>>>,
    /// The newest matrix in each buffer.
    tenants: RefCell<BTreeMap<usize, Weak<Id>>>,
    /// One after the other, these are the old pack.
    pieces: RefCell<Vec<Tensor<1>>>,
    new_pack_length: RefCell<usize>,
}

impl Recorder {
    /// The machine for a stack of `dims`, or `None` if the `device` cannot run its kernels.
    pub fn new(device: &Device, dims: [usize; 3], dtype: DType, scratch_key: u32) -> Option<Self> {
        let device = device.clone().inner();
        let [matrices, rows, columns] = dims;
        Some(Self {
            limits: Limits::of(&device)?,
            device,
            dtype,
            scratch_key,
            graph: RefCell::new(Graph { matrices, shape: [rows, columns], ..Graph::default() }),
            notes: Notes::default(),
            buffers: RefCell::default(),
            tenants: RefCell::default(),
            pieces: RefCell::default(),
            new_pack_length: RefCell::default(),
        })
    }

    pub fn matrices(&self) -> usize {
        self.graph.borrow().matrices
    }

    /// A tensor of the parameter's size that the step works in, or `None` if the kernels lack its precision.
    pub fn writable<const D: usize>(&self, tensor: &Tensor<D>) -> Option<Matrix> {
        self.take_in(tensor, true)
    }

    /// The same for one that the step leaves as it is.
    pub fn readable<const D: usize>(&self, tensor: &Tensor<D>) -> Option<Matrix> {
        self.take_in(tensor, false)
    }

    /// The same for one that the step works in if it has the precision of the step's own buffers.
    pub fn state(&self, tensor: &Tensor<3>) -> Option<Matrix> {
        self.take_in(tensor, tensor.dtype() == self.dtype)
    }

    fn take_in<const D: usize>(&self, tensor: &Tensor<D>, is_written: bool) -> Option<Matrix> {
        let dtype = Some(tensor.dtype()).filter(|&dtype| dtype == DType::F32 || is_half(dtype))?;
        let home = self.add_buffer(Some(primitive(tensor.clone())), dtype, is_written);
        let shape = self.graph.borrow().shape;
        Some(self.add(shape, home))
    }

    /// Any other f32 stack.
    pub fn small(&self, stack: Tensor<3>) -> Matrix {
        let spot = Spot { start: 0, dims: stack.dims() };
        let padded = if spot.padded() == spot.dims {
            stack
        } else {
            let [matrices, rows, columns] = spot.dims;
            let zeros = [matrices, rows, spot.padded()[2] - columns];
            Tensor::cat(vec![stack, Tensor::zeros(zeros, (&self.device, DType::F32))], 2)
        };
        self.packed(padded.flatten(0, 2))(spot)
    }

    /// Takes in a pack's `numbers`, and returns the way to the matrix at each of its spots.
    pub fn packed(&self, numbers: Tensor<1>) -> impl Fn(Spot) -> Matrix {
        let mut pieces = self.pieces.borrow_mut();
        let start: usize = pieces.iter().map(|piece| piece.dims()[0]).sum();
        pieces.push(numbers);
        move |spot| self.add([spot.dims[1], spot.dims[2]], Home::OldPack(start + spot.start))
    }

    /// Copies a small `matrix` to the end of the new pack.
    pub fn pack(&self, matrix: &Matrix) -> Spot {
        let shape @ [rows, columns] = self.value(matrix).shape;
        let spot = Spot { start: *self.new_pack_length.borrow(), dims: [self.matrices(), rows, columns] };
        self.new_pack_length.replace(spot.end());
        self.map(matrix, self.add(shape, Home::NewPack(spot.start)), |entry| entry);
        spot
    }

    /// Makes a `matrix` of the parameter's size a result of the step, to be rounded by `key`.
    pub fn keep(&self, matrix: &Matrix, key: u32) -> Slot {
        let Home::Buffer(index) = self.value(matrix).home else {
            unreachable!("the rule makes every whole matrix from one in a buffer");
        };
        self.graph.borrow_mut().kept.push(*matrix.id);
        let buffer = &mut self.buffers.borrow_mut()[index];
        (buffer.is_kept, buffer.key) = (true, key);
        Slot(index)
    }

    /// The sum over the stack of a `[1, 1]` matrix that a sweep added up.
    pub fn over_the_stack(&self, sum: &Matrix) -> Matrix {
        let parts = self.graph.borrow().operations.iter().find_map(|operation| match operation.work {
            Work::Gather { parts, result, .. } if result == *sum.id => Some(parts),
            _ => None,
        });
        let parts = parts.expect("a sweep gathers each of its sums");
        if self.matrices() == 1 { sum.clone() } else { self.gather(parts, [1, 1], true) }
    }

    /// 1 where `matrix` is finite and smaller than `limit`, and 0 elsewhere.
    pub fn is_bounded(&self, matrix: &Matrix, limit: f64) -> Matrix {
        let result = self.add(self.value(matrix).shape, Home::Board);
        self.map(matrix, result, |entry| entry.with_number(Operator::IsBounded, limit))
    }

    /// `matrix` times the `[1, 1]` matrix `gate`. If that is 0, NaN becomes zero too.
    ///
    /// One in a buffer is gated where it is read. A projection of it is gated afterwards, and so need not wait.
    pub fn gated(&self, matrix: Matrix, gate: &Matrix) -> Matrix {
        self.gated_by(matrix, Some(*gate.id))
    }

    fn gated_by(&self, matrix: Matrix, gate: Option<Id>) -> Matrix {
        let (Value { shape, home }, matrix) = (self.value(&matrix), Matrix { gate, ..matrix });
        if gate.is_none() || matches!(home, Home::Buffer(_)) {
            return matrix;
        }
        self.map(&matrix, self.add(shape, Home::Board), |entry| entry)
    }

    /// The step as a job, or `None` if it passes one of the device's limits.
    pub fn finish(&self) -> Option<Job> {
        let (mut graph, mut buffers) = (self.graph.take(), self.buffers.take());
        if fits_one_workgroup(graph.shape) {
            // The one launch then binds fewer tensors.
            let is_scratch = |buffer: &Buffer<_>| buffer.tensor.is_none() && !buffer.is_kept;
            for value in &mut graph.values {
                if matches!(value.home, Home::Buffer(index) if is_scratch(&buffers[index])) {
                    value.home = Home::Board;
                }
            }
            buffers
                .iter_mut()
                .filter(|buffer| is_scratch(buffer))
                .for_each(|buffer| buffer.is_written = false);
        }
        let (numbers, pieces) = (self.notes.numbers.take(), self.pieces.take());
        Job::new(graph, numbers, buffers, pieces, self.new_pack_length.take(), &self.limits)
    }

    fn value(&self, matrix: &Matrix) -> Value {
        self.graph.borrow().values[*matrix.id]
    }

    fn add(&self, shape: [usize; 2], home: Home) -> Matrix {
        let values = &mut self.graph.borrow_mut().values;
        values.push(Value { shape, home });
        let id = Rc::new(values.len() - 1);
        if let Home::Buffer(index) = home {
            self.tenants.borrow_mut().insert(index, Rc::downgrade(&id));
        }
        Matrix { id, gate: None }
    }

    fn add_buffer(&self, tensor: Option<Primitive>, dtype: DType, is_written: bool) -> Home {
        let mut buffers = self.buffers.borrow_mut();
        buffers.push(Buffer { tensor, dtype, is_written, is_kept: false, key: self.scratch_key });
        Home::Buffer(buffers.len() - 1)
    }

    fn push(&self, domain: [usize; 2], work: Work, replaces: Vec<Id>) {
        self.graph.borrow_mut().operations.push(Operation { domain, work, replaces });
    }

    /// Notes the load of `matrix` at an entry of `domain`.
    fn load(&self, matrix: &Matrix, domain: [usize; 2]) -> Term<'_> {
        let read = |id: Id| {
            let is_entrywise = self.graph.borrow().values[id].shape == domain;
            self.notes.note(Node::Load(if is_entrywise { Read::Entry(id) } else { Read::Single(id) }))
        };
        let entry = read(*matrix.id);
        matrix.gate.map_or(entry, |gate| entry.pair(Operator::Gated, read(gate)))
    }

    /// Writes a `formula` of each entry of `matrix` to `result`.
    fn map(&self, matrix: &Matrix, result: Matrix, formula: impl Fn(Term) -> Term) -> Matrix {
        let domain = self.value(matrix).shape;
        let results = vec![(formula(self.load(matrix, domain)).index, *result.id)];
        self.push(
            domain,
            Work::Sweep { nodes: self.notes.nodes.take(), results, sums: Vec::new() },
            Vec::new(),
        );
        result
    }

    fn gather(&self, parts: Id, shape: [usize; 2], spans_stack: bool) -> Matrix {
        let result = self.add(shape, Home::Board);
        self.push(shape, Work::Gather { parts, result: *result.id, spans_stack }, Vec::new());
        result
    }

    /// A buffer of the step's own precision, whose matrix the rule has dropped.
    ///
    /// A matrix that one workgroup holds needs none, as [`finish`](Self::finish) moves its scratch to the board.
    fn vacant_buffer(&self) -> Option<Home> {
        if fits_one_workgroup(self.graph.borrow().shape) {
            return None;
        }
        let (buffers, tenants) = (self.buffers.borrow(), self.tenants.borrow());
        let is_vacant = |(index, tenant): &(&usize, &Weak<Id>)| {
            let Buffer { dtype, is_written, is_kept, .. } = buffers[**index];
            tenant.strong_count() == 0 && dtype == self.dtype && is_written && !is_kept
        };
        tenants.iter().find(is_vacant).map(|(&index, _)| Home::Buffer(index))
    }

    /// The matrix that takes the place of `old`. Those that it writes over join `replaced`.
    fn successor(&self, old: &Matrix, replaced: &mut Vec<Id>) -> Matrix {
        let Value { shape, home } = self.value(old);
        let Home::Buffer(index) = home else { return self.add(shape, Home::Board) };
        if Rc::strong_count(&old.id) == 1 && self.buffers.borrow()[index].is_written {
            replaced.push(*old.id);
            return self.add(shape, home);
        }
        let home = self.vacant_buffer().unwrap_or_else(|| self.add_buffer(None, self.dtype, true));
        replaced.extend(self.graph.borrow().values_in(home));
        self.add(shape, home)
    }
}

impl<'a> Machine for &'a Recorder {
    type Matrix = Matrix;
    type Lane = Term<'a>;

    fn shape(&self, matrix: &Matrix) -> [usize; 2] {
        self.value(matrix).shape
    }

    fn matrix(&self, values: &[f64], [rows, columns]: [usize; 2]) -> Matrix {
        let padded_row = |row: &[f64]| {
            let mut row: Vec<f32> = row.iter().map(|&value| value as f32).collect();
            row.resize(columns.next_multiple_of(LANES), 0.0);
            row
        };
        let numbers = values.chunks(columns).flat_map(padded_row).collect::<Vec<_>>().repeat(self.matrices());
        let length = numbers.len();
        let numbers = Tensor::from_data(TensorData::new(numbers, [length]), (&self.device, DType::F32));
        self.packed(numbers)(Spot { start: 0, dims: [self.matrices(), rows, columns] })
    }

    fn zeros(&self, shape: [usize; 2]) -> Matrix {
        self.matrix(&vec![0.0; shape[0] * shape[1]], shape)
    }

    fn sweep<const C: usize, const R: usize, const S: usize>(
        &self,
        changed: [&mut Matrix; C],
        read: [Source<Matrix>; R],
        sums: [Sum; S],
        formula: impl Fn([Term<'a>; C], [Term<'a>; R]) -> ([Term<'a>; C], [Term<'a>; S]) + Copy + Sync,
    ) -> [Matrix; S] {
        let (recorder, notes): (&'a Recorder, _) = (self, &self.notes);
        let domain = self.shape(leading(&changed, &read));
        let read = read.map(|source| match source {
            Source::Of(matrix) => recorder.load(matrix, domain),
            Source::Number(number) => notes.number(number),
            Source::EachRow(vector) => notes.note(Node::Load(Read::Each(Side::Rows, *vector.id))),
            Source::EachColumn(vector) => notes.note(Node::Load(Read::Each(Side::Columns, *vector.id))),
            Source::Product(left, right) => notes.note(Node::Load(Read::Product(*left.id, *right.id))),
        });
        let (new, terms) = formula(changed.each_ref().map(|matrix| recorder.load(matrix, domain)), read);

        let (mut results, mut replaced) = (Vec::new(), Vec::new());
        for (matrix, term) in changed.into_iter().zip(new) {
            *matrix = self.successor(matrix, &mut replaced);
            results.push((term.index, *matrix.id));
        }
        let shapes = sums.map(|sum| match sum {
            Sum::Each(side) => [1, domain[side.axis()]],
            Sum::All => [1, 1],
        });
        let parts = shapes.map(|shape| *self.add(shape, Home::Board).id);
        let sums = (0..S).map(|index| (terms[index].index, sums[index], parts[index])).collect();
        self.push(domain, Work::Sweep { nodes: notes.nodes.take(), results, sums }, replaced);
        std::array::from_fn(|index| self.gather(parts[index], shapes[index], false))
    }

    fn project(&self, matrix: &Matrix, basis: &Matrix, side: Side) -> Matrix {
        let domain = self.shape(matrix);
        let result = self.add([self.shape(basis)[0], domain[side.other().axis()]], Home::Board);
        let work = Work::Project { matrix: *matrix.id, basis: *basis.id, side, result: *result.id };
        self.push(domain, work, Vec::new());
        self.gated_by(result, matrix.gate)
    }

    fn orthonormalise(&self, thin: &mut Matrix, least: f64) -> Matrix {
        let shape = self.shape(thin);
        let (result, lengths) = (self.add(shape, Home::Board), self.add([1, shape[0]], Home::Board));
        let least = self.notes.add_number(least);
        let work = Work::Orthonormalise { thin: *thin.id, result: *result.id, lengths: *lengths.id, least };
        self.push(shape, work, Vec::new());
        *thin = result;
        lengths
    }
}
