//! Whom a question or a task is for, and at which feature level it may be taken.

use cpfs_layout::levels;
use cpfs_proto::command::Kind;
use cpfs_proto::{Addressee, News};

use super::exchange;
use crate::failure::Failure;
use crate::leader::LeaderContext;

/// This bit is set in the shard's number after the first level. The first release then takes it for another shard's.
const HAS_LEVEL: u32 = 1 << 31;

pub(super) fn addressee(context: &LeaderContext, shard: u32) -> Result<Addressee, Failure> {
    let cluster = context.cluster_uuid().to_owned();
    Ok(match context.rows().level()? {
        levels::FIRST => Addressee { cluster, shard, level: 0 },
        level => Addressee { cluster, shard: shard | HAS_LEVEL, level },
    })
}

/// Succeeds if this shard may take what was sent to `to`. News of a newer level first raises the shard's own.
///
/// A shard that has adopted no cluster yet takes news of any, and nothing else: it may stand in the place of
/// one whose disks are away, and must not answer for it.
pub async fn require_addressed(
    context: &LeaderContext,
    to: Option<Addressee>,
    news: Option<&News>,
) -> Result<(), Failure> {
    let to = to.unwrap_or_default();
    let shard = context.shard();
    let cluster = context.cluster_uuid();
    let is_joining = news.is_some() && cluster.is_empty();
    if to.shard & !HAS_LEVEL != shard || !(is_joining || to.cluster == cluster) {
        return Err(Failure::Unavailable(format!("it is shard {shard} of cluster {cluster:?}")));
    }
    if to.level <= context.rows().level()? {
        return Ok(());
    }
    context.host().levels().require(to.level).map_err(Failure::Unavailable)?;
    let Some(news) = news else {
        return Err(Failure::Unavailable(format!("it has yet to switch to feature level {}", to.level)));
    };
    exchange::require_expected(context, news)?;
    context.propose(Kind::RaiseLevel(to.level)).await?;
    Ok(())
}
