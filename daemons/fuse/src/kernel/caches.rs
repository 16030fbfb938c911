//! The client's [`Kernel`] trait, for a FUSE mount.
//!
//! To *shed* inodes is to have the kernel forget those that are not in use, so that the client can too.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use cpfs_client::Kernel;
use cpfs_layout::InodeNumber;
use fuser::{Filesystem, INodeNo, Session};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};

use super::evictor::{Evictor, Target, log_refusal};
use super::own_mount::OwnMount;
use crate::terms::Numbering;

const NOTIFY_PRUNE: u32 = 9;
const PRUNE_HEADER_BYTES: usize = 32;
const INODES_PER_PRUNE: usize = 4096;

/// The ways to reach the kernel that a FUSE connection gives.
struct Connection {
    evictor: Arc<Evictor>,
    /// The connection's descriptor, for the one notification that fuser lacks.
    device: OwnedFd,
    mount: OwnMount,
    numbering: Numbering,
    /// Held while sizes are refreshed, so that a stuck file takes only one thread.
    refreshing: Arc<tokio::sync::Mutex<()>>,
    /// Whether a thread is shedding. Requests to shed are dropped meanwhile.
    is_shedding: AtomicBool,
}

impl Connection {
    fn nodes(&self, inodes: Vec<u64>) -> Vec<INodeNo> {
        inodes.into_iter().map(|inode| self.numbering.node(InodeNumber(inode))).collect()
    }

    /// Has the kernel forget those of the inodes that are not in use. It fails before Linux 6.18.
    fn prune(&self, nodes: &[INodeNo]) -> io::Result<()> {
        for nodes in nodes.chunks(INODES_PER_PRUNE) {
            let length = PRUNE_HEADER_BYTES + size_of_val(nodes);
            let header = [length as u32, NOTIFY_PRUNE, 0, 0, nodes.len() as u32, 0, 0, 0];
            let mut message: Vec<u8> = header.into_iter().flat_map(u32::to_ne_bytes).collect();
            message.extend(nodes.iter().flat_map(|node| node.0.to_ne_bytes()));
            debug_assert_eq!(message.len(), length, "a prune's header must give its length");
            rustix::io::write(&self.device, &message)?;
        }
        Ok(())
    }
}

/// The kernel's caches of one mount. The client needs this before the mount exists, so it is connected later.
#[derive(Default)]
pub struct KernelCaches {
    /// Empty until there is a mount, and so anything to evict.
    connection: OnceLock<Arc<Connection>>,
}

impl KernelCaches {
    pub fn connect(
        &self,
        session: &Session<impl Filesystem>,
        numbering: Numbering,
        path: PathBuf,
    ) -> io::Result<()> {
        debug_assert!(self.connection.get().is_none(), "a process serves only one connection");
        let connection = Connection {
            evictor: Arc::new(Evictor::new(session.notifier(), numbering)),
            device: session.as_fd().try_clone_to_owned()?,
            mount: OwnMount::new(path),
            numbering,
            refreshing: Arc::default(),
            is_shedding: AtomicBool::new(false),
        };
        self.connection.get_or_init(|| Arc::new(connection));
        Ok(())
    }

    fn evict(&self, inode: InodeNumber, target: Target) -> BoxFuture<'static, ()> {
        let Some(connection) = self.connection.get() else { return ready(()).boxed() };
        let finished = connection.evictor.evict(inode, target);
        // The wait is exempt from the runtime's budget, so that a poll always tells whether it has finished.
        tokio::task::unconstrained(finished).map(drop).boxed()
    }
}

impl Kernel for KernelCaches {
    fn forget_attributes(&self, inode: u64) {
        if let Some(connection) = self.connection.get() {
            connection.evictor.forget_attributes(InodeNumber(inode));
        }
    }

    fn evict_pages(&self, inode: u64, range: Range<u64>) -> BoxFuture<'static, ()> {
        self.evict(InodeNumber(inode), Target::Pages(range))
    }

    fn evict_name(&self, directory: u64, name: Bytes) -> BoxFuture<'static, ()> {
        self.evict(InodeNumber(directory), Target::Name(name))
    }

    fn refresh_sizes(&self, inodes: Vec<u64>) -> BoxFuture<'static, ()> {
        let Some(connection) = self.connection.get().cloned() else { return ready(()).boxed() };
        async move {
            tracing::debug!(files = inodes.len(), "waiting for the kernel to refresh sizes");
            let refreshing = connection.refreshing.clone().lock_owned().await;
            let refresh = move || {
                log_refusal(connection.mount.refresh_sizes(&connection.nodes(inodes)));
                drop(refreshing);
            };
            tokio::task::spawn_blocking(refresh).await.ok();
            tracing::debug!("the refresh of sizes has ended");
        }
        .boxed()
    }

    fn shed(&self, inodes: Vec<u64>, is_urgent: bool) {
        let Some(connection) = self.connection.get().cloned() else { return };
        if inodes.is_empty() || connection.is_shedding.swap(true, Ordering::Relaxed) {
            return;
        }
        tokio::task::spawn_blocking(move || {
            if connection.prune(&connection.nodes(inodes)).is_err() && is_urgent {
                log_refusal(connection.mount.drop_unused());
            }
            connection.is_shedding.store(false, Ordering::Relaxed);
        });
    }
}
