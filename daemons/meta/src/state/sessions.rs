//! Sessions, and the memory of outcomes that makes each of their mutations take effect once.

use cpfs_proto::mutation::Change as Asked;
use cpfs_proto::{SessionMutation, SessionRecord};
use rustix::io::Errno;

use super::{Change, Result, attempt, require};
use crate::store::keys::{self, Counter};

impl Change<'_> {
    pub(super) fn open_session(&mut self, volume: &str) -> Result {
        let (volume, id) = (self.rows.volume_named(volume)?.id, self.next(Counter::Session)?);
        self.rows.put(keys::session(id), &SessionRecord { id, volume, answered_below: 0 });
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
        let mut session = self.rows.get(&keys::session(request.session))?.ok_or(Errno::NOTCONN)?;
        require(request.request >= session.answered_below, Errno::ALREADY)?;
        let key = keys::outcome(request.session, request.request);
        if let Some(outcome) = self.rows.get(&key)? {
            self.outcome = outcome;
            return Ok(());
        }
        self.outcome = attempt(self.rows, |change| {
            (change.session, change.volume) = (session.id, session.volume);
            change.mutate(request)
        })?;
        self.rows.put(key, &self.outcome);
        let answered_below = request.answered_below.clamp(session.answered_below, request.request);
        self.forget_outcomes(&session, answered_below)?;
        session.answered_below = answered_below;
        self.rows.put(keys::session(session.id), &session);
        Ok(())
    }

    fn mutate(&mut self, request: &SessionMutation) -> Result {
        let mutation = request.mutation.as_ref().ok_or(Errno::INVAL)?;
        self.now = Some(mutation.now.ok_or(Errno::INVAL)?);
        match mutation.change.as_ref().ok_or(Errno::NOSYS)? {
            Asked::Create(create) => self.create(create, request),
            Asked::Link(entry) => self.link(entry),
            Asked::Remove(remove) => self.remove(remove),
            Asked::Rename(rename) => self.rename(rename),
            Asked::SetAttributes(set) => self.set_attributes(set),
            Asked::SetXattr(set) => self.set_xattr(set),
            Asked::Allocate(allocate) => self.allocate(allocate),
            Asked::BeginWrite(begin) => self.begin_write(begin),
            Asked::EndWrites(end) => end.reports.iter().try_for_each(|report| self.end_write(report)),
        }
    }

    fn forget_outcomes(&mut self, session: &SessionRecord, below: u64) -> Result {
        let seen = keys::outcome(session.id, session.answered_below)..keys::outcome(session.id, below);
        self.rows.scan(seen, usize::MAX)?.into_iter().for_each(|(key, _)| self.rows.remove(key));
        Ok(())
    }
}
