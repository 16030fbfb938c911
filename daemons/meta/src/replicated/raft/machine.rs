//! The store as openraft's state machine.

use std::io;
use std::sync::Arc;

use cpfs_net::transport::Host;
use cpfs_proto::{Command, Outcome};
use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, RaftSnapshotBuilder, Snapshot};

use super::Types;
use super::codec::{Coded, Entry, LogId, Progress};
use crate::replicated::state;
use crate::replicated::store::{Rows, Store};

/// A function that hears of each command, and its outcome, just after it has been applied.
type Observer = dyn Fn(&Command, &Outcome) + Send + Sync;

/// The state machine that openraft drives. It applies committed entries to the store, and snapshots that.
#[derive(Clone)]
pub struct Machine {
    store: Arc<Store>,
    host: Arc<dyn Host>,
    observer: Arc<Observer>,
}

impl Machine {
    /// `observer` hears of each command before the next is applied.
    pub fn new(
        store: Arc<Store>,
        host: Arc<dyn Host>,
        observer: impl Fn(&Command, &Outcome) + Send + Sync + 'static,
    ) -> Self {
        Self { store, host, observer: Arc::new(observer) }
    }

    fn snapshot(&self) -> io::Result<SnapshotOf<Types, Rows>> {
        let snapshot = self.store.snapshot()?;
        Ok(Snapshot { meta: Progress::decode(snapshot.progress.clone()), snapshot })
    }
}

/// A command that has been applied, and what it did.
pub(super) struct Applied {
    command: Command,
    outcome: Outcome,
}

/// Applies an entry to the rows. Returns `None` if the entry is not a command.
pub(super) fn apply_entry(rows: &mut Rows, entry: &Entry) -> io::Result<Option<Applied>> {
    let applied = match &entry.payload {
        EntryPayload::Blank => None,
        EntryPayload::Normal(proposal) => {
            let command = proposal.decode()?;
            let outcome = state::apply(rows, &command)?;
            Some(Applied { command, outcome })
        }
        EntryPayload::Membership(membership) => {
            rows.progress.membership_id = Some(entry.log_id.encode());
            rows.progress.membership = Some(membership.encode());
            None
        }
    };
    rows.progress.applied = Some(entry.log_id.encode());
    Ok(applied)
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Rows;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        let progress = Progress::decode(self.store.rows.read().progress.clone());
        Ok((progress.last_log_id, progress.last_membership))
    }

    async fn apply<Entries>(&mut self, mut entries: Entries) -> io::Result<()>
    where
        Entries: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            // The lock on the rows ends with this statement, since the observer reads them.
            let applied = apply_entry(&mut self.store.rows.write(), &entry)?;
            if let Some(Applied { command, outcome }) = &applied {
                (self.observer)(command, outcome);
            }
            if let Some(responder) = responder {
                responder.send(applied.map(|applied| applied.outcome).unwrap_or_default());
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, progress: &Progress, snapshot: Rows) -> io::Result<()> {
        let store = self.store.clone();
        let progress = progress.encode();
        tracing::debug!(index = progress.applied.map(|id| id.index), "installing a snapshot");
        self.host.blocking(move || store.install(&progress, &snapshot)).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Rows>>> {
        let snapshot = self.snapshot()?;
        if snapshot.meta.last_log_id.is_none() {
            return Ok(None);
        }
        Ok(Some(snapshot))
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = Rows;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Rows>> {
        let store = self.store.clone();
        self.host.blocking(move || store.flush()).await?;
        self.snapshot()
    }
}
