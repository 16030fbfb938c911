//! One opening of a replica's files, within a process that may open them again.
//!
//! A replica that is damaged, or out of room, closes its files and later opens them afresh. Tasks of the earlier
//! opening may linger. They must not touch the files again.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use cpfs_net::runtime::socket::ListenError;
use cpfs_net::transport::{Connection, Host, Listener};
use cpfs_proto::Levels;
use futures::future::BoxFuture;
use parking_lot::RwLock;

/// The host as one opening sees it. Its blocking work can be brought to an end.
pub struct Tenancy {
    host: Arc<dyn Host>,
    /// Each piece of blocking work holds this for reading.
    has_ended: Arc<RwLock<bool>>,
}

impl Tenancy {
    pub fn new(host: Arc<dyn Host>) -> Self {
        Self { host, has_ended: Arc::default() }
    }

    /// Waits for the blocking work that is running. Any other is dropped.
    pub async fn end(&self) -> io::Result<()> {
        let has_ended = self.has_ended.clone();
        let end = move || {
            *has_ended.write() = true;
            Ok(())
        };
        self.host.blocking(end).await
    }
}

impl Host for Tenancy {
    fn connect(&self, address: &str) -> BoxFuture<'static, io::Result<Connection>> {
        self.host.connect(address)
    }

    fn listen(&self, address: SocketAddr) -> Result<(Listener, SocketAddr), ListenError> {
        self.host.listen(address)
    }

    fn offload(&self, work: Box<dyn FnOnce() + Send>) {
        let has_ended = self.has_ended.clone();
        self.host.offload(Box::new(move || {
            let has_ended = has_ended.read();
            if !*has_ended {
                work();
            }
        }));
    }

    fn run_apart(&self, task: BoxFuture<'static, io::Result<()>>) -> BoxFuture<'static, io::Result<()>> {
        self.host.run_apart(task)
    }

    fn levels(&self) -> Levels {
        self.host.levels()
    }
}
