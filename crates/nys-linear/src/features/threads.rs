//! Splitting short jobs between threads.
//!
//! A pass takes about a millisecond, and waking a sleeping core can take as long, above all in a
//! virtual machine. So threads stay awake for a moment after each job.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

const LINGER: Duration = Duration::from_millis(2);

/// `work` on each of `shares`, in order. This thread takes the first, and rayon's pool the others.
pub(super) fn map<S: Send, T: Send>(shares: Vec<S>, work: impl Fn(S) -> T + Sync) -> Vec<T> {
    let mut results: Vec<Option<T>> = shares.iter().map(|_| None).collect();
    let running = AtomicUsize::new(shares.len().saturating_sub(1));
    let mut jobs = shares.into_iter().zip(&mut results);
    let own = jobs.next();
    rayon::in_place_scope(|scope| {
        for (share, result) in jobs {
            scope.spawn(|_| {
                *result = Some(work(share));
                rayon::spawn(|| linger(|| rayon::yield_now() == Some(rayon::Yield::Executed)));
                running.fetch_sub(1, Ordering::Release);
            });
        }
        if let Some((share, result)) = own {
            *result = Some(work(share));
        }
        // Inside the pool, the scope's own wait is better: it runs other jobs.
        linger(|| running.load(Ordering::Acquire) == 0 || rayon::current_thread_index().is_some());
    });
    results.into_iter().flatten().collect()
}

fn linger(done: impl Fn() -> bool) {
    let start = Instant::now();
    while !done() && start.elapsed() < LINGER {
        std::thread::yield_now();
    }
}
