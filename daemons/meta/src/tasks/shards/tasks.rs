//! This shard's share of the long tasks, which shard 0 directs.

use std::time::Duration;

use cpfs_proto::shard_task::Kind;
use cpfs_proto::{ShardTask, TaskEvent};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tokio_stream::wrappers::ReceiverStream;

use super::{Events, PAUSE};
use crate::failure::Failure;
use crate::leader::context::LeaderContext;
use crate::replicated::store::pages;
use crate::tasks::comparison;
use crate::tasks::maintenance;
use crate::tasks::moving;

const ITEMS_PER_EVENT: usize = 2048;
const NEWS_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Emitter(mpsc::Sender<Result<TaskEvent, Failure>>);

impl Emitter {
    pub async fn emit(&self, event: TaskEvent) {
        self.0.send(Ok(event)).await.ok();
    }

    pub async fn emit_all<T: Clone>(&self, items: Vec<T>, event: impl Fn(Vec<T>) -> TaskEvent) {
        for some in items.chunks(ITEMS_PER_EVENT) {
            self.emit(event(some.to_vec())).await;
        }
    }
}

/// The task stops if its caller goes, or if this server stops being the active one.
pub fn start_task(context: LeaderContext, task: ShardTask) -> Events {
    let (sender, events) = mpsc::channel(2);
    context.spawn(|context| async move {
        let ended = tokio::select! {
            biased;
            () = sender.closed() => return,
            ended = run(context, task, Emitter(sender.clone())) => ended,
        };
        // Not UNAVAILABLE, or the caller would take it for a standby's answer.
        let ended = ended.map_err(|status| Failure::Interrupted(status.to_string()));
        sender.send(ended.map(|()| TaskEvent { is_last: true, ..TaskEvent::default() })).await.ok();
    });
    ReceiverStream::new(events).boxed()
}

async fn run(context: LeaderContext, task: ShardTask, emitter: Emitter) -> Result<(), Failure> {
    let began = Instant::now();
    let version = || Ok::<_, Failure>(context.active.store.rows.read().cluster()?.version);
    while version()? < task.version
        || context.active.with(|coordinator| coordinator.require_settled())?.is_err()
    {
        if began.elapsed() > NEWS_PATIENCE {
            return Err(Failure::Interrupted(format!(
                "shard {} is not following shard 0; see `cpfs status`",
                context.shard()
            )));
        }
        sleep(PAUSE).await;
    }
    match task
        .kind
        .ok_or_else(|| Failure::Unsupported("the task is of a later version of CPFS".to_owned()))?
    {
        Kind::BackUp(token) => {
            let rows = context.siblings.captures.take(token)?;
            let mut pages = pages((*rows).clone(), context.active.peers.host.clone());
            while let Some(rows) = pages.try_next().await? {
                emitter.emit(TaskEvent { rows, ..TaskEvent::default() }).await;
            }
            Ok(())
        }
        Kind::CheckNamespace(token) => {
            maintenance::check_namespace(&context, context.siblings.captures.take(token)?, emitter).await
        }
        Kind::Names(wanted) => maintenance::send_names(&context, wanted.inodes, emitter).await,
        Kind::Scrub(scrub) => maintenance::scrub_here(context, emitter.into(), scrub.group).await,
        Kind::CheckData(repair) => maintenance::check_data(context, emitter.into(), repair).await,
        Kind::Forfeit(group) => maintenance::forfeit_here(context, emitter.into(), group).await,
        Kind::Walk(walk) => moving::walk_here(context, walk, emitter).await,
        Kind::Relocate(relocate) => moving::relocate_here(context, relocate).await,
        Kind::CompareReplicas(_) => {
            let report = async |progress| {
                emitter.emit(TaskEvent { progress: Some(progress), ..TaskEvent::default() }).await
            };
            comparison::compare(&context, report).await
        }
    }
}
