//! Where things lie on the board, the one scratch buffer of a step. A launch may bind only six tensors, so all
//! that is small shares it.
//!
//! Each field is an index into the board. These functions also run on the host, to find its length.

use burn_cubecl::cubecl::{self, prelude::*};

use super::tiles::{Tiling, pieces, tile_count};

/// The board's first part, which serves the whole stack.
#[derive(CubeType)]
pub(super) struct Sums {
    /// Each tile's sum of squares: of the gradient, Adam's update, the whitened one, and the scaled gradient.
    pub gradient: usize,
    pub adam: usize,
    pub whitened: usize,
    pub seen: usize,
    /// Each matrix's two decayed energies before this step, `[matrices, 2]`.
    pub old_energies: usize,
    /// Whether a tile's gradient touches a row, `[matrices, tiles across, rows]`.
    pub touched: usize,
    pub end: usize,
}

/// What belongs to one sketch, whose basis `B` is `[rank, length]`. The matrix is taken as `[length, other]`,
/// so for the columns' sketch it is transposed. `A` is Adam's update, and `Z` the scaled gradient.
#[derive(CubeType)]
pub(super) struct Side {
    pub rank: usize,
    pub length: usize,
    pub other: usize,
    /// The tiles along `length`, and along `other`.
    pub tiles: usize,
    pub other_tiles: usize,
    /// A copy of `B`.
    pub basis: usize,
    /// The tiles' parts of `B A`, `[tiles, rank, other]`.
    pub adam_parts: usize,
    /// Their sum times the gains, `[rank, other]`.
    pub adam: usize,
    /// The same two for `B Z`, with no gains.
    pub seen_parts: usize,
    pub seen: usize,
    /// The tiles' parts of `B Z Z'`, `[other tiles, rank, length]`.
    pub product_parts: usize,
    pub end: usize,
}

/// One matrix's part of the board. `U` and `V` are the bases of its rows and its columns.
#[derive(CubeType)]
pub(super) struct Sides {
    pub rows: Side,
    pub columns: Side,
    /// The tiles' parts of `U A V'`, `[tiles, row rank, column rank]`.
    pub cross_parts: usize,
    /// Their sum times both sides' gains.
    pub cross: usize,
    pub end: usize,
}

#[cube]
pub(super) fn sums(tiling: &Tiling) -> Sums {
    let tiles = tiling.matrices * tile_count(tiling);
    let gradient = tiling.reserved;
    let adam = gradient + tiles;
    let whitened = adam + tiles;
    let seen = whitened + tiles;
    let old_energies = seen + tiles;
    let touched = old_energies + 2 * tiling.matrices;
    let end = touched + tiling.observes * tiling.matrices * pieces(tiling.columns, tiling.side) * tiling.rows;
    Sums { gradient, adam, whitened, seen, old_energies, touched, end }
}

#[cube]
pub(super) fn sides(tiling: &Tiling, matrix: usize) -> Sides {
    let first = sums(tiling).end;
    let length = sides_from(tiling, first).end - first;
    sides_from(tiling, first + matrix * length)
}

#[cube]
fn sides_from(tiling: &Tiling, start: usize) -> Sides {
    let rows = side(tiling, start, tiling.row_rank, tiling.rows, tiling.columns);
    let columns = side(tiling, rows.end, tiling.column_rank, tiling.columns, tiling.rows);
    let cross_size = tiling.row_rank * tiling.column_rank;
    let cross_parts = columns.end;
    let cross = cross_parts + tile_count(tiling) * cross_size;
    Sides { rows, columns, cross_parts, cross, end: cross + cross_size }
}

#[cube]
fn side(tiling: &Tiling, basis: usize, rank: usize, length: usize, other: usize) -> Side {
    let tiles = pieces(length, tiling.side);
    let other_tiles = pieces(other, tiling.side);
    let adam_parts = basis + rank * length;
    let adam = adam_parts + tiles * rank * other;
    let seen_parts = adam + rank * other;
    let seen = seen_parts + tiling.observes * tiles * rank * other;
    let product_parts = seen + tiling.observes * rank * other;
    let end = product_parts + tiling.observes * other_tiles * rank * length;
    Side {
        rank,
        length,
        other,
        tiles,
        other_tiles,
        basis,
        adam_parts,
        adam,
        seen_parts,
        seen,
        product_parts,
        end,
    }
}
