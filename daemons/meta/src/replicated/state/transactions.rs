//! The record of a transaction that this shard coordinates.

use cpfs_proto::mutation::Change as Asked;
use cpfs_proto::{Decide, Outcome, Transaction};
use rustix::io::Errno;

use super::{Change, Result, require};
use crate::replicated::store::keys::{self, Counter};

impl Change<'_> {
    /// A mutation's outcome is pending from here on, so it can begin nothing else.
    pub(super) fn begin(&mut self, transaction: &Transaction) -> Result {
        if transaction.session != 0 {
            let session = self.rows.get(&keys::session(transaction.session))?.ok_or(Errno::NOTCONN)?;
            let key = keys::outcome(session.id, transaction.request);
            require(
                transaction.request >= session.answered_below && self.rows.get(&key)?.is_none(),
                Errno::ALREADY,
            )?;
            self.rows.put(key, &Outcome { is_pending: true, ..Outcome::default() });
            self.note_answered(session, transaction.answered_below.min(transaction.request))?;
        }
        let number = self.next(Counter::Transaction)?;
        self.rows.put(keys::transaction(number), &Transaction { number, ..transaction.clone() });
        self.outcome.subject = number;
        Ok(())
    }

    /// The first decision stands.
    pub(super) fn decide(&mut self, decide: &Decide) -> Result {
        let transaction = self.rows.get(&keys::transaction(decide.number))?.ok_or(Errno::NOENT)?;
        let decision = transaction.decision.or(decide.decision);
        if let Some(errno) = decision.map(|decision| decision.errno).filter(|errno| *errno != 0) {
            self.set_outcome(&transaction, Outcome { errno, ..Outcome::default() })?;
        }
        self.rows.put(keys::transaction(decide.number), &Transaction { decision, ..transaction });
        Ok(())
    }

    pub(super) fn end(&mut self, number: u64) -> Result {
        let transaction = self.rows.get(&keys::transaction(number))?.ok_or(Errno::NOENT)?;
        let decision = transaction.decision.ok_or(Errno::INVAL)?;
        self.rows.remove(keys::transaction(number));
        let elsewhere = match transaction.mutation.as_ref().and_then(|mutation| mutation.change.as_ref()) {
            _ if decision.errno != 0 => 0,
            Some(Asked::Link(entry)) => entry.inode,
            _ => decision.made,
        };
        self.set_outcome(&transaction, Outcome { errno: decision.errno, elsewhere, ..Outcome::default() })
    }

    /// Unless nobody is waiting for it.
    fn set_outcome(&mut self, transaction: &Transaction, outcome: Outcome) -> Result {
        let key = keys::outcome(transaction.session, transaction.request);
        if self.rows.get(&key)?.is_some() {
            self.rows.put(key, &outcome);
        }
        Ok(())
    }
}
