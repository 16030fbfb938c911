//! Finding out that a replica is an old copy, from when it was its shard's only voter.
//!
//! Such a replica would elect itself, and ask for no vote that `caution.rs` could hold back. So it asks its peers
//! where their logs end before it starts Raft. It is *outgrown* if one has an entry of a term that it has never seen.
//! A learner may rightly be ahead within a term, since a leader sends entries before its own write of them is durable.

use std::sync::atomic::{AtomicBool, Ordering};

use super::{Peers, RaftLog};
use crate::replicated::trouble::Trouble;

/// The last finding. It lasts as long as the process, and is not stored, because emptying the peers must end it.
#[derive(Default)]
pub struct Outgrown(AtomicBool);

impl Outgrown {
    /// Raft must not have started.
    pub async fn require_not(&self, peers: &Peers, log: &RaftLog) -> Result<(), Trouble> {
        let stored = peers.store.rows.read().progress.membership.clone();
        let membership = log.last_membership().or(stored).unwrap_or_default();
        if !matches!(&membership.configs[..], [voters] if voters.nodes == [peers.node]) {
            return Ok(());
        }
        peers.learn_log_ends().await;
        let is_behind = peers.caution().latest_term() > log.vote().map_or(0, |vote| vote.term);
        if self.judge(is_behind, peers.caution().has_heard_all()) {
            let reason = "it was its shard's only server, and another has a later log; after a restore, the others \
                          must start with empty directories";
            return Err(Trouble::Damaged(reason.to_owned()));
        }
        Ok(())
    }

    /// Only an answer from every peer undoes an earlier finding.
    fn judge(&self, is_behind: bool, has_heard_all: bool) -> bool {
        let is_outgrown = is_behind || (!has_heard_all && self.0.load(Ordering::Relaxed));
        self.0.store(is_outgrown, Ordering::Relaxed);
        is_outgrown
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_stays_outgrown_while_any_peer_is_silent() {
        let outgrown = Outgrown::default();
        assert!(!outgrown.judge(false, false));
        assert!(outgrown.judge(true, false));
        assert!(outgrown.judge(false, false));
        assert!(!outgrown.judge(false, true));
    }
}
