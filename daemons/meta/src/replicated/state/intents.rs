//! This shard's part in a transaction. Each of its two steps takes effect once, in whatever order they come.

use cpfs_proto::{Finish, Intent, Prepare, TransactionId};
use rustix::io::Errno;

use super::{Change, Result, attempt, require};
use crate::replicated::store::keys;

impl Change<'_> {
    /// Tries the steps, and if they can be taken locks what they need, so that they still can be later.
    pub(super) fn prepare(&mut self, prepare: &Prepare) -> Result {
        let id = prepare.id.unwrap_or_default();
        require(!self.has_ended(id)?, Errno::ALREADY)?;
        if let Some(intent) = self.rows.get(&keys::intent(id.coordinator, id.number))? {
            require(intent.prepare.is_some(), Errno::ALREADY)?;
            self.outcome = intent.outcome.unwrap_or_default();
            return Ok(());
        }
        // It may be too new to have been adopted, and if it has been deleted the client will soon hear.
        require(
            prepare.volume == 0 || self.rows.get(&keys::volume(prepare.volume))?.is_some(),
            Errno::AGAIN,
        )?;
        self.volume = prepare.volume;
        self.now = prepare.now;
        prepare.steps.iter().try_for_each(|step| self.try_step(step))?;
        self.rows.roll_back();
        self.outcome = Default::default();
        prepare.steps.iter().try_for_each(|step| self.lock_step(step, prepare))?;
        let intent = Intent { prepare: Some(prepare.clone()), outcome: Some(self.outcome.clone()) };
        self.rows.put(keys::intent(id.coordinator, id.number), &intent);
        Ok(())
    }

    pub(super) fn finish(&mut self, finish: &Finish) -> Result {
        let id = finish.id.unwrap_or_default();
        let decision = finish.decision.unwrap_or_default();
        if self.has_ended(id)? {
            return Ok(());
        }
        let Intent { prepare, outcome } =
            self.rows.get(&keys::intent(id.coordinator, id.number))?.unwrap_or_default();
        match prepare {
            None => self.outcome = outcome.unwrap_or_default(),
            Some(prepare) => {
                let made = outcome.and_then(|outcome| outcome.prepared).unwrap_or_default().made;
                self.volume = prepare.volume;
                self.now = prepare.now;
                self.outcome.origin = prepare.origin;
                prepare
                    .steps
                    .iter()
                    .try_for_each(|step| self.unlock_step(step, made, decision.errno == 0))?;
                self.rows.keep();
                // Only the deletion of their volume can make the steps fail now.
                let taken = attempt(self.rows, |change| {
                    change.volume = prepare.volume;
                    change.now = prepare.now;
                    prepare
                        .steps
                        .iter()
                        .filter(|_| decision.errno == 0)
                        .try_for_each(|step| change.take_step(step, &decision))
                })?;
                self.outcome.names = taken.names;
            }
        }
        self.rows.put(
            keys::intent(id.coordinator, id.number),
            &Intent { prepare: None, outcome: Some(self.outcome.clone()) },
        );
        self.forget_intents(id)
    }

    fn has_ended(&self, id: TransactionId) -> Result<bool> {
        Ok(id.number < self.rows.get(&keys::ended_below(id.coordinator))?.unwrap_or(0))
    }

    fn forget_intents(&mut self, TransactionId { coordinator, ended_below, .. }: TransactionId) -> Result {
        let known = self.rows.get(&keys::ended_below(coordinator))?.unwrap_or(0);
        let ended = keys::intent(coordinator, known)..keys::intent(coordinator, ended_below);
        self.rows.scan(ended, usize::MAX)?.into_iter().for_each(|(key, _)| self.rows.remove(key));
        self.rows.put(keys::ended_below(coordinator), &known.max(ended_below));
        Ok(())
    }
}
