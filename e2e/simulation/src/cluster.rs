//! The servers, and an administrator's view of them.

use std::sync::Arc;
use std::time::Duration;

use cpfs_disk::Seat;
use cpfs_net::{Admin, AdminError, Host};
use cpfs_proto::{Phase, Progress, VolumeSpec};
use tokio::time::{Instant, sleep};
use tonic::Streaming;

use crate::chance::one_of;
use crate::host::SimulatedHost;
use crate::machine::{META_NODES, Machine, meta_addresses};
use crate::network::{Network, Node};

pub const VOLUME: &str = "volume";
const ADMIN_NODE: Node = 200;
const HEALING_TIME: Duration = Duration::from_secs(120);

pub struct Cluster {
    pub network: Network,
    /// The metadata servers, and then each group's five.
    pub machines: Vec<Machine>,
    pub replicas: usize,
    pub groups: usize,
    pub admin: Admin,
}

impl Cluster {
    pub async fn start() -> Self {
        let (network, replicas, groups) = (Network::default(), one_of(&[1, 3]), one_of(&[1, 1, 1, 2]));
        let meta = (0..replicas as u32).map(|replica| Seat::Meta { shard: 0, replica });
        let data = (0..5 * groups as u32).map(|index| Seat::Data { group: index / 5, role: index % 5 });
        let machines = meta.chain(data).map(|seat| Machine::new(seat, network.clone())).collect();
        let host: Arc<dyn Host> =
            Arc::new(SimulatedHost { network: network.clone(), node: ADMIN_NODE, life: Arc::new(|| true) });
        let admin = Admin::on(&host, &meta_addresses(META_NODES.len()), HEALING_TIME).expect("addresses");
        let mut cluster = Self { network, machines, replicas, groups, admin };
        cluster.heal();
        // A slow rebuild leaves time for other faults to strike during it.
        for (key, value) in [("groups", &*groups.to_string()), ("rebuild-rate", one_of(&["0", "300000"]))] {
            cluster.admin.set_setting(key, value).await.expect("a setting");
        }
        let volume = VolumeSpec { name: VOLUME.to_owned(), ndsg: groups as u32, ..VolumeSpec::default() };
        cluster.admin.create_volume(volume).await.expect("a volume");
        cluster.wait_until_ready().await;
        cluster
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

    pub fn data_machine(&mut self, group: usize, role: usize) -> &mut Machine {
        &mut self.machines[self.replicas + 5 * group + role]
    }
}

/// The last report of a long task, with all its findings.
pub async fn outcome(task: Result<Streaming<Progress>, AdminError>) -> Progress {
    let (mut reports, mut findings) = (task.expect("a task"), Vec::new());
    loop {
        let mut report = reports.message().await.expect("a report").expect("a last report");
        findings.append(&mut report.findings);
        if report.finished {
            return Progress { findings, ..report };
        }
    }
}
