//! Keeping the kernel from acting on a name that another mount has changed.
//!
//! Evicting a name waits for its directory's lock, so for a moment the kernel may still have it. There are two
//! guards against such a *stale* name.
//!
//! - A call that may rest on one is *sent back* with ESTALE, and the kernel walks its paths afresh. It does that
//!   only once in each system call, so the thread's next call of that kind, its *retry*, must be let through.
//! - The kernel decides by itself a rename whose two names lead to one inode, and reports success. After another
//!   mount's `rename(a, b)` it may find `a` in its cache and `b` by a lookup. That lookup is given a *twin*: the
//!   same inode under another node ID. The kernel then leaves the rename to the server.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cpfs_client::{Client, Entry, Errno, Result};
use cpfs_layout::InodeNumber;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::answers::LookedUp;
use crate::caller::{SystemCall, UNSEEN};
use crate::calls::Call;

/// An eviction that has taken this long may be waiting for the very call that waits for it.
const EVICTION_TIME: Duration = Duration::from_millis(10);
/// A thread's retry stays listed if it fails before its call comes again. Past this many, all are dropped.
const MOST_RETRIES: usize = 4096;
/// The system calls that a handover has held up make their calls within this long.
const HANDOVER_TIME: Duration = Duration::from_secs(5);

/// The kinds of call that can be sent back. One system call makes only one kind, but for `open` with O_CREAT.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallKind {
    Open,
    Create,
    Make,
    Link,
    Remove,
    Rename,
}

/// A system call that has been sent back, and is being made again.
struct Retry {
    kind: CallKind,
    /// The stale name, if the retry fails unless it finds that name or another for its file.
    needed: Option<Entry>,
    /// Whether it is an `open` that has found its file gone, and can go on only by creating one.
    must_create: bool,
    /// The last name that it has looked up and found. A retry looks up every name, in order.
    last_found: Option<Entry>,
}

impl Retry {
    fn goes_on_with(&self, kind: CallKind) -> bool {
        match self.kind {
            CallKind::Open | CallKind::Create => {
                kind == CallKind::Create || (kind == CallKind::Open && !self.must_create)
            }
            sent_back => sent_back == kind,
        }
    }
}

/// The time just after a handover, when any thread may be in a retry that only the predecessor had listed.
struct Handover {
    ends: Instant,
    /// The threads that have been let through since.
    admitted: HashSet<u32>,
}

/// What a mount knows of the system calls that have been sent back.
#[derive(Default)]
pub struct StaleNames {
    /// The retries, by thread. There are at most `MOST_RETRIES`.
    retries: Mutex<HashMap<u32, Retry>>,
    handover: Mutex<Option<Handover>>,
}

impl StaleNames {
    /// Notes that a successor is about to take its first call.
    pub fn note_handover(&self) {
        let ends = Instant::now() + HANDOVER_TIME;
        *self.handover.lock() = Some(Handover { ends, admitted: HashSet::new() });
    }

    /// Whether a thread's call must be let through as a retry.
    fn is_retry(&self, thread: u32, kind: CallKind) -> bool {
        if self.retries.lock().get(&thread).is_some_and(|retry| retry.goes_on_with(kind)) {
            return true;
        }
        let mut handover = self.handover.lock();
        handover.take_if(|handover| handover.ends <= Instant::now());
        handover.as_ref().is_some_and(|handover| !handover.admitted.contains(&thread))
    }

    /// Ends a thread's retry, and returns whether this call was it.
    fn take_retry(&self, thread: u32, kind: CallKind) -> bool {
        let is_retry = self.is_retry(thread, kind);
        self.retries.lock().remove(&thread);
        if let Some(handover) = &mut *self.handover.lock() {
            handover.admitted.insert(thread);
        }
        is_retry
    }

