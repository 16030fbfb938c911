//! Which sessions hold each inode, and which of those may cache it.
//!
//! A session *holds* an inode from the reply that hands it out until its client forgets it. An orphan is kept while
//! it is held. A holder may also have a *read lease*, under which it caches the inode until it is invalidated.

use std::collections::{BTreeMap, BTreeSet};

use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_proto::{Forget, Invalidate, Outcome};

use super::limits::SessionCounts;

/// One session's hold on one inode.
pub struct Holder {
    session: SessionNumber,
    is_leased: bool,
    /// The sequence number of the last message that handed it the inode. A Forget that was sent before the client
    /// saw that message does not end the hold.
    handed_out: u64,
}

impl Holder {
    /// A holder that is handed the inode by the message of this sequence number. It has no lease yet.
    pub fn by_message(session: SessionNumber, sequence: u64) -> Self {
        Self { session, is_leased: false, handed_out: sequence }
    }

    /// A holder that has stated its hold in a Hello. Any Forget on the new stream ends it.
    pub fn restated(session: SessionNumber, is_leased: bool) -> Self {
        Self { session, is_leased, handed_out: 0 }
    }

    /// A holder whose reply is withheld. No Forget ends its hold, and it hears of every change.
    pub fn awaiting_reply(session: SessionNumber) -> Self {
        Self { session, is_leased: true, handed_out: u64::MAX }
    }

    pub fn set_leased(&mut self, is_leased: bool) {
        self.is_leased = is_leased;
    }
}

/// What the holders must be told of one command.
#[derive(Default)]
pub struct Revocation {
    /// The invalidation for each session that needs one. They have no ids yet.
    pub messages: BTreeMap<SessionNumber, Invalidate>,
    /// The sessions that hold a changed inode, with a lease or not.
    pub concerned: BTreeSet<SessionNumber>,
}

/// The holders of every inode that has any.
#[derive(Default)]
pub struct Holders {
    /// Invariant: no list is empty, and a session is in a list at most once.
    by_inode: BTreeMap<InodeNumber, Vec<Holder>>,
    /// Invariant: a session's count is the number of lists that it is in.
    counts: SessionCounts,
}

impl Holders {
    pub fn is_held(&self, inode: InodeNumber) -> bool {
        self.by_inode.contains_key(&inode)
    }

    pub fn holds(&self, session: SessionNumber, inode: InodeNumber) -> bool {
        self.of(inode).any(|holder| holder.session == session)
    }

    pub fn is_leased(&self, session: SessionNumber, inode: InodeNumber) -> bool {
        self.of(inode).any(|holder| holder.session == session && holder.is_leased)
    }

    /// How many inodes the session holds.
    pub fn count(&self, session: SessionNumber) -> usize {
        self.counts.of(session)
    }

    /// The sessions that hold any of the inodes.
    pub fn sessions_holding(&self, inodes: impl Iterator<Item = InodeNumber>) -> BTreeSet<SessionNumber> {
        inodes.flat_map(|inode| self.of(inode)).map(|holder| holder.session).collect()
    }

    pub fn get_mut(&mut self, session: SessionNumber, inode: InodeNumber) -> Option<&mut Holder> {
        self.of_mut(inode).find(|holder| holder.session == session)
    }

    /// Replaces any hold that the same session had on the inode.
    pub fn hold(&mut self, inode: InodeNumber, holder: Holder) {
        let holders = self.by_inode.entry(inode).or_insert_with(|| Vec::with_capacity(1));
        let before = holders.len();
        holders.retain(|other| other.session != holder.session);
        debug_assert!(before - holders.len() <= 1, "a session held an inode twice");
        self.counts.adjust(holder.session, before, holders.len() + 1);
        holders.push(holder);
    }

    pub fn forget(&mut self, session: SessionNumber, forget: &Forget) {
        for inode in forget.inodes() {
            let Some(holders) = self.by_inode.get_mut(&inode) else { continue };
            let before = holders.len();
            holders.retain(|holder| holder.session != session || holder.handed_out > forget.seen);
            self.counts.adjust(session, before, holders.len());
            if holders.is_empty() {
                self.by_inode.remove(&inode);
            }
        }
    }

    pub fn forget_all(&mut self, session: SessionNumber) {
        self.counts.clear(session);
        self.by_inode.retain(|_, holders| {
            holders.retain(|holder| holder.session != session);
            !holders.is_empty()
        });
    }

    /// Ends the leases on what a command changed. `author` asked for the command, and learns of it from its reply.
    pub fn revoke(&mut self, outcome: &Outcome, author: Option<SessionNumber>) -> Revocation {
        let is_other = |holder: &&mut Holder| Some(holder.session) != author;
        let mut revocation = Revocation::default();
        for inode in outcome.changed() {
            for holder in self.of_mut(inode).filter(is_other) {
                // One with no lease may still be acting on an earlier invalidation.
                revocation.concerned.insert(holder.session);
                if std::mem::take(&mut holder.is_leased) {
                    revocation.messages.entry(holder.session).or_default().inodes.push(inode.0);
                }
                if outcome.moved.contains(&inode.0) {
                    revocation.messages.entry(holder.session).or_default().moved.push(inode.0);
                }
            }
        }
        // A kernel keeps a name for as long as it keeps the inode, whatever became of the leases.
        for entry in &outcome.names {
            let Some(inode) = entry.inode() else { continue };
            for holder in self.of_mut(inode).filter(is_other) {
                if Some(holder.session) != outcome.origin() {
                    revocation.messages.entry(holder.session).or_default().names.push(entry.clone());
                }
            }
        }
        revocation
    }

    fn of(&self, inode: InodeNumber) -> impl Iterator<Item = &Holder> {
        self.by_inode.get(&inode).into_iter().flatten()
    }

    fn of_mut(&mut self, inode: InodeNumber) -> impl Iterator<Item = &mut Holder> {
        self.by_inode.get_mut(&inode).into_iter().flatten()
    }
}
