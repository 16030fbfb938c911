//! A cluster in this process, each server on a thread of its own.

use std::cell::{Cell, RefCell};
use std::net::{SocketAddr, TcpListener};
use std::thread::JoinHandle;
use std::time::Duration;

use cpfs_net::Admin;
use cpfs_net::monitor::Health;
use cpfs_proto::{Phase, VolumeSpec};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};
use tokio_util::sync::CancellationToken;

const PATIENCE: Duration = Duration::from_secs(60);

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

pub struct Servers {
    /// The metadata server, and then the data servers.
    running: RefCell<Vec<Option<Server>>>,
    pub runtime: Runtime,
    pub meta: Vec<String>,
    volumes: Cell<u32>,
    folder: TempDir,
}

impl Servers {
    pub fn start(groups: usize) -> Self {
        // Outgoing connections come from 127.0.0.1, so none can take this port during a restart.
        let address = SocketAddr::from(([127, rand::random_range(1..255), rand::random(), 1], 0));
        let address =
            TcpListener::bind(address).and_then(|listener| listener.local_addr()).expect("a free port");
        let running = RefCell::new((0..1 + 5 * groups).map(|_| None).collect());
        let folder = tempfile::tempdir().expect("a scratch directory");
        let servers = Self {
            running,
            runtime: runtime(),
            meta: vec![address.to_string()],
            volumes: Cell::new(0),
            folder,
        };
        (0..1 + 5 * groups).for_each(|index| servers.restart(index));
        let ready = async {
            let admin = Admin::new(&servers.meta, PATIENCE).expect("an address");
            admin.set_setting("groups", &groups.to_string()).await.expect("the groups");
            while admin
                .status()
                .await
                .expect("a status")
                .groups
                .iter()
                .any(|group| group.phase() != Phase::Ready)
            {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        servers
            .runtime
            .block_on(async { tokio::time::timeout(PATIENCE, ready).await })
            .expect("Ready groups");
        servers
    }

    pub fn restart(&self, index: usize) {
        let mut running = self.running.borrow_mut();
        let index = index % running.len();
        running[index] = None;
        let (dir, meta, stop) =
            (self.folder.path().join(index.to_string()), self.meta.clone(), CancellationToken::new());
        let (shutdown, health) = (stop.clone(), Health::default());
        let serve = move || match (index as u32).checked_sub(1) {
            None => {
                let options = cpfs_meta::Options {
                    dir,
                    listen: meta[0].parse().expect("an address"),
                    replica: 0,
                    peers: meta,
                };
                runtime().block_on(cpfs_meta::run(options, health, shutdown)).expect("the metadata server");
            }
            Some(seat) => {
                let (listen, group, role) = (([127, 0, 0, 1], 0).into(), seat / 5, seat % 5);
                let options = cpfs_data::Options {
                    dir,
                    listen,
                    advertise: None,
                    meta,
                    group,
                    role,
                    capacity_bytes: None,
                };
                runtime().block_on(cpfs_data::run(options, health, shutdown)).expect("a data server");
            }
        };
        running[index] = Some(Server(stop, Some(std::thread::spawn(serve))));
    }

    pub async fn new_volume(&self, ndsg: u32) -> String {
        let name = format!("v{}", self.volumes.replace(self.volumes.get() + 1));
        let admin = Admin::new(&self.meta, PATIENCE).expect("an address");
        admin.create_volume(VolumeSpec { name, ndsg, ..VolumeSpec::default() }).await.expect("a volume").name
    }
}
