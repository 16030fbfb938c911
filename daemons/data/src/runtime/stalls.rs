//! Noticing a disk that has stopped answering.
//!
//! A busy disk keeps each call waiting, but ends one call or another all the time. So a kind of call has *stalled*
//! for as long as some are running and none has ended. Kinds are watched apart, since a filesystem that is frozen
//! still serves reads.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// The calls of one kind.
#[derive(Clone)]
pub struct StallWatch(Arc<Mutex<Calls>>);

struct Calls {
    running: usize,
    /// When one last ended, or the first of those that are running began.
    progressed: Instant,
}

/// A call that is running, until this is dropped.
pub struct Running(StallWatch);

impl StallWatch {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Calls { running: 0, progressed: Instant::now() })))
    }

    pub fn begin(&self) -> Running {
        let mut calls = self.0.lock();
        if calls.running == 0 {
            calls.progressed = Instant::now();
        }
        calls.running += 1;
        Running(self.clone())
    }

    pub fn stalled_for(&self) -> Duration {
        let calls = self.0.lock();
        if calls.running == 0 { Duration::ZERO } else { calls.progressed.elapsed() }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let mut calls = self.0.0.lock();
        calls.running -= 1;
        calls.progressed = Instant::now();
    }
}
