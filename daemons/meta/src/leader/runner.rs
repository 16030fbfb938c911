//! How a term starts its tasks. They lie in the layer above, so this one knows them only through a trait.

use cpfs_layout::InodeNumber;
use cpfs_proto::{ShardTask, TaskEvent};
use futures::stream::BoxStream;

use super::context::LeaderContext;
use super::coordinator::{Job, Order};
use super::proposals::Proposer;
use crate::failure::Failure;

/// The reports of one shard's share of a long task. The last has `is_last` set, or is an error.
pub type TaskEvents = BoxStream<'static, Result<TaskEvent, Failure>>;

/// A starter of the leader's tasks.
///
/// Each method spawns its work with [`LeaderContext::spawn`], and returns at once. It may be called under the term's
/// mutex, so it must not use the coordinator.
pub trait TaskRunner: Send + Sync {
    /// Starts the tasks that run for the whole term.
    fn start_background_tasks(&self, context: &LeaderContext);

    /// Runs a job on the data servers. Then it proposes the job's result, or tells the coordinator that it failed.
    fn start_job(&self, context: &LeaderContext, job: Job, proposer: Proposer);

    /// Plans a cross-shard transaction and commits its beginning, or else has the client answered.
    fn begin_transaction(&self, context: &LeaderContext, order: Order);

    /// Takes a transaction that has begun to its end.
    fn drive_transaction(&self, context: &LeaderContext, number: u64);

    /// Splits this shard's partition of a directory.
    fn split_partition(&self, context: &LeaderContext, directory: InodeNumber);

    /// Gets a fresh usage report from every shard that answers, and then tells the coordinator.
    fn gather_usage_reports(&self, context: &LeaderContext);

    /// Starts this shard's share of a long task. It stops if the stream is dropped.
    fn start_shard_task(&self, context: &LeaderContext, task: ShardTask) -> TaskEvents;
}
