//! Which walk to make: the rebalance that was asked for, or else a drain of the retiring groups.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cpfs_proto::command::Kind;
use cpfs_proto::shard_task::Kind as Task;
use cpfs_proto::{Goal, RebalanceRequest, RebalanceStage, RebalanceStatus, TaskEvent, WalkTask};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;

use super::walk::Walk;
use super::{Mover, POLL, Setback};
use crate::failure::Failure;
use crate::leader::context::LeaderContext;
use crate::replicated::store::keys;
use crate::tasks::shards::{Emitter, census};

const NOTE_INTERVAL: Duration = Duration::from_secs(1);
/// Before a drain that left files behind is tried again.
const RETRY_PAUSE: Duration = Duration::from_secs(10);
/// For a client that does not answer to lose its session, and so its say in when old copies go.
const DISCARD_PATIENCE: Duration = Duration::from_secs(40);
/// Longer than a heartbeat.
const REPORT_DELAY: Duration = Duration::from_millis(700);

#[derive(PartialEq)]
enum Pass {
    Rebalance(RebalanceRequest),
    Drain { round: u64 },
}

pub async fn run(mover: &Arc<Mover>) {
    while mover.context.shard() == 0 {
        sleep(POLL).await;
        if let Err(setback) = make_pass(mover).await {
            tracing::warn!("moving files was interrupted: {setback}");
        }
    }
}

fn due(mover: &Mover) -> Result<Option<Pass>, Setback> {
    let active = &mover.context.active;
    let rows = || mover.context.active.store.rows.read();
    let rebalance = rows().get(&keys::rebalance())?;
    if let Some(status) = rebalance.filter(RebalanceStatus::is_running) {
        return Ok(Some(Pass::Rebalance(status.request.unwrap_or_default())));
    }
    let groups = rows().cluster()?.groups;
    Ok(active.with(|coordinator| {
        let mut retiring =
            groups.iter().filter(|it| it.retiring).filter_map(|it| coordinator.group_status(it.id));
        retiring.any(|group| group.files > 0).then(|| Pass::Drain { round: coordinator.drain_round() })
    })?)
}

async fn make_pass(mover: &Arc<Mover>) -> Result<(), Setback> {
    let Some(pass) = due(mover)? else { return Ok(()) };
    let work = async {
        match &pass {
            Pass::Rebalance(request) => rebalance(mover, request).await,
            Pass::Drain { round } => drain(mover, *round).await,
        }
    };
    let superseded = async {
        while due(mover)?.as_ref() == Some(&pass) {
            sleep(POLL).await;
        }
        Ok(())
    };
    tokio::select! {
        biased;
        ended = superseded => ended,
        ended = work => ended,
    }
}

fn goal_of(request: &RebalanceRequest) -> Goal {
    if request.fix_layout_only { Goal::FixLayout } else { Goal::Rebalance }
}

async fn rebalance(mover: &Arc<Mover>, request: &RebalanceRequest) -> Result<(), Setback> {
    let RebalanceStatus { fixed_directories, moved_files, moved_bytes, .. } =
        mover.context.active.store.rows.read().get(&keys::rebalance())?.unwrap_or_default();
    let resumed = RebalanceStatus {
        request: Some(request.clone()),
        fixed_directories,
        moved_files,
        moved_bytes,
        ..Default::default()
    };
    let (status, progress) = watch::channel(resumed);
    let now = || progress.borrow().clone();
    let note = async {
        loop {
            sleep(NOTE_INTERVAL).await;
            mover.commit(Kind::Rebalanced(now())).await?;
        }
    };
    let work = async {
        walk_all(&mover.context, WalkTask { goal: goal_of(request).into(), is_dry: false }, status).await?;
        let last = RebalanceStatus { stage: RebalanceStage::Finished.into(), ..now() };
        tracing::info!(last.moved_files, last.moved_bytes, last.left_files, "a rebalance has finished");
        mover.commit(Kind::Rebalanced(last)).await.map(drop)
    };
    tokio::select! {
        biased;
        ended = work => ended,
        failed = note => failed,
    }
}

