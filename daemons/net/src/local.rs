//! This machine as a host. Every connection that it makes or takes is mutual TLS.

use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Weak};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use prometheus::{IntCounterVec, IntGaugeVec};
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use crate::admission::Admission;
use crate::crowd::Crowd;
use crate::monitor::{counters, gauges};
use crate::security::Credential;
use crate::socket::{self, ListenError};
use crate::{Connection, Host, Listener, tls};

const HANDSHAKES: usize = 1024;
const BLOCKING_THREADS: usize = 32;
/// It is also read for each new connection. This is for the metrics.
const REREAD_INTERVAL: Duration = Duration::from_secs(5);
/// Strangers must not be able to fill the log.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

static EXPIRY: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    gauges("cpfs_certificate_expiry_timestamp_seconds", "When its own certificate expires.", &[])
});
static LIFETIME: LazyLock<IntGaugeVec> =
    LazyLock::new(|| gauges("cpfs_certificate_lifetime_seconds", "How long that was issued for.", &[]));
static REFUSED: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("cpfs_handshakes_refused_total", "Connections that showed no good certificate.", &[])
});

pub type Load = fn(&Path) -> Result<Credential, String>;
/// A file's inode number, length and time of change.
type Stamp = (u64, u64, Option<SystemTime>);

struct Keyring {
    source: Option<(PathBuf, Load)>,
    held: Mutex<(Option<Stamp>, Credential)>,
}

impl Keyring {
    /// Reading the file may have failed for a reason that has passed.
    fn reread_if_due(&self) -> Credential {
        if let (stamp, credential) = &mut *self.held.lock()
            && credential.time_left() < credential.lifetime() / 2
        {
            *stamp = None;
        }
        self.current()
    }

    /// A file that has gone, or cannot be used, leaves the last credential in place.
    fn current(&self) -> Credential {
        let mut held = self.held.lock();
        if let Some((path, load)) = &self.source
            && let Some(file) = path.metadata().ok().filter(|file| file.is_file())
            && let stamp = Some((file.ino(), file.len(), file.modified().ok()))
            && std::mem::replace(&mut held.0, stamp) != stamp
        {
            match load(path) {
                Ok(new) if new.pem() == held.1.pem() => {}
                Ok(new) if new.identity() == held.1.identity() => {
                    tracing::info!(?path, "took up a new credential");
                    held.1 = new;
                }
                Ok(_) => tracing::warn!(?path, "the new credential has another role, and is not used"),
                Err(error) => tracing::warn!(?path, error, "the new credential cannot be used"),
            }
        }
        held.1.clone()
    }
}

pub struct LocalHost(Arc<Keyring>);

impl LocalHost {
    pub fn with(credential: Credential) -> Arc<dyn Host> {
        Arc::new(Self(Arc::new(Keyring { source: None, held: Mutex::new((None, credential)) })))
    }

    /// For a daemon, whose credential is renewed by replacing the file that it came from. Call it inside the runtime.
    pub fn following(credential: Credential, path: PathBuf, load: Load) -> Arc<dyn Host> {
        let keyring = Arc::new(Keyring { source: Some((path, load)), held: Mutex::new((None, credential)) });
        tokio::spawn(report(Arc::downgrade(&keyring)));
        Arc::new(Self(keyring))
    }
}

async fn report(keyring: Weak<Keyring>) {
    while let Some(credential) = keyring.upgrade().map(|keyring| keyring.reread_if_due()) {
        let expiry = credential.claims.expires.duration_since(UNIX_EPOCH).unwrap_or_default();
        EXPIRY.with_label_values::<&str>(&[]).set(expiry.as_secs() as i64);
        LIFETIME.with_label_values::<&str>(&[]).set(credential.lifetime().as_secs() as i64);
        tokio::time::sleep(REREAD_INTERVAL).await;
    }
}

/// Handshakes go on side by side, for as long as the connections are wanted.
async fn take_connections(
    listener: TcpListener,
    keyring: Arc<Keyring>,
    connections: mpsc::UnboundedSender<Connection>,
) {
    let mut crowd = Crowd::of_at_most(HANDSHAKES);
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
        crowd.add(handshake).await;
    }
}

impl Host for LocalHost {
    fn connect(&self, address: &str) -> BoxFuture<'static, io::Result<Connection>> {
        let address = address.to_owned();
        let keyring = self.0.clone();
        async move { tls::connect(socket::connect(&address).await?, &keyring.current()).await }.boxed()
    }

    fn listen(&self, address: SocketAddr) -> Result<(Listener, SocketAddr), ListenError> {
        let (listener, bound) = socket::listen(address)?;
        let listener = listener.into_std().map_err(|cause| ListenError { address, cause })?;
        let keyring = self.0.clone();
        let (sender, mut connections) = mpsc::unbounded_channel();
        // It joins the runtime that first polls it, and so do its connections.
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
