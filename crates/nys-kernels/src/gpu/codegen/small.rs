//! Loading and storing the vectors of a workgroup's piece of a small matrix. Its padding is zero.

#![allow(dead_code, reason = "some items are used only in their `expand` form")]

use burn_cubecl::cubecl::{self, prelude::*};

use super::lanes::Four;
use super::tally::Tally;
use super::workgroup::Span;

#[derive(CubeType)]
pub struct Small {
    vectors: Box<[Four]>,
    /// Where the piece starts in them, and the vectors from one row to the next.
    start: u32,
    pub pitch: u32,
    /// The piece's first row and its first vector in the matrix, and how many it has of each.
    pub first_row: u32,
    pub first_vector: u32,
    pub rows: u32,
    pub width: u32,
    #[cube(comptime)]
    is_global: bool,
}

/// The piece of these `rows` and `columns`, which lies by itself in shared memory from `start` on.
#[cube]
pub fn in_shared_memory(vectors: Box<[Four]>, start: u32, rows: &Span, columns: &Span) -> Small {
    Small {
        vectors,
        start,
        pitch: vectors_for(columns.longest),
        first_row: rows.first,
        first_vector: columns.first / 4,
        rows: rows.end - rows.first,
        width: vectors_for(columns.end - columns.first),
        is_global: false,
    }
}

/// The same piece of a whole matrix in global memory. So many `earlier_rows` of `all_columns` lie between `start` and
/// that matrix. Unless it `is_open`, the piece is empty.
#[cube]
pub fn in_global_memory(
    vectors: Box<[Four]>,
    start: u32,
    earlier_rows: u32,
    all_columns: u32,
    rows: &Span,
    columns: &Span,
    is_open: bool,
) -> Small {
    let pitch = vectors_for(all_columns);
    Small {
        vectors,
        start: start + (earlier_rows + rows.first) * pitch + columns.first / 4,
        pitch,
        first_row: rows.first,
        first_vector: columns.first / 4,
        rows: select(is_open, rows.end - rows.first, 0),
        width: vectors_for(columns.end - columns.first),
        is_global: true,
    }
}

/// The rows before this workgroup's matrix of a stack. Each matrix has so many `parts` of so many `rows`.
#[cube]
pub fn rows_before(part: u32, parts: u32, rows: u32) -> u32 {
    (CUBE_POS_Y * parts + part) * rows
}

#[cube]
#[allow(clippy::manual_div_ceil, reason = "this runs on the device")]
fn vectors_for(columns: u32) -> u32 {
    (columns + 3) / 4
}

#[cube]
impl Small {
    /// A vector of one of the matrix's rows, or zero outside the piece.
    pub fn load(&self, row: u32, vector: u32, tally: &Tally) -> Four {
        self.load_further(0, row, vector, tally)
    }

    /// The same of the matrix that lies so many `rows_on`.
    pub fn load_further(&self, rows_on: u32, row: u32, vector: u32, tally: &Tally) -> Four {
        let (down, across) = (row - self.first_row, vector - self.first_vector);
        let mut entries = Four::new(0.0f32);
        if down < self.rows && across < self.width {
            entries = self.vectors[(self.start + (rows_on + down) * self.pitch + across) as usize];
            if comptime!(self.is_global) {
                tally.small_load(4u32);
            }
        }
        entries
    }

    /// Does nothing outside the piece.
    pub fn store(&mut self, row: u32, vector: u32, entries: Four, tally: &Tally) {
        let (down, across) = (row - self.first_row, vector - self.first_vector);
        if down < self.rows && across < self.width {
            self.vectors[(self.start + down * self.pitch + across) as usize] = entries;
            if comptime!(self.is_global) {
                tally.small_store(4u32);
            }
        }
    }

    /// Its first entry, four times.
    pub fn single(&self, tally: &Tally) -> Four {
        if comptime!(self.is_global) {
            tally.small_load(4u32);
        }
        Four::new(self.vectors[self.start as usize].extract(0usize))
    }
}
