//! Splitting short jobs between threads.
//!
//! A job takes a millisecond or less, and waking a sleeping core can take as long. So the calling thread
//! starts at once, and threads of rayon's pool take whatever shares are left when they arrive. The caller
//! never waits for a thread that has not arrived, which is what a rayon scope would do on a busy core.

use std::any::Any;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, TryLockError};
use std::time::{Duration, Instant};

/// How long a helper stays awake for the next job: about the time between the jobs of one step.
const LINGER: Duration = Duration::from_micros(500);
/// How long a helper stays at most, however many jobs come. Its thread may be one that rayon lends out while it
/// waits in someone's `join`, and that cannot return before the helper has left.
const LONGEST_STAY: Duration = Duration::from_millis(5);
/// How long the caller polls for a helper's last share before it sleeps: about the longest share.
const POLL: Duration = Duration::from_micros(200);

/// The newest job, and how many have been posted.
static NEWEST_JOB: Mutex<Option<Arc<Job>>> = Mutex::new(None);
static JOBS_POSTED: AtomicUsize = AtomicUsize::new(0);
/// Helpers that are watching [`NEWEST_JOB`], or are queued in the pool to do so.
static HELPERS: AtomicUsize = AtomicUsize::new(0);

thread_local!(static IS_ALONE: Cell<bool> = const { Cell::new(false) });

/// The threads that this thread's jobs may use.
pub fn count() -> usize {
    if IS_ALONE.get() { 1 } else { rayon::current_num_threads() }
}

/// Runs `work` with no help for its jobs. That suits rare, short jobs, which gain less than waking a core costs.
pub fn alone<T>(work: impl FnOnce() -> T) -> T {
    let was_alone = IS_ALONE.replace(true);
    let result = catch_unwind(AssertUnwindSafe(work));
    IS_ALONE.set(was_alone);
    result.unwrap_or_else(|panic| resume_unwind(panic))
}

/// Calls `work` on each of `shares`, on this thread and on any that are free to help.
pub fn for_each<I>(shares: I, work: impl Fn(I::Item) + Sync)
where
    I: DoubleEndedIterator + ExactSizeIterator + Send,
{
    let threads = if shares.len() > 1 { shares.len().min(count()) } else { 1 };
    if threads == 1 {
        return shares.for_each(work);
    }
    let shares = Mutex::new(shares);
    // Taken from opposite ends, a share mostly meets the same core's cache in each job.
    let from_front = || std::iter::from_fn(|| lock(&shares).next()).for_each(&work);
    let from_back = || std::iter::from_fn(|| lock(&shares).next_back()).for_each(&work);
    run_with_help(from_front, &from_back, threads - 1);
}

/// [`for_each`], with the results in the order of `shares`.
pub fn map<S: Send, T: Send>(shares: Vec<S>, work: impl Fn(S) -> T + Sync) -> Vec<T> {
    let mut results: Vec<Option<T>> = shares.iter().map(|_| None).collect();
    for_each(shares.into_iter().zip(&mut results), |(share, result)| *result = Some(work(share)));
    results.into_iter().flatten().collect()
}

struct Job {
    /// What a helper runs, while it holds the read lock. `None` once the job is over.
    work: RwLock<Option<&'static (dyn Fn() + Sync)>>,
    /// A helper's panic, for the caller to pass on.
    panic: Mutex<Option<Box<dyn Any + Send>>>,
}

/// Ends a job when dropped, after the helpers that are at work have finished.
struct EndOfJob<'a>(&'a Job);

impl Drop for EndOfJob<'_> {
    fn drop(&mut self) {
        let start = Instant::now();
        while matches!(self.0.work.try_write(), Err(TryLockError::WouldBlock)) && start.elapsed() < POLL {
            std::hint::spin_loop();
        }
        *self.0.work.write().unwrap_or_else(PoisonError::into_inner) = None;
    }
}

#[allow(unsafe_code, reason = "a scope would wait for helpers that have not started")]
fn run_with_help(own_work: impl FnOnce(), helpers_work: &(dyn Fn() + Sync), helpers: usize) {
    // SAFETY: the reference is used only under the read lock. `end` takes the write lock and removes
    // the reference before this function returns or unwinds.
    let work = unsafe { std::mem::transmute::<&(dyn Fn() + Sync), &'static (dyn Fn() + Sync)>(helpers_work) };
    let job = Arc::new(Job { work: RwLock::new(Some(work)), panic: Mutex::new(None) });
    let end = EndOfJob(&job);
    *lock(&NEWEST_JOB) = Some(job.clone());
    JOBS_POSTED.fetch_add(1, Ordering::Release);
    for _ in HELPERS.fetch_max(helpers, Ordering::AcqRel)..helpers {
        rayon::spawn(help);
    }
    own_work();
    drop(end);
    if let Some(panic) = lock(&job.panic).take() {
        resume_unwind(panic);
    }
}

/// Joins each new job, until none has come for a while or its time is up.
fn help() {
    let arrival = Instant::now();
    let (mut jobs_seen, mut idle_since) = (0, arrival);
    while idle_since.elapsed() < LINGER && arrival.elapsed() < LONGEST_STAY {
        let posted = JOBS_POSTED.load(Ordering::Acquire);
        if posted != jobs_seen {
            join_newest_job();
            (jobs_seen, idle_since) = (posted, Instant::now());
        } else if rayon::yield_now() == Some(rayon::Yield::Executed) {
            // The pool has other work.
            break;
        } else {
            std::thread::yield_now();
        }
    }
    HELPERS.fetch_sub(1, Ordering::AcqRel);
}

fn join_newest_job() {
    let Some(job) = lock(&NEWEST_JOB).clone() else { return };
    let Ok(work) = job.work.try_read() else { return };
    if let Some(Err(panic)) = work.map(|work| catch_unwind(AssertUnwindSafe(work))) {
        *lock(&job.panic) = Some(panic);
    }
}

/// Locks `mutex`, also if a thread has panicked while it held the lock.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
