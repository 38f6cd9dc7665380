//! The machine that tells which kind of step this is, and collects the numbers that change from step to step.
//!
//! Two steps with the same operations on the same shapes have the same hash, and share one graph. So only the first
//! step of each kind is traced.

use std::cell::{Cell, RefCell};
use std::hash::{BuildHasher, Hash};
use std::sync::OnceLock;

use foldhash::quality::FixedState;

use super::graph::{Node, Read};
use super::pack::{OldPack, Piece};
use super::tape::{Tape, Term};
use crate::error::ShapeError;
use crate::machine::Primitives;
use crate::operands::{Factor, Output, Side, Source};

/// Stands for a stack of matrices.
#[derive(Debug, Clone, Copy, Hash)]
pub struct Matrix {
    /// Matrices are numbered as they are made.
    id: usize,
    shape: [usize; 2],
}

/// A reference to it is the machine. It meets numbers in the same order as the tracer does.
#[derive(Default)]
pub struct Fingerprint {
    pub error: OnceLock<ShapeError>,
    pub tape: Tape,
    pub old_pack: RefCell<OldPack>,
    pub hash: Cell<u64>,
    /// Those of the parameter's stack.
    matrices: usize,
    next_id: Cell<usize>,
}

impl Fingerprint {
    pub fn new(matrices: usize, old_pack: OldPack) -> Self {
        Self { matrices, old_pack: RefCell::new(old_pack), ..Self::default() }
    }

    /// Makes `what` a part of the hash.
    pub fn note(&self, what: impl Hash) {
        self.hash.set(FixedState::default().hash_one((self.hash.get(), what)));
    }

    /// A new matrix of `shape`, which comes from this `origin`.
    pub fn add(&self, origin: impl Hash, shape: [usize; 2]) -> Matrix {
        self.note((origin, shape));
        Matrix { id: self.next_id.replace(self.next_id.get() + 1), shape }
    }
}

impl<'a> Primitives for &'a Fingerprint {
    type Matrix = Matrix;
    type Lane = Term<'a>;

    fn error(&self) -> &OnceLock<ShapeError> {
        &self.error
    }

    fn shape_of(&self, matrix: &Matrix) -> [usize; 2] {
        matrix.shape
    }

    fn new_matrix(&self, values: Option<&[f64]>, shape @ [rows, columns]: [usize; 2]) -> Matrix {
        let narrowed = |values: &[f64]| values.iter().map(|&value| value as f32).collect();
        let values: Vec<f32> = values.map_or_else(|| vec![0.0; rows * columns], narrowed);
        let piece = Piece::Numbers(values.repeat(self.matrices), [self.matrices, rows, columns]);
        self.add(self.old_pack.borrow_mut().add(piece), shape)
    }

    fn run_sweep<const C: usize, const R: usize, const S: usize>(
        &self,
        domain: [usize; 2],
        state: [&mut Matrix; C],
        read: [Source<Matrix>; R],
        outputs: [Output; S],
        formula: impl Fn([Term<'a>; C], [Term<'a>; R]) -> ([Term<'a>; C], [Term<'a>; S]) + Copy + Sync,
    ) -> [Matrix; S] {
        let tape: &'a Tape = &self.tape;
        let load = |read: Read| tape.record(Node::Load(read));
        let read = read.map(|source| match source {
            Source::Of(&matrix) | Source::Take(matrix) => load(Read::Entry(matrix.id)),
            Source::Number(number) => tape.number(number),
            Source::EachRow(vector) => load(Read::Each(Side::Rows, vector.id)),
            Source::EachColumn(vector) => load(Read::Each(Side::Columns, vector.id)),
            Source::Product(left, right) => load(Read::Product(left.id, right.id)),
        });
        let (new, terms) = formula(state.each_ref().map(|matrix| load(Read::Entry(matrix.id))), read);
        self.note(&*tape.nodes.borrow());
        tape.nodes.borrow_mut().clear();
        for (matrix, term) in state.into_iter().zip(new) {
            *matrix = self.add((matrix.id, term.index), domain);
        }
        std::array::from_fn(|index| {
            self.add((outputs[index], terms[index].index), outputs[index].shape(domain))
        })
    }

    fn run_project(&self, matrix: &Matrix, basis: &Matrix, side: Side) -> Matrix {
        self.add(("project", matrix.id, basis.id, side), [basis.shape[0], matrix.shape[side.other().axis()]])
    }

    fn run_inverse_cholesky(&self, gram: Matrix) -> [Matrix; 2] {
        [gram.shape, [1, gram.shape[0]]].map(|shape| self.add(("inverse_cholesky", gram.id), shape))
    }

    fn run_matmul(&self, factors: [Factor<Matrix>; 2], shape: [usize; 2]) -> Matrix {
        self.add(("matmul", factors.map(|factor| factor.parts())), shape)
    }

    fn run_stack_total(&self, number: &Matrix) -> Matrix {
        self.add(("stack_total", number.id), number.shape)
    }

    fn run_scale(&self, matrix: Matrix, factor: &Matrix) -> Matrix {
        self.add(("scale", matrix.id, factor.id), matrix.shape)
    }
}
