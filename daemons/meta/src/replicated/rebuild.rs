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

use cpfs_disk::Disk;
use cpfs_proto::replication_client::ReplicationClient;
use cpfs_proto::{Empty, EnlistRequest, ReplicaDescription};
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;
use tonic::{Code, Request};

use super::directory::SharedDirectory;
use super::raft::{CLUSTER_HEADER, log_end};
use super::{comparison, metrics, store};

/// An empty file, which marks the directory as an old copy. No other file shows that, so a restart would forget it.
const OUTDATED_FILE: &str = "outdated";
const PAUSE: Duration = Duration::from_millis(200);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(3);
/// The wait is logged once in so many rounds, but not in the first few, which an election may take.
const ROUNDS_PER_MESSAGE: u64 = 300;
const QUIET_ROUNDS: u64 = 25;

/// Step 1, for files that are sound in themselves.
pub fn mark_outdated(disk: &dyn Disk) -> io::Result<()> {
    disk.create(OUTDATED_FILE)?.sync()?;
    disk.sync_folder("")
}

pub fn is_outdated(disk: &dyn Disk) -> io::Result<bool> {
    Ok(disk.open(OUTDATED_FILE)?.is_some())
}

/// Step 2. `cluster` is empty if the directory names none.
pub async fn await_sound_majority(others: &[Channel], cluster: &str) {
    for round in 0u64.. {
        for channel in others {
            if vouches(channel, others, cluster).await {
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

async fn vouches(asked: &Channel, others: &[Channel], cluster: &str) -> bool {
    match timeout(ATTEMPT_TIMEOUT, ReplicationClient::new(asked.clone()).vouch(Empty {})).await {
        Ok(Ok(reply)) => cluster.is_empty() || reply.get_ref().cluster == cluster,
        Ok(Err(status)) if status.code() == Code::Unimplemented => {
            leads_a_majority(asked, others, cluster).await
        }
        _ => false,
    }
}

/// The same question for the first release, which cannot vouch: does it lead, with a majority of voters that are up?
async fn leads_a_majority(leader: &Channel, others: &[Channel], cluster: &str) -> bool {
    let mut voters = 0;
    for other in others {
        let check = timeout(ATTEMPT_TIMEOUT, find_voter(other, leader)).await;
        let voter = check.ok().flatten();
        voters += usize::from(voter.is_some_and(|voter| cluster.is_empty() || voter.cluster == cluster));
    }
    2 * voters > others.len() + 1
}

/// Describes a replica that is up, if the leader says that it has a vote. Only a leader grants an enlistment.
async fn find_voter(replica: &Channel, leader: &Channel) -> Option<ReplicaDescription> {
    let found = ReplicationClient::new(replica.clone()).describe(Empty {}).await.ok()?.into_inner();
    let mut request =
        Request::new(EnlistRequest { node: found.node, replicas: found.replicas, levels: None });
    request.metadata_mut().insert(CLUSTER_HEADER, found.cluster.parse().ok()?);
    ReplicationClient::new(leader.clone()).enlist(request).await.ok()?;
    if found.started { Some(found) } else { None }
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
    disk.remove(OUTDATED_FILE)?;
    disk.sync_folder("")?;
    metrics::count_rebuild();
    Ok(())
}
