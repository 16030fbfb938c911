//! Loopback ports that stay a dev cluster's own, even while a server is down.
//!
//! Each is held by a socket that is bound but never listens. The kernel then gives the port to
//! nobody who asks for a free one, yet a server that sets `SO_REUSEADDR` can listen on it.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};
use tokio::net::TcpSocket;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Addresses {
    /// A mount has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub listen: Option<SocketAddr>,
    pub metrics: SocketAddr,
}

#[derive(Default)]
pub struct Ports(Vec<TcpSocket>);

impl Ports {
    /// Holds the port that was used before if it is free, and otherwise any other.
    pub fn hold(&mut self, before: Option<SocketAddr>) -> Result<SocketAddr> {
        let (socket, address) = bind(before.map_or(0, |address| address.port()))
            .or_else(|_| bind(0))
            .map_err(|error| anyhow!("cannot get a port on 127.0.0.1: {error}; check that loopback is up"))?;
        self.0.push(socket);
        Ok(address)
    }
}

fn bind(port: u16) -> io::Result<(TcpSocket, SocketAddr)> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind((Ipv4Addr::LOCALHOST, port).into())?;
    let address = socket.local_addr()?;
    Ok((socket, address))
}
