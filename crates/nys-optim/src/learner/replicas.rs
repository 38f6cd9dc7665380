//! The meeting point of data-parallel replicas, which Burn runs as threads.
//!
//! Burn's all-reduce would join their gradients but not their losses, so they could decide
//! differently. Instead the last one to arrive steps on all their shards, and the others copy it.

use std::cell::OnceCell;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use burn::tensor::Tensor;
use burn::train::Interrupter;
use nys_core::internal::threads::lock;

/// How often a waiting replica looks whether training was stopped. Burn's `Interrupter` wakes nobody.
const POLL: Duration = Duration::from_millis(50);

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

    /// Waits for every running replica. One of them calls `lead`, and all get its result. If training is
    /// stopped meanwhile, the others may never come, and there is no result.
    pub fn meet(
        self: &Arc<Self>,
        interrupter: &Interrupter,
        lead: impl FnOnce() -> Option<Tensor<1>>,
    ) -> Option<Tensor<1>> {
        MEMBERSHIP.with(|membership| {
            membership.get_or_init(|| Membership(self.clone()));
        });
        let mut attendance = lock(&self.attendance);
        let meeting = attendance.meetings;
        attendance.waiting += 1;
        while attendance.meetings == meeting && attendance.waiting < attendance.running {
            if interrupter.should_stop() {
                attendance.waiting -= 1;
                return None;
            }
            attendance =
                self.changed.wait_timeout(attendance, POLL).unwrap_or_else(PoisonError::into_inner).0;
        }
        if attendance.meetings == meeting {
            (attendance.waiting, attendance.meetings) = (0, meeting + 1);
            attendance.weights = lead();
            self.changed.notify_all();
        }
        attendance.weights.clone()
    }
}
