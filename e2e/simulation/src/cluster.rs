//! The servers, and an administrator's view of them.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use cpfs_disk::Slot;
use cpfs_layout::{Code, levels};
use cpfs_net::admin::{Admin, AdminError};
use cpfs_net::pki::Identity;
use cpfs_net::transport::Host;
use cpfs_proto::{Phase, Progress, ShardAddresses, ShardList, VolumeSpec};
use tokio::time::{Instant, sleep};
use tonic::Streaming;

use crate::chance::{below, one_in, one_of};
use crate::codes;
use crate::host::SimulatedHost;
use crate::kinds::FaultKind;
use crate::machine::{MOST_REPLICAS, Machine, meta_addresses};
use crate::network::{Network, Node};

pub const VOLUME: &str = "volume";
pub const POOLS: [&str; 2] = ["east", "west"];
pub const MIRRORED: &str = "balanced=east,west";
const ADMIN_NODE: Node = 200;
pub const HEALING_TIME: Duration = Duration::from_secs(120);

/// What a run does with copies and moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Every file spans every group, and none moves.
    Still,
    /// Every file has a copy in each pool.
    Mirrored,
    /// Folders change from one policy to another.
    Mixed,
}

/// The simulated servers and their network.
pub struct Cluster {
    pub network: Network,
    /// Each shard's servers, and then each group's.
    pub machines: Vec<Machine>,
    pub replicas: usize,
    pub shards: usize,
    /// Those that shard 0 has been told of.
    named_shards: usize,
    pub groups: usize,
    /// By group.
    pub codes: Vec<Code>,
    pub shape: Shape,
    pub admin: Admin,
    /// It began at the feature level before the newest, and has not been upgraded.
    pub is_old: bool,
}

impl Cluster {
    /// With `only`, it is a small cluster that such a fault can strike.
    pub async fn start(only: Option<FaultKind>, code: Option<Code>) -> Self {
        let shape = match only {
            None => one_of(&[Shape::Still, Shape::Still, Shape::Mirrored, Shape::Mixed]),
            Some(FaultKind::LoseGroup) => Shape::Mirrored,
            Some(_) => Shape::Still,
        };
        let groups = one_of(if shape == Shape::Still { &[1, 1, 1, 2] } else { &[2, 3, 3, 3] });
        let network = Network::default();
        let replicas = match only {
            None => one_of(&[1, 3]),
            Some(FaultKind::Grow) => 1,
            Some(_) => 3,
        };
        let shards = if only.is_some() { 1 } else { one_of(&[1, 1, 2, 4]) };
        let is_old = only.is_none() && code.is_none() && one_in(3);
        let codes = match code {
            Some(code) => vec![code; groups],
            None if is_old => vec![Code::DEFAULT; groups],
            None => codes::draw(groups),
        };
        tracing::info!(?shape, ?codes, replicas, shards, "the cluster");
        let meta = (0..shards as u32)
            .flat_map(|shard| (0..replicas as u32).map(move |replica| Slot::Meta { shard, replica }));
        let data = (0..)
            .zip(&codes)
            .flat_map(|(group, code)| code.roles().map(move |role| Slot::Data { group, role: role.into() }));
        let mut machines: Vec<_> = meta.chain(data).map(|slot| Machine::new(slot, network.clone())).collect();
        for (index, machine) in machines.iter_mut().enumerate() {
            // Whoever founds the cluster sets its level. The rest may be of either release from the start.
            machine.is_old = is_old && (index < replicas || one_in(3));
        }
        let host: Arc<dyn Host> = Arc::new(SimulatedHost {
            network: network.clone(),
            node: ADMIN_NODE,
            life: Arc::new(|| true),
            identity: Identity::Administrator,
            is_old: false,
            disk: None,
        });
        let admin = Admin::on(&host, &meta_addresses(0, MOST_REPLICAS), HEALING_TIME).expect("addresses");
        let mut cluster = Self {
            network,
            machines,
            replicas,
            shards,
            named_shards: 1,
            groups,
            codes,
            shape,
            admin,
            is_old,
        };
        // Group 0 must get its pool before its servers create it.
        for machine in cluster.machines[..replicas].iter_mut() {
            machine.start(replicas);
        }
        for (group, code) in cluster.codes.iter().enumerate() {
            cluster
                .admin
                .add_group_with_code(&group.to_string(), POOLS[group % 2], *code)
                .await
                .expect("a group");
        }
        // Slow work leaves time for other faults to strike during it.
        for key in ["rebuild-rate", "rebalance-rate"] {
            cluster.admin.set_setting(key, one_of(&["0", "300000"])).await.expect("a setting");
        }
        let ndsg = if shape == Shape::Still { groups as u32 } else { one_of(&[1, 2]) };
        let placement = if shape == Shape::Mirrored { MIRRORED } else { "" }.to_owned();
        let volume = VolumeSpec { name: VOLUME.to_owned(), ndsg, placement, ..VolumeSpec::default() };
        cluster.admin.create_volume(volume).await.expect("a volume");
        cluster.admin.set_setting("split-threshold", one_of(&["2", "3", "5"])).await.expect("a setting");
        cluster.name_shards(shards >> one_of(&[0, 0, 1, 2])).await;
        cluster.wait_until_ready().await;
        cluster
    }

