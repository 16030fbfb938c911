//! Putting a server's whole directory back to an earlier moment. Only its peers can tell.

use cpfs_disk::Slot;
use cpfs_layout::levels;

use super::{active_server, any_data_server, commit};
use crate::chance::{among, below, one_in, pause};
use crate::faults::Faults;

pub async fn roll_back_a_data_server(faults: &mut Faults<'_>) {
    let victim = any_data_server(faults.cluster);
    // At the first level no sibling keeps count of a server's commits.
    if faults.cluster.machines[victim].stored_level() < levels::NEWEST {
        return;
    }
    faults.cluster.settle().await;
    faults.cluster.wait_until_converted().await;
    faults.cluster.machines[victim].remember_disk();
    for _ in 0..among(1..6) {
        faults.aim().await;
    }
    let cluster = &mut *faults.cluster;
    let is_cold = one_in(2);
    tracing::info!(is_cold, "FAULT: the directory of {} is rolled back", cluster.machines[victim].slot);
    for machine in cluster.machines.iter_mut().filter(|_| is_cold) {
        machine.lose_power();
    }
    cluster.machines[victim].roll_back_disk();
    // With several parities, all but one of its witnesses may be lost with it.
    if let Slot::Data { group, role } = cluster.machines[victim].slot {
        let code = cluster.codes[group as usize];
        for turn in (1..code.parity()).filter(|_| one_in(2)) {
            cluster.data_machine(group as usize, (role as usize + turn) % code.servers()).wipe();
        }
    }
    cluster.machines[victim].start(cluster.replicas);
    pause(0..3000).await;
    cluster.settle().await;
}

pub async fn roll_back_a_replica(faults: &mut Faults<'_>) {
    if faults.cluster.replicas == 1 {
        return;
    }
    faults.cluster.wait_until_ready().await;
    let active = active_server(faults.cluster).await;
    let turn = 1 + below(2);
    let victim = (active + turn) % 3;
    let other = (active + 3 - turn) % 3;
    faults.cluster.machines[victim].remember_disk();
    if one_in(2) {
        under_the_same_leader(faults, active, victim).await;
    } else {
        before_a_cold_start(faults, active, victim, other).await;
    }
    faults.cluster.wait_until_ready().await;
}

async fn under_the_same_leader(faults: &mut Faults<'_>, active: usize, victim: usize) {
    let cluster = &mut *faults.cluster;
    let disk_uuid = cluster.machines[victim].disk_uuid();
    commit(cluster).await;
    pause(500..1000).await;
    tracing::info!("FAULT: the directory of {} is rolled back", cluster.machines[victim].slot);
    cluster.machines[victim].roll_back_disk();
    cluster.heal();
    pause(5000..5001).await;
    let is_renewed = cluster.machines[victim].disk_uuid() != disk_uuid;
    let has_same_leader = active_server(cluster).await == active;
    assert!(is_renewed || !has_same_leader, "a replica that forgot entries is still the same node");
}

/// The active server is left as the only one with the latest entries, and is the last to come back.
async fn before_a_cold_start(faults: &mut Faults<'_>, active: usize, victim: usize, other: usize) {
    faults.cut_off(faults.cluster.machines[other].node, true, true);
    let cluster = &mut *faults.cluster;
    pause(500..2000).await;
    tracing::info!("FAULT: no machine has power, and {} is rolled back", cluster.machines[victim].slot);
    for machine in &mut cluster.machines {
        machine.lose_power();
    }
    cluster.machines[victim].roll_back_disk();
    cluster.network.heal();
    for index in [victim, other] {
        cluster.machines[index].start(cluster.replicas);
    }
    pause(0..4800).await;
    cluster.machines[active].start(cluster.replicas);
}
