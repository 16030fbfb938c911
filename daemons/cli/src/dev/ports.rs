//! Loopback ports that stay a dev cluster's own, even while a server is down.
//!
//! Each is held by a socket that is bound but never listens. The kernel then gives the port to
//! nobody who asks for a free one, yet a server that sets `SO_REUSEADDR` can listen on it.
//!
//! Two such sockets can be bound to one port by number, so each port is also reserved by a name in the
//! abstract socket namespace, which only one holder can have.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};

use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};
use tokio::net::TcpSocket;

/// How often to try for a free port. Another process can reserve one between the bind and the naming.
const DRAWS: usize = 8;

/// The addresses of one process.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Addresses {
    /// Where it serves. A mount has no such address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub listen: Option<SocketAddr>,
    pub metrics: SocketAddr,
}

/// The ports that this process holds, each with its name in the abstract namespace.
#[derive(Default)]
pub struct Ports(Vec<(TcpSocket, UnixDatagram)>);

impl Ports {
    /// Holds each port that was used before if it is free, and otherwise any other.
    pub fn hold(&mut self, before: &[Option<SocketAddr>]) -> Result<Vec<SocketAddr>> {
        // The earlier ports are all taken first, or a port that is drawn could be one that is still to be asked for.
        let kept: Vec<_> = before.iter().map(|address| self.take((*address)?.port()).ok()).collect();
        let held: io::Result<_> = kept.into_iter().map(|kept| kept.map_or_else(|| self.draw(), Ok)).collect();
        held.map_err(|error| anyhow!("cannot get a port on 127.0.0.1: {error}; check that loopback is up"))
    }

    /// Takes any free port.
    fn draw(&mut self) -> io::Result<SocketAddr> {
        for _ in 1..DRAWS {
            if let Ok(address) = self.take(0) {
                return Ok(address);
            }
        }
        self.take(0)
    }

    fn take(&mut self, port: u16) -> io::Result<SocketAddr> {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.bind((Ipv4Addr::LOCALHOST, port).into())?;
        let address = socket.local_addr()?;
        let name = net::SocketAddr::from_abstract_name(format!("cpfs-dev-port-{}", address.port()))?;
        self.0.push((socket, UnixDatagram::bind_addr(&name)?));
        Ok(address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_that_is_held_and_not_listened_on_goes_to_nobody_else() {
        let mut one = Ports::default();
        let mut other = Ports::default();
        let held = one.hold(&[None]).unwrap()[0];
        assert_ne!(one.hold(&[Some(held)]).unwrap(), [held]);
        assert_ne!(other.hold(&[Some(held)]).unwrap(), [held]);
    }
}
