//! Deferring changes under a delegation, and ending it. `parts::deferred` defines the terms.

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_proto::client_message::Kind;
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::{DeferredRow, Entry, FileKind, Mutation, Reply, Time, UndoneRow};
use rustix::io::Errno;

use super::State;
use crate::current_call::CallNumber;
use crate::failure::{Failure, Fallible};
use crate::parts::cache::KnownName;
use crate::parts::deferred::{ChangeKind, Concluded, DeferredChange, DeferredStep};
use crate::parts::handles::Damage;
use crate::parts::sessions::{ROOT_SHARD, session_field};

/// The delegation.
impl State {
    pub(super) fn accept_delegation(&mut self, directory: InodeNumber) {
        tracing::debug!(%directory, "a directory is delegated");
        self.deferred.accept_delegation(directory, self.sessions.on(ROOT_SHARD).number());
    }

    pub(super) fn has_delegation(&self, directory: InodeNumber) -> bool {
        self.deferred.has_delegation(directory, self.sessions.number_for(directory))
    }

    /// Another client wants the directory.
    pub fn recall_delegation(&mut self) {
        self.runs.hold_off();
        self.end_delegation();
    }

    /// Defers nothing more, and returns any delegation once all that was deferred is committed.
    pub(super) fn end_delegation(&mut self) {
        self.deferred.end_delegation();
        self.drop_preallocated();
        self.return_delegation_if_done();
        self.hurry_deferred();
    }

    fn return_delegation_if_done(&mut self) {
        let Some(directory) = self.deferred.delegation_to_return() else { return };
        // With no stream it is kept, since a Hello that names it may be on its way.
        if self.sessions.on(ROOT_SHARD).send(Kind::Unclaim(directory.0)) {
            tracing::debug!(%directory, "a delegation is returned");
            self.deferred.note_delegation_returned();
        }
    }

    /// One round of housekeeping.
    pub fn tick_deferred(&mut self) {
        self.runs.tick();
        match self.deferred.tick() {
            DeferredStep::EndDelegation => self.end_delegation(),
            DeferredStep::Commit => self.commit_due.notify_one(),
            DeferredStep::Nothing => {}
        }
    }
}

/// Deferring a change.
impl State {
    pub(super) fn may_defer(&mut self, directory: InodeNumber, kind: ChangeKind) -> bool {
        if !self.has_delegation(directory) || !self.deferred.has_room_for(kind) {
            return false;
        }
        // A reply that is on its way would tell of the name as it was. A create is not held up by a reply that
        // tells only of files that it cannot be given.
        let session = self.sessions.on(ROOT_SHARD);
        match kind {
            ChangeKind::Create => !session.awaits_names(),
            ChangeKind::Unlink => !session.awaits_names_or_links(),
        }
    }

    /// Records a change for a successor, and shows it in the cached directory.
    pub(super) fn defer(&mut self, change: DeferredChange, now: Time) {
        let directory = change.directory();
        let inode = change.inode();
        let call = CallNumber::current();
        let row = DeferredRow {
            session: session_field(self.sessions.number_for(directory)),
            call: call.0,
            entry: Some(change.entry().clone()),
            made: change.made(),
        };
        self.log.put(inode.0, &row);
        self.log.record_deferred(call, inode);
        let known = match change.kind() {
            ChangeKind::Create => KnownName::Present(inode),
            ChangeKind::Unlink => KnownName::Absent,
        };
        self.cache.remember_name(ROOT_SHARD, directory, &change.entry().name, known);
        self.deferred.push(change, now);
        if let Some(cached) = self.cache.get_mut(directory) {
            cached.anticipate(|record| self.deferred.apply_to(record));
        }
        if self.deferred.is_batch_full() {
            self.commit_due.notify_one();
        }
    }

