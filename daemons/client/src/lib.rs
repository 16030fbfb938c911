//! The filesystem as a library. It needs no kernel; one that caches is told through [`Kernel`].
//!
//! All state lies under one lock, which is never held across a wait. Replies and invalidations are
//! applied to it in the order that the server sent them, before any caller sees them.
//!
//! No call may be dropped half-way: it could be the one that was handed an inode or a lease.

mod attributes;
mod cache;
mod connection;
mod deadlocks;
mod deferred;
mod directory;
mod handles;
mod holes;
mod housekeeping;
mod kernel;
mod layout;
mod link;
mod locks;
mod memory;
mod names;
mod namespace;
mod numbers;
mod pages;
mod partitions;
mod prefetch;
mod quota;
mod read;
mod routing;
mod session;
mod sizes;
mod space;
mod succession;
mod unobserved;
mod write;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_layout::{InodeNumber, levels};
use cpfs_net::security::Tokens;
use cpfs_net::{BadAddress, DataError, DataLinks, Host, MetaEndpoints};
pub use cpfs_proto::{
    Create, Entry, FileKind, ListedEntry, Lock, LockKind, Rename, RenameMode, SetAttributes, SetXattr, Time,
    Usage,
};
use cpfs_proto::{Refusal, SessionId};
use parking_lot::Mutex;
pub use rustix::io::Errno;
use tokio::sync::Notify;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

pub use self::cache::Attributes;
use self::cache::Node;
use self::connection::Servers;
pub use self::deadlocks::LockWait;
use self::deadlocks::LockWaits;
use self::deferred::Deferred;
pub use self::directory::Entries;
use self::handles::Handle;
pub use self::handles::{Access, HandleId, Opened};
use self::kernel::Evictions;
pub use self::kernel::{Kernel, NoKernel};
pub use self::layout::LAYOUT_XATTR;
use self::locks::LockRequests;
use self::memory::Shedding;
pub use self::namespace::Found;
use self::numbers::ShortNumbers;
pub use self::pages::Route;
use self::prefetch::Prefetched;
use self::quota::Quota;
use self::session::{ROOT_SHARD, Session};
pub use self::succession::Trail;
use self::succession::{Inheritance, Interrupted};
pub use self::unobserved::is_unobserved;
pub use self::write::Position;

const CONNECT_PATIENCE: Duration = Duration::from_secs(30);
const CLOSE_PATIENCE: Duration = Duration::from_secs(20);
const GOODBYE_PATIENCE: Duration = Duration::from_secs(2);

pub type Result<T = ()> = std::result::Result<T, Errno>;

/// Logs the cause, since an errno cannot carry it.
fn errno_of(inode: u64, error: &DataError) -> Errno {
    if error.refusal == Refusal::NoSpace {
        return Errno::NOSPC;
    }
    tracing::error!(inode = %InodeNumber(inode), %error, "a data server refused");
    Errno::IO
}

#[derive(Clone, Debug)]
pub struct Options {
    /// The servers of shard 0, which name the rest.
    pub meta: Vec<String>,
    pub volume: String,
    /// Roughly the most memory to spend on data that is being written or read ahead, and again on inodes.
    pub buffer_bytes: u64,
    /// Reads prefer copies in the pool of this name.
    pub zone: Option<String>,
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
    #[error("cannot use the last client's trail: {0}")]
    Trail(#[from] std::io::Error),
}

struct State {
    session: Session,
    /// The cluster's feature level, as far as this client has heard.
    level: u32,
    nodes: HashMap<u64, Box<Node>>,
    short_numbers: ShortNumbers,
    shedding: Shedding,
    hash_key: (u64, u64),
    tokens: Tokens,
    /// Nodes whose pages in the kernel are not under a lease.
    suspects: BTreeSet<u64>,
    /// Files that are open for appending, and whose size the kernel may have wrong.
    doubted_sizes: BTreeSet<u64>,
    /// Those whose size has been asked for, and is overdue. No lock waits for them.
    overdue_sizes: BTreeSet<u64>,
    evictions: Evictions,
    /// Files that were lately made, from the oldest, with when.
    newborn: VecDeque<(Instant, u64)>,
    /// Nodes with a write lease.
    writing: BTreeSet<u64>,
    handles: HashMap<HandleId, Handle>,
    last_handle: u64,
    quota: Quota,
    lock_requests: LockRequests,
    lock_waits: LockWaits,
    deferred: Deferred,
    prefetched: Prefetched,
    /// Written, and not yet durable.
    buffered_bytes: u64,
    inheritance: Inheritance,
    interrupted: Interrupted,
    /// For a successor, which would not know of anything that was put off.
    is_leaving: bool,
    /// It is about to stop taking calls, and new writes are left for its successor.
    is_holding_writes: bool,
}

impl State {
    fn new(session: Session, &SessionId { root, hash_key_low, hash_key_high, .. }: &SessionId) -> Self {
        Self {
            session,
            level: levels::FIRST,
            nodes: [(root, Box::new(Node::root(root)))].into(),
            short_numbers: ShortNumbers::default(),
            shedding: Shedding::default(),
            hash_key: (hash_key_low, hash_key_high),
            tokens: Tokens::default(),
            suspects: BTreeSet::new(),
            doubted_sizes: BTreeSet::new(),
            overdue_sizes: BTreeSet::new(),
            evictions: Evictions::default(),
            newborn: VecDeque::new(),
            writing: BTreeSet::new(),
            handles: HashMap::new(),
            last_handle: 0,
            quota: Quota::default(),
            lock_requests: LockRequests::default(),
            lock_waits: LockWaits::default(),
            deferred: Deferred::default(),
            prefetched: Prefetched::default(),
            buffered_bytes: 0,
            inheritance: Inheritance::default(),
            interrupted: Interrupted::default(),
            is_leaving: false,
            is_holding_writes: false,
        }
    }
}

pub struct Client {
    options: Options,
    cluster: String,
    root: u64,
    host: Arc<dyn Host>,
    /// By shard.
    servers: Mutex<BTreeMap<u8, Servers>>,
    links: DataLinks,
    kernel: Arc<dyn Kernel>,
    keeps_trail: bool,
    state: Mutex<State>,
    /// Woken when a session's lease is renewed, and when it is given up for good.
    renewed: Notify,
    deferred_due: Notify,
    /// Woken when deferred changes are sent, and when none is left.
    deferred_advanced: Notify,
    reserving: tokio::sync::Mutex<()>,
    read_ahead: Arc<tokio::sync::Semaphore>,
    stopped: CancellationToken,
}

impl Client {
    /// Returns once there is a session. Its tasks run on the current runtime until `close`.
    pub async fn connect(
        host: Arc<dyn Host>,
        options: Options,
        kernel: Arc<dyn Kernel>,
    ) -> std::result::Result<Arc<Self>, Error> {
        Self::connect_with_trail(host, options, kernel, Trail::default()).await
    }

