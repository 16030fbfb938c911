//! One session's staged creates.
//!
//! A client *stages* a deferred create by sending its name here (`Operation::Entrust`), where it is only kept in
//! memory. This server *commits the staged creates* (`Kind::Bequeath`) if the client falls silent, or its session
//! ends.

use std::time::{Duration, Instant};

use cpfs_layout::SessionNumber;
use cpfs_layout::limits::DEFERRED_CHANGES;
use cpfs_proto::{Creation, Creations, Entry, Time};
use rustix::io::Errno;

use crate::replicated::state::{Result, require};

/// A client that is well has committed its deferred creates by then, or staged more.
const COMMIT_DELAY: Duration = Duration::from_millis(400);

/// The creates that a session has staged. The client may have committed some of them since.
#[derive(Default)]
pub struct StagedCreates {
    /// Invariant: there are at most `DEFERRED_CHANGES`, which is what one command may carry.
    creations: Vec<Creation>,
    /// When the last came, unless they have been proposed since.
    last_staged: Option<Instant>,
}

impl StagedCreates {
    /// `is_committed` says which of the earlier ones can be dropped to make room.
    pub fn stage(
        &mut self,
        entry: &Entry,
        time: Option<Time>,
        is_committed: impl Fn(&Entry) -> bool,
        now: Instant,
    ) -> Result {
        if self.creations.len() >= DEFERRED_CHANGES {
            self.creations.retain(|creation| !creation.entry.as_ref().is_some_and(&is_committed));
        }
        require(self.creations.len() < DEFERRED_CHANGES, Errno::NOBUFS)?;
        // The name shares the buffer that it arrived in, and would keep all of it alive.
        let entry = Some(Entry { name: entry.name.to_vec().into(), ..*entry });
        self.last_staged = Some(now);
        self.creations.push(Creation { entry, time });
        Ok(())
    }

    /// The client has committed them all.
    pub fn clear(&mut self) {
        self.creations = Vec::new();
    }

    pub(super) fn is_empty(&self) -> bool {
        self.creations.is_empty()
    }

    /// Whether this server should commit them. It says so once for each silence of the client.
    pub(super) fn take_due(&mut self, now: Instant) -> bool {
        let is_overdue = self.last_staged.take_if(|staged| *staged + COMMIT_DELAY < now).is_some();
        is_overdue && !self.is_empty()
    }

    /// A copy for a command. They are kept, since that command may not be committed before the session ends.
    pub(super) fn to_commit(&self, session: SessionNumber) -> Creations {
        debug_assert!(self.creations.len() <= DEFERRED_CHANGES, "one command cannot carry them all");
        Creations { session: session.0, creations: self.creations.clone() }
    }
}
