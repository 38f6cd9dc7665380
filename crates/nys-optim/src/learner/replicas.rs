//! The meeting point of data-parallel replicas, which Burn runs as threads.
//!
//! Burn's all-reduce would join their gradients but not their losses, so they could decide
//! differently. Instead the last one to arrive steps on all their shards, and the others copy it.
//!
//! A replica with fewer batches may never arrive: with early stopping, Burn holds it at the end of its epoch,
//! and tells the model nothing. So a meeting goes ahead once all have been quiet for a while, and whoever
//! missed it catches up before their next pass.

use std::cell::OnceCell;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use burn::tensor::Tensor;
use burn::train::Interrupter;
use nys_core::internal::threads::lock;

/// How often a waiting replica looks whether training was stopped. Burn's `Interrupter` wakes nobody.
const POLL: Duration = Duration::from_millis(50);
/// How long a meeting waits while no replica runs the model: far longer than loading a batch usually takes.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Replicas {
    attendance: Mutex<Attendance>,
    changed: Condvar,
}

struct Attendance {
    running: usize,
    waiting: usize,
    /// Replicas that are in a pass through the model.
    busy: usize,
    /// When the last pass ended.
    last_pass: Instant,
    meetings: u64,
    /// Whether a meeting has gone ahead without a replica.
    has_warned: bool,
    /// The result of the last meeting that had one, `[dim]`.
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

/// Keeps meetings waiting while it lives.
pub(super) struct Busy<'a>(&'a Replicas);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        let mut attendance = lock(&self.0.attendance);
        attendance.busy -= 1;
        attendance.last_pass = Instant::now();
    }
}

impl Replicas {
    pub fn new(running: usize) -> Arc<Self> {
        let attendance = Attendance {
            running,
            waiting: 0,
            busy: 0,
            last_pass: Instant::now(),
            meetings: 0,
            has_warned: false,
            weights: None,
        };
        Arc::new(Self { attendance: Mutex::new(attendance), changed: Condvar::new() })
    }

    /// Announces a pass through the model. It first waits for a step that is under way.
    pub fn busy(&self) -> Busy<'_> {
        lock(&self.attendance).busy += 1;
        Busy(self)
    }

    /// The weights after the last step, `[dim]`.
    pub fn newest_weights(&self) -> Option<Tensor<1>> {
        lock(&self.attendance).weights.clone()
    }

    /// Waits for the other replicas. One of those that meet calls `lead` with the newest weights, and that
    /// returns the next. If training is stopped meanwhile, nobody does.
    pub fn meet(
        self: &Arc<Self>,
        interrupter: &Interrupter,
        lead: impl FnOnce(Option<&Tensor<1>>) -> Option<Tensor<1>>,
    ) {
        MEMBERSHIP.with(|membership| {
            membership.get_or_init(|| Membership(self.clone()));
        });
        let mut attendance = lock(&self.attendance);
        let meeting = attendance.meetings;
        attendance.waiting += 1;
        while attendance.meetings == meeting && attendance.expects_more() {
            if interrupter.should_stop() {
                attendance.waiting -= 1;
                return;
            }
            attendance =
                self.changed.wait_timeout(attendance, POLL).unwrap_or_else(PoisonError::into_inner).0;
        }
        if attendance.meetings == meeting {
            attendance.warn_of_absence();
            (attendance.waiting, attendance.meetings) = (0, meeting + 1);
            attendance.weights = lead(attendance.weights.as_ref()).or(attendance.weights.take());
            attendance.last_pass = Instant::now();
            self.changed.notify_all();
        }
    }
}

impl Attendance {
    fn warn_of_absence(&mut self) {
        if self.waiting < self.running && !self.has_warned {
            self.has_warned = true;
            log::warn!(
                "a step goes ahead with {} of {} replicas, after waiting {PATIENCE:?} for the others. They may \
                 have fewer batches or a slow loader, or `with_replicas` may count too many",
                self.waiting,
                self.running
            );
        }
    }

    fn expects_more(&self) -> bool {
        self.waiting < self.running && (self.busy > 0 || self.last_pass.elapsed() < PATIENCE)
    }
}
