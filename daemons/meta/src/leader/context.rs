//! What a task needs of the active server.

use std::sync::Arc;

use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::striping::DataLinks;
use cpfs_net::transport::Host;
use cpfs_proto::command::Kind;
use cpfs_proto::{Inode, Outcome, Phase, ShardTask};
use parking_lot::RwLockReadGuard;
use tokio_util::sync::CancellationToken;

use super::active::Active;
use super::captures::Captures;
use super::coordinator::Coordinator;
use super::moves::Moves;
use super::runner::TaskEvents;
use super::shard_links::ShardLinks;
use crate::failure::Failure;
use crate::replicated::raft::Peers;
use crate::replicated::store::{Rows, keys, without_waiting};

/// A task's handle on the term that started it.
///
/// The coordinator and Raft are reached through [`Active`], which leads to whichever term is current. A task that
/// relies on their being its own term's checks [`Self::has_term_ended`].
#[derive(Clone)]
pub struct LeaderContext {
    active: Arc<Active>,
    shared: Arc<Shared>,
    term_ended: CancellationToken,
}

/// The state that the tasks of one term share.
struct Shared {
    cluster: String,
    data_links: DataLinks,
    shard_links: ShardLinks,
    captures: Captures,
    moves: Moves,
}

impl LeaderContext {
    pub(super) fn new(active: Arc<Active>, cluster: String) -> Self {
        let host = &active.peers().host;
        let shared = Shared {
            data_links: DataLinks::new(host.clone(), cluster.clone()),
            shard_links: ShardLinks::new(host.clone()),
            captures: Captures::default(),
            moves: Moves::default(),
            cluster,
        };
        Self { active, shared: Arc::new(shared), term_ended: CancellationToken::new() }
    }

    /// Spawns a task, which stops when the term ends.
    pub fn spawn<Task: Future<Output = ()> + Send + 'static>(&self, task: impl FnOnce(Self) -> Task) {
        tokio::spawn(self.term_ended.clone().run_until_cancelled_owned(task(self.clone())));
    }

    /// Starts this shard's share of a long task.
    pub fn start_shard_task(&self, task: ShardTask) -> TaskEvents {
        self.active.runner().start_shard_task(self, task)
    }

    /// Returns `None` if the term ends first.
    pub async fn until_term_ends<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.term_ended.run_until_cancelled(work).await
    }

    /// A token that is cancelled when the term ends.
    pub fn term_ended(&self) -> &CancellationToken {
        &self.term_ended
    }

    pub fn has_term_ended(&self) -> bool {
        self.term_ended.is_cancelled()
    }

    /// If this server still leads, it then begins another term, from the store.
    pub fn end_term(&self) {
        self.term_ended.cancel();
    }

    pub fn active(&self) -> &Active {
        &self.active
    }

    pub fn peers(&self) -> &Arc<Peers> {
        self.active.peers()
    }

    pub fn host(&self) -> &Arc<dyn Host> {
        &self.peers().host
    }

    /// The UUID of the whole cluster. It is empty on a shard that shard 0 has yet to reach.
    pub fn cluster_uuid(&self) -> &str {
        &self.shared.cluster
    }

    pub fn shard(&self) -> u32 {
        self.active.shard()
    }

    pub fn data_links(&self) -> &DataLinks {
        &self.shared.data_links
    }

    pub fn shard_links(&self) -> &ShardLinks {
        &self.shared.shard_links
    }

    pub fn captures(&self) -> &Captures {
        &self.shared.captures
    }

    pub fn moves(&self) -> &Moves {
        &self.shared.moves
    }

    /// See [`Active::rows`].
    pub fn rows(&self) -> RwLockReadGuard<'_, Rows> {
        self.active.rows()
    }

    /// Reads the rows as they are when this returns, without holding up the thread if they are not in memory.
    ///
    /// `read` may be run several times, and be cut short.
    pub async fn read<T>(&self, read: impl Fn(&Rows) -> T + Clone + Send + 'static) -> T {
        if let Some(found) = without_waiting(|| read(&self.rows())) {
            return found;
        }
        let rehearsal = read.clone();
        self.active.store().read_ahead(self.host(), move |rows| drop(rehearsal(rows))).await;
        read(&self.rows())
    }

    /// Reads an inode that may not have been used lately. See [`Self::read`].
    pub async fn load_inode(&self, number: InodeNumber) -> Result<Option<Inode>, Failure> {
        Ok(self.read(move |rows| rows.get(&keys::inode(number))).await?)
    }

    /// The rows as they are now. Later commands do not change the copy.
    pub fn copy_rows(&self) -> Arc<Rows> {
        Arc::new(self.rows().clone())
    }

    pub fn inode(&self, number: InodeNumber) -> Result<Option<Inode>, Failure> {
        Ok(self.rows().get(&keys::inode(number))?)
    }

    /// See [`Active::with_coordinator`].
    pub fn with_coordinator<T>(&self, event: impl FnOnce(&mut Coordinator) -> T) -> Result<T, Failure> {
        self.active.with_coordinator(event)
    }

    pub fn shard_count(&self) -> Result<u32, Failure> {
        self.with_coordinator(|coordinator| coordinator.shard_count())
    }

    pub fn phase(&self, group: GroupId) -> Result<Phase, Failure> {
        self.with_coordinator(|coordinator| coordinator.group_phase(group.0))
    }

    /// See [`Active::confirm`].
    pub fn confirm(&self) -> impl Future<Output = Result<(), Failure>> {
        self.active.confirm()
    }

    /// See [`Active::propose`].
    pub fn propose(&self, command: Kind) -> impl Future<Output = Result<Outcome, Failure>> {
        self.active.propose(command)
    }

    /// See [`Active::submit`].
    pub fn submit(&self, command: Kind) -> impl Future<Output = Result<Outcome, Failure>> {
        self.active.submit(command)
    }
}
