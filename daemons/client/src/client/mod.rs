//! The public face of the crate. Each method types its numbers, calls a lower layer, and reports any failure.

mod files;
mod handover;
mod inodes;
mod locks;
mod names;

use std::sync::Arc;

use cpfs_net::transport::Host;
use cpfs_proto::Usage;

use crate::data::{flush, quota};
use crate::error::{Error, Result};
use crate::failure::Failure;
use crate::kernel::Kernel;
use crate::mount::Mount;
use crate::options::Options;
use crate::parts::handover::HandoverLog;
use crate::parts::sessions::session_field;
use crate::tasks::lifecycle;

/// A client of one volume.
pub struct Client {
    mount: Arc<Mount>,
}

impl Client {
    /// Returns once there is a session. Its tasks run on the current runtime until `close`.
    pub async fn connect(
        host: Arc<dyn Host>,
        options: Options,
        kernel: Arc<dyn Kernel>,
    ) -> std::result::Result<Arc<Self>, Error> {
        Self::connect_with_handover_log(host, options, kernel, HandoverLog::default()).await
    }

    /// The same, and keeps a log from which another process can [take over](Self::take_over).
    pub async fn connect_with_handover_log(
        host: Arc<dyn Host>,
        options: Options,
        kernel: Arc<dyn Kernel>,
        log: HandoverLog,
    ) -> std::result::Result<Arc<Self>, Error> {
        let mount = lifecycle::connect(host, options, kernel, log).await?;
        Ok(Arc::new(Self { mount }))
    }

    pub fn root(&self) -> u64 {
        self.mount.root.0
    }

    /// The cluster's feature level. It may rise at any moment.
    pub fn feature_level(&self) -> u32 {
        self.mount.feature_level()
    }

    /// The number of the session with shard 0, or 0 if there is none. It changes when that session ends, and with it
    /// any lock on the root.
    pub fn session(&self) -> u64 {
        session_field(self.mount.state().sessions.number_for(self.mount.root))
    }

    pub async fn usage(&self) -> Result<Usage> {
        quota::usage(&self.mount).await.map_err(Failure::report)
    }

    /// Makes everything written so far durable, and returns every write lease.
    pub async fn flush_all(self: &Arc<Self>) {
        flush::flush_all(&self.mount).await;
    }

    /// Makes all that was written durable, and ends the session.
    pub async fn close(self: &Arc<Self>) -> std::result::Result<(), Error> {
        lifecycle::close(&self.mount).await
    }

    /// Stops at once and tells nobody, as if the process had died.
    pub fn abandon(&self) {
        lifecycle::abandon(&self.mount);
    }
}
