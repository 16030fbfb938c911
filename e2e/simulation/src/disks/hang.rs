//! A disk that stops answering, on a machine that goes on.

use cpfs_disk::Slot;
use cpfs_proto::{MetaRole, Phase};

use super::{active_server, choose_victim, commit, report_on, status};
use crate::chance::{below, one_in, pause};
use crate::faults::Faults;

pub async fn hang(faults: &mut Faults<'_>) {
    if one_in(2) {
        return hang_for_long(faults).await;
    }
    let cluster = &faults.cluster;
    let victim = below(cluster.machines.len());
    faults.aim().await;
    tracing::info!("FAULT: the disk of {} hangs", faults.cluster.machines[victim].slot);
    faults.cluster.machines[victim].disk.set_hung(true);
    faults.last().await;
}

/// The server must leave office, and the cluster must go on without counting it.
async fn hang_for_long(faults: &mut Faults<'_>) {
    faults.cluster.wait_until_ready().await;
    let mut victim = choose_victim(faults.cluster);
    if faults.cluster.replicas > 1 && one_in(3) {
        victim = active_server(faults.cluster).await;
    }
    faults.aim().await;
    let cluster = &*faults.cluster;
    let slot = cluster.machines[victim].slot;
    tracing::info!("FAULT: the disk of {slot} hangs for long");
    cluster.machines[victim].disk.set_hung(true);
    // A leader that hears no standby ends its term with nobody to hand over to, and may then hear them again.
    if victim < cluster.replicas && one_in(2) {
        for one in &cluster.machines[..cluster.replicas] {
            for other in cluster.machines[..cluster.replicas].iter().filter(|other| other.node != one.node) {
                cluster.network.block(one.node, other.node);
            }
        }
        pause(6000..9000).await;
        cluster.network.heal();
    }
    pause(15_000..18_000).await;
    commit(cluster).await;
    match slot {
        Slot::Meta { .. } => {
            let status = status(cluster).await;
            assert_ne!(status.phase(), Phase::Ready, "a server whose disk hangs counts as ready");
            assert_eq!(
                report_on(cluster, &status, victim).role(),
                MetaRole::Down,
                "{slot} is still in office"
            );
        }
        // A data server finds out when it writes, and one group of several may be given nothing to write.
        Slot::Data { .. } if cluster.groups > 1 => {}
        Slot::Data { .. } => {
            let group = &status(cluster).await.groups[0];
            assert_ne!(group.phase(), Phase::Ready, "{slot} counts as ready, though its disk hangs");
        }
    }
}
