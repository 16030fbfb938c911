//! All that one client's calls and tasks share. The crate's first comment gives the order of its locks.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use cpfs_layout::InodeNumber;
use cpfs_net::striping::{AwaitSpace, DataLinks};
use cpfs_net::transport::{Host, MetaEndpoints};
use cpfs_proto::SessionId;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, Semaphore};
use tokio_util::sync::CancellationToken;

use crate::failure::Fallible;
use crate::kernel::Kernel;
use crate::options::Options;
use crate::parts::read_ahead;
use crate::parts::sessions::ROOT_SHARD;
use crate::state::State;

/// The metadata servers of one shard.
pub struct Servers {
    pub addresses: Vec<String>,
    pub endpoints: MetaEndpoints,
}

/// One client of one volume.
pub struct Mount {
    pub options: Options,
    pub cluster: String,
    pub root: InodeNumber,
    pub host: Arc<dyn Host>,
    pub kernel: Arc<dyn Kernel>,
    /// The connections to the data servers.
    pub links: DataLinks,
    pub keeps_handover_log: bool,
    state: Mutex<State>,
    /// Each shard's servers, for as long as a task keeps a session with them.
    pub servers: Mutex<BTreeMap<u8, Servers>>,
    /// Woken when a session's lease is renewed, and when the sessions are given up for good.
    pub renewed: Notify,
    /// Woken when deferred changes are sent, and when none is left.
    pub deferred_advanced: Notify,
    /// Held while a request for quota is out.
    pub reserving: tokio::sync::Mutex<()>,
    /// The permits for chunks that are read ahead.
    pub read_ahead: Arc<Semaphore>,
    /// Cancelled when the client stops, which ends the tasks that [`Mount::spawn`] began.
    pub stopped: CancellationToken,
}

impl Mount {
    /// `meta` leads to shard 0. `await_space` makes what a data server's refusal for want of room waits for.
    pub fn new(
        host: Arc<dyn Host>,
        options: Options,
        meta: MetaEndpoints,
        id: SessionId,
        state: State,
        await_space: fn(Weak<Self>) -> AwaitSpace,
    ) -> Arc<Self> {
        let links =
            DataLinks::new(host.clone(), id.cluster.clone()).for_volume(id.root, state.cache.tokens());
        let servers = Servers { addresses: options.meta.clone(), endpoints: meta };
        Arc::new_cyclic(|mount| Self {
            read_ahead: Arc::new(read_ahead::allowance(options.buffer_bytes)),
            options,
            root: id.root(),
            cluster: id.cluster,
            host,
            kernel: state.kernel(),
            links: links.awaiting_space(await_space(mount.clone())),
            keeps_handover_log: state.log.is_kept(),
            state: Mutex::new(state),
            servers: Mutex::new([(ROOT_SHARD, servers)].into()),
            renewed: Notify::new(),
            deferred_advanced: Notify::new(),
            reserving: tokio::sync::Mutex::new(()),
            stopped: CancellationToken::new(),
        })
    }

    /// Takes the state mutex, which is not reentrant.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn feature_level(&self) -> u32 {
        self.state().level
    }

    /// Runs a task until it ends or the client stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    /// Waits until the session with a shard has its lease. It fails only if the client has stopped.
    pub async fn wait_for_session_lease(&self, shard: u8) -> Fallible {
        loop {
            let renewed = self.renewed.notified();
            {
                let state = self.state();
                state.sessions.require_alive()?;
                if state.sessions.has_lease(shard) {
                    return Ok(());
                }
            }
            tracing::debug!(shard, "waiting for the session's lease");
            renewed.await;
        }
    }
}