    /// Tells shard 0 of at least so many shards, and of all their replicas.
    pub async fn name_shards(&mut self, count: usize) {
        self.named_shards = self.named_shards.max(count);
        let addresses = |shard| ShardAddresses { addresses: meta_addresses(shard, self.replicas) };
        let shards = (1..self.named_shards as u32).map(addresses).collect();
        self.admin.set_shards(ShardList { shards }).await.expect("the shards");
    }

    /// If there are servers for more.
    pub async fn double_shards(&mut self) {
        if self.named_shards < self.shards {
            tracing::info!("ADMINISTRATOR: twice as many shards");
            self.wait_until_ready().await;
            self.name_shards(2 * self.named_shards).await;
        }
    }

    /// Whether shard 0 knows of the server.
    pub fn is_named(&self, slot: Slot) -> bool {
        match slot {
            Slot::Meta { shard, .. } => (shard as usize) < self.named_shards,
            Slot::Data { .. } => true,
        }
    }

    /// The machines of the same shard or group as this one, itself included.
    pub fn siblings_of(&self, index: usize) -> Range<usize> {
        match self.machines[index].slot {
            Slot::Data { group, .. } => self.machines_of(group as usize),
            Slot::Meta { .. } => index - index % self.replicas..index - index % self.replicas + self.replicas,
        }
    }

    pub fn machines_of(&self, group: usize) -> Range<usize> {
        let first =
            self.meta_servers() + self.codes[..group].iter().map(|code| code.servers()).sum::<usize>();
        first..first + self.codes[group].servers()
    }

    /// As many different roles of a group as it can lose.
    pub fn draw_victims(&self, group: usize) -> Vec<usize> {
        let mut roles = Vec::from_iter(0..self.codes[group].servers());
        (0..self.codes[group].parity()).map(|_| roles.swap_remove(below(roles.len()))).collect()
    }

    /// Wipes that many disks of each group.
    pub fn wipe_all_that_may_be(&mut self) {
        for group in 0..self.groups {
            for role in self.draw_victims(group) {
                self.data_machine(group, role).wipe();
            }
        }
    }

    pub fn meta_servers(&self) -> usize {
        self.shards * self.replicas
    }

    /// Ends every fault, and starts every server that is down.
    pub fn heal(&mut self) {
        self.network.heal();
        for machine in &mut self.machines {
            machine.disk.heal();
            machine.start(self.replicas);
        }
    }

    pub async fn wait_until_ready(&mut self) {
        let deadline = Instant::now() + HEALING_TIME;
        loop {
            // One whose disk has just failed may take a moment to stop.
            sleep(Duration::from_millis(700)).await;
            self.heal();
            let status = self.admin.status().await.expect("an active metadata server");
            if status.phase() == Phase::Ready
                && status.groups.iter().all(|group| group.phase() == Phase::Ready)
            {
                return;
            }
            assert!(Instant::now() < deadline, "the cluster does not heal: {status:?}");
        }
    }

    /// Ends every fault, and waits until the cluster is ready and no earlier fault can still have a server declared out.
    pub async fn settle(&mut self) {
        self.heal();
        // Until a server has been silent for a while, the status still has what it said before it stopped.
        sleep(Duration::from_secs(3)).await;
        self.wait_until_ready().await;
    }

    /// Waits until no data server has objects of format 1. The cluster must be at the newest level.
    pub async fn wait_until_converted(&mut self) {
        let deadline = Instant::now() + HEALING_TIME;
        loop {
            self.wait_until_ready().await;
            let status = self.admin.status().await.expect("an active metadata server");
            let is_raised = |machine: &Machine| machine.stored_level() == levels::NEWEST;
            let mut servers = status.groups.iter().flat_map(|group| &group.servers);
            if self.machines[self.meta_servers()..].iter().all(is_raised)
                && servers.all(|server| !server.converting)
            {
                return;
            }
            assert!(Instant::now() < deadline, "the conversion does not end: {status:?}");
        }
    }

    pub fn data_machine(&mut self, group: usize, role: usize) -> &mut Machine {
        let index = self.machines_of(group).start + role;
        &mut self.machines[index]
    }
}

/// The last report of a long task, with all its findings and notes.
pub async fn outcome(task: Result<Streaming<Progress>, AdminError>) -> Progress {
    let mut reports = task.expect("a task");
    let mut findings = Vec::new();
    let mut notes = Vec::new();
    loop {
        let mut report = reports.message().await.expect("a report").expect("a last report");
        findings.append(&mut report.findings);
        notes.append(&mut report.notes);
        if report.finished {
            return Progress { findings, notes, ..report };
        }
    }
}
