//! This shard's share of the long tasks, which shard 0 directs.

use std::time::Duration;

use cpfs_proto::shard_task::Kind;
use cpfs_proto::{ShardTask, TaskEvent};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::{Events, PAUSE};
use crate::duty::Duty;
use crate::store::pages;
use crate::{comparison, maintenance, moving};

const ITEMS_PER_EVENT: usize = 2048;
const NEWS_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Emitter(mpsc::Sender<Result<TaskEvent, Status>>);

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
pub fn start_task(duty: Duty, task: ShardTask) -> Events {
    let (sender, events) = mpsc::channel(2);
    duty.spawn(|duty| async move {
        let ended = tokio::select! {
            biased;
            () = sender.closed() => return,
            ended = run(duty, task, Emitter(sender.clone())) => ended,
        };
        // Not UNAVAILABLE, or the caller would take it for a standby's answer.
        let ended = ended.map_err(|status| Status::aborted(status.message()));
        sender.send(ended.map(|()| TaskEvent { is_last: true, ..TaskEvent::default() })).await.ok();
    });
    ReceiverStream::new(events).boxed()
}

async fn run(duty: Duty, task: ShardTask, emitter: Emitter) -> Result<(), Status> {
    let began = Instant::now();
    let version = || Ok::<_, Status>(duty.active.store.rows.read().cluster()?.version);
    while version()? < task.version || duty.active.with(|coordinator| coordinator.require_settled())?.is_err()
    {
        if began.elapsed() > NEWS_PATIENCE {
            return Err(Status::aborted(format!(
                "shard {} is not following shard 0; see `cpfs status`",
                duty.shard()
            )));
        }
        sleep(PAUSE).await;
    }
    match task.kind.ok_or_else(|| Status::unimplemented("the task is of a later version of CPFS"))? {
        Kind::BackUp(token) => {
            let rows = duty.siblings.captures.take(token)?;
            let mut pages = pages((*rows).clone(), duty.active.peers.host.clone());
            while let Some(rows) = pages.try_next().await? {
                emitter.emit(TaskEvent { rows, ..TaskEvent::default() }).await;
            }
            Ok(())
        }
        Kind::CheckNamespace(token) => {
            maintenance::check_namespace(&duty, duty.siblings.captures.take(token)?, emitter).await
        }
        Kind::Names(wanted) => maintenance::send_names(&duty, wanted.inodes, emitter).await,
        Kind::Scrub(scrub) => maintenance::scrub_here(duty, emitter.into(), scrub.group).await,
        Kind::CheckData(repair) => maintenance::check_data(duty, emitter.into(), repair).await,
        Kind::Forfeit(group) => maintenance::forfeit_here(duty, emitter.into(), group).await,
        Kind::Walk(walk) => moving::walk_here(duty, walk, emitter).await,
        Kind::Relocate(relocate) => moving::relocate_here(duty, relocate).await,
        Kind::CompareReplicas(_) => {
            let report = async |progress| {
                emitter.emit(TaskEvent { progress: Some(progress), ..TaskEvent::default() }).await
            };
            comparison::compare(&duty, report).await
        }
    }
}
