//! The clients, and which of their errors the faults excuse.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use cpfs_client::{Client, Errno, NoKernel, Options};
use cpfs_net::pki::Identity;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::chance::{below, one_of, pause};
use crate::cluster::{POOLS, VOLUME};
use crate::host::SimulatedHost;
use crate::machine::{MOST_REPLICAS, meta_addresses};
use crate::network::{Network, Node};

pub const CLIENT_NODES: [Node; 2] = [100, 101];

/// A client, and the node that it runs on.
#[derive(Clone)]
pub struct Mount {
    pub client: Arc<Client>,
    pub node: Node,
    pub dead: CancellationToken,
    is_old: bool,
}

impl Mount {
    pub async fn connect(network: &Network, node: Node, zone: &str) -> Self {
        Self::connect_as(network, node, zone, &Cell::new(false)).await
    }

    /// Each attempt is of the release before this one if `is_old` is set then.
    async fn connect_as(network: &Network, node: Node, zone: &str, is_old: &Cell<bool>) -> Self {
        loop {
            let dead = CancellationToken::new();
            let life = dead.clone();
            let is_old = is_old.get();
            let host = SimulatedHost {
                network: network.clone(),
                node,
                life: Arc::new(move || !life.is_cancelled()),
                identity: Identity::Administrator,
                is_old,
                disk: None,
            };
            let meta = meta_addresses(0, MOST_REPLICAS);
            let buffer_bytes = one_of(&[1 << 20, 8 << 20]);
            match Client::connect(
                Arc::new(host),
                Options { meta, volume: VOLUME.to_owned(), buffer_bytes, zone: Some(zone.to_owned()) },
                Arc::new(NoKernel),
            )
            .await
            {
                Ok(client) => return Self { client, node, dead, is_old },
                Err(error) => tracing::info!("a client cannot connect: {error}"),
            }
        }
    }
}

/// The run's clients.
#[derive(Default)]
pub struct Mounts {
    live: RefCell<Vec<Mount>>,
    /// Work that began before these may fail: on that client in any way, or anywhere for want of space.
    pub cut_off_until: [Cell<Option<Instant>>; CLIENT_NODES.len()],
    pub full_until: Cell<Option<Instant>>,
    /// Woken as a call that changes something begins, which is the time for a fault.
    pub activity: Notify,
    pub longest_call: Cell<Duration>,
    pub calls: Cell<u64>,
    pub is_over: Cell<bool>,
    /// Clients that start now are of the release before this one.
    pub are_old: Cell<bool>,
}

impl Mounts {
    /// Replaces clients as they die.
    pub async fn maintain(&self, network: &Network, node: Node) {
        loop {
            let mount = Mount::connect_as(network, node, one_of(&POOLS), &self.are_old).await;
            self.live.borrow_mut().push(mount.clone());
            mount.dead.cancelled().await;
            pause(100..2000).await;
        }
    }

    pub async fn any(&self) -> Mount {
        while self.live.borrow().is_empty() {
            pause(100..101).await;
        }
        let live = self.live.borrow();
        live[below(live.len())].clone()
    }

    /// The nodes whose clients are of the release before this one.
    pub fn old_nodes(&self) -> Vec<Node> {
        self.live.borrow().iter().filter(|mount| mount.is_old).map(|mount| mount.node).collect()
    }

    /// Returns once the node's client has been answered by shard 0.
    pub async fn await_session(&self, node: Node) {
        let mount = self.live.borrow().iter().find(|mount| mount.node == node).cloned().expect("a client");
        mount.client.usage().await.expect("the volume's usage");
    }

    pub fn are_all_connected(&self) -> bool {
        self.live.borrow().len() == CLIENT_NODES.len()
    }

    pub fn kill(&self, network: &Network, node: Node) {
        for mount in self.live.borrow_mut().extract_if(.., |mount| mount.node == node) {
            mount.dead.cancel();
            mount.client.abandon();
        }
        network.disconnect(node);
    }

    pub async fn call<T>(
        &self,
        mount: &Mount,
        call: impl Future<Output = Result<T, Errno>>,
    ) -> Result<T, Errno> {
        let began = Instant::now();
        let result = mount.dead.run_until_cancelled(call).await.filter(|_| !mount.dead.is_cancelled());
        self.longest_call.set(self.longest_call.get().max(began.elapsed()));
        self.calls.set(self.calls.get() + 1);
        result.unwrap_or(Err(Errno::NOTCONN))
    }

    pub fn excuses(&self, mount: &Mount, began: Instant, errno: Errno) -> bool {
        let was_cut_off = Some(began) < self.cut_off_until[usize::from(mount.node - CLIENT_NODES[0])].get();
        mount.dead.is_cancelled()
            || (errno == Errno::IO && was_cut_off)
            || ([Errno::NOSPC, Errno::IO].contains(&errno) && Some(began) < self.full_until.get())
    }

    /// Waits until a disk that was full is no longer a reason for a call to fail.
    pub async fn await_room(&self) {
        if let Some(until) = self.full_until.get() {
            tokio::time::sleep_until(until).await;
        }
    }
}
