//! Sessions, and the memory of outcomes that makes each of their mutations take effect once.

use cpfs_proto::mutation::Change as Asked;
use cpfs_proto::{OpenSession, SessionMutation, SessionRecord};
use rustix::io::Errno;

use super::{Change, Fault, Reach, Result, attempt, require};
use crate::replicated::store::keys::{self, Counter};

impl Change<'_> {
    pub(super) fn open_session(&mut self, &OpenSession { volume, read_only }: &OpenSession) -> Result {
        self.rows
            .get(&keys::volume(volume))?
            .ok_or_else(|| Fault::Refused(Errno::NOENT, "the volume has been deleted".to_owned()))?;
        let id = self.next(Counter::Session)?;
        self.rows.put(keys::session(id), &SessionRecord { id, volume, answered_below: 0, read_only });
        self.outcome.subject = id;
        Ok(())
    }

    pub(super) fn close_session(&mut self, session: u64) -> Result {
        let Some(record) = self.rows.get(&keys::session(session))? else { return Ok(()) };
        self.forget_outcomes(&record, u64::MAX)?;
        self.rows.remove(keys::session(session));
        for (key, ()) in self.rows.scan(keys::volatiles(), usize::MAX)? {
            let inode = self.rows.get(&keys::inode(key.number(0)))?;
            if let Some(mut inode) = inode.filter(|inode| inode.writers.contains(&session)) {
                self.lose_writer(&mut inode, session);
            }
        }
        Ok(())
    }

    pub(super) fn mutate_once(&mut self, request: &SessionMutation) -> Result {
        let session = self.rows.get(&keys::session(request.session))?.ok_or(Errno::NOTCONN)?;
        require(request.request >= session.answered_below, Errno::ALREADY)?;
        let key = keys::outcome(request.session, request.request);
        if let Some(outcome) = self.rows.get(&key)? {
            self.outcome = outcome;
            return Ok(());
        }
        self.outcome = attempt(self.rows, |change| {
            change.session = session.id;
            change.volume = session.volume;
            change.mutate(request)
        })?;
        self.rows.put(key, &self.outcome);
        self.note_answered(session, request.answered_below.min(request.request))
    }

    pub(super) fn note_answered(&mut self, mut session: SessionRecord, below: u64) -> Result {
        let answered_below = below.max(session.answered_below);
        self.forget_outcomes(&session, answered_below)?;
        session.answered_below = answered_below;
        self.rows.put(keys::session(session.id), &session);
        Ok(())
    }

    fn mutate(&mut self, request: &SessionMutation) -> Result {
        let mutation = request.mutation.as_ref().ok_or(Errno::INVAL)?;
        self.now = Some(mutation.now.ok_or(Errno::INVAL)?);
        let change = mutation.change.as_ref().ok_or(Errno::NOSYS)?;
        // The coordinator has looked too, but before the commands that came between.
        require(self.rows.reach_of(self.volume, change)? == Reach::Here, Errno::AGAIN)?;
        match change {
            Asked::Create(create) => self.create(create, request),
            Asked::Link(entry) => self.link(entry),
            Asked::Remove(remove) => self.remove(remove),
            Asked::Unlinks(unlinks) => self.unlink_all(unlinks),
            Asked::Creations(creations) => self.create_all(creations),
            Asked::Rename(rename) => self.rename(rename),
            Asked::SetAttributes(set) => self.set_attributes(set),
            Asked::SetXattr(set) => self.set_xattr(set),
            Asked::Allocate(allocate) => self.allocate(allocate),
            Asked::BeginWrite(begin) => self.begin_write(begin),
            Asked::Outdate(outdate) => self.outdate(outdate),
            Asked::EndWrites(end) => end.reports.iter().try_for_each(|report| self.end_write(report)),
        }
    }

    fn forget_outcomes(&mut self, session: &SessionRecord, below: u64) -> Result {
        let seen = keys::outcome(session.id, session.answered_below)..keys::outcome(session.id, below);
        self.rows.scan(seen, usize::MAX)?.into_iter().for_each(|(key, _)| self.rows.remove(key));
        Ok(())
    }
}