    /// Lets a call through, or sends it back with ESTALE.
    ///
    /// The call has reached `inodes` by paths, its own first. It takes `names` away, each from its directory.
    pub fn admit(
        &self,
        client: &Client,
        call: Call,
        kind: CallKind,
        inodes: &[InodeNumber],
        names: &[(InodeNumber, &Bytes)],
    ) -> Result {
        debug_assert_eq!(inodes.first(), Some(&call.inode), "the call's own inode comes first");
        let thread = call.thread;
        // A call that a predecessor has begun would be carried out twice.
        if thread == UNSEEN || self.take_retry(thread, kind) || client.has_begun(call.number) {
            return Ok(());
        }
        if let Some(stale) = inodes.iter().find_map(|inode| client.stale_name_above(inode.0)) {
            let is_needed =
                matches!(kind, CallKind::Open | CallKind::Link) && stale.inode() == Some(call.inode);
            tracing::debug!(directory = %stale.directory(), name = ?stale.name, "the path may have a stale name");
            let needed = if is_needed { Some(stale) } else { None };
            return Err(self.send_back(thread, kind, needed));
        }
        // The kernel may have checked its permissions against the wrong inode.
        if !names.is_empty()
            && !client.names_being_evicted(|old| names.contains(&(old.directory(), &old.name))).is_empty()
        {
            return Err(self.send_back(thread, kind, None));
        }
        Ok(())
    }

    /// Lists a retry, and returns the error that begins it.
    pub fn send_back(&self, thread: u32, kind: CallKind, needed: Option<Entry>) -> Errno {
        tracing::debug!(?kind, "sending the call back to walk its path again");
        let mut retries = self.retries.lock();
        if retries.len() >= MOST_RETRIES {
            retries.clear();
        }
        retries.insert(thread, Retry { kind, needed, must_create: false, last_found: None });
        Errno::STALE
    }

    /// Looks a name up, and decides whether the kernel must be given a twin.
    pub async fn lookup(
        &self,
        client: &Arc<Client>,
        thread: u32,
        directory: InodeNumber,
        name: Bytes,
    ) -> Result<LookedUp> {
        let answer = client.lookup(directory.0, name.clone()).await;
        let entry =
            Entry { directory: directory.0, name, inode: answer.map_or(0, |found| found.attributes.inode) };
        self.follow_retry(thread, &entry);
        let found = answer?;
        let is_other_name = |old: &Entry| old.inode == entry.inode && *old != entry;
        match self.needs_twin(client, thread, client.names_being_evicted(is_other_name)).await {
            Ok(is_twin) => {
                self.note_found(thread, entry);
                Ok(LookedUp { found, is_twin })
            }
            Err(errno) => {
                client.forget(entry.inode, 1);
                Err(errno)
            }
        }
    }

    /// Whether a lookup must give a twin of the inode that it has found, of which the kernel has these stale names.
    async fn needs_twin(&self, client: &Client, thread: u32, stale_names: Vec<Entry>) -> Result<bool> {
        let Some(stale) = stale_names.last().cloned() else { return Ok(false) };
        tracing::debug!(directory = %stale.directory(), name = ?stale.name, "the inode has a stale name");
        match SystemCall::of(thread).await {
            SystemCall::Rename { may_replace: true } => Ok(true),
            // This is the target, and the source has just gone. With no target, the kernel asks the server.
            SystemCall::Rename { may_replace: false } if self.has_just_found(thread, &stale_names) => {
                Err(Errno::NOENT)
            }
            // A twin would give EEXIST, where a source that has gone must give ENOENT.
            SystemCall::Rename { may_replace: false } if self.is_retry(thread, CallKind::Rename) => Ok(true),
            SystemCall::Rename { may_replace: false } => {
                Err(self.send_back(thread, CallKind::Rename, Some(stale)))
            }
            // A twin must not outlive its system call, since the kernel is told of no change to it.
            SystemCall::Unknown => match timeout(EVICTION_TIME, client.await_eviction(&stale)).await {
                Ok(()) => Ok(false),
                Err(_) => Err(Errno::STALE),
            },
            SystemCall::ProcessLockWait | SystemCall::Other => Ok(false),
        }
    }

