//! A cluster in this process, each server on a thread of its own.

use std::cell::{Cell, RefCell};
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use cpfs_net::admin::Admin;
use cpfs_net::pki::{Authority, Credential, Identity, RENEWED_LIFETIME};
use cpfs_net::runtime::monitor::Health;
use cpfs_net::transport::{Host, LocalHost};
use cpfs_proto::{ClusterStatus, Phase, ShardAddresses, ShardList, VolumeSpec};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};
use tokio_util::sync::CancellationToken;

const TIMEOUT: Duration = Duration::from_secs(60);

/// A server on its thread. It stops when this is dropped.
struct Server(CancellationToken, Option<JoinHandle<()>>);

impl Drop for Server {
    fn drop(&mut self) {
        self.0.cancel();
        assert!(self.1.take().is_some_and(|thread| thread.join().is_ok()) || std::thread::panicking());
    }
}

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().expect("a runtime")
}

/// The servers of one cluster, and a runtime for its clients.
pub struct Servers {
    /// Each shard's one server, and then the data servers.
    running: RefCell<Vec<Option<Server>>>,
    pub runtime: Runtime,
    pub meta: Vec<String>,
    pub administrator: Credential,
    server: Credential,
    shards: Vec<String>,
    volumes: Cell<u32>,
    folder: TempDir,
}

impl Servers {
    pub fn start(groups: usize) -> Self {
        Self::sharded(groups, 1)
    }

    /// Every directory that has two entries splits.
    pub fn sharded(groups: usize, shards: usize) -> Self {
        // Outgoing connections come from 127.0.0.1, so none can take this port during a restart.
        let address = |shard| {
            let address =
                SocketAddr::from(([127, rand::random_range(1..255), rand::random(), 1 + shard as u8], 0));
            TcpListener::bind(address)
                .and_then(|listener| listener.local_addr())
                .expect("a free port")
                .to_string()
        };
        let addresses: Vec<_> = (0..shards).map(address).collect();
        let running = RefCell::new((0..shards + 5 * groups).map(|_| None).collect());
        let folder = tempfile::tempdir().expect("a scratch directory");
        let authority = Authority::generate("test").expect("a CA");
        let issue =
            |identity| authority.issue(identity, SystemTime::now(), RENEWED_LIFETIME).expect("a credential");
        let servers = Self {
            administrator: issue(Identity::Administrator),
            server: issue(Identity::Server),
            running,
            runtime: runtime(),
            meta: addresses[..1].to_vec(),
            shards: addresses,
            volumes: Cell::new(0),
            folder,
        };
        for index in 0..shards + 5 * groups {
            servers.restart(index);
        }
        let ready = async {
            let admin = servers.admin();
            admin.set_setting("groups", &groups.to_string()).await.expect("the groups");
            admin.set_setting("split-threshold", "2").await.expect("a threshold");
            let others =
                servers.shards[1..].iter().map(|address| ShardAddresses { addresses: vec![address.clone()] });
            admin.set_shards(ShardList { shards: others.collect() }).await.expect("the shards");
            let is_ready = |status: ClusterStatus| {
                status.shards as usize == shards
                    && status.groups.iter().all(|group| group.phase() == Phase::Ready)
            };
            while !is_ready(admin.status().await.expect("a status")) {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        servers.runtime.block_on(async { tokio::time::timeout(TIMEOUT, ready).await }).expect("Ready groups");
        servers
    }

    pub fn restart(&self, index: usize) {
        let mut running = self.running.borrow_mut();
        let index = index % running.len();
        running[index] = None;
        let dir = self.folder.path().join(index.to_string());
        let meta = self.meta.clone();
        let stop = CancellationToken::new();
        let shutdown = stop.clone();
        let health = Health::default();
        let shards = self.shards.clone();
        let host = LocalHost::with(self.server.clone());
        let serve = move || match (index as u32).checked_sub(shards.len() as u32) {
            None => {
                let options = cpfs_meta::Options {
                    dir,
                    shard: index as u8,
                    listen: shards[index].parse().expect("an address"),
                    replica: 0,
                    authority: None,
                    peers: vec![shards[index].clone()],
                };
                runtime()
                    .block_on(cpfs_meta::run(host, options, health, shutdown))
                    .expect("the metadata server");
            }
            Some(seat) => {
                let listen = ([127, 0, 0, 1], 0).into();
                let group = seat / 5;
                let role = seat % 5;
                let options = cpfs_data::Options {
                    dir,
                    listen,
                    advertise: None,
                    meta,
                    group,
                    role,
                    capacity_bytes: None,
                };
                runtime().block_on(cpfs_data::run(host, options, health, shutdown)).expect("a data server");
            }
        };
        running[index] = Some(Server(stop, Some(std::thread::spawn(serve))));
    }

    pub fn host(&self) -> Arc<dyn Host> {
        LocalHost::with(self.administrator.clone())
    }

    pub fn admin(&self) -> Admin {
        Admin::on(&self.host(), &self.meta, TIMEOUT).expect("an address")
    }

    pub async fn new_volume(&self, ndsg: u32) -> String {
        let name = format!("v{}", self.volumes.replace(self.volumes.get() + 1));
        self.admin()
            .create_volume(VolumeSpec { name, ndsg, ..VolumeSpec::default() })
            .await
            .expect("a volume")
            .name
    }
}
