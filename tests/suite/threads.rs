//! Sharing short jobs between threads.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Barrier, mpsc};
use std::time::Duration;

use nys_core::internal::threads;

use crate::support::alone;

#[test]
fn every_share_is_done_once_and_results_keep_their_order() {
    for count in (0..40).cycle().take(2000) {
        let calls = AtomicUsize::new(0);
        let squares = threads::map((0..count).collect(), |share: usize| {
            calls.fetch_add(1, Ordering::Relaxed);
            share * share
        });
        assert_eq!(squares, (0..count).map(|share| share * share).collect::<Vec<_>>());
        assert_eq!(calls.into_inner(), count);
    }
}

#[test]
fn a_job_does_not_wait_for_threads_that_are_busy() {
    alone(|| {
        rayon::ThreadPoolBuilder::new().num_threads(2).build_global().unwrap();
        static RELEASE: Barrier = Barrier::new(3);
        let (started, starts) = mpsc::channel();
        rayon::spawn_broadcast(move |_| {
            started.send(()).unwrap();
            RELEASE.wait();
        });
        assert_eq!(starts.iter().take(2).count(), 2);
        // The whole pool is held until this returns.
        assert_eq!(threads::map(vec![1, 2, 3], |share| share + 1), [2, 3, 4]);
        RELEASE.wait();
    });
}

#[test]
fn a_panic_in_any_share_reaches_the_caller() {
    alone(|| {
        rayon::ThreadPoolBuilder::new().num_threads(2).build_global().unwrap();
        for panics_on_the_caller in [true, false] {
            // Neither share ends before both have begun, so a helper takes one.
            let (both, caller) = (Barrier::new(2), std::thread::current().id());
            let share = |_| {
                both.wait();
                assert_ne!(std::thread::current().id() == caller, panics_on_the_caller);
            };
            assert!(std::panic::catch_unwind(|| threads::for_each(0..2, share)).is_err());
            // The helper must have left, as one that is leaving misses the next job.
            rayon::broadcast(|_| ());
            std::thread::sleep(Duration::from_millis(100));
        }
    });
}

#[test]
fn a_helper_gives_its_thread_back_while_jobs_keep_coming() {
    alone(|| {
        rayon::ThreadPoolBuilder::new().num_threads(2).build_global().unwrap();
        let (joined, nap) =
            (AtomicBool::new(false), |micros| std::thread::sleep(Duration::from_micros(micros)));
        // Posts jobs until the join has returned, and says whether it did. That takes some hundred jobs.
        let post_jobs = || {
            nap(40_000);
            (0..20_000).any(|_| {
                threads::for_each(0..8, |_| nap(100));
                joined.load(Ordering::Relaxed)
            })
        };
        std::thread::scope(|scope| {
            let posters = [(); 3].map(|()| scope.spawn(post_jobs));
            // The first thread is idle after 20 ms, and becomes a helper.
            rayon::join(|| nap(20_000), || nap(100_000));
            joined.store(true, Ordering::Relaxed);
            assert!(posters.into_iter().all(|poster| poster.join().unwrap()));
        });
    });
}

#[test]
fn work_that_runs_alone_stays_on_its_thread() {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    pool.install(|| {
        let slow_id = |_| {
            std::thread::sleep(Duration::from_millis(1));
            std::thread::current().id()
        };
        let (count, ids) = threads::alone(|| (threads::count(), threads::map((0..20).collect(), slow_id)));
        assert_eq!((count, ids), (1, vec![std::thread::current().id(); 20]));
        assert_eq!(threads::count(), 3);
    });
}
