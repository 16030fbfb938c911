//! Claims on directories, under which a client answers creates and unlinks before they are committed.
//!
//! 1. A create or an unlink asks for the claim. It changes the directory, which ends everyone else's lease on it.
//! 2. Its reply grants the claim, unless another session has touched the directory since it was proposed.
//! 3. From then on others get no lease on the directory. Their requests for it wait, and recall the claim.
//! 4. The client gives it up once all that it deferred is committed.
//!
//! A create also brings spare files, to which later ones give names. The client entrusts each name to this server
//! before the file's close returns. This server commits them itself if the client falls silent, or its session ends.
//!
//! Like locks, claims are not replicated, and a client restates its own in each Hello. They are given only
//! while there is one shard, since a transaction could change the directory from elsewhere.

use std::collections::BTreeMap;

use cpfs_layout::limits::DEFERRED_CHANGES;
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{Creation, Entry, Reply};
use rustix::io::Errno;

use super::requests::Next;
use super::{Call, Coordinator};
use crate::replicated::state::{Result, require};
use crate::replicated::store::keys;

struct Claim {
    session: u64,
    /// The request that asked for it, until it is granted.
    asked_by: Option<u64>,
}

/// By directory. A session has at most one.
#[derive(Default)]
pub(super) struct Claims(BTreeMap<u64, Claim>);

impl Claims {
    pub fn has(&self, directory: u64) -> bool {
        self.0.contains_key(&directory)
    }

    pub fn is_held_by(&self, session: u64) -> bool {
        self.0.values().any(|claim| claim.session == session && claim.asked_by.is_none())
    }

    fn is_granted(&self, session: u64, directory: u64) -> bool {
        self.0.get(&directory).is_some_and(|claim| claim.session == session && claim.asked_by.is_none())
    }

    /// Notes that a session is about to use an inode, and returns the other one that has a claim on it.
    pub fn touch(&mut self, session: u64, inode: u64) -> Option<u64> {
        let claim = self.0.get(&inode).filter(|claim| claim.session != session)?;
        if claim.asked_by.is_none() {
            return Some(claim.session);
        }
        self.0.remove(&inode);
        None
    }

    /// As a request is answered, returns the directory that it has won the claim on.
    pub fn conclude(&mut self, session: u64, request: u64, has_succeeded: bool) -> Option<u64> {
        let is_its = |claim: &Claim| claim.session == session && claim.asked_by == Some(request);
        let (directory, _) = self.0.extract_if(.., |_, claim| is_its(claim)).next()?;
        has_succeeded.then(|| {
            self.0.insert(directory, Claim { session, asked_by: None });
            directory
        })
    }
}

impl Coordinator {
    /// Step 1. Returns whether the session has the claim, or may get it.
    pub(super) fn ask_claim(&mut self, call: &Call, directory: u64) -> bool {
        if !self.registry.record.shards.is_empty() || self.store.shard != 0 {
            return false;
        }
        let is_free =
            !self.claims.has(directory) && self.claims.0.values().all(|it| it.session != call.session);
        if is_free && self.store.rows.read().directory_in(call.volume, directory).is_ok() {
            self.claims.0.insert(directory, Claim { session: call.session, asked_by: Some(call.request.id) });
        }
        self.claims.0.get(&directory).is_some_and(|claim| claim.session == call.session)
    }

    pub(super) fn entrust(&mut self, call: &Call, creation: &Creation) -> Result<Next> {
        let entry = creation.entry.as_ref().ok_or(Errno::INVAL)?;
        let rows = self.store.rows.read();
        require(self.claims.is_granted(call.session, entry.directory), Errno::NOLCK)?;
        rows.entry_key(entry.directory, &entry.name)?;
        let session = self.sessions.get_mut(&call.session).filter(|it| !it.ending).ok_or(Errno::NOTCONN)?;
        if session.entrusted.len() >= DEFERRED_CHANGES {
            let is_named = |entry: &Entry| {
                rows.get(&keys::inode(entry.inode)).is_ok_and(|it| it.is_none_or(|it| it.anonymous_of == 0))
            };
            session.entrusted.retain(|creation| !creation.entry.as_ref().is_some_and(is_named));
        }
        require(session.entrusted.len() < DEFERRED_CHANGES, Errno::NOBUFS)?;
        // The name shares the buffer that it arrived in, and would keep all of it alive.
        let entry = Some(Entry { name: entry.name.to_vec().into(), ..*entry });
        session.entrusted_at = Some(self.now);
        session.entrusted.push(Creation { entry, time: creation.time });
        Ok(Next::Reply(Reply::default()))
    }

    /// Step 3. Returns whether the call must wait.
    pub(super) fn recall_claims(&mut self, call: &Call, operation: &Operation) -> bool {
        let mut must_wait = false;
        if self.claims.0.values().any(|claim| claim.session != call.session) {
            for inode in self.touched_by(call.volume, operation) {
                if let Some(claimant) = self.claims.touch(call.session, inode) {
                    self.send(claimant, Said::Recall(inode));
                    must_wait = true;
                }
            }
        }
        must_wait
    }

    /// Those of the caller's volume that may be directories.
    fn touched_by(&self, volume: u64, operation: &Operation) -> Vec<u64> {
        let rows = self.store.rows.read();
        let named = |directory: u64, name: &[u8]| vec![directory, rows.find(directory, name).unwrap_or(0)];
        let mut inodes = match operation {
            Operation::Lookup(Entry { directory, name, .. }) => named(*directory, name),
            Operation::ReadDirectory(read) => vec![read.directory],
            Operation::GetAttributes(inode) | Operation::Hold(inode) => vec![*inode],
            Operation::Mutation(mutation) => match &mutation.change {
                Some(Change::Create(create)) => vec![create.directory],
                Some(Change::Link(entry)) => vec![entry.directory],
                Some(Change::Remove(remove)) => named(remove.directory, &remove.name),
                Some(Change::Rename(it)) => {
                    [named(it.from_directory, &it.from_name), named(it.to_directory, &it.to_name)].concat()
                }
                Some(Change::SetAttributes(set)) => vec![set.inode],
                Some(Change::SetXattr(set)) => vec![set.inode],
                _ => Vec::new(),
            },
            _ => Vec::new(),
        };
        inodes.retain(|inode| self.claims.has(*inode) && rows.inode_in(volume, *inode).is_ok());
        inodes
    }

    /// Step 4.
    pub(super) fn unclaim(&mut self, session: u64, directory: u64) {
        if self.claims.is_granted(session, directory) {
            self.claims.0.remove(&directory);
            self.sessions.entry(session).and_modify(|session| session.entrusted = Vec::new());
            self.retry_parked();
        }
    }

    /// Takes a client's word for its claim, or with 0, for having none.
    pub(super) fn restore_claim(&mut self, session: u64, volume: u64, directory: u64) {
        self.claims.0.retain(|_, claim| claim.session != session);
        if directory != 0 && self.store.rows.read().directory_in(volume, directory).is_ok() {
            self.claims.0.entry(directory).or_insert(Claim { session, asked_by: None });
        }
    }
}
