//! Harming any one file of one server at any moment, while its peers are sound.

use cpfs_disk::Slot;
use cpfs_layout::levels;

use super::files::{self, HARMS, Harm};
use super::{any_data_server, any_meta_server, scrub_away_damage};
use crate::chance::{below, one_in, one_of, pause};
use crate::cluster::Cluster;
use crate::faults::Faults;

/// What the server is doing when its file is harmed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Moment {
    Running,
    Killed,
    WithoutPower,
    /// No machine has power.
    Blackout,
}

const MOMENTS: [Moment; 6] = [
    Moment::Running,
    Moment::Running,
    Moment::Killed,
    Moment::WithoutPower,
    Moment::Blackout,
    Moment::Blackout,
];

pub async fn damage_a_meta_file(faults: &mut Faults<'_>) {
    if faults.cluster.replicas == 1 {
        return damage_a_data_file(faults).await;
    }
    faults.cluster.wait_until_ready().await;
    harm_and_heal(faults, any_meta_server(faults.cluster)).await;
}

pub async fn damage_a_data_file(faults: &mut Faults<'_>) {
    faults.cluster.settle().await;
    let victim = any_data_server(faults.cluster);
    // At the first level a data server has no record of what its files should hold.
    if faults.cluster.machines[victim].stored_level() < levels::NEWEST {
        return;
    }
    // A scrub does not look at a copy that is being filled.
    let _calm = faults.administrator.calm().await;
    faults.cluster.wait_until_converted().await;
    let disk_uuid = faults.cluster.machines[victim].disk_uuid();
    let (name, harm) = harm_and_heal(faults, victim).await;
    let is_renewed = faults.cluster.machines[victim].disk_uuid() != disk_uuid;
    assert!(name.ends_with(".log") || !is_renewed, "a whole disk was rebuilt for the sake of {name}");

    pause(5000..5001).await;
    let repairs = scrub_away_damage(faults.cluster).await;
    // Only a scrub or a read finds a block that is there and is wrong.
    assert!(harm != Harm::Delete || repairs == 0, "the loss of {name} was left to a scrub");
    faults.cluster.wait_until_ready().await;
}

/// Returns the file that was harmed, and how.
async fn harm_and_heal(faults: &mut Faults<'_>, victim: usize) -> (String, Harm) {
    let is_meta = matches!(faults.cluster.machines[victim].slot, Slot::Meta { .. });
    let is_guarded = faults.cluster.machines[victim].stored_level() == levels::NEWEST;
    faults.cluster.machines[victim].remember_disk();
    faults.aim().await;
    let cluster = &mut *faults.cluster;
    let disk_uuid = cluster.machines[victim].disk_uuid();
    let moment = one_of(&MOMENTS);
    bring_about(cluster, victim, moment);

    let machine = &cluster.machines[victim];
    let earlier = &machine.earlier_disks[below(machine.earlier_disks.len())];
    let harm = one_of(&HARMS);
    let mut names = files::names(&machine.disk);
    if harm == Harm::RollBack {
        names.extend(files::names(earlier));
    }
    // At the first level the identity has one copy, and only an administrator can put that back.
    names.retain(|name| is_guarded || !name.starts_with("identity."));
    let name = files::choose(&names);
    tracing::info!(?moment, ?harm, "FAULT: {name} of {} is harmed", machine.slot);
    let has_lost = files::harm(&machine.disk, &name, harm, earlier);
    // After a power cut, the record of where the log ends may be a moment behind.
    let must_renew = is_meta && is_guarded && has_lost && moment == Moment::Killed && name.ends_with(".log");

    match moment {
        Moment::Running if one_in(2) => {
            require_noticed(cluster, victim).await;
            return (name, harm);
        }
        Moment::Running => {
            pause(0..1500).await;
            cluster.machines[victim].kill();
        }
        Moment::Blackout if one_in(2) => start_alone(cluster, victim).await,
        _ => pause(0..2000).await,
    }
    cluster.settle().await;
    let is_renewed = cluster.machines[victim].disk_uuid() != disk_uuid;
    assert!(is_renewed || !must_renew, "a replica that lost a part of its log is still the same node");
    (name, harm)
}

fn bring_about(cluster: &mut Cluster, victim: usize, moment: Moment) {
    match moment {
        Moment::Running => {}
        Moment::Killed => cluster.machines[victim].kill(),
        Moment::WithoutPower => cluster.machines[victim].lose_power(),
        Moment::Blackout => {
            for machine in &mut cluster.machines {
                machine.lose_power();
            }
        }
    }
}

/// A server with no peer to heal from must keep what it has.
async fn start_alone(cluster: &mut Cluster, victim: usize) {
    let machine = &mut cluster.machines[victim];
    let disk_uuid = machine.disk_uuid();
    machine.start(cluster.replicas);
    pause(500..3000).await;
    assert_eq!(machine.disk_uuid(), disk_uuid, "{} erased itself with no peer up", machine.slot);
}

/// A server that runs on must find the damage and mend it, so that a restart finds none.
async fn require_noticed(cluster: &mut Cluster, victim: usize) {
    pause(15_000..15_001).await;
    cluster.wait_until_ready().await;
    let machine = &mut cluster.machines[victim];
    let disk_uuid = machine.disk_uuid();
    machine.kill();
    cluster.settle().await;
    let machine = &cluster.machines[victim];
    assert_eq!(machine.disk_uuid(), disk_uuid, "{} counted as ready while damaged", machine.slot);
}