    /// Likewise, and keeps a trail from which another process can [succeed](Self::succeed) this one.
    pub async fn connect_with_trail(
        host: Arc<dyn Host>,
        options: Options,
        kernel: Arc<dyn Kernel>,
        trail: Trail,
    ) -> std::result::Result<Arc<Self>, Error> {
        let meta = MetaEndpoints::new(&host, &options.meta)?;
        let failed = |reason: &str| Error::Open(options.volume.clone(), reason.to_owned());
        let opened =
            connection::open_session(&meta, ROOT_SHARD, &options.volume, host.levels(), CONNECT_PATIENCE)
                .await;
        let opened = opened.map_err(|status| failed(status.message()))?;
        let mut state = State::new(Session::new(trail, 0), &opened);
        state.session.link(ROOT_SHARD).id = opened.session;
        let client = Self::new(meta, host, options.clone(), kernel, opened, state);
        let stop_unless_attached = client.stopped.clone().drop_guard();
        client.start();
        if timeout(CONNECT_PATIENCE, client.wait_for_lease(ROOT_SHARD)).await != Ok(Ok(())) {
            return Err(failed("the session could not be attached; check `cpfs status`"));
        }
        stop_unless_attached.disarm();
        Ok(client)
    }

    fn new(
        meta: MetaEndpoints,
        host: Arc<dyn Host>,
        options: Options,
        kernel: Arc<dyn Kernel>,
        SessionId { cluster, root, .. }: SessionId,
        state: State,
    ) -> Arc<Self> {
        let links = DataLinks::new(host.clone(), cluster.clone()).for_volume(root, state.tokens.clone());
        Arc::new_cyclic(|client| Self {
            links: links.awaiting_space(space::await_for(client.clone())),
            read_ahead: Arc::new(read::allowance(options.buffer_bytes)),
            keeps_trail: state.session.trail.is_kept(),
            servers: Mutex::new(
                [(ROOT_SHARD, Servers { addresses: options.meta.clone(), endpoints: meta })].into(),
            ),
            options,
            cluster,
            root,
            host,
            kernel,
            state: Mutex::new(state),
            renewed: Notify::new(),
            deferred_due: Notify::new(),
            deferred_advanced: Notify::new(),
            reserving: tokio::sync::Mutex::new(()),
            stopped: CancellationToken::new(),
        })
    }

    fn start(self: &Arc<Self>) {
        self.spawn(self.clone().stay_attached(ROOT_SHARD));
        self.spawn(self.clone().keep_house());
        self.spawn(self.clone().commit_deferred());
    }

    pub fn root(&self) -> u64 {
        self.root
    }

    /// The cluster's. It may rise at any moment.
    pub fn feature_level(&self) -> u32 {
        self.state.lock().level
    }

    /// The one with shard 0. It changes when it ends, and with it any lock on the root.
    pub fn session(&self) -> u64 {
        self.state.lock().session.id_for(self.root)
    }

    /// Makes all that was written durable, and ends the session.
    pub async fn close(self: &Arc<Self>) -> std::result::Result<(), Error> {
        let _stop = self.stopped.clone().drop_guard();
        timeout(CLOSE_PATIENCE, futures::future::join(self.after_deferred(|_| ()), self.settle_all()))
            .await
            .ok();
        let unsent = {
            let mut state = self.state.lock();
            if !state.deferred.is_empty() {
                tracing::warn!("the last creates or unlinks may not have been committed");
            }
            state.session.say_goodbye();
            state.nodes.values().filter_map(|node| node.lease()).filter(|lease| lease.has_unsent()).count()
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
