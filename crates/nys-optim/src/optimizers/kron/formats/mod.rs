//! Migrating the states of earlier formats, and those of Burn's Adam.
//!
//! Each becomes a state with Adam's two sums, from which a matrix's first step makes its stages. Their sketches
//! of past gradients have no part in the rule, and are left out.

pub(super) mod adam;
mod format_1;
mod format_3;

use nys_core::Result;

use super::fields::Fields;
use super::state::NysKronState;

/// Reads a state of `format` 1, 2 or 3.
pub(super) fn read(format: u64, fields: &mut Fields) -> Result<NysKronState> {
    if format == 1 { format_1::read(fields) } else { format_3::read(format, fields) }
}
