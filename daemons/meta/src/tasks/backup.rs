//! Taking a backup of every shard. `replicated/backup.rs` has its format.

use bytes::Bytes;
use cpfs_proto::BackupChunk;
use cpfs_proto::shard_task::Kind as Task;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use crate::failure::Failure;
use crate::leader::context::LeaderContext;
use crate::replicated::backup::frame;
use crate::tasks::shards::capture_all;

/// Every shard's rows, one shard after another.
pub async fn chunks(
    context: &LeaderContext,
) -> Result<impl Stream<Item = Result<Bytes, Failure>> + use<>, Failure> {
    let (token, shards) = capture_all(context).await?;
    let mut parts = Vec::new();
    // After the captures, so that none of them can be of a later level.
    let level = context.active.store.rows.read().level()?;
    for shard in 0..shards {
        let events = context.run_on(shard, Task::BackUp(token)).await?;
        parts.push(events.map_ok(move |event| BackupChunk {
            rows: event.rows,
            shard,
            ..BackupChunk::default()
        }));
    }
    let last =
        BackupChunk { cluster: context.cluster.clone(), shards, lineage: token, ..BackupChunk::default() };
    let chunks = stream::iter(parts).flatten().chain(stream::iter([Ok(last)]));
    Ok(chunks.enumerate().map(move |(position, chunk)| Ok(frame(&chunk?, position as u32, level).into())))
}
