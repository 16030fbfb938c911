//! Whom a question or a task is for, and at which feature level it may be taken.

use cpfs_layout::levels;
use cpfs_proto::command::Kind;
use cpfs_proto::{Addressee, News};

use super::exchange;
use crate::failure::Failure;
use crate::leader::context::LeaderContext;

/// Set in the shard's number after the first level. The first release then takes it for another shard's.
const HAS_LEVEL: u32 = 1 << 31;

impl LeaderContext {
    pub(super) fn addressee(&self, shard: u32) -> Result<Addressee, Failure> {
        let cluster = self.cluster.clone();
        Ok(match self.active.store.rows.read().level()? {
            levels::FIRST => Addressee { cluster, shard, level: 0 },
            level => Addressee { cluster, shard: shard | HAS_LEVEL, level },
        })
    }

    /// Succeeds if this shard may take what was sent to `to`. News of a newer level first raises the shard's own.
    ///
    /// A shard that has adopted no cluster yet takes news of any, and nothing else: it may stand in the place of
    /// one whose disks are away, and must not answer for it.
    pub async fn require_addressed(&self, to: Option<Addressee>, news: Option<&News>) -> Result<(), Failure> {
        let to = to.unwrap_or_default();
        let is_joining = news.is_some() && self.cluster.is_empty();
        if to.shard & !HAS_LEVEL != self.shard() || !(is_joining || to.cluster == self.cluster) {
            let own = format!("it is shard {} of cluster {:?}", self.shard(), self.cluster);
            return Err(Failure::Unavailable(own));
        }
        if to.level <= self.active.store.rows.read().level()? {
            return Ok(());
        }
        self.active.peers.host.levels().require(to.level).map_err(Failure::Unavailable)?;
        let Some(news) = news else {
            return Err(Failure::Unavailable(format!("it has yet to switch to feature level {}", to.level)));
        };
        exchange::require_expected(self, news)?;
        self.active.propose(Kind::RaiseLevel(to.level)).await.map(drop)
    }
}
