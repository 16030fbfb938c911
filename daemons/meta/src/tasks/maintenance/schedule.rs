//! The scrub that runs unasked. It notes its place, so that the next active server goes on from there.

use std::sync::Arc;
use std::time::Duration;

use cpfs_proto::command::Kind;
use cpfs_proto::{Phase, ScrubRecord, ScrubStatus, Time};
use tokio::time::{Instant, sleep};

use super::scrub::scrub_file;
use super::{LeaderContext, page};
use crate::failure::Failure;
use crate::replicated::state::DEFAULT_SCRUB_INTERVAL_SECONDS;

const POLL: Duration = Duration::from_secs(1);
const NOTE_INTERVAL: Duration = Duration::from_secs(60);
/// It works a fifth of the time, on one file at a time.
const REST: u32 = 4;

pub async fn scrub_on_schedule(context: LeaderContext) {
    let context = Arc::new(context);
    loop {
        sleep(POLL).await;
        if let Err(status) = scrub_if_due(&context).await {
            tracing::warn!("the scheduled scrub was interrupted: {status}");
        }
    }
}

/// Works until it has noted its place once.
async fn scrub_if_due(context: &Arc<LeaderContext>) -> Result<(), Failure> {
    let cluster = context.active.store.rows.read().cluster()?;
    let now = Time::now().seconds;
    if cluster.uuid.is_empty() {
        return Ok(());
    }
    let Some(mut record) = cluster.scrub else {
        return context
            .active
            .propose(Kind::Scrubbed(ScrubRecord { counted_from: now, ..ScrubRecord::default() }))
            .await
            .map(drop);
    };
    let interval = cluster.scrub_interval_seconds.unwrap_or(DEFAULT_SCRUB_INTERVAL_SECONDS);
    if interval == 0 || cluster.restored || now < record.counted_from.saturating_add_unsigned(interval) {
        return Ok(());
    }
    // A rebuild comes first, and a server that has just been elected has heard from nobody.
    let phases = cluster.groups.iter().map(|group| context.phase(group.id)).collect::<Result<Vec<_>, _>>()?;
    let is_long_overdue =
        now >= record.counted_from.saturating_add_unsigned(interval.saturating_mul(2).max(3600));
    if phases.iter().any(|phase| matches!(phase, Phase::Pending | Phase::Degraded)) && !is_long_overdue {
        return Ok(());
    }
    let began = Instant::now();
    'pages: loop {
        let (inodes, next) = page(&context.active.store.rows.read(), record.next_inode)?;
        for inode in inodes {
            let number = inode.number;
            let groups = inode.groups().collect::<Vec<_>>();
            let mut findings = scrub_file(context.clone(), inode, None, REST).await?.findings;
            findings.retain(|finding| !finding.repaired);
            // It is taken up again when its groups are back.
            if !findings.is_empty()
                && !is_long_overdue
                && groups.iter().any(|id| context.phase(*id).ok() != Some(Phase::Ready))
            {
                record.next_inode = number;
                break 'pages;
            }
            record.next_inode = number.saturating_add(1);
            for finding in findings {
                tracing::error!(inode = format_args!("{:016x}", finding.inode), "a file {}", finding.problem);
                record.problems += 1;
            }
            if began.elapsed() >= NOTE_INTERVAL {
                break 'pages;
            }
        }
        if next.is_none() {
            let finished = Time::now().seconds;
            let problems = record.problems;
            tracing::info!(problems, "the scheduled scrub has finished");
            record = ScrubRecord {
                counted_from: finished,
                last: Some(ScrubStatus { finished, problems }),
                ..ScrubRecord::default()
            };
            break;
        }
        tokio::task::yield_now().await;
    }
    context.active.propose(Kind::Scrubbed(record)).await.map(drop)
}
