//! Sessions, and the stored outcomes that make each of their mutations take effect once.
//!
//! A session numbers its requests. A mutation's outcome is stored under that number, so that a repeat gets
//! the same answer. With each request the client says that it has seen all replies below a number, its
//! *answered mark*. The outcomes below that are dropped, and a repeat of such a request is refused.

use cpfs_layout::SessionNumber;
use cpfs_proto::mutation::Change;
use cpfs_proto::{OpenSession, SessionMutation, SessionRecord};
use rustix::io::Errno;

use super::writers::{self, Writer};
use super::{Applier, Fault, Reach, Result, attempt, require};
use crate::replicated::store::keys::{self, Counter};

impl Applier<'_> {
    pub(super) fn open_session(&mut self, open: &OpenSession) -> Result {
        if self.rows.get(&keys::volume(open.volume()))?.is_none() {
            return Err(Fault::refused(Errno::NOENT, "the volume has been deleted"));
        }
        let id = self.next_number(Counter::Session)?;
        let record = SessionRecord { id, volume: open.volume, answered_below: 0, read_only: open.read_only };
        self.rows.put(keys::session(record.id()), &record);
        self.outcome.subject = id;
        Ok(())
    }

    /// Each file that the session was writing is left to be recovered.
    pub(super) fn close_session(&mut self, session: SessionNumber) -> Result {
        let Some(record) = self.rows.get(&keys::session(session))? else { return Ok(()) };
        self.forget_outcomes(&record, u64::MAX)?;
        self.rows.remove(keys::session(session));
        for (key, ()) in self.rows.scan(keys::volatiles(), usize::MAX)? {
            if let Some(mut inode) = self.rows.get(&keys::inode(key.inode()))?
                && writers::has(&inode, session)
            {
                self.lose_writer(&mut inode, Writer::Live(session));
            }
        }
        Ok(())
    }

    /// Applies a mutation, unless it is a repeat. Even a refusal is stored, since a repeat might otherwise
    /// succeed.
    pub(super) fn mutate_once(&mut self, request: &SessionMutation) -> Result {
        let session = self.rows.get(&keys::session(request.session()))?.ok_or(Errno::NOTCONN)?;
        require(request.request >= session.answered_below, Errno::ALREADY)?;
        let key = keys::outcome(request.session(), request.request);
        if let Some(outcome) = self.rows.get(&key)? {
            tracing::debug!(request.session, request.request, "a repeated mutation gets its first outcome");
            self.outcome = outcome;
            return Ok(());
        }
        self.outcome = attempt(self.rows, |applier| {
            applier.act_for(&session);
            applier.mutate(request)
        })?;
        self.rows.put(key, &self.outcome);
        self.note_answered(session, request.answered_below.min(request.request))
    }

    /// Makes the rest of the command this session's, and confines it to the session's volume.
    pub(super) fn act_for(&mut self, session: &SessionRecord) {
        self.session = SessionNumber::nonzero(session.id);
        self.volume = session.volume();
    }

    /// Raises a session's answered mark. It never falls.
    pub(super) fn note_answered(&mut self, mut session: SessionRecord, below: u64) -> Result {
        let answered_below = below.max(session.answered_below);
        self.forget_outcomes(&session, answered_below)?;
        session.answered_below = answered_below;
        self.rows.put(keys::session(session.id()), &session);
        Ok(())
    }

    fn mutate(&mut self, request: &SessionMutation) -> Result {
        let mutation = request.mutation.as_ref().ok_or(Errno::INVAL)?;
        self.now = Some(mutation.now.ok_or(Errno::INVAL)?);
        let change = mutation.change.as_ref().ok_or(Errno::NOSYS)?;
        // The coordinator has looked too, but before the commands that came between.
        Reach::of_change(self.rows, self.volume, change)?.require_here()?;
        match change {
            Change::Create(create) => self.create(create, request),
            Change::Link(entry) => self.link(entry),
            Change::Remove(remove) => self.remove(remove),
            Change::Unlinks(unlinks) => self.unlink_all(unlinks),
            Change::Creations(creations) => self.create_all(creations),
            Change::Rename(rename) => self.rename(rename),
            Change::SetAttributes(set) => self.set_attributes(set),
            Change::SetXattr(set) => self.set_xattr(set),
            Change::Allocate(allocate) => self.allocate(allocate),
            Change::BeginWrite(begin) => self.begin_write(begin),
            Change::Outdate(outdate) => self.outdate(outdate),
            Change::EndWrites(end) => self.end_writes(&end.reports),
        }
    }

    fn forget_outcomes(&mut self, session: &SessionRecord, below: u64) -> Result {
        let seen = keys::outcome(session.id(), session.answered_below)..keys::outcome(session.id(), below);
        Ok(self.rows.remove_range(seen)?)
    }
}
