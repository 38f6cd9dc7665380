//! A workgroup's place in its launch's grid, and its piece of each matrix.

#![allow(dead_code, reason = "some items are used only in their `expand` form")]

use burn_cubecl::cubecl::{self, prelude::*};

use crate::gpu::schedule::grid::Sides;
use crate::operands::Side;

#[derive(CubeType)]
pub struct Workgroup {
    /// The row and the column of its block, among the blocks.
    down: u32,
    across: u32,
    /// A block's rows and columns.
    height: u32,
    width: u32,
    /// The blocks along each side.
    count_down: u32,
    count_across: u32,
}

/// The places along one axis of a matrix that a workgroup has.
#[derive(CubeType)]
pub struct Span {
    pub first: u32,
    pub end: u32,
    /// The most that any workgroup has.
    pub longest: u32,
}

#[cube]
impl Workgroup {
    /// Workgroups are numbered by rows of blocks. Each row but the first has `later_row_length` of them.
    pub fn new(
        height: u32,
        width: u32,
        count_down: u32,
        count_across: u32,
        later_row_length: u32,
    ) -> Workgroup {
        let is_in_first_row = CUBE_POS_X < count_across;
        let later = select(is_in_first_row, 0, CUBE_POS_X - count_across);
        let down = select(is_in_first_row, 0, later / later_row_length + 1);
        let across = select(is_in_first_row, CUBE_POS_X, later % later_row_length);
        Workgroup { down, across, height, width, count_down, count_across }
    }

    /// Its span of an axis of this `length`, which `side` of the grid divides.
    pub fn span(&self, length: u32, #[comptime] side: Option<Side>) -> Span {
        let mut first = 0u32;
        let mut longest = length;
        if comptime!(side == Some(Side::Rows)) {
            first = self.down * self.height;
            longest = self.height;
        } else if comptime!(side == Some(Side::Columns)) {
            first = self.across * self.width;
            longest = self.width;
        }
        Span { first, end: length.min(first + longest), longest }
    }

    /// Whether it is the first of those that differ only along sides other than `sides`.
    pub fn is_first_but_along(&self, #[comptime] sides: Sides) -> bool {
        let (counts_down, counts_across) = comptime!((u32::from(!sides.0[0]), u32::from(!sides.0[1])));
        self.down * counts_down + self.across * counts_across == 0
    }

    /// Its number among the blocks that differ along `sides`, and how many those are.
    pub fn part(&self, #[comptime] sides: Sides) -> (u32, u32) {
        let mut number = 0u32;
        let mut count = 1u32;
        if comptime!(sides.0[0]) {
            number = self.down;
            count = self.count_down;
        }
        if comptime!(sides.0[1]) {
            number = number * self.count_across + self.across;
            count *= self.count_across;
        }
        (number, count)
    }
}
