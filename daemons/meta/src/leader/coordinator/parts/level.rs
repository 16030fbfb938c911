//! The feature level that programs must support, and when it may be raised.
//!
//! 1. Shard 0 checks that every server and mount is heard from, and supports the next level.
//! 2. In the same step it begins to refuse programs that do not, and proposes `raise_level`.
//! 3. The data servers hear of the level in their next heartbeat, and the other shards in their next news.
//!    Each of those shards commits a `raise_level` of its own.
//!
//! A server can still be put back to an older release just after step 1. It is then shut out, since whatever
//! is sent at the new level is addressed so that it refuses it.

use cpfs_proto::{Levels, UpgradeStatus};

use crate::failure::Failure;

/// The shard's feature level, or the one that it is being raised to. Invariant: it never falls.
pub struct RequiredLevel(u32);

impl RequiredLevel {
    pub fn new(stored: u32) -> Self {
        Self(stored)
    }

    pub fn get(&self) -> u32 {
        self.0
    }

    /// Fails with the cause and the remedy, unless a program that states these levels may take part.
    pub fn admit(&self, stated: Option<Levels>) -> Result<(), String> {
        Levels::stated(stated).require(self.0)
    }

    /// Steps 1 and 2, but for the proposal. `status` lists every program.
    pub fn begin_raising(&mut self, level: u32, status: UpgradeStatus) -> Result<(), Failure> {
        debug_assert!(level > self.0, "the level never falls");
        let status = UpgradeStatus { newest_level: level, ..status };
        if level != status.level + 1 {
            let reason =
                format!("the cluster is at feature level {}, which is raised one at a time", status.level);
            return Err(Failure::Invalid(reason));
        }
        if let Some(programs) = status.describe_holding_back() {
            return Err(Failure::Refused(format!(
                "feature level {level} is held back: {programs}; see `cpfs upgrade status`"
            )));
        }
        tracing::info!(level, "raising the feature level");
        self.0 = level;
        Ok(())
    }

    /// A command has left the shard at this level.
    pub fn note_stored(&mut self, stored: u32) {
        self.0 = self.0.max(stored);
    }
}
