//! The limit on a sketch's memory.

use nys_core::{Error, Result, Space};

use super::settings::Settings;

/// A refresh holds the old basis and the new products.
pub(crate) fn sketch_bytes(rank: usize, space: &Space) -> u64 {
    (2 * space.dtype().size() as u64 * space.dim() as u64).saturating_mul(rank as u64)
}

/// Refuses a sketch that would not fit, before anything is allocated for it.
pub(crate) fn check_budget(settings: &Settings, space: &Space, rank: usize) -> Result<()> {
    let rank = settings.vectors.unwrap_or(rank).min(space.dim());
    let (needed, budget) = (sketch_bytes(rank, space), settings.memory_budget);
    if needed > budget { Err(Error::OverBudget { rank, needed, budget }) } else { Ok(()) }
}