    /// Counts an unlink, and defers it if that can be done. Returns whether it has been taken care of.
    pub fn defer_unlink(&mut self, directory: InodeNumber, name: &Bytes) -> bool {
        self.runs.count_unlink();
        if self.log.earlier_deferred(CallNumber::current()).is_some() {
            return true;
        }
        if !self.runs.is_unlink_run() || !self.may_defer(directory, ChangeKind::Unlink) {
            return false;
        }
        let Some(KnownName::Present(inode)) = self.find_name(directory, name) else { return false };
        let Some(file) = self.leased(inode) else { return false };
        let is_last_name = file.record().links == 1 && !file.record().is(FileKind::Directory);
        if !is_last_name {
            return false;
        }
        let now = Time::now();
        file.anticipate(|record| {
            record.links = 0;
            record.ctime = Some(now);
        });
        let entry = Entry { directory: directory.0, name: name.clone(), inode: inode.0 };
        self.defer(DeferredChange::unlink(entry), now);
        true
    }

    /// Whether an unlink that was not deferred should ask for its directory's delegation. Any other delegation is
    /// given up first.
    pub fn unlink_wants_delegation(&mut self, directory: InodeNumber) -> bool {
        let is_wanted = self.runs.is_unlink_run() && self.deferred.delegated() != Some(directory);
        if is_wanted {
            self.end_delegation();
        }
        is_wanted
    }
}

/// The commit.
impl State {
    /// Has all that is deferred committed at once, and lets no more join.
    pub fn hurry_deferred(&mut self) {
        if self.deferred.await_all() {
            self.commit_due.notify_one();
        }
    }

    /// Whether a request need not wait for the commit of what is deferred.
    pub fn can_overtake_deferred(&mut self, operation: &Operation) -> bool {
        match operation {
            Operation::Lookup(entry) => self.deferred.leaves_lookup_alone(entry.directory(), &entry.name),
            // It can succeed only after the unlinks, and if it follows them closely it can share their commit.
            Operation::Mutation(Mutation { change: Some(Change::Remove(remove)), .. })
                if remove.is_directory =>
            {
                let Some(emptied) = self.deferred.directory_being_emptied() else { return false };
                self.find_name(remove.directory(), &remove.name) == Some(KnownName::Present(emptied))
            }
            _ => false,
        }
    }

    /// Sends the mutation that commits all that is deferred, if anything is.
    pub fn begin_commit(&mut self) -> Option<impl Future<Output = Fallible<Reply>> + use<>> {
        let mutation = self.deferred.begin_commit()?;
        // The reply then has nothing to say of unlinked files that nobody has open.
        self.send_forgotten();
        Some(self.send(Operation::Mutation(mutation)))
    }

    /// Takes the server's last word on the changes that were sent, and undoes those that it may have refused.
    pub fn finish_commit(&mut self, outcome: Fallible<Reply>) {
        let mut undone = 0;
        for Concluded { change, is_undone } in self.deferred.finish_commit(outcome.as_ref().ok()) {
            if is_undone {
                undone += 1;
                self.undo(&change);
            }
            self.log.remove::<DeferredRow>(change.inode().0);
        }
        if undone > 0 {
            let errno = outcome.err().map(|failure| failure.errno());
            tracing::warn!(undone, ?errno, "some creates or unlinks may not have been committed");
            self.end_delegation();
        }
        if self.deferred.is_empty() {
            self.return_delegation_if_done();
        }
    }

    fn undo(&mut self, change: &DeferredChange) {
        let directory = change.directory();
        self.log.put(directory.0, &UndoneRow {});
        self.end_read_lease(directory);
        self.end_read_lease(change.inode());
        if change.kind() == ChangeKind::Create {
            self.handles.damage_writers(change.inode(), Damage { error: None, breaks: true }, &mut self.log);
            drop(self.kernel.evict_name(directory.0, change.entry().name.clone()));
        }
    }

    /// Ends an fsync of a directory. It fails once for the changes there that were undone.
    pub fn require_committed(&mut self, directory: InodeNumber) -> Fallible {
        let call = CallNumber::current();
        if self.deferred.take_undone(directory) {
            self.log.record_failure(call);
            self.log.remove::<UndoneRow>(directory.0);
        } else if self.deferred.is_empty() && !self.log.has_failed_earlier(call) {
            return Ok(());
        }
        Err(Failure::new(Errno::IO, "deferred creates or unlinks may not have been committed"))
    }
}
