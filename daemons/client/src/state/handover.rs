//! Writing the rows of the handover log that span several parts, and rebuilding the state from a predecessor's.

use std::io;
use std::mem::discriminant;

use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_proto::client_message::Kind;
use cpfs_proto::{
    DeferredRow, HandleRow, HeldRow, Inode, LocksRow, MutationRow, QueryAnswer, SessionId, SessionRow,
    UndoneRow, WriteRow, WriterRow, required,
};
use futures::FutureExt;
use rustix::io::Errno;

use super::State;
use crate::current_call::CallNumber;
use crate::parts::deferred::DeferredChange;
use crate::parts::handles::HandleId;
use crate::parts::handover::RepeatedMutation;
use crate::parts::sessions::session_field;

/// Recording.
impl State {
    pub fn record_session(&mut self, shard: u8, cluster: &str, root: InodeNumber) {
        let (hash_key_low, hash_key_high) = self.cache.hash_key();
        let session = session_field(self.sessions.on(shard).number());
        let id =
            SessionId { session, cluster: cluster.to_owned(), root: root.0, hash_key_low, hash_key_high };
        // A shard with no row has had no predecessors.
        let row: SessionRow = self.log.get(shard.into()).unwrap_or_default();
        self.log.put(shard.into(), &SessionRow { id: Some(id), ..row });
    }

    /// This must be called when a file gains a lease, unsent bytes or an error, and may be late otherwise.
    pub fn record_writer(&mut self, inode: InodeNumber) {
        if !self.log.is_kept() {
            return;
        }
        let mut row = self.write_back.row(inode);
        row.has_lease = row.has_lease
            || self.inherited_leases.contains(inode)
            || self.cache.get(inode).is_some_and(|cached| self.is_listed_as_writer(inode, cached.record()));
        if row == WriterRow::default() {
            self.log.remove::<WriterRow>(inode.0);
        } else {
            self.log.put(inode.0, &row);
        }
    }

    /// Whether a record gives this client a write lease, which it may not have taken up.
    fn is_listed_as_writer(&self, inode: InodeNumber, record: &Inode) -> bool {
        self.sessions.number_for(inode).is_some_and(|session| record.writers.contains(&session.0))
    }

    /// A call has been answered, so nothing more is kept for its repetition.
    pub fn finish_call(&mut self, call: CallNumber) {
        self.sessions.finish_call(call, &mut self.log);
        self.log.finish_call(call);
        let unused = self.interrupted.finish(call);
        self.release_each(unused);
    }
}

/// Inheriting.
impl State {
    /// Step 1 of a handover: rebuilds every part from the log.
    pub fn inherit(&mut self) -> io::Result<()> {
        for (shard, row) in self.log.all::<SessionRow>()? {
            let id = required(row.id, "SessionRow.id").map_err(io::Error::other)?;
            self.sessions.on(shard as u8).inherit(SessionNumber::nonzero(id.session));
        }
        for (inode, row) in self.log.all::<HeldRow>()? {
            self.cache.inherit(InodeNumber(inode), row.references);
        }
        for (handle, row) in self.log.all::<HandleRow>()? {
            self.inherit_handle(HandleId(handle), &row);
        }
        for (inode, row) in self.log.all::<LocksRow>()? {
            self.cache.inherit(InodeNumber(inode), 0);
            self.locks.inherit(InodeNumber(inode), row);
        }
        for (inode, row) in self.log.all::<WriterRow>()? {
            self.inherit_writer(InodeNumber(inode), &row);
        }
        self.inherit_deferred()?;
        self.inherit_calls()
    }

    fn inherit_handle(&mut self, handle: HandleId, row: &HandleRow) {
        let inode = row.inode();
        self.cache.inherit(inode, 1);
        if row.write {
            let error = self.write_back.ensure_writer(inode).open();
            debug_assert!(error.is_none(), "handles are inherited before their files' errors");
            // The log does not say which handles append.
            self.note_append(inode);
        }
        let has_lost_bytes = self.log.get(inode.0).is_some_and(|writer: WriterRow| writer.has_unsent);
        self.handles.inherit(handle, row, has_lost_bytes);
        self.interrupted.note_open(CallNumber(row.call), handle.0);
        self.handles.record(handle, &mut self.log);
    }

    fn inherit_writer(&mut self, inode: InodeNumber, row: &WriterRow) {
        if row.has_lease {
            self.inherited_leases.insert(inode);
        }
        if row.has_unsent {
            tracing::warn!(inode = inode.0, "the last client died with writes to this file unsent");
        }
        if self.cache.get(inode).is_some() {
            let writer = self.write_back.ensure_writer(inode);
            if row.has_unreported_error || (row.has_unsent && !writer.is_open()) {
                writer.keep_unreported(Errno::IO);
            }
        }
        self.record_writer(inode);
    }

    fn inherit_deferred(&mut self) -> io::Result<()> {
        for (_, row) in self.log.all::<DeferredRow>()? {
            let entry = required(row.entry, "DeferredRow.entry").map_err(io::Error::other)?;
            let change = match row.made {
                Some(made) => DeferredChange::create(entry, made, None),
                None => DeferredChange::unlink(entry),
            };
            // The predecessor may have died between its two rows.
            self.log.record_deferred(CallNumber(row.call), change.inode());
            self.deferred.inherit(change, SessionNumber::nonzero(row.session));
        }
        for (directory, _) in self.log.all::<UndoneRow>()? {
            self.deferred.inherit_undone(InodeNumber(directory));
        }
        Ok(())
    }

    fn inherit_calls(&mut self) -> io::Result<()> {
        for (call, _) in self.log.all::<WriteRow>()? {
            self.interrupted.expect(CallNumber(call));
        }
        for (request, row) in self.log.all::<MutationRow>()? {
            let change = row.mutation.as_ref().and_then(|mutation| mutation.change.as_ref());
            let kind = discriminant(change.ok_or_else(|| io::Error::other("a mutation is unknown"))?);
            let call = CallNumber(row.call);
            let reply = self.sessions.repeat(request, row).boxed();
            self.interrupted.note_repeated(RepeatedMutation { call, kind, reply });
        }
        Ok(())
    }

    /// The write leases that a successor must give up: its predecessor's, and any that a repeated mutation has
    /// just brought.
    pub fn leases_to_abandon(&mut self) -> Vec<InodeNumber> {
        let granted =
            self.cache.all().filter(|(inode, cached)| self.is_listed_as_writer(*inode, cached.record()));
        let granted: Vec<_> = granted.map(|(inode, _)| inode).collect();
        for inode in granted {
            self.inherited_leases.insert(inode);
        }
        self.inherited_leases.inodes()
    }

    /// The server has taken these leases back, so its queries about their files can be answered.
    pub fn note_leases_abandoned(&mut self, inodes: Vec<InodeNumber>) {
        for inode in inodes {
            self.inherited_leases.remove(inode);
            self.end_read_lease(inode);
            self.record_writer(inode);
        }
        for query in self.inherited_leases.take_answerable() {
            self.sessions
                .on(query.inode().shard())
                .send(Kind::Answer(QueryAnswer { id: query.id, written: None }));
        }
    }
}
