//! Rebuilding a damaged replica from its peers.
//!
//! 1. The replica stops Raft, and leaves its files as they are.
//! 2. It asks the others until one *vouches* for the shard: that one leads, and a majority has just answered it. So
//!    the shard has all that was ever committed, and can change its members, without this replica.
//! 3. It erases its files, and takes a new disk UUID. To Raft it is then a new node, which has promised nothing.
//! 4. It starts again as a replica with an empty directory does. See `raft/enlist.rs`.
//!
//! A crash during step 3 leaves a directory that is damaged or empty, and so leads back to step 1 or 4.

use std::io;
use std::time::Duration;

use cpfs_proto::Empty;
use cpfs_proto::replication_client::ReplicationClient;
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;

use super::directory::SharedDirectory;
use super::raft::log_end;
use super::{comparison, metrics, store};

const PAUSE: Duration = Duration::from_millis(200);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(3);
/// The wait is logged once in so many rounds, but not in the first few, which an election may take.
const ROUNDS_PER_MESSAGE: u64 = 300;
const QUIET_ROUNDS: u64 = 25;

/// Step 2. `cluster` is empty if the directory names none.
pub async fn await_sound_majority(others: &[Channel], cluster: &str) {
    for round in 0u64.. {
        for channel in others {
            let mut client = ReplicationClient::new(channel.clone());
            if let Ok(Ok(reply)) = timeout(ATTEMPT_TIMEOUT, client.vouch(Empty {})).await
                && (cluster.is_empty() || reply.get_ref().cluster == cluster)
            {
                return;
            }
        }
        if round % ROUNDS_PER_MESSAGE == QUIET_ROUNDS {
            tracing::error!(
                "cpfs: this replica is damaged, and the others have no majority to rebuild it from; keep its \
                 directory and start them, or restore a backup if most of them are lost or damaged too"
            );
        }
        sleep(PAUSE).await;
    }
}

/// Step 3. Nothing else may be using the directory.
pub fn erase(directory: &SharedDirectory, disk_uuid: String) -> io::Result<()> {
    let disk = &**directory.disk();
    // The store goes first, which makes room for the rest on a full disk.
    store::remove(disk)?;
    // The old node must never start with an empty log.
    directory.change_identity(|identity| {
        identity.disk_uuid = disk_uuid;
        identity.cluster.clear();
    })?;
    comparison::remove_verdict(disk)?;
    log_end::remove(disk)?;
    metrics::count_rebuild();
    Ok(())
}
