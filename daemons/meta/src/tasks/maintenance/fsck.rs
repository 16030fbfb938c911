//! fsck: the replicas' agreement, the namespace, and then its agreement with what the data servers hold.

use cpfs_layout::levels::COMPARING_REPLICAS;
use cpfs_proto::command::Kind;
use cpfs_proto::shard_task::Kind as Task;
use cpfs_proto::{Progress, TaskEvent};
use futures::TryStreamExt;

use super::reports::{Reporter, Tracker};
use super::{cross_shard, namespace};
use crate::failure::Failure;
use crate::leader::LeaderContext;
use crate::tasks::comparison;
use crate::tasks::shards::{self, Emitter};

pub async fn check(mut reporter: Reporter, repair: bool) -> Result<Reporter, Failure> {
    let context = reporter.context().clone();

    // The replicas come first, since all the rest goes by the active servers' state.
    let replicas_differ = compare_replicas(&mut reporter).await?;
    if repair && replicas_differ {
        let note = "nothing is repaired while replicas differ, since the active server may be the wrong one";
        reporter.note(note.to_owned()).await;
    }
    let repair = repair && !replicas_differ;

    reporter.begin("checking the namespace").await?;
    let is_restored = context.rows().cluster()?.restored;
    check_all_namespaces(&mut reporter).await?;

    reporter.on_each_shard("comparing it with the data servers", Task::CheckData(repair)).await?;
    let has_skipped_group = reporter.findings().iter().any(|finding| finding.inode().is_none());
    if is_restored && repair && !has_skipped_group {
        context.propose(Kind::EndRestore(true)).await?;
    }
    Ok(reporter)
}

/// Returns whether the replicas of some shard still differ.
async fn compare_replicas(reporter: &mut Reporter) -> Result<bool, Failure> {
    let context = reporter.context().clone();
    let level = context.rows().level()?;
    if let Err(note) = COMPARING_REPLICAS.require(level) {
        if context.peers().addresses.len() > 1 {
            reporter.note(note).await;
        }
        return Ok(false);
    }
    reporter.begin("comparing the replicas").await?;
    let mut replicas_differ = false;
    let has_unrepaired = |progress: &Progress| progress.findings.iter().any(|finding| !finding.repaired);
    // Shard 0 does not run this as a task. If this server differs, what it found must be on its way before its term
    // ends.
    comparison::compare(&context, async |progress| {
        replicas_differ |= has_unrepaired(&progress);
        reporter.pass_on(progress).await;
    })
    .await?;
    for shard in 1..context.shard_count()? {
        let mut events = shards::run_on(&context, shard, Task::CompareReplicas(true)).await?;
        while let Some(event) = events.try_next().await? {
            let progress = event.progress.unwrap_or_default();
            replicas_differ |= has_unrepaired(&progress);
            reporter.pass_on(progress).await;
        }
    }
    Ok(replicas_differ)
}

/// Has all the shards check one capture at once, and then checks what they say of each other.
async fn check_all_namespaces(reporter: &mut Reporter) -> Result<(), Failure> {
    let context = reporter.context().clone();
    let capture = shards::capture_all(&context).await?;
    let mut checks = Vec::new();
    for shard in 0..capture.shard_count {
        checks.push(shards::run_on(&context, shard, Task::CheckNamespace(capture.token)).await?);
    }
    let mut facts = Vec::new();
    for events in checks {
        facts.extend(reporter.follow(events).await?);
    }
    let findings = context.host().blocking(move || Ok(cross_shard::check(&facts))).await?;
    reporter.add_findings(findings);
    Ok(())
}

/// This shard's share: checks the rows that it captured under `token`.
pub async fn check_namespace(context: &LeaderContext, token: u64, emitter: Emitter) -> Result<(), Failure> {
    let rows = context.captures().take(token)?;
    let report = context.host().blocking(move || namespace::check(&rows)).await?;
    emitter.emit_all(report.facts, |facts| TaskEvent { facts, ..TaskEvent::default() }).await;
    let mut tracker = Tracker::new(emitter);
    tracker.add_findings(report.findings);
    tracker.report().await;
    Ok(())
}
