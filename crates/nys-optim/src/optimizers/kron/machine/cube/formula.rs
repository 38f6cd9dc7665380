//! An entrywise formula as a list of instructions, and the lane that notes them down.

use std::cell::RefCell;
use std::ops::{Add, Div, Mul, Sub};

use super::graph::Read;
use crate::optimizers::kron::machine::Lane;

/// One instruction. Its operands are the indices of earlier ones, and `L` says what can be loaded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Node<L> {
    Load(L),
    /// The step's number of this index. Numbers change from step to step, and the kernel does not.
    Number(usize),
    Sqrt(usize),
    Abs(usize),
    Pair(Operator, usize, usize),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Operator {
    Add,
    Sub,
    Mul,
    Div,
    Min,
    Max,
    /// 1 where the first is below the second, and 0 elsewhere.
    IsBelow,
    /// The same for the first's size. It compares bits, so NaN gives 0 also under fast math.
    IsBounded,
    /// The first times the second. Where the second is zero, that is zero even if the first is NaN.
    Gated,
}

/// The formula that is being noted, and the numbers of all formulas so far.
#[derive(Debug, Default)]
pub(super) struct Notes {
    pub nodes: RefCell<Vec<Node<Read>>>,
    pub numbers: RefCell<Vec<f32>>,
}

/// Stands for the result of one instruction.
#[derive(Clone, Copy)]
pub(in crate::optimizers::kron) struct Term<'a> {
    notes: &'a Notes,
    pub(super) index: usize,
}

impl Notes {
    pub fn note(&self, node: Node<Read>) -> Term<'_> {
        let mut nodes = self.nodes.borrow_mut();
        nodes.push(node);
        Term { notes: self, index: nodes.len() - 1 }
    }

    /// Adds a number to the step's, and returns its index.
    pub fn add_number(&self, number: f64) -> usize {
        let mut numbers = self.numbers.borrow_mut();
        numbers.push(number as f32);
        numbers.len() - 1
    }

    pub fn number(&self, number: f64) -> Term<'_> {
        self.note(Node::Number(self.add_number(number)))
    }
}

impl Term<'_> {
    pub(super) fn pair(self, operator: Operator, other: Self) -> Self {
        self.notes.note(Node::Pair(operator, self.index, other.index))
    }

    pub(super) fn with_number(self, operator: Operator, number: f64) -> Self {
        self.pair(operator, self.notes.number(number))
    }
}

macro_rules! operators {
    ($($operator:ident $method:ident),*) => {$(
        impl $operator for Term<'_> {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                self.pair(Operator::$operator, other)
            }
        }

        impl $operator<f64> for Term<'_> {
            type Output = Self;

            fn $method(self, number: f64) -> Self {
                self.with_number(Operator::$operator, number)
            }
        }
    )*};
}

operators!(Add add, Sub sub, Mul mul, Div div);

impl Lane for Term<'_> {
    fn sqrt(self) -> Self {
        self.notes.note(Node::Sqrt(self.index))
    }

    fn abs(self) -> Self {
        self.notes.note(Node::Abs(self.index))
    }

    fn min(self, other: Self) -> Self {
        self.pair(Operator::Min, other)
    }

    fn max(self, other: Self) -> Self {
        self.pair(Operator::Max, other)
    }

    fn at_least(self, least: f64) -> Self {
        self.with_number(Operator::Max, least)
    }

    fn at_most(self, most: f64) -> Self {
        self.with_number(Operator::Min, most)
    }

    fn recip(self) -> Self {
        self.notes.number(1.0) / self
    }

    fn is_below(self, limit: f64) -> Self {
        self.with_number(Operator::IsBelow, limit)
    }

    /// A GPU is not slowed by such numbers.
    fn flushed(self, _least: f64) -> Self {
        self
    }
}
