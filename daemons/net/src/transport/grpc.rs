//! gRPC channels over a host's connections.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use hyper_util::rt::TokioIo;
use tokio::time::timeout;
use tonic::codegen::{Context, Poll, Service};
use tonic::transport::{Channel, Endpoint, Uri};
use tonic::{Code, Status};

use super::host::{Connection, Host};

/// The largest gRPC message from a server. A Welcome may list every inode that its client holds.
pub const GRPC_MESSAGE_BYTES: usize = 64 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// Why some servers' addresses cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum BadAddress {
    #[error("{0:?} is not a server address; write it as HOST:PORT, or [ADDRESS]:PORT for IPv6")]
    Malformed(String),
    #[error("no metadata server is named; give at least one HOST:PORT")]
    None,
}

/// The adapter through which tonic gets its connections to one server from a host.
struct Connector {
    host: Arc<dyn Host>,
    address: String,
}

impl Service<Uri> for Connector {
    type Response = TokioIo<Connection>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        let connecting = timeout(CONNECT_TIMEOUT, self.host.connect(&self.address));
        Box::pin(async { Ok(TokioIo::new(connecting.await??)) })
    }
}

/// The URI for an address, which must be `HOST:PORT` and nothing else.
pub(crate) fn uri_of(address: &str) -> Result<Uri, BadAddress> {
    let is_host_and_port = |uri: &Uri| {
        let named = uri.host().is_some_and(|host| !host.is_empty()) && !address.contains('@');
        named && uri.port().is_some() && uri.authority().is_some_and(|authority| authority == address)
    };
    let uri = format!("http://{address}").parse().ok().filter(is_host_and_port);
    uri.ok_or_else(|| BadAddress::Malformed(address.to_owned()))
}

/// A channel that connects when it is first used, and again after each failure.
pub fn channel(host: &Arc<dyn Host>, address: &str) -> Result<Channel, BadAddress> {
    Ok(Endpoint::from(uri_of(address)?)
        .http2_keep_alive_interval(Duration::from_secs(2))
        .keep_alive_timeout(Duration::from_secs(5))
        .initial_stream_window_size(4 << 20)
        .initial_connection_window_size(8 << 20)
        .connect_with_connector_lazy(Connector { host: host.clone(), address: address.to_owned() }))
}

/// Whether a call failed for want of an active server, rather than being refused by one.
pub fn is_transient(status: &Status) -> bool {
    matches!(status.code(), Code::Unavailable | Code::Unknown | Code::Cancelled | Code::Internal)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_a_host_and_a_port_and_nothing_else() {
        for good in ["127.0.0.1:7400", "[::1]:7400", "localhost:1"] {
            assert!(uri_of(good).is_ok(), "{good}");
        }
        for bad in [
            "",
            "localhost",
            ":1",
            "http://localhost:1",
            "localhost:1/x",
            "a b:1",
            "::1:7",
            "localhost:99999",
        ] {
            assert!(uri_of(bad).is_err(), "{bad}");
        }
    }
}
