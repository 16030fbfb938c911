//! What goes wrong. Any faults may overlap and follow each other, except that no more disks of a group are wiped or
//! damaged than it has parities, and only while the rest are current.

use std::time::Duration;

use cpfs_disk::{Disk, Fault, Slot};
use tokio::time::{Instant, timeout};

use crate::administrator::Administrator;
use crate::chance::{among, below, one_in, one_of, pause};
use crate::cluster::{Cluster, HEALING_TIME, Shape};
use crate::kinds::FaultKind;
use crate::machine::Machine;
use crate::mounts::{CLIENT_NODES, Mounts};
use crate::network::Node;
use crate::{disks, divergence, failpoint, losses, redo, upgrade};

const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// For a client to hear that a fault is over.
pub const AFTERMATH: Duration = Duration::from_secs(20);

/// Strikes the cluster and its clients with one fault after another.
pub struct Faults<'a> {
    pub cluster: &'a mut Cluster,
    pub mounts: &'a Mounts,
    pub administrator: &'a Administrator,
}

impl Faults<'_> {
    pub async fn run(&mut self, only: Option<FaultKind>) {
        pause(500..4000).await;
        if only.is_none() && one_in(3) {
            self.lose_one_server_with_a_short_pause().await;
        } else if self.cluster.shape == Shape::Mirrored && one_in(2) {
            self.lose_one_group_with_a_short_pause().await;
        }
        let rounds = among(2..6);
        let upgrade_round = among(0..rounds);
        let mut finalizing = None;
        for round in 0..rounds {
            if only.is_none() {
                self.cluster.double_shards().await;
            }
            if self.cluster.is_old && round == upgrade_round {
                finalizing = Some(upgrade::roll_out(self.cluster, self.mounts).await);
            }
            if self.cluster.shards > 1 {
                self.strike_at_a_step().await;
            }
            for machine in &mut self.cluster.machines {
                machine.remember_disk();
            }
            self.strike(only.unwrap_or_else(|| FaultKind::draw(self.cluster.shape))).await;
            tracing::info!("FAULT: none");
            self.cluster.heal();
            pause(0..one_of(&[300, 3000])).await;
        }
        self.cluster.wait_until_ready().await;
        if let Some(finalizing) = finalizing {
            timeout(HEALING_TIME, finalizing).await.expect("the level to be raised").expect("the task");
        }
        upgrade::check_switched(self.cluster).await;
        if only.is_none() && self.cluster.replicas > 1 && one_in(4) {
            divergence::diverge_and_heal(self.cluster).await;
        }
    }

    async fn strike(&mut self, kind: FaultKind) {
        match kind {
            FaultKind::LoseServer => self.lose_servers(1).await,
            FaultKind::LoseTwoServers => self.lose_servers(2).await,
            FaultKind::LoseAllThatMayBe => losses::lose_all_that_may_be(self).await,
            FaultKind::SplitDelta => losses::split_a_delta(self).await,
            FaultKind::BlackOut => self.black_out().await,
            FaultKind::Wipe => self.wipe().await,
            FaultKind::Partition => self.partition().await,
            FaultKind::ResetConnections => self.reset_connections().await,
            FaultKind::SlowDown => self.slow_down().await,
            FaultKind::Fill => disks::fill(self).await,
            FaultKind::DamageBlocks => self.damage_blocks().await,
            FaultKind::LoseClient => self.lose_a_client().await,
            FaultKind::LoseSyncingClient => redo::die_after_syncs(self).await,
            FaultKind::Grow => self.grow().await,
            FaultKind::DamageDataFile => disks::damage_a_data_file(self).await,
            FaultKind::DamageMetaFile => disks::damage_a_meta_file(self).await,
            FaultKind::RollBackReplica => disks::roll_back_a_replica(self).await,
            FaultKind::RollBackDataServer => disks::roll_back_a_data_server(self).await,
            FaultKind::Hang => disks::hang(self).await,
            FaultKind::LoseGroup => {
                self.lose_a_group().await;
                self.last().await;
            }
        }
    }

    /// Waits until a call is under way.
    pub async fn aim(&self) {
        timeout(Duration::from_secs(3), self.mounts.activity.notified()).await.ok();
        pause(0..one_of(&[3, 10, 25])).await;
    }

    /// Short enough to keep a lease, or long enough to lose it.
    pub async fn last(&self) {
        pause(one_of(&[0..500, 500..6000, 6000..10_000])).await;
    }

    fn any_machine(&mut self) -> &mut Machine {
        let index = below(self.cluster.machines.len());
        &mut self.cluster.machines[index]
    }

    fn any_redundant(&self) -> usize {
        let first = if self.cluster.replicas == 1 { self.cluster.meta_servers() } else { 0 };
        first + below(self.cluster.machines.len() - first)
    }

    pub fn cut_off(&self, node: Node, inward: bool, outward: bool) {
        for other in self
            .cluster
            .machines
            .iter()
            .map(|machine| machine.node)
            .chain(CLIENT_NODES)
            .filter(|other| *other != node)
        {
            let directions = [(other, node, inward), (node, other, outward)];
            for (from, to, _) in directions.into_iter().filter(|(.., is_cut)| *is_cut) {
                self.cluster.network.block(from, to);
            }
        }
    }

    async fn lose(&mut self, index: usize) {
        self.lose_in_manner(index, below(8)).await;
    }

    /// Loses a server in a way that none of its siblings could be blamed for.
    pub async fn stop_abruptly(&mut self, index: usize) {
        self.lose_in_manner(index, below(6)).await;
    }

    async fn lose_in_manner(&mut self, index: usize, manner: usize) {
        let machine = &mut self.cluster.machines[index];
        let name = [
            "killed",
            "stopped",
            "without power",
            "halted at work",
            "halted at work",
            "failing",
            "deaf",
            "mute",
        ][manner];
        tracing::info!("FAULT: {} is {name}", machine.slot);
        let node = machine.node;
        match manner {
            0 => machine.kill(),
            1 => machine.stop().await,
            2 => machine.lose_power(),
            3..6 => {
                machine.may_fail = true;
                machine.disk.fail_after(
                    among(0..one_of(&[4, 40])) as u32,
                    if manner == 5 { Fault::Error } else { Fault::Halt },
                );
            }
            _ => {}
        }
        self.cut_off(node, [2, 6].contains(&manner), [2, 7].contains(&manner));
    }

    /// Halts the server that takes the step, and perhaps all those of some shard, which may be the other side.
    async fn strike_at_a_step(&mut self) {
        let step = one_of(&failpoint::STEPS);
        if failpoint::arm(step, pause(8000..8001)).await {
            let shard = if one_in(3) { Some(below(self.cluster.shards)) } else { None };
            tracing::info!(?shard, "FAULT: a server halts at {}", step.0);
            if let Some(shard) = shard {
                let replicas = self.cluster.replicas;
                for machine in self.cluster.machines.iter_mut().skip(shard * replicas).take(replicas) {
                    machine.lose_power();
                }
            }
            pause(0..one_of(&[300, 5000])).await;
            self.cluster.heal();
        }
    }

    async fn lose_one_server_with_a_short_pause(&mut self) {
        let index = self.any_redundant();
        self.aim().await;
        if index >= self.cluster.meta_servers() && one_in(6) {
            self.part_siblings();
        } else {
            self.lose(index).await;
        }
        self.require_short_pause("server").await;
    }

    async fn lose_one_group_with_a_short_pause(&mut self) {
        self.lose_a_group().await;
        self.require_short_pause("group").await;
    }

    async fn require_short_pause(&mut self, lost: &str) {
        pause(12_000..14_000).await;
        self.cluster.heal();
        pause(100..101).await;
        let longest = self.mounts.longest_call.get();
        assert!(longest <= LONGEST_PAUSE, "with one {lost} lost, a call took {longest:?}");
    }

    async fn lose_a_group(&mut self) {
        let group = below(self.cluster.groups);
        let loses_power = one_in(2);
        self.aim().await;
        tracing::info!(loses_power, "FAULT: group {group} is cut off");
        for role in 0..self.cluster.codes[group].servers() {
            let machine = self.cluster.data_machine(group, role);
            if loses_power {
                machine.lose_power();
            }
            let node = machine.node;
            self.cut_off(node, true, true);
        }
    }

    async fn lose_servers(&mut self, count: usize) {
        for _ in 0..count {
            self.aim().await;
            self.lose(below(self.cluster.machines.len())).await;
            self.last().await;
        }
    }

    /// Every machine loses power at once, and then perhaps m disks of each group.
    async fn black_out(&mut self) {
        let loses_disks = one_in(2);
        if loses_disks {
            self.cluster.wait_until_ready().await;
        }
        self.aim().await;
        tracing::info!(loses_disks, "FAULT: no machine has power");
        for machine in &mut self.cluster.machines {
            machine.lose_power();
        }
        for node in CLIENT_NODES.into_iter().filter(|_| one_in(3)) {
            self.mounts.kill(&self.cluster.network, node);
        }
        if loses_disks {
            self.cluster.wipe_all_that_may_be();
        }
        pause(0..2000).await;
    }

    async fn wipe(&mut self) {
        self.cluster.wait_until_ready().await;
        self.aim().await;
        let index = self.any_redundant();
        tracing::info!("FAULT: {} is wiped", self.cluster.machines[index].slot);
        self.cluster.machines[index].wipe();
        self.last().await;
    }

    fn part_siblings(&mut self) {
        let group = below(self.cluster.groups);
        let servers = self.cluster.codes[group].servers();
        let one = below(servers);
        let [from, to] = [one, (one + 1 + below(servers - 1)) % servers]
            .map(|role| self.cluster.data_machine(group, role).node);
        tracing::info!("FAULT: nothing passes from node {from} to node {to}");
        self.cluster.network.block(from, to);
    }

    async fn partition(&mut self) {
        self.aim().await;
        if one_in(2) {
            self.part_siblings();
        } else {
            for _ in 0..among(1..8) {
                let [from, to] =
                    [(); 2].map(|()| if one_in(5) { one_of(&CLIENT_NODES) } else { self.any_machine().node });
                tracing::info!("FAULT: nothing passes from node {from} to node {to}");
                if from != to {
                    self.cluster.network.block(from, to);
                }
            }
        }
        self.last().await;
    }

    async fn reset_connections(&mut self) {
        tracing::info!("FAULT: connections are reset");
        for _ in 0..among(3..12) {
            self.aim().await;
            let node = if one_in(2) { one_of(&CLIENT_NODES) } else { self.any_machine().node };
            self.cluster.network.disconnect(node);
        }
    }

    async fn slow_down(&mut self) {
        let node = if one_in(3) { one_of(&CLIENT_NODES) } else { self.any_machine().node };
        tracing::info!("FAULT: node {node} is slow");
        self.cluster.network.slow_down(node, one_of(&[50, 600, 2500]));
        if one_in(2) { self.reset_connections().await } else { self.last().await }
    }

    async fn damage_blocks(&mut self) {
        self.cluster.settle().await;
        // A scrub does not look at a copy that is being filled.
        let _calm = self.administrator.calm().await;
        let group = below(self.cluster.groups);
        let mut victims = self.cluster.draw_victims(group);
        let role = victims.remove(0);
        let Machine { disk, slot, .. } = self.cluster.data_machine(group, role);
        let list = |folder: &str| disk.list(folder).expect("a listing");
        let folders = list("").into_iter().filter(|folder| folder.len() == 3 || folder == "packs");
        let names: Vec<_> = folders
            .flat_map(|folder| list(&folder).into_iter().map(move |name| format!("{folder}/{name}")))
            .collect();
        for name in names.iter().filter(|name| name.ends_with(".pack") || one_in(2)) {
            let file = disk.open(name).expect("a file").expect("a file");
            tracing::info!("FAULT: {name} of {slot} is damaged");
            match file.length().expect("a length") {
                0 => {}
                _ if name.ends_with(".s") => file.write(0, b"?").and_then(|()| file.sync()).expect("a write"),
                length => {
                    for _ in 0..if name.ends_with(".pack") { 30 } else { 3 } {
                        disk.spoil(name, among(0..length), one_in(2));
                    }
                }
            }
        }
        // The rebuild of these must then do without the damaged blocks.
        if !victims.is_empty() && one_in(2) {
            for role in victims {
                tracing::info!("FAULT: data-{group}-{role} is wiped");
                self.cluster.data_machine(group, role).wipe();
            }
            self.cluster.settle().await;
        }
        pause(0..4000).await;
        disks::scrub_away_damage(self.cluster).await;
    }

    async fn lose_a_client(&mut self) {
        let index = below(CLIENT_NODES.len());
        self.aim().await;
        tracing::info!("FAULT: client {} is lost", CLIENT_NODES[index]);
        if one_in(2) {
            self.mounts.kill(&self.cluster.network, CLIENT_NODES[index]);
            // As when the client's machine has a server too.
            if one_in(2) {
                self.any_machine().lose_power();
            }
            return self.last().await;
        }
        self.mounts.cut_off_until[index].set(Some(Instant::now() + 2 * AFTERMATH));
        self.cut_off(CLIENT_NODES[index], one_in(2), true);
        pause(10_000..20_000).await;
    }

    async fn grow(&mut self) {
        if self.cluster.replicas > 1 {
            return self.lose_a_client().await;
        }
        tracing::info!("FAULT: each shard's one server becomes three");
        for shard in 0..self.cluster.shards as u32 {
            self.cluster.machines[3 * shard as usize].stop().await;
            for replica in 1..3 {
                let machine = Machine::new(Slot::Meta { shard, replica }, self.cluster.network.clone());
                self.cluster.machines.insert((3 * shard + replica) as usize, machine);
            }
        }
        self.cluster.replicas = 3;
        self.cluster.heal();
        self.cluster.name_shards(1).await;
    }
}
