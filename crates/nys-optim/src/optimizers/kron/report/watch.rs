//! The latest gauges of each parameter, for metrics that cannot reach the optimizer's state.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};

use burn::tensor::Tensor;
use nys_core::Result;
use nys_core::internal::threads::lock;

use super::gauges::{self, Gauges, Scales};
use crate::optimizers::kron::mailbox::{Letter, Mailbox};
use crate::optimizers::kron::shape::Stack;
use crate::optimizers::kron::state::NysKronState;

/// It does nothing until a metric turns it on.
#[derive(Debug, Default)]
pub struct Watch {
    is_on: AtomicBool,
    readings: Mutex<Vec<Reading>>,
    /// Not the reviews' own: a step must never wait for a metric's thread.
    mailbox: Mailbox,
}

#[derive(Debug, Clone)]
struct Reading {
    /// The `ticket` of the state that it is of.
    owner: Weak<()>,
    scales: Scales,
    letter: Arc<Letter>,
}

impl Watch {
    pub fn turn_on(&self) {
        self.is_on.store(true, Ordering::Relaxed);
    }

    /// Measures a parameter after its step, with no wait. The readings of states that are gone are dropped.
    pub fn note<const D: usize>(&self, state: &NysKronState, weights: &Tensor<D>) {
        if !self.is_on.load(Ordering::Relaxed) {
            return;
        }
        let dims = Stack::of(&weights.dims()).dims();
        let (scales, matrices) = gauges::measure(state, weights.clone().inner().reshape(dims));
        let letter = self.mailbox.post(matrices);
        let owner = Arc::downgrade(&state.notes.ticket);
        let mut readings = lock(&self.readings);
        readings.retain(|reading| reading.owner.strong_count() > 0 && !reading.owner.ptr_eq(&owner));
        readings.push(Reading { owner, scales, letter });
    }

    /// The whole model's gauges. It waits for the device only if some are new.
    pub fn read(&self) -> Result<Gauges> {
        let readings = lock(&self.readings).clone();
        let read =
            |reading: &Reading| Ok(Gauges::new(reading.scales, self.mailbox.collect(&reading.letter)?));
        Ok(Gauges::of_all(readings.iter().map(read).collect::<Result<Vec<_>>>()?))
    }
}
