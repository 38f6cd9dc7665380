//! A parameter's review: the one place where NysKron synchronises with the host.
//!
//! It decides whether a matrix is an embedding table, and finds how many gradients were ignored. Its numbers are
//! posted at the end of one step, and applied at the start of the next. Nothing changes the state in between, so
//! the delay changes no result.

use std::sync::Arc;

use burn::tensor::Tensor;
use nys_core::Result;

use super::mailbox::{Letter, Mailbox};
use super::plan::Role;
use super::stages::table::is_table;
use super::state::{NysKronState, Review};

/// Posts what a review must read: the count of ignored gradients, and the rows' activity, if there is one.
pub(super) fn post(state: &NysKronState, mailbox: &Mailbox) -> Arc<Letter> {
    mailbox.post(
        [&state.stages.screen.ignored].into_iter().chain(&state.stages.table.activity).cloned().collect(),
    )
}

/// Carries out the review that `state` is waiting for, if any. Returns the ignored gradients that it found.
pub(super) fn finish(state: &mut NysKronState, mailbox: &Mailbox) -> Result<u64> {
    let letter = match std::mem::replace(&mut state.review, Review::None) {
        Review::None => return Ok(0),
        Review::Due => post(state, mailbox),
        Review::Posted(letter) => letter,
    };
    let found = mailbox.collect(&letter)?;
    if let Some(activity) = found.get(1) {
        state.role = if is_table(activity) { Role::Table } else { Role::Matrix };
    }
    let (count, counter) = (found[0][0] as u64, &mut state.stages.screen.ignored);
    if count > 0 {
        *counter = Tensor::zeros([1; 3], (&counter.device(), counter.dtype())).into();
    }
    Ok(count)
}
