//! Starting each task that a term asks for, and this shard's share of each long task.

use std::time::Duration;

use cpfs_layout::{GroupId, InodeNumber};
use cpfs_proto::shard_task::Kind;
use cpfs_proto::{ShardTask, TaskEvent};
use futures::StreamExt;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tokio_stream::wrappers::ReceiverStream;
use tracing::{Instrument, debug_span};

use super::shards::{self, Emitter};
use super::{backup, comparison, jobs, maintenance, moving};
use crate::failure::Failure;
use crate::leader::coordinator::{Coordinator, Job, Order};
use crate::leader::{LeaderContext, Proposer, TaskEvents, TaskRunner};

const NEWS_POLL: Duration = Duration::from_millis(100);
const NEWS_TIMEOUT: Duration = Duration::from_secs(30);

/// The runner of every task in this folder.
pub struct Tasks;

impl TaskRunner for Tasks {
    fn start_background_tasks(&self, context: &LeaderContext) {
        context.spawn(maintenance::scrub_on_schedule);
        context.spawn(comparison::compare_on_schedule);
        context.spawn(moving::run);
        context.spawn(shards::run);
    }

    fn start_job(&self, context: &LeaderContext, job: Job, proposer: Proposer) {
        let span = jobs::span_of(&job);
        context.spawn(|context| jobs::run(context, job, proposer).instrument(span));
    }

    fn begin_transaction(&self, context: &LeaderContext, order: Order) {
        let transaction = &order.transaction;
        let span = debug_span!("plan", session = transaction.session, request = transaction.request);
        context.spawn(|context| shards::transact(context, order).instrument(span));
    }

    fn drive_transaction(&self, context: &LeaderContext, number: u64) {
        let span = debug_span!("transaction", number);
        context.spawn(|context| shards::drive(context, number).instrument(span));
    }

    fn split_partition(&self, context: &LeaderContext, directory: InodeNumber) {
        let span = debug_span!("split", %directory);
        context.spawn(|context| shards::split(context, directory).instrument(span));
    }

    fn gather_usage_reports(&self, context: &LeaderContext) {
        context.spawn(|context| async move {
            shards::gather_usage_reports(&context).await;
            context.with_coordinator(Coordinator::usage_reports_gathered).ok();
        });
    }

    fn start_shard_task(&self, context: &LeaderContext, task: ShardTask) -> TaskEvents {
        let (sender, events) = mpsc::channel(2);
        context.spawn(|context| async move {
            let ended = tokio::select! {
                biased;
                () = sender.closed() => return,
                ended = run_shard_task(context, task, Emitter::new(sender.clone())) => ended,
            };
            let last = match ended {
                Ok(()) => Ok(TaskEvent { is_last: true, ..TaskEvent::default() }),
                // Never `Unavailable`, or the caller would take it for a standby's answer.
                Err(failure) => Err(Failure::Interrupted(failure.to_string())),
            };
            sender.send(last).await.ok();
        });
        ReceiverStream::new(events).boxed()
    }
}

async fn run_shard_task(context: LeaderContext, task: ShardTask, emitter: Emitter) -> Result<(), Failure> {
    await_news(&context, task.version).await?;
    let Some(kind) = task.kind else {
        return Err(Failure::Unsupported("the task is of a later version of CPFS".to_owned()));
    };
    match kind {
        Kind::BackUp(token) => backup::send_rows(&context, token, emitter).await,
        Kind::CheckNamespace(token) => maintenance::check_namespace(&context, token, emitter).await,
        Kind::Names(wanted) => maintenance::send_names(&context, wanted.inodes().collect(), emitter).await,
        Kind::Scrub(scrub) => maintenance::scrub_here(context, emitter, scrub.group.map(GroupId)).await,
        Kind::CheckData(repair) => maintenance::check_data(context, emitter, repair).await,
        // To forfeit data is to poison it, so that reading it fails.
        Kind::Forfeit(group) => maintenance::poison_here(context, emitter, GroupId(group)).await,
        Kind::Walk(walk) => moving::walk_here(context, walk, emitter).await,
        Kind::Relocate(relocate) => moving::relocate_here(context, relocate).await,
        Kind::CompareReplicas(_) => {
            comparison::compare(&context, async |progress| emitter.emit_progress(progress).await).await
        }
    }
}

/// Waits until this shard has the version of the cluster record that the task was sent under, and knows the groups'
/// condition.
async fn await_news(context: &LeaderContext, version: u64) -> Result<(), Failure> {
    let began = Instant::now();
    loop {
        let has_version = context.rows().cluster()?.version >= version;
        if has_version && context.with_coordinator(|coordinator| coordinator.require_groups_known())?.is_ok()
        {
            return Ok(());
        }
        if began.elapsed() > NEWS_TIMEOUT {
            let shard = context.shard();
            return Err(Failure::Interrupted(format!(
                "shard {shard} is not following shard 0; see `cpfs status`"
            )));
        }
        sleep(NEWS_POLL).await;
    }
}
