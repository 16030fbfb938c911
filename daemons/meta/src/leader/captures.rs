//! This shard's side of a capture: a copy of every shard's rows that fit together, for a backup or a check.
//!
//! A random *token* names each attempt. `tasks/shards/capture.rs` gives the steps.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::failure::Failure;
use crate::replicated::store::Rows;

/// A pause ends by itself after this long, in case whoever asked for it goes away.
pub const LONGEST_PAUSE: Duration = Duration::from_secs(3);
/// Rows that nobody has taken are dropped after this long.
const LONGEST_KEEPING: Duration = Duration::from_secs(30);

/// The captures that are under way on this shard, by token.
#[derive(Default)]
pub struct Captures {
    /// When each pause of new transactions began.
    pauses: Mutex<BTreeMap<u64, Instant>>,
    captured: Mutex<BTreeMap<u64, Captured>>,
}

/// A copy of the rows that is waiting to be taken.
struct Captured {
    since: Instant,
    rows: Arc<Rows>,
}

impl Captures {
    pub fn pause(&self, token: u64, since: Instant) {
        self.pauses.lock().insert(token, since);
    }

    pub fn resume(&self, token: u64) {
        self.pauses.lock().remove(&token);
    }

    /// Whether new transactions must wait.
    pub fn is_paused(&self) -> bool {
        self.pauses.lock().values().any(|since| since.elapsed() < LONGEST_PAUSE)
    }

    pub fn keep(&self, token: u64, since: Instant, rows: Arc<Rows>) {
        self.captured.lock().insert(token, Captured { since, rows });
    }

    pub fn take(&self, token: u64) -> Result<Arc<Rows>, Failure> {
        match self.captured.lock().remove(&token) {
            Some(captured) => Ok(captured.rows),
            None => Err(Failure::Interrupted("a shard's active server has changed".to_owned())),
        }
    }

    pub fn drop_expired(&self) {
        self.pauses.lock().retain(|_, since| since.elapsed() < LONGEST_PAUSE);
        self.captured.lock().retain(|_, captured| captured.since.elapsed() < LONGEST_KEEPING);
    }
}
