//! Directory *delegations*, under which a client answers creates and unlinks before they are committed. The protocol
//! calls a delegation a claim.
//!
//! 1. A create or an unlink asks for the delegation. It changes the directory, which ends everyone else's lease on it.
//! 2. Its reply grants the delegation, unless another session has touched the directory since it was proposed.
//! 3. From then on others get no lease on the directory. Their requests for it wait, and recall the delegation.
//! 4. The client gives it back once all that it deferred is committed.
//!
//! A create also brings *preallocated inodes*: anonymous files to which later creates give names. The client *stages*
//! each name with this server before the file's close returns. This server commits the staged creates itself if the
//! client falls silent, or its session ends.
//!
//! Like locks, delegations are not replicated, and a client restates its own in each Hello. They are given only
//! while there is one shard, since a transaction could change the directory from elsewhere.

use cpfs_layout::limits::PREALLOCATED_INODES;
use cpfs_layout::{InodeNumber, SessionNumber, VolumeNumber};
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{Create, Creation, Drawn, Entry, Reply, required};
use prost::Message;
use rustix::io::Errno;
use tracing::debug;

use super::Coordinator;
use super::parts::call::Call;
use super::parts::limits::Limit;
use super::parts::placer::Placed;
use super::parts::sessions::Session;
use super::requests::Next;
use crate::replicated::state::{Result, require};
use crate::replicated::store::{Rows, keys};

/// A larger directory gets no preallocated inodes. Each inherits its default ACL, which can be large.
const PREALLOCATION_PARENT_BYTES: usize = 2048;

impl Coordinator {
    /// Step 1. Returns whether the session has the delegation, or may get it.
    pub(super) fn request_delegation(&mut self, call: &Call, directory: InodeNumber) -> bool {
        if !self.registry.record().shards.is_empty() || self.store.shard != 0 {
            return false;
        }
        if self.delegations.may_request(call.session, directory)
            && self.store.rows.read().directory_in(call.volume, directory).is_ok()
        {
            self.delegations.request(call.id(), directory);
        }
        self.delegations.is_taken_by(call.session, directory)
    }

    /// Step 1 for a create. Returns the places of the inodes that it preallocates.
    pub(super) fn place_preallocated(&mut self, call: &Call, create: &Create) -> Result<Vec<Drawn>> {
        let count = create.spares.min(PREALLOCATED_INODES) as usize;
        let mut places = Vec::new();
        if count == 0
            || !self.may_preallocate(call, create)?
            || !self.request_delegation(call, create.directory())
        {
            return Ok(places);
        }
        if let Some(session) = self.sessions.get_mut(call.session) {
            session.note_preallocation(call.request.id);
        }
        while places.len() < count
            && let Placed::Drawn(place) = self.place(call, create)?
        {
            places.push(place);
        }
        Ok(places)
    }

    fn may_preallocate(&mut self, call: &Call, create: &Create) -> Result<bool> {
        let room = Limit::INODES.of(self.registry.record()).saturating_sub(self.holders.count(call.session));
        let is_eligible = create.write
            && !create.anonymous
            && room > 2 * PREALLOCATED_INODES as usize
            && self.sessions.get(call.session).is_some_and(Session::may_preallocate);
        if !is_eligible {
            return Ok(false);
        }
        let parent = self.store.rows.read().inode_in(call.volume, create.directory())?;
        if parent.encoded_len() > PREALLOCATION_PARENT_BYTES {
            return Ok(false);
        }
        self.draw_context(call).can_place_unnamed(create.directory())
    }

    pub(super) fn stage_create(&mut self, call: &Call, creation: &Creation) -> Result<Next> {
        let entry = required(creation.entry.as_ref(), "Creation.entry")?;
        let rows = self.store.rows.read();
        require(self.delegations.is_granted(call.session, entry.directory()), Errno::NOLCK)?;
        rows.entry_key(entry.directory(), &entry.name)?;
        let session = self.sessions.live_mut(call.session).ok_or(Errno::NOTCONN)?;
        session.staged_mut().stage(entry, creation.time, |staged| is_committed(&rows, staged), self.now)?;
        Ok(Next::Reply(Reply::default()))
    }

    /// Step 3. Returns whether the call must wait.
    pub(super) fn recall_delegations(&mut self, call: &Call, operation: &Operation) -> bool {
        if !self.delegations.is_any_taken_by_another(call.session) {
            return false;
        }
        let mut must_wait = false;
        for directory in self.delegated_directories_of(call.volume, operation) {
            if let Some(delegate) = self.delegations.touch(call.session, directory) {
                debug!(session = %delegate, %directory, by = %call.session, "recalling a delegation");
                self.send(delegate, Said::Recall(directory.0));
                must_wait = true;
            }
        }
        must_wait
    }

    /// The directories that an operation would use, and whose delegations are taken. Only the caller's volume counts.
    fn delegated_directories_of(&self, volume: VolumeNumber, operation: &Operation) -> Vec<InodeNumber> {
        let rows = self.store.rows.read();
        let with_child = |directory: InodeNumber, name: &[u8]| {
            let child = rows.look_up(directory, name).ok().flatten();
            std::iter::once(directory).chain(child)
        };
        let mut inodes = match operation {
            Operation::Lookup(entry) => with_child(entry.directory(), &entry.name).collect(),
            Operation::ReadDirectory(read) => vec![read.directory()],
            Operation::GetAttributes(inode) | Operation::Hold(inode) => vec![InodeNumber(*inode)],
            Operation::Mutation(mutation) => match &mutation.change {
                Some(Change::Create(create)) => vec![create.directory()],
                Some(Change::Link(entry)) => vec![entry.directory()],
                Some(Change::Remove(remove)) => with_child(remove.directory(), &remove.name).collect(),
                Some(Change::Rename(rename)) => with_child(rename.from_directory(), &rename.from_name)
                    .chain(with_child(rename.to_directory(), &rename.to_name))
                    .collect(),
                Some(Change::SetAttributes(set)) => vec![set.inode()],
                Some(Change::SetXattr(set)) => vec![set.inode()],
                _ => Vec::new(),
            },
            _ => Vec::new(),
        };
        inodes.retain(|inode| self.delegations.is_taken(*inode) && rows.inode_in(volume, *inode).is_ok());
        inodes
    }

    /// Step 4.
    pub(super) fn end_delegation(&mut self, session: SessionNumber, directory: InodeNumber) {
        if self.delegations.give_back(session, directory) {
            if let Some(session) = self.sessions.get_mut(session) {
                session.staged_mut().clear();
            }
            self.retry_parked();
        }
    }

    /// Takes a client's word for its delegation, or for having none.
    pub(super) fn restore_delegation(
        &mut self,
        session: SessionNumber,
        volume: VolumeNumber,
        stated: Option<InodeNumber>,
    ) {
        let exists =
            |directory: &InodeNumber| self.store.rows.read().directory_in(volume, *directory).is_ok();
        self.delegations.restore(session, stated.filter(exists));
    }
}

/// Whether a staged create needs no commit any more, because its inode has been given a name or is gone.
fn is_committed(rows: &Rows, staged: &Entry) -> bool {
    let Some(number) = staged.inode() else { return true };
    rows.get(&keys::inode(number)).is_ok_and(|inode| inode.is_none_or(|inode| inode.anonymous_of().is_none()))
}
