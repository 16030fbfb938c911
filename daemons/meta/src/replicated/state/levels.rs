//! The shard's feature level, and the level that each command needs.
//!
//! Replicas of different releases must make the same rows of the same log. So a change to what a command
//! does must branch on `Rows::level`, never on the level that the program supports.

use cpfs_layout::levels::{self, COMPARING_REPLICAS, ERASURE_CODES, FAILURE_DOMAINS, Feature};
use cpfs_proto::Agreement;
use cpfs_proto::command::Kind;

use super::{Applier, Result};
use crate::replicated::store::keys;

/// The feature that a command belongs to, unless it is of the first level.
pub fn feature_of(command: &Kind) -> Option<Feature> {
    match command {
        Kind::Compare(_) | Kind::Agreed(_) | Kind::SetCompareInterval(_) => Some(COMPARING_REPLICAS),
        Kind::AddGroup(add) if add.request.as_ref().is_some_and(|request| request.code.is_some()) => {
            Some(ERASURE_CODES)
        }
        Kind::SetDomains(_) => Some(FAILURE_DOMAINS),
        _ => None,
    }
}

/// The level that a command raises the shard to, or 0.
pub fn level_raised_by(command: &Kind) -> u32 {
    match command {
        Kind::Found(found) => found.level,
        Kind::RaiseLevel(level) => *level,
        _ => 0,
    }
}

impl Applier<'_> {
    /// The level never falls. One that this program lacks stops the server.
    pub(super) fn raise_level(&mut self, level: u32) -> Result {
        if level <= self.rows.level()? {
            return Ok(());
        }
        if level > levels::NEWEST {
            return Err(std::io::Error::other(format!("the log has level {level}; upgrade CPFS")).into());
        }
        self.rows.put(keys::level(), &level);
        if self.rows.shard == 0 {
            // The record's version rises, so a backup that was being captured meanwhile begins again.
            self.raise_cluster_version()?;
        }
        Ok(())
    }

    /// The outcome's subject is this command's place in the log. `replicated/comparison` gives the steps.
    pub(super) fn begin_comparison(&mut self) -> Result {
        self.rows.remove(keys::agreed());
        self.outcome.subject = self.rows.applied_index() + 1;
        Ok(())
    }

    pub(super) fn record_agreement(&mut self, agreement: &Agreement) -> Result {
        self.rows.put(keys::agreed(), agreement);
        Ok(())
    }
}
