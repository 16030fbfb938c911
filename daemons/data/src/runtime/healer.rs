//! Reading the whole of each object that may be damaged, and repairing it from the siblings.
//!
//! `storage::suspects` says which objects those are.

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
const OBJECTS_AT_ONCE: usize = 16;
const REPAIR_TRIES: u32 = 2;

/// Runs for an epoch in which all five servers are current.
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
    while let Some(Inspected { bands, bad }) =
        server.unblock(&mut Loaded::default(), |server| server.inspect(inode, from)).await?
    {
        if !bad.is_empty() && tries < REPAIR_TRIES {
            tries += 1;
            peers.repair(inode, bad).await?;
            continue;
        }
        is_sound &= bad.is_empty();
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
