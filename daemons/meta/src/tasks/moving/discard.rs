//! Freeing the space of copies that no layout has any more. The state has a *discard* row for each group's share.
//!
//! 1. Pick the rows of copies that no client can still be reading.
//! 2. Have the group remove their data.
//! 3. Commit that it has, which deletes the rows. After a crash before that, the group is asked again.

use std::time::Duration;

use cpfs_layout::{GroupId, InodeNumber};
use cpfs_proto::command::Kind;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Discard, DiscardRecord, Discarded, DiscardedCopy};
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::error::MoveError;
use super::mover::{Mover, POLL};
use crate::replicated::store::keys;

const COPIES_PER_BATCH: usize = 512;
/// The group may be removed meanwhile, and then nothing more is heard of it.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(10);

/// Some of one group's discards, each with the number that the group keeps the copy under.
type Batch = Vec<(InodeNumber, DiscardRecord)>;

pub async fn run(mover: &Mover) {
    loop {
        match discard_from_each_group(mover).await {
            // There may be more.
            Ok(COPIES_PER_BATCH) => continue,
            Ok(_) => {}
            Err(error) => tracing::warn!("cannot discard copies: {error}"),
        }
        sleep(POLL).await;
    }
}

/// Discards one batch from each group. Returns the size of the largest.
async fn discard_from_each_group(mover: &Mover) -> Result<usize, MoveError> {
    let mut batches = Vec::new();
    let mut next_group = 0;
    loop {
        let rows = mover
            .context()
            .read(move |rows| rows.scan(keys::discards_from(next_group), COPIES_PER_BATCH))
            .await?;
        let Some((first, _)) = rows.first() else { break };
        let group = GroupId(first.group());
        // Only a damaged key can lead back to an earlier group.
        if u64::from(group.0) < next_group {
            break;
        }
        let own = rows.into_iter().filter(|(key, _)| key.group() == group.0);
        let batch = own.map(|(key, record)| (key.stored_as(), record)).collect();
        batches.push(discard(mover, group, batch));
        next_group = u64::from(group.0) + 1;
    }
    let mut largest = 0;
    for discarded in join_all(batches).await {
        largest = largest.max(discarded?);
    }
    Ok(largest)
}

/// Returns how many copies it discarded.
async fn discard(mover: &Mover, group: GroupId, mut batch: Batch) -> Result<usize, MoveError> {
    let context = mover.context();
    let (site, _) = mover.site().await?;
    let member = site.get(group);
    if member.is_some_and(|member| !member.is_up()) {
        return Ok(0);
    }

    // Step 1. After `confirm`, the coordinator has heard of the commands that made these rows, and has told the
    // clients.
    context.confirm().await?;
    context.with_coordinator(|coordinator| coordinator.retain_unread(&mut batch))?;
    let count = batch.len();
    if count == 0 {
        return Ok(0);
    }
    let copies: Vec<_> = batch
        .into_iter()
        .map(|(stored_as, record)| DiscardedCopy {
            inode: stored_as.0,
            lease_generation: record.lease_generation,
        })
        .collect();

    // Step 2. A group that has been removed has nothing to free.
    tracing::debug!(%group, count, "discarding old copies");
    if member.is_some() {
        let asking =
            context.data_links().ask_all(group, Operation::Discard(Discard { copies: copies.clone() }));
        timeout(DISCARD_TIMEOUT, asking).await.map_err(|_| MoveError::Down(group))??;
    }

    // Step 3.
    mover.commit(Kind::Discarded(Discarded { group: group.0, copies })).await?;
    Ok(count)
}
