//! What one run of one process sees of the world. Once it is dead, its leftover tasks reach nobody.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use cpfs_disk::MemoryDisk;
use cpfs_layout::levels;
use cpfs_net::pki::Identity;
use cpfs_net::runtime::socket::ListenError;
use cpfs_net::transport::{Connection, Host, Listener};
use cpfs_proto::Levels;
use futures::future::{BoxFuture, pending};
use futures::{FutureExt, StreamExt};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use crate::chance::{one_in, pause};
use crate::network::{Life, Network, Node, address};

/// One process's view of the simulated network.
#[derive(Clone)]
pub struct SimulatedHost {
    pub network: Network,
    pub node: Node,
    pub life: Life,
    /// What its certificate would prove. TLS itself is not simulated.
    pub identity: Identity,
    /// It acts as the release before this one, as far as feature levels go.
    pub is_old: bool,
    /// A server's disk. Work that blocks waits while that hangs.
    pub disk: Option<Arc<MemoryDisk>>,
}

impl Host for SimulatedHost {
    fn connect(&self, address: &str) -> BoxFuture<'static, io::Result<Connection>> {
        let Ok(IpAddr::V4(target)) = address.parse().map(|address: SocketAddr| address.ip()) else {
            panic!("{address} is not an address of the simulation")
        };
        let Self { network, node, life, identity, .. } = self.clone();
        Box::pin(async move {
            for _ in 0..3 {
                pause(0..3).await;
                if !life() {
                    return pending().await;
                }
                match network.connect(node, identity, &life, target.octets()[3]) {
                    Some(answer) => return answer,
                    None => pause(1000..1001).await,
                }
            }
            Err(io::ErrorKind::TimedOut.into())
        })
    }

    fn listen(&self, _: SocketAddr) -> Result<(Listener, SocketAddr), ListenError> {
        Ok((self.network.listen(self.node, self.life.clone()).boxed(), address(self.node)))
    }

    fn offload(&self, work: Box<dyn FnOnce() + Send>) {
        let disk = self.disk.clone();
        let milliseconds = 0..if one_in(30) { 60 } else { 4 };
        tokio::spawn(async move {
            pause(milliseconds).await;
            while disk.as_ref().is_some_and(|disk| disk.is_hung() && !disk.is_halted()) {
                pause(1..100).await;
            }
            work();
        });
    }

    fn run_apart(&self, task: BoxFuture<'static, io::Result<()>>) -> BoxFuture<'static, io::Result<()>> {
        AbortOnDropHandle::new(tokio::spawn(task.in_current_span())).map(|joined| joined?).boxed()
    }

    fn levels(&self) -> Levels {
        Levels { oldest: levels::FIRST, newest: levels::NEWEST - u32::from(self.is_old), stored: 0 }
    }
}