    fn note_found(&self, thread: u32, entry: Entry) {
        if let Some(retry) = self.retries.lock().get_mut(&thread) {
            retry.last_found = Some(entry);
        }
    }

    /// Whether the thread is retrying a rename, and one of these names is the last that it found.
    fn has_just_found(&self, thread: u32, names: &[Entry]) -> bool {
        let retries = self.retries.lock();
        let Some(retry) = retries.get(&thread) else { return false };
        retry.kind == CallKind::Rename && retry.last_found.as_ref().is_some_and(|found| names.contains(found))
    }

    /// Notices a retry that fails, or the thread's next system call would be let through in its place.
    /// `entry` is what a lookup has found, with no inode if the name is absent.
    fn follow_retry(&self, thread: u32, entry: &Entry) {
        let mut retries = self.retries.lock();
        let Some(retry) = retries.get_mut(&thread) else { return };
        let Some(needed) = &retry.needed else { return };
        let is_needed_name = needed.directory == entry.directory && needed.name == entry.name;
        if entry.inode == needed.inode || (is_needed_name && entry.inode().is_some()) {
            retry.needed = None;
        } else if is_needed_name && retry.kind == CallKind::Open {
            retry.must_create = true;
        } else if is_needed_name {
            retries.remove(&thread);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const THREAD: u32 = 9;

    fn entry(name: &'static str, inode: u64) -> Entry {
        Entry { directory: 1, name: name.into(), inode }
    }

    /// The kinds of call that are let through after one was sent back for the name `a`, and made these lookups.
    fn let_through(sent_back: CallKind, lookups: &[Entry]) -> Vec<CallKind> {
        let names = StaleNames::default();
        names.send_back(THREAD, sent_back, Some(entry("a", 7)));
        for lookup in lookups {
            names.follow_retry(THREAD, lookup);
        }
        let kinds = [CallKind::Open, CallKind::Create, CallKind::Link, CallKind::Rename].into_iter();
        kinds.filter(|kind| names.is_retry(THREAD, *kind)).collect()
    }

    #[test]
    fn after_a_handover_only_each_threads_first_call_counts_as_a_retry() {
        let names = StaleNames::default();
        assert!(!names.take_retry(THREAD, CallKind::Make));
        names.note_handover();
        assert!(names.take_retry(THREAD, CallKind::Make));
        assert!(!names.take_retry(THREAD, CallKind::Make));
        assert!(names.take_retry(THREAD + 1, CallKind::Remove));
    }

    #[test]
    fn only_the_last_name_that_a_retried_rename_found_counts_as_its_source() {
        let names = StaleNames::default();
        let source = [entry("a", 7)];
        names.note_found(THREAD, entry("a", 7));
        assert!(!names.has_just_found(THREAD, &source));

        names.send_back(THREAD, CallKind::Rename, None);
        names.note_found(THREAD, entry("a", 7));
        assert!(names.has_just_found(THREAD, &source));

        names.note_found(THREAD, entry("c", 8));
        assert!(!names.has_just_found(THREAD, &source));
    }

    #[test]
    fn a_retry_ends_when_its_source_is_gone() {
        assert_eq!(let_through(CallKind::Link, &[entry("a", 0)]), []);
        assert_eq!(let_through(CallKind::Link, &[entry("b", 7), entry("a", 0)]), [CallKind::Link]);
    }

    #[test]
    fn an_open_whose_file_is_gone_may_still_create_it() {
        assert_eq!(let_through(CallKind::Open, &[entry("a", 8)]), [CallKind::Open, CallKind::Create]);
        assert_eq!(let_through(CallKind::Open, &[entry("a", 0)]), [CallKind::Create]);
    }
}
