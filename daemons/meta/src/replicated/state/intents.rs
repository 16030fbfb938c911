//! This shard's part in a transaction: it is *prepared*, and then *finished* with the coordinating shard's
//! decision.
//!
//! An *intent* is the row that records the part. It is kept until that shard has ended the transaction, so
//! each of the two commands takes effect once, in whatever order they come.

use cpfs_layout::{InodeNumber, VolumeNumber};
use cpfs_proto::{Decision, Finish, Intent, Outcome, Prepare, Retry, TransactionId};
use rustix::io::Errno;

use super::{Applier, Result, attempt, require};
use crate::replicated::store::keys;

impl Applier<'_> {
    /// Tries the steps, and if they can be taken locks what they need, so that they still can be later.
    pub(super) fn prepare_part(&mut self, prepare: &Prepare) -> Result {
        let id = prepare.id.unwrap_or_default();
        let key = keys::intent(id.coordinator, id.number);
        require(!self.has_ended(id)?, Errno::ALREADY)?;
        if let Some(intent) = self.rows.get(&key)? {
            require(intent.prepare.is_some(), Errno::ALREADY)?;
            self.outcome = intent.outcome.unwrap_or_default();
            return Ok(());
        }
        // The volume may be too new to have been adopted, and if it has been deleted the client will soon
        // hear.
        if let Some(volume) = VolumeNumber::nonzero(prepare.volume) {
            require(self.rows.get(&keys::volume(volume))?.is_some(), Retry::Overtaken)?;
        }
        self.act_in(prepare);
        for step in &prepare.steps {
            self.try_step(step)?;
        }
        self.rows.roll_back();
        self.outcome = Outcome::default();
        for step in &prepare.steps {
            self.lock_step(step, prepare)?;
        }
        self.rows.put(key, &Intent { prepare: Some(prepare.clone()), outcome: Some(self.outcome.clone()) });
        tracing::debug!(id.coordinator, id.number, "a transaction's part is prepared, and holds its locks");
        Ok(())
    }

    /// A part that was never prepared gets an intent too, which refuses a `prepare` that comes late.
    pub(super) fn finish_part(&mut self, finish: &Finish) -> Result {
        let id = finish.id.unwrap_or_default();
        let key = keys::intent(id.coordinator, id.number);
        if self.has_ended(id)? {
            return Ok(());
        }
        let intent = self.rows.get(&key)?.unwrap_or_default();
        let earlier = intent.outcome.unwrap_or_default();
        match &intent.prepare {
            None => self.outcome = earlier,
            Some(prepare) => {
                let made = InodeNumber(earlier.prepared.unwrap_or_default().made);
                let decision = finish.decision.unwrap_or_default();
                tracing::debug!(
                    id.coordinator,
                    id.number,
                    decision.errno,
                    "a transaction's part is finished"
                );
                self.carry_out(prepare, made, &decision)?;
            }
        }
        self.rows.put(key, &Intent { prepare: None, outcome: Some(self.outcome.clone()) });
        self.forget_intents(id)
    }

    /// Unlocks the steps, and takes them if the decision is to commit. `made` is the directory that locking
    /// made.
    fn carry_out(&mut self, prepare: &Prepare, made: InodeNumber, decision: &Decision) -> Result {
        let commits = decision.errno == 0;
        self.act_in(prepare);
        self.outcome.origin = prepare.origin;
        for step in &prepare.steps {
            self.unlock_step(step, made, commits)?;
        }
        // The locks stay released even if the steps fail, which only the deletion of their volume can cause.
        self.rows.keep();
        if commits {
            let taken = attempt(self.rows, |applier| {
                applier.act_in(prepare);
                for step in &prepare.steps {
                    applier.take_step(step, decision)?;
                }
                Ok(())
            })?;
            self.outcome.names = taken.names;
        }
        Ok(())
    }

    /// Gives the rest of the command the transaction's volume and time.
    fn act_in(&mut self, prepare: &Prepare) {
        self.volume = prepare.volume();
        self.now = prepare.now;
    }

    fn has_ended(&self, id: TransactionId) -> Result<bool> {
        Ok(id.number < self.rows.get(&keys::ended_below(id.coordinator))?.unwrap_or(0))
    }

    /// Drops the intents of the transactions that their coordinator says have ended.
    fn forget_intents(&mut self, TransactionId { coordinator, ended_below, .. }: TransactionId) -> Result {
        let known = self.rows.get(&keys::ended_below(coordinator))?.unwrap_or(0);
        self.rows.remove_range(keys::intent(coordinator, known)..keys::intent(coordinator, ended_below))?;
        self.rows.put(keys::ended_below(coordinator), &known.max(ended_below));
        Ok(())
    }
}
