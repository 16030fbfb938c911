//! Freeing the space of copies that no layout has any more.

use std::time::Duration;

use cpfs_layout::GroupId;
use cpfs_proto::command::Kind;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Discard, DiscardRecord, Discarded, DiscardedCopy};
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::{Mover, POLL, Setback};
use crate::replicated::store::keys;

const COPIES_PER_BATCH: usize = 512;
/// The group may be removed meanwhile, and then nothing more is heard of it.
const PATIENCE: Duration = Duration::from_secs(10);

/// Each with the number that the group keeps it under.
type Batch = Vec<(u64, DiscardRecord)>;

pub async fn run(mover: &Mover) {
    loop {
        match pass(mover).await {
            Ok(most) if most == COPIES_PER_BATCH => continue,
            Ok(_) => {}
            Err(setback) => tracing::warn!("cannot discard copies: {setback}"),
        }
        sleep(POLL).await;
    }
}

/// One batch for each group. Returns the size of the largest.
async fn pass(mover: &Mover) -> Result<usize, Setback> {
    let mut batches = Vec::new();
    let mut next = 0;
    loop {
        let rows =
            mover.context.active.store.rows.read().scan(keys::discards_from(next), COPIES_PER_BATCH)?;
        let Some(group) = rows.first().map(|(key, _)| key.number(0)) else { break };
        let own = rows.into_iter().filter(|(key, _)| key.number(0) == group);
        batches.push(discard(
            mover,
            group as u32,
            own.map(|(key, record)| (key.number(1), record)).collect(),
        ));
        next = group + 1;
    }
    join_all(batches).await.into_iter().try_fold(0, |most, done| Ok(most.max(done?)))
}

async fn discard(mover: &Mover, group: u32, mut batch: Batch) -> Result<usize, Setback> {
    let active = &mover.context.active;
    let id = GroupId(group);
    let member = mover.site().await?.0.get(id).cloned();
    if member.as_ref().is_some_and(|member| !member.is_up()) {
        return Ok(0);
    }
    // After this the coordinator has heard of the commands that made these rows, and has told the clients.
    active.confirm().await?;
    active.with(|coordinator| coordinator.retain_unread(&mut batch))?;
    let copy = |(inode, record): (u64, DiscardRecord)| DiscardedCopy {
        inode,
        lease_generation: record.lease_generation,
    };
    let count = batch.len();
    let copies = batch.into_iter().map(copy).collect::<Vec<_>>();
    if count == 0 {
        return Ok(0);
    }
    if member.is_some() {
        let asking = mover.context.links.ask_all(id, Operation::Discard(Discard { copies: copies.clone() }));
        timeout(PATIENCE, asking).await.map_err(|_| Setback::Down(group))??;
    }
    mover.commit(Kind::Discarded(Discarded { group, copies })).await.map(|_| count)
}
