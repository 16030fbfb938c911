//! Writing commands to the Raft log.

use cpfs_proto::Outcome;
use cpfs_proto::command::Kind;
use rustix::io::Errno;
use tokio_util::sync::CancellationToken;

use super::metrics;
use crate::failure::Failure;
use crate::replicated::raft::{Proposal, Raft};

/// The means to propose one command for the coordinator.
pub struct Proposer {
    raft: Raft,
    term_ended: CancellationToken,
}

impl Proposer {
    pub(super) fn new(raft: Raft, term_ended: CancellationToken) -> Self {
        Self { raft, term_ended }
    }

    /// The coordinator counts on hearing of each proposal, so one that fails ends the term.
    pub async fn commit(self, command: Kind) {
        let _timer = metrics::COMMITS.with_label_values::<&str>(&[]).start_timer();
        if write(&self.raft, command).await.is_err() {
            tracing::debug!("a proposal failed, which ends the term");
            self.term_ended.cancel();
        }
    }
}

/// Returns once the command has been applied here. After an error, it may still be committed.
pub(super) async fn write(raft: &Raft, command: Kind) -> Result<Outcome, Failure> {
    match raft.client_write(Proposal::new(command)).await {
        Ok(response) => Ok(response.data),
        Err(_) => Err(Failure::not_active()),
    }
}

/// The errno with which this shard refused a command, if it did.
pub fn refusal_in(outcome: &Outcome) -> Option<Errno> {
    if outcome.errno == 0 { None } else { Some(Errno::from_raw_os_error(outcome.errno)) }
}
