//! Waiting for a download for as long as it grows.

use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

/// What a download tells of itself.
pub(crate) enum News<T> {
    /// The bytes so far, and in all. A client may have two such counters, which differ.
    Bytes(u64, u64),
    Done(T),
}

/// The download's result, or `None` once its highest count of bytes has not grown for `patience`.
pub(crate) fn wait<T>(
    news: &Receiver<News<T>>,
    patience: Duration,
    progress: &mut dyn FnMut(u64, u64),
) -> Option<T> {
    let (mut highest, mut last_growth) = (0, Instant::now());
    loop {
        match news.recv_timeout(patience.checked_sub(last_growth.elapsed())?).ok()? {
            News::Done(result) => return Some(result),
            News::Bytes(done, total) if done > highest => {
                (highest, last_growth) = (done, Instant::now());
                progress(done, total);
            }
            News::Bytes(..) => {}
        }
    }
}