/// One shard at a time, so that the rate holds for the cluster and each sees what the last has moved.
/// Returns the problems by group.
async fn walk_all(
    context: &LeaderContext,
    task: WalkTask,
    status: watch::Sender<RebalanceStatus>,
) -> Result<BTreeMap<u32, String>, Setback> {
    let mut problems = BTreeMap::new();
    for shard in 0..context.shard_count()? {
        census(context).await;
        let before = status.borrow().clone();
        let mut events = context.run_on(shard, Task::Walk(task)).await?;
        while let Some(event) = events.try_next().await? {
            event
                .walked
                .into_iter()
                .for_each(|walked| drop(status.send_replace(add(before.clone(), walked))));
            problems.extend(event.problems);
        }
    }
    Ok(problems)
}

fn add(before: RebalanceStatus, more: RebalanceStatus) -> RebalanceStatus {
    RebalanceStatus {
        request: before.request,
        stage: before.stage.max(more.stage),
        directories: before.directories + more.directories,
        done_directories: before.done_directories + more.done_directories,
        listed_directories: before.listed_directories + more.listed_directories,
        fixed_directories: before.fixed_directories + more.fixed_directories,
        moved_files: before.moved_files + more.moved_files,
        moved_bytes: before.moved_bytes + more.moved_bytes,
        left_files: before.left_files + more.left_files,
        problem: if before.problem.is_empty() { more.problem } else { before.problem },
    }
}

pub async fn walk_here(context: LeaderContext, task: WalkTask, emitter: Emitter) -> Result<(), Failure> {
    let mover = Mover::new(context);
    let (status, progress) = watch::channel(RebalanceStatus::default());
    let event = || TaskEvent { walked: Some(progress.borrow().clone()), ..TaskEvent::default() };
    let work = async {
        let mut walk = Walk::new(mover.clone(), task.goal(), task.is_dry, status).await?;
        walk.run().await?;
        // So that the groups' figures show the result, to the user and to the next walk.
        if !task.is_dry && task.goal() == Goal::Rebalance && progress.borrow().moved_files > 0 {
            timeout(DISCARD_PATIENCE, await_discards(&mover)).await.unwrap_or(Ok(()))?;
        }
        Ok::<_, Setback>(walk.problems)
    };
    let report = async {
        loop {
            sleep(POLL).await;
            emitter.emit(event()).await;
        }
    };
    let problems = tokio::select! {
        biased;
        walked = work => walked.map_err(|setback| Failure::Interrupted(setback.to_string()))?,
        never = report => never,
    };
    emitter.emit(TaskEvent { problems, ..event() }).await;
    Ok(())
}

async fn await_discards(mover: &Mover) -> Result<(), Setback> {
    for member in mover.site().await?.0.0.iter().filter(|member| member.is_up()) {
        while mover.context.active.store.rows.read().has_discards(member.id.0)? {
            sleep(POLL).await;
        }
    }
    sleep(REPORT_DELAY).await;
    Ok(())
}

async fn drain(mover: &Arc<Mover>, round: u64) -> Result<(), Setback> {
    let began = Instant::now();
    let task = WalkTask { goal: Goal::Drain.into(), is_dry: false };
    let problems = walk_all(&mover.context, task, watch::Sender::default()).await?;
    let pause = if problems.is_empty() { NOTE_INTERVAL } else { RETRY_PAUSE.max(began.elapsed()) };
    mover.context.active.with(|coordinator| coordinator.report_drains(round, problems))?;
    sleep(pause).await;
    Ok(())
}

/// It stops if its caller goes, or if this server stops being the active one.
pub fn dry_run(
    context: LeaderContext,
    request: RebalanceRequest,
) -> BoxStream<'static, Result<RebalanceStatus, Failure>> {
    let over = context.over.clone();
    let goal = goal_of(&request);
    let (sender, reports) = mpsc::channel(1);
    let (status, progress) = watch::channel(RebalanceStatus { request: Some(request), ..Default::default() });
    let now = move || progress.borrow().clone();
    tokio::spawn(over.run_until_cancelled_owned(async move {
        let report = async {
            while sender.send(Ok(now())).await.is_ok() {
                sleep(POLL).await;
            }
        };
        let walked = tokio::select! {
            biased;
            () = report => return,
            walked = walk_all(&context, WalkTask { goal: goal.into(), is_dry: true }, status) => walked,
        };
        let last = walked.map(|_| RebalanceStatus { stage: RebalanceStage::Finished.into(), ..now() });
        sender.send(last.map_err(|setback| Failure::Interrupted(setback.to_string()))).await.ok();
    }));
    ReceiverStream::new(reports).boxed()
}
