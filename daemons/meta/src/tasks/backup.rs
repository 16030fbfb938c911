//! Taking a backup of every shard. `replicated/backup.rs` has its format.

use bytes::Bytes;
use cpfs_proto::shard_task::Kind as Task;
use cpfs_proto::{BackupChunk, TaskEvent};
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::shards::{self, Capture, Emitter};
use crate::failure::Failure;
use crate::leader::LeaderContext;
use crate::replicated::backup::frame;
use crate::replicated::store::pages;

/// Every shard's rows, one shard after another.
pub async fn chunks(
    context: &LeaderContext,
) -> Result<impl Stream<Item = Result<Bytes, Failure>> + use<>, Failure> {
    let Capture { token, shard_count } = shards::capture_all(context).await?;
    // The level is read after the capture, so that no shard's rows can be of a later one.
    let level = context.rows().level()?;
    let mut parts = Vec::new();
    for shard in 0..shard_count {
        let events = shards::run_on(context, shard, Task::BackUp(token)).await?;
        parts.push(events.map_ok(move |event| BackupChunk {
            rows: event.rows,
            shard,
            ..BackupChunk::default()
        }));
    }
    let last = BackupChunk {
        cluster: context.cluster_uuid().to_owned(),
        shards: shard_count,
        lineage: token,
        ..BackupChunk::default()
    };
    let chunks = stream::iter(parts).flatten().chain(stream::iter([Ok(last)]));
    Ok(chunks.enumerate().map(move |(position, chunk)| Ok(frame(&chunk?, position as u32, level).into())))
}

/// This shard's share: sends the rows that it captured under `token`.
pub(super) async fn send_rows(context: &LeaderContext, token: u64, emitter: Emitter) -> Result<(), Failure> {
    let captured = context.captures().take(token)?;
    let mut pages = pages((*captured).clone(), context.host().clone());
    while let Some(rows) = pages.try_next().await? {
        emitter.emit(TaskEvent { rows, ..TaskEvent::default() }).await;
    }
    Ok(())
}
