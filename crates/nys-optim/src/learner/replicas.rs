//! The meeting point of data-parallel replicas, which Burn runs as threads.
//!
//! Burn's all-reduce would join their gradients but not their losses, so they could decide
//! differently. Instead the last one to arrive steps on all their shards, and the others copy it.

use std::cell::OnceCell;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use burn::tensor::Tensor;

use super::lock;

pub(super) struct Replicas {
    room: Mutex<Room>,
    changed: Condvar,
}

struct Room {
    running: usize,
    waiting: usize,
    meetings: u64,
    /// The last meeting's result, `[dim]`.
    weights: Option<Tensor<1>>,
}

/// Tells the others when a replica's thread ends: one may have a batch more than the rest.
struct Seat(Arc<Replicas>);

impl Drop for Seat {
    fn drop(&mut self) {
        let mut room = lock(&self.0.room);
        room.running = room.running.saturating_sub(1);
        self.0.changed.notify_all();
    }
}

thread_local!(static SEAT: OnceCell<Seat> = const { OnceCell::new() });

impl Replicas {
    pub fn new(running: usize) -> Arc<Self> {
        Arc::new(Self {
            room: Mutex::new(Room { running, waiting: 0, meetings: 0, weights: None }),
            changed: Condvar::new(),
        })
    }

    /// Waits for every running replica. One of them calls `lead`, and all get its result.
    pub fn meet(self: &Arc<Self>, lead: impl FnOnce() -> Option<Tensor<1>>) -> Option<Tensor<1>> {
        SEAT.with(|seat| {
            seat.get_or_init(|| Seat(self.clone()));
        });
        let mut room = lock(&self.room);
        let meeting = room.meetings;
        room.waiting += 1;
        let incomplete = |room: &mut Room| room.meetings == meeting && room.waiting < room.running;
        let mut room = self.changed.wait_while(room, incomplete).unwrap_or_else(PoisonError::into_inner);
        if room.meetings == meeting {
            (room.waiting, room.meetings) = (0, meeting + 1);
            room.weights = lead();
            self.changed.notify_all();
        }
        room.weights.clone()
    }
}
