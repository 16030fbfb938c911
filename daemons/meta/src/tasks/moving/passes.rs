//! Which walk to make: the rebalance that was asked for, or else a drain of the retiring groups.
//!
//! A *pass* is one walk on each shard in turn. Shard 0 directs it.

use std::collections::BTreeMap;
use std::time::Duration;

use cpfs_layout::placement::Site;
use cpfs_proto::command::Kind;
use cpfs_proto::shard_task::Kind as Task;
use cpfs_proto::{Goal, RebalanceRequest, RebalanceStage, RebalanceStatus, TaskEvent, WalkTask};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;

use super::error::MoveError;
use super::mover::{Mover, POLL};
use super::walk::{Problems, Walk};
use crate::failure::Failure;
use crate::leader::LeaderContext;
use crate::replicated::store::keys;
use crate::tasks::shards::{self, Emitter};

/// A rebalance commits its progress this often.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
/// The wait after a drain that left no file behind.
const DRAIN_PAUSE: Duration = Duration::from_secs(1);
/// The least wait before a drain that left files behind is tried again.
const RETRY_PAUSE: Duration = Duration::from_secs(10);
/// In this time a client that does not answer loses its session, and so its say in when old copies go.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(40);
/// This is longer than the time between a data server's heartbeats.
const REPORT_DELAY: Duration = Duration::from_millis(700);

/// A pass that is due. One that is under way is dropped when another becomes due.
#[derive(Debug, PartialEq)]
enum Pass {
    Rebalance(RebalanceRequest),
    Drain { round: u64 },
}

pub async fn run(mover: &Mover) {
    if mover.context().shard() != 0 {
        return;
    }
    loop {
        sleep(POLL).await;
        if let Err(error) = make_pass(mover).await {
            tracing::warn!("moving files was interrupted: {error}");
        }
    }
}

fn due(context: &LeaderContext) -> Result<Option<Pass>, MoveError> {
    let rebalance = context.rows().get(&keys::rebalance())?;
    if let Some(status) = rebalance
        && status.is_running()
    {
        return Ok(Some(Pass::Rebalance(status.request.unwrap_or_default())));
    }
    let groups = context.rows().cluster()?.groups;
    Ok(context.with_coordinator(|coordinator| {
        let has_files = |id| coordinator.group_status(id).is_some_and(|status| status.files > 0);
        if groups.iter().any(|group| group.retiring && has_files(group.id)) {
            Some(Pass::Drain { round: coordinator.drain_round() })
        } else {
            None
        }
    })?)
}

