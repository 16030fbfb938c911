//! An upgrade in the middle of the faults: the programs are replaced, and the feature level is raised.
//!
//! An old program here is this one, stating only the level before the newest. The real release is held to
//! the same steps by `e2e/process/upgrade`.

use std::time::Duration;

use cpfs_disk::Slot;
use cpfs_layout::levels;
use cpfs_net::admin::Admin;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;
use tonic::Code;

use crate::chance::{below, one_in, one_of, pause};
use crate::cluster::{Cluster, HEALING_TIME};
use crate::failpoint;
use crate::mounts::Mounts;

/// Replaces every old program, and returns a task that raises the level as soon as it can.
pub async fn roll_out(cluster: &mut Cluster, mounts: &Mounts) -> AbortOnDropHandle<()> {
    tracing::info!("ADMINISTRATOR: upgrade");
    cluster.wait_until_ready().await;
    // Whichever kind goes last must hold the level back alone.
    if one_in(2) {
        upgrade_servers(cluster).await;
        upgrade_mounts(cluster, mounts).await;
    } else {
        upgrade_mounts(cluster, mounts).await;
        upgrade_servers(cluster).await;
    }
    cluster.is_old = false;
    for machine in &cluster.machines {
        assert!(
            machine.stored_level() < levels::NEWEST,
            "{} was raised before it was asked to",
            machine.slot
        );
    }
    let finalizing = AbortOnDropHandle::new(tokio::spawn(finalize(cluster.admin.clone())));
    match below(3) {
        0 => halt_at_the_raise(cluster).await,
        1 => put_a_server_back(cluster).await,
        _ => {}
    }
    finalizing
}

async fn require_held_back(cluster: &Cluster, by: &str) {
    let answer = cluster.admin.finalize_upgrade(levels::NEWEST).await;
    assert!(
        answer.is_err_and(|error| error.code == Code::FailedPrecondition),
        "{by} did not hold the level back"
    );
}

async fn upgrade_servers(cluster: &mut Cluster) {
    let mut old: Vec<_> =
        (0..cluster.machines.len()).filter(|index| cluster.machines[*index].is_old).collect();
    while !old.is_empty() {
        let index = old.swap_remove(below(old.len()));
        if old.is_empty() {
            cluster.wait_until_ready().await;
            // A shard that has not been named is no part of the cluster yet.
            if cluster.is_named(cluster.machines[index].slot) {
                require_held_back(cluster, "an old server").await;
            }
        }
        cluster.machines[index].stop().await;
        cluster.machines[index].is_old = false;
        cluster.heal();
        pause(0..300).await;
    }
}

async fn upgrade_mounts(cluster: &Cluster, mounts: &Mounts) {
    mounts.are_old.set(false);
    while !mounts.are_all_connected() {
        pause(100..101).await;
    }
    for node in mounts.old_nodes() {
        // One that was cut off past its lease may have no session just now, and has when a call has been answered.
        mounts.await_session(node).await;
        require_held_back(cluster, "an old mount").await;
        mounts.kill(&cluster.network, node);
    }
}

/// Asks until the level has been raised.
async fn finalize(admin: Admin) {
    loop {
        pause(0..one_of(&[50, 1000])).await;
        match admin.finalize_upgrade(levels::NEWEST).await {
            Ok(()) => return tracing::info!("ADMINISTRATOR: the level is raised"),
            Err(error) => tracing::info!("ADMINISTRATOR: the level is not raised: {error}"),
        }
    }
}

/// Halts the first server that applies the step, and perhaps every machine with it.
async fn halt_at_the_raise(cluster: &mut Cluster) {
    // The sessions of the clients that were replaced must expire first.
    if failpoint::arm(failpoint::RAISE_LEVEL, pause(25_000..25_001)).await && one_in(2) {
        tracing::info!("FAULT: no machine has power, as the level is raised");
        for machine in &mut cluster.machines {
            machine.lose_power();
        }
    }
    pause(0..2000).await;
    cluster.heal();
}

/// One server comes back as the old release, too late to hold the level back.
async fn put_a_server_back(cluster: &mut Cluster) {
    let deadline = Instant::now() + HEALING_TIME;
    while cluster.machines.iter().all(|machine| machine.stored_level() < levels::NEWEST) {
        assert!(Instant::now() < deadline, "the level is not raised");
        sleep(Duration::from_millis(3)).await;
    }
    let index = below(cluster.machines.len());
    let machine = &mut cluster.machines[index];
    tracing::info!("FAULT: {} is put back to the old release", machine.slot);
    machine.kill();
    machine.is_old = true;
    machine.start(cluster.replicas);
    // A data server that is refused stops.
    machine.may_fail = matches!(machine.slot, Slot::Data { .. });
    pause(500..5000).await;
    machine.kill();
    machine.is_old = false;
    cluster.heal();
}

/// Waits until every server of the cluster has raised its directory.
pub async fn check_switched(cluster: &Cluster) {
    let deadline = Instant::now() + HEALING_TIME;
    while !cluster.admin.upgrade_status().await.expect("a status").switching().is_empty() {
        assert!(Instant::now() < deadline, "some server does not switch to the new level");
        sleep(Duration::from_millis(300)).await;
    }
    for machine in cluster.machines.iter().filter(|machine| cluster.is_named(machine.slot)) {
        assert_eq!(machine.stored_level(), levels::NEWEST, "the level of {}", machine.slot);
    }
}
