//! TCP sockets, set up alike everywhere.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::sockopt;
use tokio::net::{TcpListener, TcpSocket, TcpStream};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const KEEPALIVE: Duration = Duration::from_secs(5);
/// A pod that is deleted sends no reset, so silence has to end its connections.
const SILENCE_TIMEOUT_MS: u32 = 15_000;

/// A failure to listen on an address.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}; choose another address or port")]
pub struct ListenError {
    pub(crate) address: SocketAddr,
    pub(crate) cause: io::Error,
}

/// Listens, and returns the bound address. `[::]` means every address, with or without IPv6.
pub fn listen(address: SocketAddr) -> Result<(TcpListener, SocketAddr), ListenError> {
    let everywhere = address.ip() == Ipv6Addr::UNSPECIFIED;
    match bind(address) {
        Err(cause) if everywhere && Errno::from_io_error(&cause) == Some(Errno::AFNOSUPPORT) => {
            bind((Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        bound => bound,
    }
    .map_err(|cause| ListenError { address, cause })
}

fn bind(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    if address.is_ipv6() {
        sockopt::set_ipv6_v6only(&socket, false)?;
    }
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    let bound = socket.local_addr()?;
    Ok((socket.listen(1024)?, bound))
}

/// The next connection. Failures, such as running out of descriptors, are logged and waited out.
pub(crate) async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await.and_then(|(stream, _)| tune(stream)) {
            Ok(stream) => return stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// Connects, resolving the name afresh, since servers come back with new addresses.
pub(crate) async fn connect(address: &str) -> io::Result<TcpStream> {
    tune(tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await??)
}

fn tune(stream: TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    sockopt::set_socket_keepalive(&stream, true)?;
    sockopt::set_tcp_keepidle(&stream, KEEPALIVE)?;
    sockopt::set_tcp_keepintvl(&stream, KEEPALIVE)?;
    sockopt::set_tcp_user_timeout(&stream, SILENCE_TIMEOUT_MS)?;
    Ok(stream)
}
