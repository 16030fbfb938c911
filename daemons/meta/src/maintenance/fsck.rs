//! fsck: the replicas' agreement, the namespace, and then its agreement with what the data servers hold.

use std::sync::Arc;

use cpfs_layout::levels::COMPARING_REPLICAS;
use cpfs_proto::command::Kind;
use cpfs_proto::shard_task::Kind as Task;
use cpfs_proto::{Progress, TaskEvent};
use futures::TryStreamExt;
use tonic::Status;

use super::{Duty, Reporter, Tracker, crossings, namespace};
use crate::comparison;
use crate::shards::{Emitter, capture_all};
use crate::store::Rows;

pub async fn check(mut reporter: Reporter, repair: bool) -> Result<Reporter, Status> {
    // First, since all the rest goes by the active servers' state.
    let is_disputed = compare_replicas(&mut reporter).await?;
    if repair && is_disputed {
        let note = "nothing is repaired while replicas differ, since the active server may be the wrong one";
        reporter.pass_on(Progress { notes: vec![note.to_owned()], ..Progress::default() }).await;
    }
    let repair = repair && !is_disputed;

    reporter.begin("checking the namespace").await?;
    let duty = reporter.duty.clone();
    let mut checks = Vec::new();
    let mut facts = Vec::new();
    let is_restored = duty.rows().cluster()?.restored;
    let (token, shards) = capture_all(&duty).await?;
    for shard in 0..shards {
        checks.push(duty.run_on(shard, Task::CheckNamespace(token)).await?);
    }
    for events in checks {
        facts.extend(reporter.follow(events).await?);
    }
    reporter.findings.extend(duty.active.peers.host.blocking(move || Ok(crossings::check(&facts))).await?);

    reporter.on_each_shard("comparing it with the data servers", Task::CheckData(repair)).await?;
    let has_skipped_group = reporter.findings.iter().any(|finding| finding.inode == 0);
    if is_restored && repair && !has_skipped_group {
        duty.active.propose(Kind::EndRestore(true)).await?;
    }
    Ok(reporter)
}

/// Returns whether the replicas of some shard still differ.
async fn compare_replicas(reporter: &mut Reporter) -> Result<bool, Status> {
    let duty = reporter.duty.clone();
    let level = duty.active.store.rows.read().level()?;
    if let Err(note) = COMPARING_REPLICAS.require(level) {
        if duty.active.peers.addresses.len() > 1 {
            reporter.pass_on(Progress { notes: vec![note], ..Progress::default() }).await;
        }
        return Ok(false);
    }
    reporter.begin("comparing the replicas").await?;
    let mut is_disputed = false;
    let has_unrepaired = |progress: &Progress| progress.findings.iter().any(|finding| !finding.repaired);
    // Not as a task: if this server differs, what it found must be on its way before its term ends.
    comparison::compare(&duty, async |progress| {
        is_disputed |= has_unrepaired(&progress);
        reporter.pass_on(progress).await;
    })
    .await?;
    for shard in 1..duty.shard_count()? {
        let mut events = duty.run_on(shard, Task::CompareReplicas(true)).await?;
        while let Some(event) = events.try_next().await? {
            let progress = event.progress.unwrap_or_default();
            is_disputed |= has_unrepaired(&progress);
            reporter.pass_on(progress).await;
        }
    }
    Ok(is_disputed)
}

pub async fn check_namespace(duty: &Duty, rows: Arc<Rows>, emitter: Emitter) -> Result<(), Status> {
    let (findings, facts) = duty.active.peers.host.blocking(move || namespace::check(&rows)).await?;
    emitter.emit_all(facts, |facts| TaskEvent { facts, ..TaskEvent::default() }).await;
    let mut tracker = Tracker::from(emitter);
    tracker.progress.findings = findings;
    tracker.report().await;
    Ok(())
}
