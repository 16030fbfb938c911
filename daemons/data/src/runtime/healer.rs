//! Reading the whole of each object that may be damaged, and repairing it from the siblings.
//!
//! `storage::suspects` says which objects those are.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::InodeNumber;
use futures::future::try_join_all;
use tokio::time::sleep;

use super::peer_calls::PeerCalls;
use super::shared::Stopped;
use crate::server::Inspected;
use crate::storage::Loaded;

const POLL: Duration = Duration::from_millis(250);
const PAUSE_WHILE_OUT: Duration = Duration::from_secs(2);
const OBJECTS_AT_ONCE: usize = 16;
const REPAIR_TRIES: u32 = 2;

/// Runs for an epoch in which this server and k of its siblings are current.
pub async fn heal(peers: Arc<PeerCalls>) -> Result<(), Stopped> {
    loop {
        let suspects: Vec<_> =
            peers.server().with(|server| server.store().suspects().take(OBJECTS_AT_ONCE).collect())?;
        if suspects.is_empty() {
            sleep(POLL).await;
        }
        try_join_all(suspects.into_iter().map(|inode| heal_object(&peers, inode))).await?;
    }
}

async fn heal_object(peers: &PeerCalls, inode: InodeNumber) -> Result<(), Stopped> {
    let server = peers.server();
    let mut from = 0;
    let mut tries = 0;
    let mut is_sound = true;
    while let Some(Inspected { bands, bad, is_poisoned }) =
        server.unblock(&mut Loaded::default(), |server| server.inspect(inode, from)).await?
    {
        if !bad.is_empty() && tries < REPAIR_TRIES {
            tries += 1;
            peers.repair(inode, bad).await?;
            continue;
        }
        is_sound &= bad.is_empty() || is_poisoned;
        from = bands.end;
        tries = 0;
        // Blocks that are all cached would otherwise keep the thread from its sockets.
        tokio::task::yield_now().await;
    }
    if !is_sound {
        tracing::error!(%inode, "some damaged blocks cannot be repaired; `cpfs scrub` names the file");
    }
    server.update(|server| server.store_mut().clear_suspect(inode, is_sound))
}

/// Runs for an epoch in which so many servers are stale that nothing can be repaired.
///
/// It tells damage from mere suspicion, since a sibling's damaged disk is erased only while this one has neither.
pub async fn inspect_only(peers: Arc<PeerCalls>) -> Result<(), Stopped> {
    let server = peers.server();
    let mut first_bad = BTreeMap::new();
    loop {
        let suspects: Vec<_> = server.with(|server| server.store().suspects().collect())?;
        for inode in suspects {
            let from = first_bad.remove(&inode).unwrap_or(0);
            match find_damage(&peers, inode, from).await? {
                Some(band) => {
                    first_bad.insert(inode, band);
                }
                None => server.update(|server| server.store_mut().clear_suspect(inode, true))?,
            }
        }
        sleep(if first_bad.is_empty() { POLL } else { PAUSE_WHILE_OUT }).await;
    }
}

/// The first band with a damaged block, from some band on.
async fn find_damage(peers: &PeerCalls, inode: InodeNumber, mut from: u64) -> Result<Option<u64>, Stopped> {
    while let Some(Inspected { bands, bad, is_poisoned }) =
        peers.server().unblock(&mut Loaded::default(), |server| server.inspect(inode, from)).await?
    {
        if !is_poisoned && let Some(run) = bad.first() {
            return Ok(Some(run.start));
        }
        from = bands.end;
        tokio::task::yield_now().await;
    }
    Ok(None)
}
