//! Waiting for a condition, which tests do instead of sleeping.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// Only a failing test waits this long, so it can be generous to a busy machine.
pub const TIMEOUT: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(100);

/// The first value that `probe` finds, or `None` at the timeout.
pub fn poll<T>(mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        match probe() {
            None if Instant::now() < deadline => sleep(POLL),
            found => return found,
        }
    }
}

#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    let Some(found) = poll(probe) else { panic!("gave up waiting for {what}") };
    found
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// A pause before checking that something has not happened. On a busy machine a test may then miss a
/// fault, but it never fails for that.
pub fn give_time_to_go_wrong() {
    sleep(Duration::from_millis(700));
}
