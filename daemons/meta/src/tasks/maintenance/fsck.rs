//! fsck: the replicas' agreement, the namespace, and then its agreement with what the data servers hold.

use std::sync::Arc;

use cpfs_layout::levels::COMPARING_REPLICAS;
use cpfs_proto::command::Kind;
use cpfs_proto::shard_task::Kind as Task;
use cpfs_proto::{Progress, TaskEvent};
use futures::TryStreamExt;

use super::{LeaderContext, Reporter, Tracker, crossings, namespace};
use crate::failure::Failure;
use crate::replicated::store::Rows;
use crate::tasks::comparison;
use crate::tasks::shards::{Emitter, capture_all};

pub async fn check(mut reporter: Reporter, repair: bool) -> Result<Reporter, Failure> {
    // First, since all the rest goes by the active servers' state.
    let is_disputed = compare_replicas(&mut reporter).await?;
    if repair && is_disputed {
        let note = "nothing is repaired while replicas differ, since the active server may be the wrong one";
        reporter.pass_on(Progress { notes: vec![note.to_owned()], ..Progress::default() }).await;
    }
    let repair = repair && !is_disputed;

    reporter.begin("checking the namespace").await?;
    let context = reporter.context.clone();
    let mut checks = Vec::new();
    let mut facts = Vec::new();
    let is_restored = context.rows().cluster()?.restored;
    let (token, shards) = capture_all(&context).await?;
    for shard in 0..shards {
        checks.push(context.run_on(shard, Task::CheckNamespace(token)).await?);
    }
    for events in checks {
        facts.extend(reporter.follow(events).await?);
    }
    reporter.findings.extend(context.active.peers.host.blocking(move || Ok(crossings::check(&facts))).await?);

    reporter.on_each_shard("comparing it with the data servers", Task::CheckData(repair)).await?;
    let has_skipped_group = reporter.findings.iter().any(|finding| finding.inode == 0);
    if is_restored && repair && !has_skipped_group {
        context.active.propose(Kind::EndRestore(true)).await?;
    }
    Ok(reporter)
}

/// Returns whether the replicas of some shard still differ.
async fn compare_replicas(reporter: &mut Reporter) -> Result<bool, Failure> {
    let context = reporter.context.clone();
    let level = context.active.store.rows.read().level()?;
    if let Err(note) = COMPARING_REPLICAS.require(level) {
        if context.active.peers.addresses.len() > 1 {
            reporter.pass_on(Progress { notes: vec![note], ..Progress::default() }).await;
        }
        return Ok(false);
    }
    reporter.begin("comparing the replicas").await?;
    let mut is_disputed = false;
    let has_unrepaired = |progress: &Progress| progress.findings.iter().any(|finding| !finding.repaired);
    // Not as a task: if this server differs, what it found must be on its way before its term ends.
    comparison::compare(&context, async |progress| {
        is_disputed |= has_unrepaired(&progress);
        reporter.pass_on(progress).await;
    })
    .await?;
    for shard in 1..context.shard_count()? {
        let mut events = context.run_on(shard, Task::CompareReplicas(true)).await?;
        while let Some(event) = events.try_next().await? {
            let progress = event.progress.unwrap_or_default();
            is_disputed |= has_unrepaired(&progress);
            reporter.pass_on(progress).await;
        }
    }
    Ok(is_disputed)
}

pub async fn check_namespace(
    context: &LeaderContext,
    rows: Arc<Rows>,
    emitter: Emitter,
) -> Result<(), Failure> {
    let (findings, facts) = context.active.peers.host.blocking(move || namespace::check(&rows)).await?;
    emitter.emit_all(facts, |facts| TaskEvent { facts, ..TaskEvent::default() }).await;
    let mut tracker = Tracker::from(emitter);
    tracker.progress.findings = findings;
    tracker.report().await;
    Ok(())
}
