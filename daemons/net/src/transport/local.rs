//! This machine as a host. Every connection that it makes or takes is mutual TLS.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use prometheus::IntCounterVec;
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use super::admission::Admission;
use super::host::{Connection, Host, Listener};
use super::tls;
use crate::pki::{Credential, Keyring, Load};
use crate::runtime::monitor::counters;
use crate::runtime::pending::PendingConnections;
use crate::runtime::socket::{self, ListenError};

const PENDING_HANDSHAKES: usize = 1024;
/// A data server keeps many reads and writes in flight, each on a thread. Threads are made only as they are needed.
const BLOCKING_THREADS: usize = 128;
/// The least time between warnings of refused connections. Strangers must not be able to fill the log.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

static REFUSED: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("cpfs_handshakes_refused_total", "Connections that showed no good certificate.", &[])
});

/// The [`Host`] that uses this machine's real network and threads.
pub struct LocalHost {
    keyring: Arc<Keyring>,
}

impl LocalHost {
    /// A host whose credential is never renewed.
    pub fn with(credential: Credential) -> Arc<dyn Host> {
        Arc::new(Self { keyring: Keyring::fixed(credential) })
    }

    /// A daemon's host, whose credential is renewed by replacing the file that it came from. Call it inside
    /// the runtime.
    pub fn following(credential: Credential, path: PathBuf, load: Load) -> Arc<dyn Host> {
        Arc::new(Self { keyring: Keyring::following(credential, path, load) })
    }
}

/// Accepts connections until it is dropped, and passes on those that finish their handshakes. Handshakes go
/// on side by side.
async fn take_connections(
    listener: TcpListener,
    keyring: Arc<Keyring>,
    connections: mpsc::UnboundedSender<Connection>,
) {
    let mut handshakes = PendingConnections::with_limit(PENDING_HANDSHAKES);
    let admission = Arc::<Admission>::default();
    let complained = Arc::new(Mutex::new(None::<Instant>));
    loop {
        let stream = socket::accept(&listener).await;
        let own = keyring.current();
        let admission = admission.clone();
        let connections = connections.clone();
        let complained = complained.clone();
        let handshake = async move {
            let from = stream.peer_addr().ok();
            match tls::accept(stream, &own, &admission).await {
                Ok(connection) => drop(connections.send(connection)),
                Err(error) => {
                    REFUSED.with_label_values::<&str>(&[]).inc();
                    let mut complained = complained.lock();
                    if complained.is_none_or(|last| last.elapsed() > COMPLAINT_INTERVAL) {
                        *complained = Some(Instant::now());
                        tracing::warn!(?from, %error, "refused a connection");
                    }
                }
            }
        };
        handshakes.add(handshake).await;
    }
}

impl Host for LocalHost {
    fn connect(&self, address: &str) -> BoxFuture<'static, io::Result<Connection>> {
        let address = address.to_owned();
        let keyring = self.keyring.clone();
        async move { tls::connect(socket::connect(&address).await?, &keyring.current()).await }.boxed()
    }

    fn listen(&self, address: SocketAddr) -> Result<(Listener, SocketAddr), ListenError> {
        let (listener, bound) = socket::listen(address)?;
        let listener = listener.into_std().map_err(|cause| ListenError { address, cause })?;
        let keyring = self.keyring.clone();
        let (sender, mut connections) = mpsc::unbounded_channel();
        // The listener joins the runtime that first polls it, and so do its connections.
        let taking = stream::once(async {
            take_connections(TcpListener::from_std(listener).ok()?, keyring, sender).map(|()| None).await
        });
        let taken = stream::poll_fn(move |context| connections.poll_recv(context));
        Ok((stream::select(taking.filter_map(std::future::ready), taken).boxed(), bound))
    }

    fn offload(&self, work: Box<dyn FnOnce() + Send>) {
        tokio::task::spawn_blocking(work);
    }

    fn run_apart(&self, task: BoxFuture<'static, io::Result<()>>) -> BoxFuture<'static, io::Result<()>> {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let run = move || runtime.enable_all().max_blocking_threads(BLOCKING_THREADS).build()?.block_on(task);
        tokio::task::spawn_blocking(run).map(|joined| joined?).boxed()
    }
}
