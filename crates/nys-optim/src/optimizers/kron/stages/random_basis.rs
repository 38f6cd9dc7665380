//! The start of an iteration on a subspace.

use nys_core::Seed;
use nys_kernels::Machine;

/// Random rows of length 1. No two have an entry in the same column, so they are orthogonal.
pub fn random_basis<M: Machine>(machine: &M, seed: Seed, [rank, side]: [usize; 2]) -> M::Matrix {
    let mut rows = vec![0.0; rank * side];
    let columns = seed.child(0).choose(side, side);
    for (index, (column, value)) in columns.into_iter().zip(seed.normals()).enumerate() {
        rows[index % rank * side + column] = value;
    }
    for row in rows.chunks_mut(side) {
        let length = row.iter().map(|value| value * value).sum::<f64>().sqrt();
        row.iter_mut().for_each(|value| *value /= length);
    }
    machine.matrix(&rows, [rank, side])
}
