//! Creates and unlinks that are answered before they are committed.
//!
//! They are *deferred* under a *delegation* of their directory, during which the server keeps other clients from
//! it. Only a *run* of them asks for a delegation, so a lone one is durable at once. Every other request that could
//! tell waits until the deferred ones are committed, which keeps all changes in order.
//!
//! A create that asks for the delegation also brings *preallocated inodes*: anonymous files that have their place,
//! their token and their write lease already. A deferred create only gives one a name, so it can be written at
//! once. The create is *staged*, in the active server's memory, before close returns, so no one process has the
//! only record of a closed file.
//!
//! A deferred change that the server refuses is *undone*, and the next fsync of its directory fails.

mod change;
mod preallocated;
mod runs;

use std::collections::BTreeSet;

use cpfs_layout::limits::DEFERRED_CHANGES;
use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_proto::mutation::Change;
use cpfs_proto::{Creation, Creations, Inode, Mutation, Reply, Time, Unlinks};

pub use self::change::{ChangeKind, DeferredChange, name_record};
pub use self::preallocated::{Preallocated, Template};
pub use self::runs::Runs;
use crate::parts::sessions::session_field;

/// A commit begins unasked once this many changes wait.
const BATCH: usize = 64;

/// The right to defer changes in one directory.
struct Delegation {
    directory: InodeNumber,
    session: Option<SessionNumber>,
    /// It has been used since the last round of housekeeping.
    is_in_use: bool,
    /// Nothing more may be deferred under it, and it is given back once all is committed.
    is_ending: bool,
}

/// What the passing of time calls for.
#[derive(Debug, PartialEq)]
pub enum DeferredStep {
    Nothing,
    Commit,
    EndDelegation,
}

/// A change whose commit has been answered.
pub struct Concluded {
    pub change: DeferredChange,
    /// The server has refused it, or may have.
    pub is_undone: bool,
}

/// The changes that are not committed, and the delegation that they were made under.
#[derive(Default)]
pub struct Deferred {
    delegation: Option<Delegation>,
    /// The changes, from the oldest. They are all creates, or all unlinks.
    pending: Vec<DeferredChange>,
    /// How many of the oldest are in the commit that is on its way.
    sent: usize,
    /// When the last was made.
    time: Option<Time>,
    /// Somebody waits for them, so no more may join. It is never set while there are none.
    is_awaited: bool,
    /// The directories where some were undone, and no fsync has said so.
    undone: BTreeSet<InodeNumber>,
}

/// The delegation.
impl Deferred {
    pub fn accept_delegation(&mut self, directory: InodeNumber, session: Option<SessionNumber>) {
        self.delegation = Some(Delegation { directory, session, is_in_use: true, is_ending: false });
    }

    /// The directory that is delegated, even if that is ending.
    pub fn delegated(&self) -> Option<InodeNumber> {
        self.delegation.as_ref().map(|delegation| delegation.directory)
    }

    /// What a Hello of this session restates.
    pub fn delegated_to(&self, session: Option<SessionNumber>) -> Option<InodeNumber> {
        let delegation = self.delegation.as_ref().filter(|delegation| delegation.session == session)?;
        Some(delegation.directory)
    }

    /// Whether a session has a directory's delegation, and that is not ending.
    pub fn has_delegation(&self, directory: InodeNumber, session: Option<SessionNumber>) -> bool {
        self.delegation.as_ref().is_some_and(|delegation| {
            delegation.directory == directory && delegation.session == session && !delegation.is_ending
        })
    }

    /// Defers nothing more under the delegation.
    pub fn end_delegation(&mut self) {
        if let Some(delegation) = &mut self.delegation {
            delegation.is_ending = true;
        }
    }

    /// The directory whose delegation is ending, once nothing is left to commit.
    pub fn delegation_to_return(&self) -> Option<InodeNumber> {
        let ending = self.delegation.as_ref().filter(|delegation| delegation.is_ending)?;
        if self.is_empty() { Some(ending.directory) } else { None }
    }

    pub fn note_delegation_returned(&mut self) {
        debug_assert!(self.is_empty(), "a delegation is returned only when all its changes are committed");
        self.delegation = None;
    }

    /// One round of housekeeping. A delegation ends after a round in which it was not used.
    pub fn tick(&mut self) -> DeferredStep {
        if let Some(delegation) = &mut self.delegation
            && !std::mem::take(&mut delegation.is_in_use)
        {
            DeferredStep::EndDelegation
        } else if self.is_empty() {
            DeferredStep::Nothing
        } else {
            DeferredStep::Commit
        }
    }
}

/// The changes.
impl Deferred {
    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// Whether a change of this kind may join those that wait.
    pub fn has_room_for(&self, kind: ChangeKind) -> bool {
        !self.is_awaited
            && self.pending.len() < DEFERRED_CHANGES
            && self.pending.first().is_none_or(|first| first.kind() == kind)
    }

