//! A tile of a pass's domain, and the four entries that a thread has in it.

use burn_cubecl::cubecl::{self, prelude::*};

use super::lanes::{Bits, Four};
use super::workgroup::Span;
use crate::gpu::schedule::grid::Tiling;
use crate::operands::Side;

/// A tile's rows.
pub fn height(tiling: Tiling) -> u32 {
    tiling.shape()[0] as u32
}

/// The vectors in each of them.
pub fn width(tiling: Tiling) -> u32 {
    vectors_along(tiling, Side::Columns)
}

/// The vectors that a thin matrix's row has along one `side` of a tile.
pub fn vectors_along(tiling: Tiling, side: Side) -> u32 {
    tiling.vectors_along(side) as u32
}

#[derive(CubeType)]
#[allow(dead_code, reason = "`vector` is read only in the `expand` form")]
pub struct Position {
    pub row: u32,
    /// Its first column, over four.
    pub vector: u32,
    /// Each entry's column, and whether the entry is the workgroup's.
    pub lanes: Bits,
    pub is_inside: Vector<bool, Const<4>>,
    /// The domain's shape.
    pub rows: u32,
    pub columns: u32,
}

/// This thread's position in the tile that begins at `first_row` and `first_column`. The workgroup's piece of a domain of
/// `rows` and `columns` ends before `end_row` and `end_column`.
#[cube]
pub fn position(
    first_row: u32,
    first_column: u32,
    end_row: u32,
    end_column: u32,
    rows: u32,
    columns: u32,
    #[comptime] tiling: Tiling,
) -> Position {
    let width = comptime!(width(tiling));
    let (row, vector) = (first_row + UNIT_POS / width, first_column / 4 + UNIT_POS % width);
    let lanes = counting_from(4 * vector);
    let is_inside = lanes.less_than(&Bits::new(select(row < end_row, end_column, 0)));
    Position { row, vector, lanes, is_inside, rows, columns }
}

/// `entries`, with zero for each that is not the workgroup's.
#[cube]
pub fn masked(at: &Position, entries: Four) -> Four {
    select_many(at.is_inside, entries, Four::new(0.0f32))
}

/// `first`, and the next three numbers.
#[cube]
pub fn counting_from(first: u32) -> Bits {
    let mut offsets = Bits::new(0u32);
    #[unroll]
    for lane in 1..4usize {
        offsets.insert(lane, lane as u32);
    }
    Bits::new(first) + offsets
}

/// `entries`, with `value` in one `lane`.
#[cube]
pub fn with_lane(entries: Four, lane: u32, value: f32) -> Four {
    select_many(counting_from(0).equal(&Bits::new(lane)), Four::new(value), entries)
}

/// The entry in one `lane`. An index that is not a constant would send the vector through local memory.
#[cube]
pub fn lane_of(entries: Four, lane: u32) -> f32 {
    let even = select(lane < 2, entries.extract(0usize), entries.extract(2usize));
    let odd = select(lane < 2, entries.extract(1usize), entries.extract(3usize));
    select(lane & 1 == 0, even, odd)
}

/// How many tiles of `size` cover `span`.
#[cube]
#[allow(clippy::manual_div_ceil, reason = "this runs on the device")]
pub fn tile_count(span: &Span, #[comptime] size: u32) -> u32 {
    (span.end - span.first + (size - 1)) / size
}

/// The first place of the tile of this `number`.
#[cube]
pub fn tile_start(span: &Span, number: u32, #[comptime] size: u32) -> u32 {
    span.first + number * size
}

/// The `count` of a short loop. Unless that `unrolls`, the driver is kept from knowing it, or it would unroll
/// the loop itself. Software Vulkan then takes minutes to compile a kernel of many passes.
#[cube]
#[allow(unused_variables, reason = "only the `expand` form uses them")]
pub fn iterations(#[comptime] count: u32, #[comptime] unrolls: bool) -> u32 {
    intrinsic!(|scope| if unrolls { count.into() } else { hidden::expand(scope, count) })
}

/// No launch has a third axis, so this adds zero.
#[cube]
fn hidden(#[comptime] count: u32) -> u32 {
    count + CUBE_POS_Z
}
