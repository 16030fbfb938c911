//! The record of a transaction that this shard coordinates. `tasks/shards/driver.rs` gives the protocol.
//!
//! A *transaction* is a two-phase commit across shards. It is *begun*, *decided* once its parts have been
//! prepared or one has refused, and *ended* once every part is finished.

use cpfs_layout::SessionNumber;
use cpfs_proto::mutation::Change;
use cpfs_proto::{Decide, Decision, Outcome, Transaction};
use rustix::io::Errno;

use super::{Applier, Result, require};
use crate::replicated::store::keys::{self, Counter};

impl Applier<'_> {
    /// If it is for a mutation, that has a pending outcome from here on, so a repeat can begin nothing else.
    pub(super) fn begin_transaction(&mut self, transaction: &Transaction) -> Result {
        if let Some(session) = transaction.session() {
            let session = self.rows.get(&keys::session(session))?.ok_or(Errno::NOTCONN)?;
            let key = keys::outcome(session.id(), transaction.request);
            require(transaction.request >= session.answered_below, Errno::ALREADY)?;
            require(self.rows.get(&key)?.is_none(), Errno::ALREADY)?;
            self.rows.put(key, &Outcome { is_pending: true, ..Outcome::default() });
            self.note_answered(session, transaction.answered_below.min(transaction.request))?;
        }
        let number = self.next_number(Counter::Transaction)?;
        self.rows.put(keys::transaction(number), &Transaction { number, ..transaction.clone() });
        self.outcome.subject = number;
        Ok(())
    }

    /// The first decision stands. A refusal is the mutation's outcome at once.
    pub(super) fn decide_transaction(&mut self, decide: &Decide) -> Result {
        let transaction = self.rows.get(&keys::transaction(decide.number))?.ok_or(Errno::NOENT)?;
        let decision = transaction.decision.or(decide.decision);
        if let Some(Decision { errno, .. }) = decision
            && errno != 0
        {
            self.set_outcome(&transaction, Outcome { errno, ..Outcome::default() })?;
        }
        self.rows.put(keys::transaction(decide.number), &Transaction { decision, ..transaction });
        Ok(())
    }

    pub(super) fn end_transaction(&mut self, number: u64) -> Result {
        let transaction = self.rows.get(&keys::transaction(number))?.ok_or(Errno::NOENT)?;
        let decision = transaction.decision.ok_or(Errno::INVAL)?;
        self.rows.remove(keys::transaction(number));
        let mut outcome = Outcome { errno: decision.errno, ..Outcome::default() };
        if decision.errno == 0 {
            // `elsewhere` is the inode that was linked or made, which the client must hold for itself.
            outcome.elsewhere =
                match transaction.mutation.as_ref().and_then(|mutation| mutation.change.as_ref()) {
                    Some(Change::Link(entry)) => entry.inode,
                    _ => decision.made,
                };
        }
        self.set_outcome(&transaction, outcome)
    }

    /// Replaces the stored outcome of the transaction's mutation. If there is none, nobody is waiting for it.
    fn set_outcome(&mut self, transaction: &Transaction, outcome: Outcome) -> Result {
        let key = keys::outcome(SessionNumber(transaction.session), transaction.request);
        if self.rows.get(&key)?.is_some() {
            self.rows.put(key, &outcome);
        }
        Ok(())
    }
}
