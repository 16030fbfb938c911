//! A server and its disk.

use std::sync::Arc;

use cpfs_disk::{Directory, Disk, MemoryDisk, Slot};
use cpfs_layout::levels;
use cpfs_net::pki::Identity;
use cpfs_net::runtime::monitor::Health;
use cpfs_proto::Command;
use cpfs_proto::command::Kind;
use futures::{FutureExt, TryFutureExt};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use crate::chance::one_of;
use crate::failpoint;
use crate::host::SimulatedHost;
use crate::network::{Network, Node, address};

pub const MOST_REPLICAS: usize = 3;

fn meta_node(shard: u32, replica: u32) -> Node {
    (50 + 10 * shard + replica) as Node
}

pub fn meta_addresses(shard: u32, replicas: usize) -> Vec<String> {
    (0..replicas as u32).map(|replica| address(meta_node(shard, replica)).to_string()).collect()
}

/// A server's disk, and its process while that runs.
pub struct Machine {
    pub slot: Slot,
    pub node: Node,
    pub disk: Arc<MemoryDisk>,
    /// Its disk has been made to fail, so it may stop.
    pub may_fail: bool,
    /// Its next start is of the release before this one, unless that would refuse its directory.
    pub is_old: bool,
    /// Copies of its disk from earlier in the run, oldest first.
    pub earlier_disks: Vec<MemoryDisk>,
    network: Network,
    process: Option<(AbortOnDropHandle<Result<(), String>>, CancellationToken)>,
}

impl Machine {
    pub fn new(slot: Slot, network: Network) -> Self {
        let node = match slot {
            Slot::Meta { shard, replica } => meta_node(shard, replica),
            Slot::Data { group, role } => (201 + 15 * group + role) as Node,
        };
        Self {
            slot,
            node,
            disk: Arc::default(),
            may_fail: false,
            is_old: false,
            earlier_disks: Vec::new(),
            network,
            process: None,
        }
    }

    /// Starts it unless it is running.
    pub fn start(&mut self, replicas: usize) {
        if self.process.as_ref().is_some_and(|(task, _)| !task.is_finished()) && !self.disk.is_halted() {
            return;
        }
        match self.disk.is_halted() {
            true => self.lose_power(),
            false => self.kill(),
        }
        self.is_old &= self.stored_level() < levels::NEWEST;
        let is_old = self.is_old;
        tracing::info!(is_old, "starting {}", self.slot);
        let disk = self.disk.clone();
        let shutdown = CancellationToken::new();
        let dir = self.slot.to_string().into();
        let own_disk = Some(disk.clone() as Arc<dyn Disk>);
        let host = Arc::new(SimulatedHost {
            network: self.network.clone(),
            node: self.node,
            life: Arc::new(move || !disk.is_halted()),
            identity: Identity::Server,
            is_old,
            disk: Some(self.disk.clone()),
        });
        let listen = address(self.node);
        let health = Health::default();
        let run = match self.slot {
            Slot::Meta { shard, replica } => {
                let disk = self.disk.clone();
                let watcher = move |command: &Command| {
                    let raises = matches!(command.kind, Some(Kind::RaiseLevel(_)));
                    assert!(!(is_old && raises), "an old server was sent a command of a later level");
                    if !disk.is_halted() && failpoint::trips(command) {
                        disk.halt();
                    }
                };
                let environment = cpfs_meta::Environment {
                    host,
                    disk: own_disk,
                    snapshot_commands: one_of(&[24, 80, 4000]),
                    watcher: Some(Arc::new(watcher)),
                };
                let options = cpfs_meta::Options {
                    dir,
                    listen,
                    shard: shard as u8,
                    replica,
                    peers: meta_addresses(shard, replicas),
                    authority: None,
                };
                cpfs_meta::run_in(environment, options, health, shutdown.clone())
                    .map_err(|error| error.to_string())
                    .boxed()
            }
            Slot::Data { group, role } => {
                let environment = cpfs_data::Environment {
                    host,
                    disk: own_disk,
                    journal_segment_bytes: one_of(&[100_000, 1 << 20]),
                };
                let meta = meta_addresses(0, MOST_REPLICAS);
                let options = cpfs_data::Options {
                    dir,
                    listen,
                    advertise: None,
                    meta,
                    group,
                    role,
                    capacity_bytes: None,
                };
                cpfs_data::run_in(environment, options, health, shutdown.clone())
                    .map_err(|error| error.to_string())
                    .boxed()
            }
        };
        let span = tracing::error_span!("server", name = %self.slot);
        self.process = Some((AbortOnDropHandle::new(tokio::spawn(run.instrument(span))), shutdown));
        self.may_fail = false;
    }

    /// The version in its identity, or the first if it has none yet.
    pub fn stored_level(&self) -> u32 {
        self.directory().level()
    }

    /// It changes when the server erases itself.
    pub fn disk_uuid(&self) -> String {
        self.directory().identity.disk_uuid
    }

    fn directory(&self) -> Directory {
        // Opening a directory mends it, so its identity is opened on a disk of its own.
        let after_halt = self.disk.is_halted().then(|| self.disk.after_crash());
        let disk = after_halt.as_ref().unwrap_or(&self.disk);
        let copy = MemoryDisk::default();
        for name in ["identity.json", "identity.copy"] {
            if let Some(file) = disk.open(name).expect("a sound disk") {
                let text = file.read(0, 4096).expect("a sound disk");
                copy.create(name).and_then(|file| file.write(0, &text)).expect("a copy");
            }
        }
        Directory::on(Arc::new(copy), "".as_ref(), self.slot, String::new()).expect("an identity")
    }

    pub async fn stop(&mut self) {
        if let Some((task, shutdown)) = self.process.take() {
            shutdown.cancel();
            self.judge(task.await.expect("the server's task"));
        }
        self.kill();
    }

    /// What it wrote is still in the machine's memory.
    pub fn kill(&mut self) {
        self.replace_disk(self.disk.after_crash());
    }

    pub fn lose_power(&mut self) {
        self.replace_disk(self.disk.after_power_loss(&mut rand::rng()));
    }

    pub fn wipe(&mut self) {
        self.replace_disk(MemoryDisk::default());
    }

    /// Keeps a copy of its disk, to which a file may later be rolled back.
    pub fn remember_disk(&mut self) {
        let copy = self.disk.after_crash();
        copy.heal();
        self.earlier_disks.push(copy);
    }

    /// Stops it, and puts back the last copy of its whole disk.
    pub fn roll_back_disk(&mut self) {
        self.replace_disk(self.earlier_disks.last().expect("a copy").after_crash());
    }

    /// Fails if it has stopped for no reason.
    pub fn require_no_surprise(&mut self) {
        if let Some((task, _)) = self.process.take_if(|(task, _)| task.is_finished()) {
            let ended = tokio::task::unconstrained(task).now_or_never().expect("a finished task");
            self.judge(ended.expect("the server's task").and(Err("it returned".to_owned())));
        }
    }

    fn judge(&self, ended: Result<(), String>) {
        if let Err(error) = ended {
            tracing::info!("{} has stopped: {error}", self.slot);
            assert!(self.may_fail || self.disk.is_halted(), "{} has stopped: {error}", self.slot);
        }
    }

    fn replace_disk(&mut self, disk: MemoryDisk) {
        self.require_no_surprise();
        std::mem::replace(&mut self.disk, Arc::new(disk)).halt();
        self.process = None;
        self.network.disconnect(self.node);
    }
}