async fn make_pass(mover: &Mover) -> Result<(), MoveError> {
    let context = mover.context();
    let Some(pass) = due(context)? else { return Ok(()) };
    tracing::debug!(?pass, "beginning a pass");
    let work = async {
        match &pass {
            Pass::Rebalance(request) => rebalance(mover, request).await,
            Pass::Drain { round } => drain(context, *round).await,
        }
    };
    let superseded = async {
        while due(context)?.as_ref() == Some(&pass) {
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

async fn rebalance(mover: &Mover, request: &RebalanceRequest) -> Result<(), MoveError> {
    // What an earlier term has done stays counted.
    let RebalanceStatus { fixed_directories, moved_files, moved_bytes, .. } =
        mover.context().rows().get(&keys::rebalance())?.unwrap_or_default();
    let resumed = RebalanceStatus {
        request: Some(request.clone()),
        fixed_directories,
        moved_files,
        moved_bytes,
        ..Default::default()
    };
    let (status, progress) = watch::channel(resumed);
    let latest = || progress.borrow().clone();
    let commit_progress = async {
        loop {
            sleep(PROGRESS_INTERVAL).await;
            mover.commit(Kind::Rebalanced(latest())).await?;
        }
    };
    let work = async {
        walk_all(mover.context(), WalkTask { goal: goal_of(request).into(), is_dry: false }, status).await?;
        let last = RebalanceStatus { stage: RebalanceStage::Finished.into(), ..latest() };
        tracing::info!(last.moved_files, last.moved_bytes, last.left_files, "a rebalance has finished");
        mover.commit(Kind::Rebalanced(last)).await?;
        Ok(())
    };
    tokio::select! {
        biased;
        ended = work => ended,
        failed = commit_progress => failed,
    }
}

async fn drain(context: &LeaderContext, round: u64) -> Result<(), MoveError> {
    let began = Instant::now();
    let task = WalkTask { goal: Goal::Drain.into(), is_dry: false };
    let problems = walk_all(context, task, watch::Sender::default()).await?;
    let pause = if problems.is_empty() { DRAIN_PAUSE } else { RETRY_PAUSE.max(began.elapsed()) };
    context.with_coordinator(|coordinator| coordinator.report_drains(round, problems))?;
    sleep(pause).await;
    Ok(())
}

/// Counts what a rebalance would move. It stops if its caller goes, or if the term ends.
pub fn dry_run(
    context: LeaderContext,
    request: RebalanceRequest,
) -> BoxStream<'static, Result<RebalanceStatus, Failure>> {
    let task = WalkTask { goal: goal_of(&request).into(), is_dry: true };
    let (sender, reports) = mpsc::channel(1);
    let (status, progress) = watch::channel(RebalanceStatus { request: Some(request), ..Default::default() });
    let latest = move || progress.borrow().clone();
    context.spawn(|context| async move {
        let report = async {
            while sender.send(Ok(latest())).await.is_ok() {
                sleep(POLL).await;
            }
        };
        let walked = tokio::select! {
            biased;
            () = report => return,
            walked = walk_all(&context, task, status) => walked,
        };
        let last = match walked {
            Ok(_) => Ok(RebalanceStatus { stage: RebalanceStage::Finished.into(), ..latest() }),
            Err(error) => Err(error.into()),
        };
        sender.send(last).await.ok();
    });
    ReceiverStream::new(reports).boxed()
}

/// Walks one shard at a time, so that the rate holds for the cluster and each sees what the last has moved.
async fn walk_all(
    context: &LeaderContext,
    task: WalkTask,
    status: watch::Sender<RebalanceStatus>,
) -> Result<Problems, MoveError> {
    let mut problems = BTreeMap::new();
    for shard in 0..context.shard_count()? {
        shards::gather_usage_reports(context).await;
        let before = status.borrow().clone();
        let mut events = shards::run_on(context, shard, Task::Walk(task)).await?;
        while let Some(event) = events.try_next().await? {
            if let Some(walked) = event.walked {
                status.send_replace(add(before.clone(), walked));
            }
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

/// This shard's share of a pass.
pub async fn walk_here(context: LeaderContext, task: WalkTask, emitter: Emitter) -> Result<(), Failure> {
    let mover = Mover::new(context);
    let (status, progress) = watch::channel(RebalanceStatus::default());
    let event = || TaskEvent { walked: Some(progress.borrow().clone()), ..TaskEvent::default() };
    let work = async {
        let walk = Walk::new(mover.clone(), task.goal(), task.is_dry, status).await?;
        let problems = walk.run().await?;
        // The groups' figures should show the result, to the user and to the next walk.
        if !task.is_dry && task.goal() == Goal::Rebalance && progress.borrow().moved_files > 0 {
            timeout(DISCARD_TIMEOUT, await_discards(&mover)).await.unwrap_or(Ok(()))?;
        }
        Ok::<_, MoveError>(problems)
    };
    let report = async {
        loop {
            sleep(POLL).await;
            emitter.emit(event()).await;
        }
    };
    let problems = tokio::select! {
        biased;
        walked = work => walked?,
        never = report => never,
    };
    emitter.emit(TaskEvent { problems, ..event() }).await;
    Ok(())
}

/// Waits until the groups that are up have removed the old copies, and have reported their space since.
async fn await_discards(mover: &Mover) -> Result<(), MoveError> {
    let (Site(members), _) = mover.site().await?;
    for member in members.iter().filter(|member| member.is_up()) {
        while mover.context().rows().has_discards(member.id.0)? {
            sleep(POLL).await;
        }
    }
    sleep(REPORT_DELAY).await;
    Ok(())
}
