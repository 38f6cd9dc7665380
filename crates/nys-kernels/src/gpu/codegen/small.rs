//! Loading and storing the vectors of a matrix in a pack, or in the arena. Its padding is zero.

#![allow(dead_code, reason = "some methods are called only in their `expand` form")]

use burn_cubecl::cubecl::{self, prelude::*};

use super::lanes::Four;
use super::tally::Tally;
use crate::gpu::schedule::ir::View;

#[derive(CubeType)]
pub struct Small {
    vectors: Box<[Four]>,
    start: u32,
    /// The rows that this workgroup may read, and write.
    pub rows: u32,
    writable_rows: u32,
    /// The vectors in a row.
    pub pitch: u32,
}

/// What this workgroup sees of a stack of `matrices` that begins at vector `start`.
#[cube]
pub fn view(
    vectors: Box<[Four]>,
    start: u32,
    rows: u32,
    pitch: u32,
    matrices: u32,
    #[comptime] view: View,
) -> Small {
    let (strip, matrix) = (CUBE_POS_X, CUBE_POS_Y);
    let first_row = match view {
        View::Shared | View::FirstWrites => matrix * rows,
        View::Private => (strip * matrices + matrix) * rows,
        View::Part => matrix * rows + strip,
        View::Stack => 0u32.runtime(),
    };
    let seen_rows = match view {
        View::Shared | View::FirstWrites | View::Private => rows,
        View::Part => 1u32.runtime(),
        View::Stack => matrices * rows,
    };
    let writable_rows =
        if comptime!(view == View::FirstWrites) { select(strip == 0, rows, 0) } else { seen_rows };
    Small { vectors, start: start + first_row * pitch, rows: seen_rows, writable_rows, pitch }
}

#[cube]
impl Small {
    /// A vector of a row, or zero outside the matrix.
    pub fn load(&self, row: u32, vector: u32, tally: &Tally) -> Four {
        let mut entries = Four::new(0.0f32);
        if row < self.rows && vector < self.pitch {
            entries = self.vectors[(self.start + row * self.pitch + vector) as usize];
            tally.small_load(4u32);
        }
        entries
    }

    /// Does nothing outside the matrix.
    pub fn store(&mut self, row: u32, vector: u32, entries: Four, tally: &Tally) {
        if row < self.writable_rows && vector < self.pitch {
            self.vectors[(self.start + row * self.pitch + vector) as usize] = entries;
            tally.small_store(4u32);
        }
    }

    /// Its first entry, four times.
    pub fn single(&self, tally: &Tally) -> Four {
        tally.small_load(4u32);
        Four::new(self.vectors[self.start as usize].extract(0usize))
    }
}
