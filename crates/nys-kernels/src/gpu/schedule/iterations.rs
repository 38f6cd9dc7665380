//! An upper bound on the iterations of all loops of one thread, for a driver that limits them.

use super::grid::{THREADS, TILE_LENGTH, TILE_WIDTH};
use super::ir::{Action, Launch, Load, Pass, Piece};
use crate::gpu::trace::graph::Node;
use crate::gpu::trace::pack::LANES;

pub fn most_iterations(launch: &Launch) -> usize {
    let vectors = |piece: Piece| {
        let [rows, columns] = lengths(piece, launch);
        rows * columns.div_ceil(LANES)
    };
    let of_action = |action: &Action| match *action {
        Action::Pass(ref pass) => of_pass(pass, launch),
        Action::Cholesky { gram, .. } => {
            (lengths(gram.piece, launch)[0] + 2 + LANES) * (vectors(gram.piece).div_ceil(THREADS) + 2)
        }
        Action::Gather { count, helpers, result, .. } => {
            let (count, helpers) = (launch.arguments[count], launch.arguments[helpers]);
            (vectors(result.piece) * helpers).div_ceil(THREADS) * (count.div_ceil(helpers) + helpers + 3)
        }
        Action::Publish { from, .. } => vectors(from.piece).div_ceil(THREADS) + 1,
    };
    launch.kernel.code.steps.iter().map(|step| of_action(&step.action)).sum()
}

/// The most rows and columns that a workgroup's `piece` has.
fn lengths(piece: Piece, launch: &Launch) -> [usize; 2] {
    let block = launch.kernel.code.block;
    [0, 1]
        .map(|axis| launch.arguments[piece.split[axis].map_or(piece.shape[axis], |side| block[side.axis()])])
}

fn of_pass(pass: &Pass, launch: &Launch) -> usize {
    let (lengths, tile) = (lengths(pass.domain, launch), pass.tiling.shape());
    let [outer, inner] = [pass.tiling.outer(), pass.tiling.outer().other()]
        .map(|side| lengths[side.axis()].div_ceil(tile[side.axis()]));

    let rank_of = |node: &Node<Load>| match node {
        Node::Load(Load::Product(left, _)) => pass.staged[*left].rank + 1,
        _ => 0,
    };
    let projected: usize =
        pass.projections.iter().map(|it| pass.staged[it.1].rank.div_ceil(TILE_WIDTH)).sum();
    let in_a_tile = pass.nodes.iter().map(rank_of).sum::<usize>()
        + (pass.sums.len() + projected) * (TILE_WIDTH + 2 * LANES);
    let after_tiles = pass.sums.len() * (TILE_LENGTH + TILE_WIDTH);
    let rolled = usize::from(!pass.is_tuned);
    outer * (inner * (1 + rolled * in_a_tile) + 2 + projected * 2 * LANES + rolled * after_tiles)
        + pass.sums.len() * 3 * TILE_WIDTH
}
