//! What a task needs of the active server.

use std::sync::Arc;

use cpfs_net::DataLinks;
use cpfs_proto::{Inode, Phase};
use tokio_util::sync::CancellationToken;

use crate::failure::Failure;
use crate::leader::active::Active;
use crate::replicated::store::keys;
use crate::tasks::moving::Load;
use crate::tasks::shards::Siblings;

/// It belongs to one spell as the active server.
#[derive(Clone)]
pub struct LeaderContext {
    pub active: Arc<Active>,
    /// The UUID of the whole cluster. It is empty on a shard that shard 0 has yet to reach.
    pub cluster: String,
    pub links: Arc<DataLinks>,
    pub siblings: Arc<Siblings>,
    pub load: Arc<Load>,
    pub over: CancellationToken,
}

impl LeaderContext {
    pub fn new(active: Arc<Active>, cluster: String) -> Self {
        let links = Arc::new(DataLinks::new(active.peers.host.clone(), cluster.clone()));
        Self {
            active,
            cluster,
            links,
            siblings: Arc::default(),
            load: Arc::default(),
            over: CancellationToken::new(),
        }
    }

    /// The task stops when the spell ends.
    pub fn spawn<Task: Future<Output = ()> + Send + 'static>(&self, task: impl FnOnce(Self) -> Task) {
        tokio::spawn(self.over.clone().run_until_cancelled_owned(task(self.clone())));
    }

    pub fn inode(&self, number: u64) -> Result<Option<Inode>, Failure> {
        Ok(self.active.store.rows.read().get(&keys::inode(number))?)
    }

    pub fn phase(&self, group: u32) -> Result<Phase, Failure> {
        self.active.with(|coordinator| coordinator.group_phase(group))
    }
}