    pub fn push(&mut self, change: DeferredChange, now: Time) {
        debug_assert!(
            self.has_room_for(change.kind()),
            "a deferred change must not pass one that is awaited"
        );
        debug_assert_eq!(
            self.delegated(),
            Some(change.directory()),
            "a change is deferred under a delegation"
        );
        self.pending.push(change);
        self.time = Some(now);
        if let Some(delegation) = &mut self.delegation {
            delegation.is_in_use = true;
        }
    }

    /// Takes up a change that a predecessor had deferred. It is committed at once, and its delegation ends.
    pub fn inherit(&mut self, change: DeferredChange, session: Option<SessionNumber>) {
        let directory = change.directory();
        self.delegation = Some(Delegation { directory, session, is_in_use: false, is_ending: true });
        self.time = Some(change.made().unwrap_or_else(Time::now));
        self.pending.push(change);
        self.is_awaited = true;
    }

    pub fn is_batch_full(&self) -> bool {
        self.pending.len() >= BATCH
    }

    pub fn is_awaited(&self) -> bool {
        self.is_awaited
    }

    /// Somebody waits until nothing is deferred. Returns whether anything is.
    pub fn await_all(&mut self) -> bool {
        debug_assert!(!(self.is_awaited && self.is_empty()), "nobody waits for no changes");
        self.is_awaited = !self.is_empty();
        self.is_awaited
    }

    /// The deferred create that made a file.
    pub fn create_of(&self, inode: InodeNumber) -> Option<&DeferredChange> {
        self.pending.iter().rfind(|change| change.inode() == inode && change.kind() == ChangeKind::Create)
    }

    /// The active server with which the creates were staged may be gone.
    pub fn doubt_staging(&mut self) {
        for change in &mut self.pending {
            change.doubt_staging();
        }
    }

    /// Whether a lookup gets the same answer before the commit as after it.
    pub fn leaves_lookup_alone(&self, directory: InodeNumber, name: &[u8]) -> bool {
        self.pending.iter().all(|change| {
            let is_same_name = change.directory() == directory && change.entry().name == name;
            change.kind() == ChangeKind::Create && !is_same_name
        })
    }

    /// The directory of the deferred unlinks, if all of them are on their way.
    pub fn directory_being_emptied(&self) -> Option<InodeNumber> {
        let last = self.pending.last()?;
        let is_sent = self.sent == self.pending.len();
        if is_sent && last.kind() == ChangeKind::Unlink { Some(last.directory()) } else { None }
    }

    /// Adds what is still to be committed to a record from the server.
    pub fn apply_to(&self, record: &mut Inode) {
        let Some(first) = self.pending.first() else { return };
        if first.directory() == record.number() {
            record.mtime = self.time;
            record.ctime = self.time;
            if first.kind() == ChangeKind::Create {
                // The directory must not be taken for empty.
                record.entries = record.entries.max(1);
            }
        } else if record.anonymous_of().is_some()
            && let Some(change) = self.pending.iter().find(|change| change.inode() == record.number())
            && let Some(made) = change.made()
        {
            name_record(record, made);
        }
    }
}

/// Their commit.
impl Deferred {
    /// The mutation that commits all that waits. It replaces any that the server has said to send again.
    pub fn begin_commit(&mut self) -> Option<Mutation> {
        let kind = self.pending.first()?.kind();
        let session = session_field(self.delegation.as_ref().and_then(|delegation| delegation.session));
        let changes = self.pending.iter();
        let change = match kind {
            ChangeKind::Unlink => {
                let entries = changes.map(|change| change.entry().clone()).collect();
                Change::Unlinks(Unlinks { session, entries })
            }
            ChangeKind::Create => {
                let creation = |change: &DeferredChange| Creation {
                    entry: Some(change.entry().clone()),
                    time: change.made(),
                };
                Change::Creations(Creations { session, creations: changes.map(creation).collect() })
            }
        };
        self.sent = self.pending.len();
        Some(Mutation { now: self.time, change: Some(change), ..Mutation::default() })
    }

    /// Takes out the changes that were sent, oldest first. `reply` is `None` if the commit failed.
    pub fn finish_commit(&mut self, reply: Option<&Reply>) -> Vec<Concluded> {
        debug_assert!((1..=self.pending.len()).contains(&self.sent), "only a commit that was begun finishes");
        let names = reply.iter().flat_map(|reply| &reply.names);
        let named: BTreeSet<_> = names.map(|entry| InodeNumber(entry.inode)).collect();
        let mut concluded = Vec::with_capacity(self.sent);
        for change in self.pending.drain(..self.sent) {
            let is_unnamed = change.kind() == ChangeKind::Create && !named.contains(&change.inode());
            let is_undone = reply.is_none() || is_unnamed;
            if is_undone {
                self.undone.insert(change.directory());
            }
            concluded.push(Concluded { change, is_undone });
        }
        self.sent = 0;
        if self.is_empty() {
            self.is_awaited = false;
        }
        concluded
    }

    /// A predecessor's changes in a directory were undone, and no fsync has said so.
    pub fn inherit_undone(&mut self, directory: InodeNumber) {
        self.undone.insert(directory);
    }

    /// Returns whether changes in a directory were undone since this was last asked.
    pub fn take_undone(&mut self, directory: InodeNumber) -> bool {
        self.undone.remove(&directory)
    }
}
