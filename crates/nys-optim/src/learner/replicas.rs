//! The meeting point of data-parallel replicas, which Burn runs as threads.
//!
//! Burn's all-reduce would join their gradients but not their losses, so they could decide
//! differently. Instead the last one to arrive steps on all their shards, and the others copy it.

use std::cell::OnceCell;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use burn::tensor::Tensor;
use nys_core::internal::threads::lock;

pub(super) struct Replicas {
    attendance: Mutex<Attendance>,
    changed: Condvar,
}

struct Attendance {
    running: usize,
    waiting: usize,
    meetings: u64,
    /// The last meeting's result, `[dim]`.
    weights: Option<Tensor<1>>,
}

/// Tells the others when a replica's thread ends: one may have a batch more than the rest.
struct Membership(Arc<Replicas>);

impl Drop for Membership {
    fn drop(&mut self) {
        let mut attendance = lock(&self.0.attendance);
        attendance.running = attendance.running.saturating_sub(1);
        self.0.changed.notify_all();
    }
}

thread_local!(static MEMBERSHIP: OnceCell<Membership> = const { OnceCell::new() });

impl Replicas {
    pub fn new(running: usize) -> Arc<Self> {
        Arc::new(Self {
            attendance: Mutex::new(Attendance { running, waiting: 0, meetings: 0, weights: None }),
            changed: Condvar::new(),
        })
    }

    /// Waits for every running replica. One of them calls `lead`, and all get its result.
    pub fn meet(self: &Arc<Self>, lead: impl FnOnce() -> Option<Tensor<1>>) -> Option<Tensor<1>> {
        MEMBERSHIP.with(|membership| {
            membership.get_or_init(|| Membership(self.clone()));
        });
        let mut attendance = lock(&self.attendance);
        let meeting = attendance.meetings;
        attendance.waiting += 1;
        let incomplete = |attendance: &mut Attendance| {
            attendance.meetings == meeting && attendance.waiting < attendance.running
        };
        let mut attendance =
            self.changed.wait_while(attendance, incomplete).unwrap_or_else(PoisonError::into_inner);
        if attendance.meetings == meeting {
            (attendance.waiting, attendance.meetings) = (0, meeting + 1);
            attendance.weights = lead();
            self.changed.notify_all();
        }
        attendance.weights.clone()
    }
}
