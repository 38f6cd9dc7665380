//! The lane that records an entrywise formula as a list of instructions.

use std::cell::RefCell;
use std::ops::{Add, Div, Mul, Sub};

use super::graph::{Node, Operator, Read};
use crate::lane::{Lane, Sealed};

/// The formula that is being recorded, and the numbers of all formulas so far.
#[derive(Debug, Default)]
pub struct Tape {
    pub nodes: RefCell<Vec<Node<Read>>>,
    pub numbers: RefCell<Vec<f32>>,
}

/// Stands for the result of one instruction.
#[derive(Clone, Copy)]
pub struct Term<'a> {
    tape: &'a Tape,
    pub index: usize,
}

impl Tape {
    pub fn record(&self, node: Node<Read>) -> Term<'_> {
        let mut nodes = self.nodes.borrow_mut();
        nodes.push(node);
        Term { tape: self, index: nodes.len() - 1 }
    }

    pub fn number(&self, number: f64) -> Term<'_> {
        let mut numbers = self.numbers.borrow_mut();
        numbers.push(number as f32);
        self.record(Node::Number(numbers.len() - 1))
    }
}

impl Term<'_> {
    pub fn pair(self, operator: Operator, other: Self) -> Self {
        self.tape.record(Node::Pair(operator, self.index, other.index))
    }

    fn with_number(self, operator: Operator, number: f64) -> Self {
        self.pair(operator, self.tape.number(number))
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

impl Sealed for Term<'_> {}

impl Lane for Term<'_> {
    fn sqrt(self) -> Self {
        self.tape.record(Node::Sqrt(self.index))
    }

    fn abs(self) -> Self {
        self.tape.record(Node::Abs(self.index))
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
        self.tape.number(1.0) / self
    }

    fn is_below(self, limit: f64) -> Self {
        self.with_number(Operator::IsBelow, limit)
    }

    fn is_finite(self) -> Self {
        self.with_number(Operator::IsBounded, f32::MAX.into())
    }

    /// A GPU is not slowed by such numbers.
    fn flushed(self, _least: f64) -> Self {
        self
    }
}
