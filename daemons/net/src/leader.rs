//! Finds the active metadata server, and follows it when it changes.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::future::BoxFuture;
use hyper_util::rt::TokioIo;
use tokio::time::{Instant, sleep, timeout};
use tonic::codegen::{Context, Poll, Service};
use tonic::transport::{Channel, Endpoint, Uri};
use tonic::{Code, Status};

use crate::{Connection, Host};

/// The largest gRPC message from a server. A Welcome may list every inode that its client holds.
pub const GRPC_MESSAGE_BYTES: usize = 64 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(5);
/// A server that takes this long may be frozen, and another may have taken its place.
const FIRST_ATTEMPT_TIMEOUT: Duration = Duration::from_millis(1500);
const ROUND_PAUSE: Duration = Duration::from_millis(50);

#[derive(Debug, thiserror::Error)]
pub enum BadAddress {
    #[error("{0:?} is not a server address; write it as HOST:PORT, or [ADDRESS]:PORT for IPv6")]
    Malformed(String),
    #[error("no metadata server is named; give at least one HOST:PORT")]
    None,
}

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

/// The metadata servers of one shard. Clones share their idea of which one is active.
#[derive(Clone)]
pub struct MetaEndpoints {
    servers: Arc<[(String, Channel)]>,
    active: Arc<AtomicUsize>,
    first_timeout: Duration,
}

impl MetaEndpoints {
    /// Call it inside the runtime.
    pub fn new(host: &Arc<dyn Host>, addresses: &[String]) -> Result<Self, BadAddress> {
        if addresses.is_empty() {
            return Err(BadAddress::None);
        }
        let servers = addresses.iter().map(|address| Ok((address.clone(), channel(host, address)?)));
        Ok(Self {
            servers: servers.collect::<Result<_, _>>()?,
            active: Arc::default(),
            first_timeout: ATTEMPT_TIMEOUT,
        })
    }

    /// The server that answered last has fallen silent, so the next call tries it last.
    pub fn move_on(&self) {
        self.active.store((self.active.load(Ordering::Relaxed) + 1) % self.servers.len(), Ordering::Relaxed);
    }

    /// For calls that are safe to repeat at any time, the first rounds need not wait as long.
    pub fn impatient(self) -> Self {
        Self { first_timeout: FIRST_ATTEMPT_TIMEOUT, ..self }
    }

    /// Makes a call on each server in turn until one answers or refuses it. After `patience`, and
    /// at least one round, the error is `Unavailable` and says what each server did.
    pub async fn call<T, Call>(
        &self,
        patience: Duration,
        mut call: impl FnMut(Channel) -> Call,
    ) -> Result<T, Status>
    where
        Call: Future<Output = Result<T, Status>>,
    {
        let started = Instant::now();
        let mut attempt_timeout = self.first_timeout;
        loop {
            let first = self.active.load(Ordering::Relaxed);
            let mut failures = Vec::new();
            for index in (first..self.servers.len()).chain(0..first) {
                let (address, channel) = &self.servers[index];
                match timeout(attempt_timeout, call(channel.clone())).await {
                    Err(_) => failures.push(format!("{address}: no answer")),
                    Ok(Err(status)) if is_transient(&status) => {
                        failures.push(format!("{address}: {}", root_cause(&status)));
                    }
                    Ok(answer) => {
                        self.active.store(index, Ordering::Relaxed);
                        return answer;
                    }
                }
            }
            if started.elapsed() >= patience {
                let failures = failures.join("; ");
                return Err(Status::unavailable(format!(
                    "no metadata server is active ({failures}); check that a majority of them are running, and that the credential is theirs"
                )));
            }
            // Soon after a failure there may simply be no successor yet.
            if started.elapsed() >= ATTEMPT_TIMEOUT {
                attempt_timeout = ATTEMPT_TIMEOUT;
            }
            sleep(ROUND_PAUSE).await;
        }
    }
}

fn root_cause(status: &Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |cause| cause.source());
    causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string)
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
