//! The calls that are waiting for an answer, and the ways in which their callers can stop waiting.
//!
//! The kernel lets no thread go, even a killed one, until its call is answered. As on ext4, any signal ends
//! a wait for a lock, and only a fatal one ends any other wait.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::call::{Call, Effect};
use crate::caller::{self, UNSEEN};

/// A call that has waited this long is checked for a killed caller.
const SLOW_TIME: Duration = Duration::from_millis(200);
/// A signal to a caller that cannot be seen is taken as fatal after this long, which is longer than a failover.
const UNSEEN_TIME: Duration = Duration::from_secs(20);

/// A call that is waiting.
struct Waiter {
    call: Call,
    since: Instant,
    interrupted_at: Option<Instant>,
    /// The sender whose drop tells the call that its caller has been killed.
    alive: Option<oneshot::Sender<()>>,
}

impl Waiter {
    /// Whether to treat an unseen caller as killed, since a signal came long ago.
    ///
    /// A caller that lives may make the call again, so it must be one that changes nothing. Nor may it be a read
    /// of data, whose failure would give a mapping SIGBUS.
    fn is_presumed_killed(&self) -> bool {
        self.call.thread == UNSEEN
            && self.call.effect == Effect::Reads
            && self.call.background_bytes.is_none()
            && self.interrupted_at.is_some_and(|interrupted| interrupted.elapsed() >= UNSEEN_TIME)
    }
}

/// All of a mount's waiting calls.
#[derive(Default)]
pub struct WaitingCalls {
    /// The waiting calls, by number. A call is here for as long as its `until_killed` runs.
    waiters: Mutex<HashMap<u64, Waiter>>,
    /// The threads that are being checked just now. A check can block, so each thread has only one at a time.
    checking: Mutex<HashSet<u32>>,
}

/// A guard that takes a call off the list when it ends.
struct Listed<'a> {
    waiting: &'a WaitingCalls,
    number: u64,
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.waiting.waiters.lock().remove(&self.number);
    }
}

impl WaitingCalls {
    /// Returns if the caller is killed. The call is listed for as long as this runs.
    pub async fn until_killed(&self, call: Call) {
        let (alive, killed) = oneshot::channel();
        let waiter = Waiter { call, since: Instant::now(), interrupted_at: None, alive: Some(alive) };
        self.waiters.lock().insert(call.number, waiter);
        let _listed = Listed { waiting: self, number: call.number };
        killed.await.ok();
    }

    /// Notes that a signal has come for the caller. Returns whether the call is listed.
    pub fn interrupt(&self, number: u64) -> bool {
        let mut waiters = self.waiters.lock();
        let Some(waiter) = waiters.get_mut(&number) else { return false };
        tracing::debug!(number, pid = waiter.call.thread, "a signal has interrupted a call");
        waiter.interrupted_at.get_or_insert_with(Instant::now);
        true
    }

    pub fn is_interrupted(&self, number: u64) -> bool {
        self.waiters.lock().get(&number).is_some_and(|waiter| waiter.interrupted_at.is_some())
    }

    pub fn older_than(&self, age: Duration) -> Vec<Call> {
        let waiters = self.waiters.lock();
        waiters.values().filter(|waiter| waiter.since.elapsed() >= age).map(|waiter| waiter.call).collect()
    }

    /// Ends the slow calls of threads that have been killed. It is called a few times a second.
    pub fn release_killed(self: &Arc<Self>) {
        let mut calls_by_thread = HashMap::<u32, Vec<u64>>::new();
        for (number, waiter) in self.waiters.lock().iter_mut() {
            if waiter.is_presumed_killed() {
                waiter.alive = None;
            } else if waiter.call.thread != UNSEEN && waiter.since.elapsed() >= SLOW_TIME {
                calls_by_thread.entry(waiter.call.thread).or_default().push(*number);
            }
        }
        for (thread, calls) in calls_by_thread {
            if self.checking.lock().insert(thread) {
                let waiting = self.clone();
                tokio::task::spawn_blocking(move || waiting.check(thread, calls));
            }
        }
    }

    fn check(&self, thread: u32, calls: Vec<u64>) {
        if caller::is_killed(thread) {
            let mut waiters = self.waiters.lock();
            for number in calls {
                if let Some(waiter) = waiters.get_mut(&number) {
                    waiter.alive = None;
                }
            }
        }
        let was_listed = self.checking.lock().remove(&thread);
        debug_assert!(was_listed, "thread {thread} was checked twice at once");
    }
}

#[cfg(test)]
mod tests {
    use cpfs_layout::InodeNumber;

    use super::*;

    #[test]
    fn a_caller_that_cannot_be_seen_is_given_up_only_where_failing_does_no_harm() {
        let is_given_up = |call: Call| {
            let since = Instant::now() - UNSEEN_TIME;
            Waiter { call, since, interrupted_at: Some(since), alive: None }.is_presumed_killed()
        };
        let lookup = Call {
            operation: "",
            number: 2,
            thread: UNSEEN,
            inode: InodeNumber(2),
            effect: Effect::Reads,
            background_bytes: None,
        };
        assert!(is_given_up(lookup));
        assert!(!is_given_up(Call { thread: 7, ..lookup }));
        assert!(!is_given_up(Call { effect: Effect::Changes, ..lookup }));
        assert!(!is_given_up(lookup.maybe_in_background(0)));
    }
}
