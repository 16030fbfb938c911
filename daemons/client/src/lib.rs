//! The filesystem as a library. It needs no kernel; one that caches is told through [`Kernel`].
//!
//! All state lies under one lock, which is never held across a wait. Replies and invalidations are
//! applied to it in the order that the server sent them, before any caller sees them.
//!
//! No call may be dropped half-way: it could be the one that was handed an inode or a lease.

mod attributes;
mod cache;
mod connection;
mod directory;
mod fetch;
mod handles;
mod holes;
mod housekeeping;
mod kernel;
mod locks;
mod namespace;
mod quota;
mod read;
mod session;
mod write;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use cpfs_net::{BadAddress, DataLinks, Host, LocalHost, MetaEndpoints};
pub use cpfs_proto::{
    Create, FileKind, ListedEntry, Lock, LockKind, Rename, RenameMode, SetAttributes, SetXattr, Time, Usage,
};
use parking_lot::Mutex;
pub use rustix::io::Errno;
use tokio::sync::Notify;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

pub use self::attributes::LAYOUT_XATTR;
pub use self::cache::Attributes;
use self::cache::Node;
pub use self::directory::Entries;
use self::handles::Handle;
pub use self::handles::{Access, HandleId, Opened};
use self::kernel::Evictions;
pub use self::kernel::{Kernel, NoKernel};
pub use self::namespace::Found;
use self::quota::Quota;
use self::session::Session;
pub use self::write::Position;

const CONNECT_PATIENCE: Duration = Duration::from_secs(30);
const CLOSE_PATIENCE: Duration = Duration::from_secs(20);
const GOODBYE_PATIENCE: Duration = Duration::from_secs(2);

pub type Result<T = ()> = std::result::Result<T, Errno>;

#[derive(Clone, Debug)]
pub struct Options {
    pub meta: Vec<String>,
    pub volume: String,
    /// Roughly the most memory to spend on data that is being written or read ahead.
    pub buffer_bytes: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Address(#[from] BadAddress),
    #[error("cannot open volume {0:?}: {1}")]
    Open(String, String),
    #[error(
        "{0} files had writes that did not reach their data servers; check those files once the cluster is back"
    )]
    Unsent(usize),
}

struct State {
    session: Session,
    nodes: HashMap<u64, Node>,
    /// No longer held, though the server has not been told.
    forgotten: Vec<u64>,
    /// Nodes whose pages in the kernel are not under a lease.
    suspects: BTreeSet<u64>,
    evictions: Evictions,
    /// Nodes with a write lease.
    writing: BTreeSet<u64>,
    handles: HashMap<HandleId, Handle>,
    last_handle: u64,
    quota: Quota,
    /// Written, and not yet durable.
    buffered_bytes: u64,
}

pub struct Client {
    options: Options,
    cluster: String,
    root: u64,
    meta: MetaEndpoints,
    links: DataLinks,
    kernel: Arc<dyn Kernel>,
    state: Mutex<State>,
    /// Woken when the session's lease is renewed, and when it is given up for good.
    renewed: Notify,
    reserving: tokio::sync::Mutex<()>,
    read_ahead: Arc<tokio::sync::Semaphore>,
    stopped: CancellationToken,
}

impl Client {
    /// Returns once there is a session. Its tasks run on the current runtime until `close`.
    pub async fn connect(options: Options, kernel: Arc<dyn Kernel>) -> std::result::Result<Arc<Self>, Error> {
        Self::connect_from(LocalHost::shared(), options, kernel).await
    }

    pub async fn connect_from(
        host: Arc<dyn Host>,
        options: Options,
        kernel: Arc<dyn Kernel>,
    ) -> std::result::Result<Arc<Self>, Error> {
        let meta = MetaEndpoints::new(&host, &options.meta)?;
        let failed = |reason: &str| Error::Open(options.volume.clone(), reason.to_owned());
        let opened = connection::open_session(&meta, &options.volume, CONNECT_PATIENCE).await;
        let opened = opened.map_err(|status| failed(status.message()))?;
        let state = State {
            session: Session::new(opened.session),
            nodes: [(opened.root, Node::root(opened.root))].into(),
            forgotten: Vec::new(),
            suspects: BTreeSet::new(),
            evictions: Evictions::default(),
            writing: BTreeSet::new(),
            handles: HashMap::new(),
            last_handle: 0,
            quota: Quota::default(),
            buffered_bytes: 0,
        };
        let client = Arc::new(Self {
            links: DataLinks::new(host, opened.cluster.clone()),
            read_ahead: Arc::new(read::allowance(options.buffer_bytes)),
            options: options.clone(),
            cluster: opened.cluster,
            root: opened.root,
            meta,
            kernel,
            state: Mutex::new(state),
            renewed: Notify::new(),
            reserving: tokio::sync::Mutex::new(()),
            stopped: CancellationToken::new(),
        });
        let stop_unless_attached = client.stopped.clone().drop_guard();
        client.spawn(client.clone().stay_attached());
        client.spawn(client.clone().keep_house());
        if timeout(CONNECT_PATIENCE, client.wait_for_lease()).await != Ok(Ok(())) {
            return Err(failed("the session could not be attached; check `cpfs status`"));
        }
        stop_unless_attached.disarm();
        Ok(client)
    }

    pub fn root(&self) -> u64 {
        self.root
    }

    /// Makes all that was written durable, and ends the session.
    pub async fn close(self: &Arc<Self>) -> std::result::Result<(), Error> {
        let _stop = self.stopped.clone().drop_guard();
        timeout(CLOSE_PATIENCE, self.settle_all()).await.ok();
        let unsent = {
            let mut state = self.state.lock();
            state.session.say_goodbye();
            state.nodes.values().filter_map(Node::lease).filter(|lease| lease.has_unsent()).count()
        };
        timeout(GOODBYE_PATIENCE, self.stopped.cancelled()).await.ok();
        if unsent == 0 { Ok(()) } else { Err(Error::Unsent(unsent)) }
    }

    /// Stops at once and tells nobody, as if the process had died.
    pub fn abandon(&self) {
        self.state.lock().session.die();
        self.stopped.cancel();
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }
}
