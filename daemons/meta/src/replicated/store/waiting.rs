//! Reading the store on a thread that must not wait for the disk.
//!
//! redb cannot be asked whether a read would wait, and takes any error from its file as final. So a read that
//! would wait unwinds to [`without_waiting`] instead. That is no panic: no hook runs, and redb holds no lock that it
//! could poison while it reads a page. Nor can the code in between take it for a row that is absent.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

thread_local! {
    static MAY_WAIT: Cell<bool> = const { Cell::new(true) };
}

/// What a read that would wait unwinds with.
struct WouldWait;

/// Runs `read`, unless it needs a page that is not in memory. It is then cut short, and its caller must undo
/// whatever it has changed.
pub fn without_waiting<T>(read: impl FnOnce() -> T) -> Option<T> {
    let before = MAY_WAIT.replace(false);
    let result = catch_unwind(AssertUnwindSafe(read));
    MAY_WAIT.set(before);
    match result {
        Ok(value) => Some(value),
        Err(payload) if payload.is::<WouldWait>() => None,
        Err(payload) => resume_unwind(payload),
    }
}

pub(super) fn may_wait() -> bool {
    MAY_WAIT.get()
}

/// Returns from the [`without_waiting`] that this thread is in.
pub(super) fn give_up() -> ! {
    resume_unwind(Box::new(WouldWait))
}
