//! A parameter's review: the one place where NysKron synchronises with the host.
//!
//! It decides whether a matrix is an embedding table, and finds how many gradients were ignored. Its numbers are
//! posted at the end of one step, and applied at the start of the next. Nothing changes the state in between, so
//! the delay changes no result.

use std::sync::Arc;

use burn::tensor::Tensor;
use nys_core::Result;

use super::mailbox::{Letter, Mailbox};
use super::stages::table::next_role;
use super::state::{NysKronState, Review};

/// Posts what a review must read: the count of ignored gradients, and what there is of the rows' activity and sizes.
pub(super) fn post(state: &NysKronState, mailbox: &Mailbox) -> Arc<Letter> {
    let (ignored, table) = (&state.stages.screen.ignored, &state.stages.table);
    let sizes = table.sizes.as_ref().filter(|_| table.activity.is_some());
    mailbox.post([ignored].into_iter().chain(&table.activity).chain(sizes).cloned().collect())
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
        state.role = next_role(state.role, activity, found.get(2).map(Vec::as_slice));
    }
    let (count, counter) = (found[0][0] as u64, &mut state.stages.screen.ignored);
    if count > 0 {
        *counter = Tensor::zeros([1; 3], (&counter.device(), counter.dtype())).into();
    }
    Ok(count)
}
