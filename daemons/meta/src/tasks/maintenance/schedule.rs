//! The scrub that runs unasked. It commits its place, so that the next active server goes on from there.

use std::time::Duration;

use cpfs_layout::GroupId;
use cpfs_proto::command::Kind;
use cpfs_proto::{Phase, ScrubRecord, ScrubStatus, Time};
use tokio::time::{Instant, sleep};

use super::files::read_page;
use super::scrub::scrub_file;
use super::small_files::without_sound_small_files;
use crate::failure::Failure;
use crate::leader::LeaderContext;
use crate::replicated::state::DEFAULT_SCRUB_INTERVAL_SECONDS;

const POLL: Duration = Duration::from_secs(1);
const COMMIT_INTERVAL: Duration = Duration::from_secs(60);
/// It works a fifth of the time, on one large file or one page of small ones at a time.
const REST: u32 = 4;
/// A scrub is long overdue after two intervals, but not before this.
const LEAST_OVERDUE_SECONDS: u64 = 3600;

/// Runs for the whole term.
pub async fn scrub_on_schedule(context: LeaderContext) {
    loop {
        sleep(POLL).await;
        if let Err(failure) = scrub_if_due(&context).await {
            tracing::warn!("the scheduled scrub was interrupted: {failure}");
        }
    }
}

/// Works until it has committed its place once.
async fn scrub_if_due(context: &LeaderContext) -> Result<(), Failure> {
    let cluster = context.rows().cluster()?;
    let now = Time::now().seconds;
    if cluster.uuid.is_empty() {
        return Ok(());
    }
    let Some(record) = cluster.scrub else {
        // The first interval counts from now.
        context.propose(Kind::Scrubbed(ScrubRecord { counted_from: now, ..ScrubRecord::default() })).await?;
        return Ok(());
    };
    let interval = cluster.scrub_interval_seconds.unwrap_or(DEFAULT_SCRUB_INTERVAL_SECONDS);
    let has_passed = |seconds| now >= record.counted_from.saturating_add_unsigned(seconds);
    if interval == 0 || cluster.restored || !has_passed(interval) {
        return Ok(());
    }
    // A rebuild comes first, and a server that has just been elected has heard from nobody.
    let mut has_unready_group = false;
    for group in &cluster.groups {
        has_unready_group |= matches!(context.phase(GroupId(group.id))?, Phase::Pending | Phase::Degraded);
    }
    let is_long_overdue = has_passed(interval.saturating_mul(2).max(LEAST_OVERDUE_SECONDS));
    if has_unready_group && !is_long_overdue {
        return Ok(());
    }
    let record = scrub_some(context, record, is_long_overdue).await?;
    context.propose(Kind::Scrubbed(record)).await?;
    Ok(())
}

/// Goes on from the record's place for about [`COMMIT_INTERVAL`]. Returns the record to commit.
async fn scrub_some(
    context: &LeaderContext,
    mut record: ScrubRecord,
    is_long_overdue: bool,
) -> Result<ScrubRecord, Failure> {
    let is_ready = |group: &GroupId| context.phase(*group).ok() == Some(Phase::Ready);
    let began = Instant::now();
    loop {
        let page = read_page(&context.rows(), record.next_inode)?;
        let page_began = Instant::now();
        let rest = without_sound_small_files(context, page.inodes, None).await?;
        sleep(page_began.elapsed() * REST).await;
        for inode in rest {
            let number = inode.number();
            let groups: Vec<_> = inode.groups().map(GroupId).collect();
            let mut findings = scrub_file(context, inode, None, REST).await?.findings;
            findings.retain(|finding| !finding.repaired);
            // The file is taken up again when its groups are back.
            if !findings.is_empty() && !is_long_overdue && !groups.iter().all(is_ready) {
                record.next_inode = number.0;
                return Ok(record);
            }
            record.next_inode = number.0.saturating_add(1);
            for finding in findings {
                tracing::error!(inode = %number, "a file {}", finding.problem);
                record.problems += 1;
            }
            if began.elapsed() >= COMMIT_INTERVAL {
                return Ok(record);
            }
        }
        let Some(next_inode) = page.next else {
            let finished = Time::now().seconds;
            let problems = record.problems;
            tracing::info!(problems, "the scheduled scrub has finished");
            let last = Some(ScrubStatus { finished, problems });
            return Ok(ScrubRecord { counted_from: finished, last, ..ScrubRecord::default() });
        };
        record.next_inode = next_inode;
        if began.elapsed() >= COMMIT_INTERVAL {
            return Ok(record);
        }
        tokio::task::yield_now().await;
    }
}
