//! Giving up on a download. This file of `nys-pretrained` needs none of that crate's dependencies.

#[path = "../../crates/nys-pretrained/src/waiting.rs"]
mod waiting;

use std::sync::mpsc::{channel, sync_channel};
use std::time::Duration;

use waiting::{News, wait};

#[test]
fn two_counters_that_differ_are_no_sign_of_life() {
    let (sender, news) = sync_channel::<News<()>>(0);
    std::thread::spawn(move || {
        [10, 20].into_iter().cycle().try_for_each(|done| sender.send(News::Bytes(done, 99)))
    });
    let mut shown = Vec::new();
    assert_eq!(wait(&news, Duration::from_millis(500), &mut |done, _| shown.push(done)), None);
    assert!([10, 20].starts_with(&shown), "{shown:?}");

    let (sender, news) = channel();
    [News::Bytes(5, 9), News::Done("whole")].into_iter().try_for_each(|it| sender.send(it)).unwrap();
    assert_eq!(wait(&news, Duration::from_secs(60), &mut |_, _| ()), Some("whole"));
}
