//! fsck: the namespace, and then its agreement with what the data servers hold.

use std::sync::Arc;

use cpfs_proto::TaskEvent;
use cpfs_proto::command::Kind;
use cpfs_proto::shard_task::Kind as Task;
use tonic::Status;

use super::{Duty, Reporter, Tracker, crossings, namespace};
use crate::shards::{Emitter, capture_all};
use crate::store::Rows;

pub async fn check(mut reporter: Reporter, repair: bool) -> Result<Reporter, Status> {
    reporter.begin("checking the namespace").await?;
    let (duty, mut checks, mut facts) = (reporter.duty.clone(), Vec::new(), Vec::new());
    let (is_restored, (token, shards)) = (duty.rows().cluster()?.restored, capture_all(&duty).await?);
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

pub async fn check_namespace(duty: &Duty, rows: Arc<Rows>, emitter: Emitter) -> Result<(), Status> {
    let (findings, facts) = duty.active.peers.host.blocking(move || namespace::check(&rows)).await?;
    emitter.emit_all(facts, |facts| TaskEvent { facts, ..TaskEvent::default() }).await;
    let mut tracker = Tracker::from(emitter);
    tracker.progress.findings = findings;
    tracker.report().await;
    Ok(())
}
