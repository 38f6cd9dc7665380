//! A parameter's review: the one place where NysKron waits for the device.
//!
//! It decides whether a matrix is a table, and finds how many gradients were ignored. Its numbers are posted at
//! the end of one step, and applied at the start of the next. Nothing changes the state in between, so the
//! delay changes no result.

use std::sync::Arc;

use nys_core::Result;

use super::mailbox::{Letter, Mailbox};
use super::state::{NysKronState, Parked, Review, Role};

/// A matrix is a table if a gradient touches less than this share of its rows. Dead units alone seldom
/// take a layer so low.
const FEW_ROWS: f64 = 0.25;
/// It is one too if the rows that one gradient touches are, on average, touched by less than this share
/// of the others.
const SELDOM: f64 = 0.5;

/// Posts what a review must read: the count of ignored gradients, and the rows' activity, if there is one.
pub(super) fn post(state: &NysKronState, mailbox: &Mailbox) -> Arc<Letter> {
    if let Some(Parked::Device(pack)) = &state.parked {
        return mailbox.post(vec![pack.head()]);
    }
    let mut wanted = vec![state.ignored.clone().reshape([1, 1, 1])];
    wanted.extend(state.stored.extras.activity.clone());
    mailbox.post(wanted)
}

/// Carries out the review that `state` is waiting for, if any. Returns the ignored gradients that it found.
pub(super) fn finish(state: &mut NysKronState, mailbox: &Mailbox) -> Result<u64> {
    let letter = match std::mem::replace(&mut state.review, Review::None) {
        Review::None => return Ok(0),
        Review::Due => post(state, mailbox),
        Review::Posted(letter) => letter,
    };
    let found = mailbox.collect(&letter)?;
    let found = match &state.parked {
        Some(Parked::Device(pack)) => &pack.read_head(&found[0]),
        _ => found,
    };
    if let Some(activity) = found.get(1) {
        state.role = if is_table(activity) { Role::Table } else { Role::Matrix };
    }
    let ignored = found[0][0] as u64;
    if ignored > 0 {
        state.settle();
        state.ignored = state.ignored.zeros_like();
    }
    Ok(ignored)
}

/// Whether gradients leave most rows untouched, from each row's `activity`. The busiest row stands for
/// "always", so steps with no gradient at all play no part.
fn is_table(activity: &[f64]) -> bool {
    let busiest = activity.iter().copied().fold(0.0, f64::max);
    let sum: f64 = activity.iter().sum();
    let sum_of_squares: f64 = activity.iter().map(|row| row * row).sum();
    sum < FEW_ROWS * busiest * activity.len() as f64 || sum_of_squares <= SELDOM * busiest * sum
}
