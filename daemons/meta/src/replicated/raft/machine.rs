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
use crate::replicated::directory::SharedDirectory;
use crate::replicated::state;
use crate::replicated::store::{Rows, Store, without_waiting};

/// A function that hears of each command, and its outcome, just after it has been applied.
type Observer = dyn Fn(&Command, &Outcome) + Send + Sync;

/// The state machine that openraft drives. It applies committed entries to the store, and snapshots that.
#[derive(Clone)]
pub struct Machine {
    store: Arc<Store>,
    directory: SharedDirectory,
    host: Arc<dyn Host>,
    observer: Arc<Observer>,
}

impl Machine {
    /// `observer` hears of each command before the next is applied.
    pub fn new(
        store: Arc<Store>,
        directory: SharedDirectory,
        host: Arc<dyn Host>,
        observer: impl Fn(&Command, &Outcome) + Send + Sync + 'static,
    ) -> Self {
        Self { store, directory, host, observer: Arc::new(observer) }
    }

    /// Applies an entry on this thread, once the pages that it reads are in memory.
    async fn apply_one(&self, entry: &Entry) -> io::Result<Option<Applied>> {
        let mut copy = {
            let mut rows = self.store.rows.write();
            if let Some(applied) = without_waiting(|| apply_entry(&mut rows, entry)) {
                return applied;
            }
            rows.undo_command();
            rows.clone()
        };
        // A rehearsal on a copy reads just those pages, and holds no lock meanwhile.
        let rehearsed = entry.clone();
        self.host.blocking(move || apply_entry(&mut copy, &rehearsed).map(drop)).await?;
        apply_entry(&mut self.store.rows.write(), entry)
    }

    async fn flush(&self) -> io::Result<()> {
        let store = self.store.clone();
        let directory = self.directory.clone();
        let flush = move || {
            let flush_bytes = store.rows.read().flush_bytes();
            store.flush()?;
            directory.space().note_flush(flush_bytes)
        };
        self.host.blocking(flush).await
    }

    async fn snapshot(&self) -> io::Result<SnapshotOf<Types, Rows>> {
        let store = self.store.clone();
        let snapshot = self.host.blocking(move || store.snapshot()).await?;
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
            rows.end_command();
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
            let applied = self.apply_one(&entry).await?;
            if let Some(Applied { command, outcome }) = &applied {
                (self.observer)(command, outcome);
            }
            if let Some(responder) = responder {
                responder.send(applied.map(|applied| applied.outcome).unwrap_or_default());
            }
            let flush_bytes = self.store.rows.read().flush_bytes();
            let figures = self.directory.space().figures();
            if figures.is_burden(flush_bytes) && figures.allows_flush(flush_bytes) {
                self.flush().await?;
            }
        }
        Ok(())
    }

    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<Self> {
        let flush_bytes = self.store.rows.read().flush_bytes();
        let figures = self.directory.space().figures();
        if force || figures.allows_flush(flush_bytes) {
            Some(self.clone())
        } else {
            tracing::debug!(flush_bytes, ?figures, "a flush waits for room");
            None
        }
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
        let snapshot = self.snapshot().await?;
        if snapshot.meta.last_log_id.is_none() {
            return Ok(None);
        }
        Ok(Some(snapshot))
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = Rows;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Rows>> {
        self.flush().await?;
        self.snapshot().await
    }
}
