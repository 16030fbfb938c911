//! Faults of disks that need no knowledge of what their files hold.

mod damage;
mod files;
mod full;
mod hang;
mod rollback;

use cpfs_proto::{ClusterStatus, MetaRole, MetaStatus, Progress};

pub use self::damage::{damage_a_data_file, damage_a_meta_file};
pub use self::full::fill;
pub use self::hang::hang;
pub use self::rollback::{roll_back_a_data_server, roll_back_a_replica};
use crate::chance::{one_in, one_of};
use crate::cluster::{Cluster, outcome};

/// A server of the cluster whose peers can stand in for it. Each kind is as likely as the other.
fn choose_victim(cluster: &Cluster) -> usize {
    if cluster.replicas > 1 && one_in(2) { any_meta_server(cluster) } else { any_data_server(cluster) }
}

/// Has a scrub mend whatever no read has come upon, so that the next fault does not meet a second one.
///
/// Returns how many blocks it repaired.
pub async fn scrub_away_damage(cluster: &mut Cluster) -> u64 {
    let mut repairs = 0;
    for _ in 0..2 {
        let Progress { findings, repaired_blocks, .. } = outcome(cluster.admin.scrub().await).await;
        repairs += repaired_blocks;
        assert!(findings.is_empty(), "a scrub could not repair one server's damage: {findings:?}");
        cluster.heal();
    }
    repairs
}

fn any_meta_server(cluster: &Cluster) -> usize {
    let is_named = |index: &usize| cluster.is_named(cluster.machines[*index].slot);
    one_of(&Vec::from_iter((0..cluster.meta_servers()).filter(is_named)))
}

fn any_data_server(cluster: &Cluster) -> usize {
    one_of(&Vec::from_iter(cluster.meta_servers()..cluster.machines.len()))
}

async fn status(cluster: &Cluster) -> ClusterStatus {
    cluster.admin.status().await.expect("an active metadata server")
}

/// What a status says of a metadata server.
fn report_on(cluster: &Cluster, status: &ClusterStatus, index: usize) -> MetaStatus {
    let name = cluster.machines[index].slot.to_string();
    status.meta.iter().find(|server| server.name == name).expect("a named server").clone()
}

/// The machine of shard 0's active server.
async fn active_server(cluster: &Cluster) -> usize {
    let status = status(cluster).await;
    status.meta.iter().position(|server| server.role() == MetaRole::Active).expect("an active server")
}

/// Has shard 0 commit a command that changes nothing that matters.
async fn commit(cluster: &Cluster) {
    cluster.admin.set_setting("rebuild-rate", one_of(&["0", "300000"])).await.expect("a setting");
}
