//! Filling disks of bytes or of inodes. No server may stop for that.

use std::time::Duration;

use bytes::Bytes;
use cpfs_client::{Access, Create, Errno, FileKind, Position};
use cpfs_layout::levels;
use cpfs_proto::{Phase, SetAttributes, SetXattr};

use tokio::time::{Instant, timeout};

use super::{any_data_server, any_meta_server, commit, status};
use crate::chance::{among, below, one_in, one_of, pause};
use crate::cluster::{Cluster, POOLS};
use crate::faults::{AFTERMATH, Faults};
use crate::machine::Machine;
use crate::mounts::Mount;
use crate::verdict::CHECKER_NODE;

pub async fn fill(faults: &mut Faults<'_>) {
    let is_newest = faults.cluster.machines[0].stored_level() == levels::NEWEST;
    let fills_shard = is_newest && one_in(3);
    let fills_group = is_newest && !fills_shard && faults.cluster.groups == 1 && one_in(2);
    if fills_shard || fills_group {
        faults.cluster.wait_until_converted().await;
    }
    if fills_group {
        faults.mounts.await_room().await;
    }
    faults.mounts.full_until.set(Some(Instant::now() + Duration::from_secs(3600)));
    if fills_shard {
        fill_first_shard(faults.cluster).await;
    } else if fills_group {
        fill_only_group(faults.cluster).await;
    } else {
        fill_some(faults.cluster);
        // It must be able to start again.
        if one_in(3) {
            pause(0..3000).await;
            let index = below(faults.cluster.machines.len());
            faults.cluster.machines[index].kill();
            faults.cluster.machines[index].start(faults.cluster.replicas);
        }
        faults.last().await;
    }
    faults.mounts.full_until.set(Some(Instant::now() + AFTERMATH));
}

/// Fills one server's disk, or those of its whole shard or group.
fn fill_some(cluster: &mut Cluster) {
    let victim = if one_in(2) { any_data_server(cluster) } else { any_meta_server(cluster) };
    let victims = if one_in(2) { cluster.siblings_of(victim) } else { victim..victim + 1 };
    for machine in &cluster.machines[victims] {
        if one_in(4) {
            tracing::info!(
                "FAULT: the disk of {} is full, and whatever is freed is taken at once",
                machine.slot
            );
            machine.disk.set_full(true);
        } else {
            leave_little(machine);
        }
    }
}

fn leave_little(machine: &Machine) {
    let (bytes, files) =
        one_of(&[(0, 0), (0, 1 << 30), (among(0..200_000), 1 << 30), (1 << 40, among(0..3))]);
    tracing::info!(bytes, files, "FAULT: the disk of {} is nearly full", machine.slot);
    machine.disk.leave_free(bytes, files);
}

/// With all its disks full, a shard refuses to grow, says so, and goes on committing, also after a restart.
async fn fill_first_shard(cluster: &mut Cluster) {
    // A replica that has just been raised to the level allocates its reserve at its next check.
    pause(1500..1501).await;
    let mount = Mount::connect(&cluster.network, CHECKER_NODE, POOLS[0]).await;
    for machine in &cluster.machines[..cluster.replicas] {
        leave_little(machine);
    }
    if one_in(2) {
        for machine in &mut cluster.machines[..cluster.replicas] {
            machine.kill();
            machine.start(cluster.replicas);
        }
    }
    pause(3000..6000).await;
    let check = async {
        commit(cluster).await;
        assert_ne!(status(cluster).await.phase(), Phase::Ready, "a full shard counts as ready");
        let value = Some("value".into());
        let set =
            SetXattr { inode: mount.client.root(), name: "user.a".into(), value, ..SetXattr::default() };
        assert_eq!(mount.client.set_xattr(set).await, Err(Errno::NOSPC), "a full shard has grown");
        mount.client.close().await.expect("a clean close");
    };
    timeout(Duration::from_secs(60), check).await.expect("a full shard to go on");
}

/// With all its disks full, a group still lets a file be cut short and deleted, also after a restart.
async fn fill_only_group(cluster: &mut Cluster) {
    let mount = Mount::connect(&cluster.network, CHECKER_NODE, POOLS[0]).await;
    let client = &mount.client;
    let name = Bytes::from("doomed");
    let create = Create {
        directory: client.root(),
        name: name.clone(),
        mode: FileKind::File as u32,
        write: true,
        ..Create::default()
    };
    let inode = client.create(create).await.expect("a file").attributes.inode;
    let handle = client.open(inode, Access { read: true, write: true }).expect("a handle").handle;
    client.write(handle, Position::At(0), vec![7; 300_000][..].into()).await.expect("a write");
    client.fsync(handle).await.expect("a sync");

    let first = cluster.meta_servers();
    let restarts = one_in(2);
    for machine in &mut cluster.machines[first..] {
        leave_little(machine);
        if restarts {
            machine.kill();
            machine.start(cluster.replicas);
        }
    }
    pause(1000..4000).await;
    let check = async {
        let cut = SetAttributes { inode, size: Some(5000), ..SetAttributes::default() };
        client.set_attributes(cut).await.expect("a full group to let a file be cut");
        assert_eq!(client.read_direct(handle, 0, 10_000).await, Ok(vec![7; 5000].into()));
        client.release(handle).await.expect("a close");
        client.remove(client.root(), name, false).await.expect("a removal");
        client.close().await.expect("a clean close");
    };
    timeout(Duration::from_secs(60), check).await.expect("a full group to go on");
}
