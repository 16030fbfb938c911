//! `cpfs rebalance` and `cpfs group drain`. The cluster does the work, and these only follow it.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use cpfs_net::admin::Admin;
use cpfs_proto::{ClusterStatus, Phase, RebalanceRequest, RebalanceStage, RebalanceStatus, Time};
use serde_json::{Value, json};
use tokio::time::sleep;
use tonic::Code;

use crate::progress::ProgressLine;
use crate::{group, output, size};

const POLL: Duration = Duration::from_millis(200);

// The arguments of `cpfs rebalance`.
#[derive(Args)]
pub struct Command {
    /// Only give `hash` directories their new ranges, so that new files use every group
    #[arg(long)]
    fix_layout: bool,
    /// Report what would move, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Stop the rebalance that is running. Interrupting this command does not
    #[arg(long, conflicts_with_all = ["fix_layout", "dry_run", "json"])]
    stop: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Command {
    pub async fn run(self, admin: &Admin) -> Result<()> {
        if self.stop {
            admin.stop_rebalance().await?;
            return output::print("no rebalance is running; files that had begun to move will finish");
        }
        let Time { seconds, nanoseconds } = Time::now();
        let request = RebalanceRequest {
            name: format!("cpfs-{seconds}.{nanoseconds:09}"),
            fix_layout_only: self.fix_layout,
        };
        let last = if self.dry_run { plan(admin, request).await? } else { follow(admin, request).await? };
        output::print(&if self.json { format!("{:#}", to_json(&last)) } else { self.summary(&last) })?;
        let RebalanceStatus { left_files, problem, .. } = &last;
        ensure!(last.stage() != RebalanceStage::Stopped, "it was stopped; run it again to go on");
        ensure!(
            *left_files == 0,
            "{left_files} files are out of place; mend the cause, and run it again: {problem}"
        );
        Ok(())
    }

    fn summary(&self, status: &RebalanceStatus) -> String {
        let RebalanceStatus {
            directories,
            listed_directories,
            fixed_directories,
            moved_files,
            moved_bytes,
            ..
        } = status;
        let fixed = if self.dry_run { "would fix" } else { "fixed" };
        let moved = if self.dry_run { "would move" } else { "moved" };
        let layouts = format!("{fixed} the layouts of {fixed_directories} directories");
        if self.fix_layout {
            return layouts;
        }
        format!(
            "{moved} {moved_files} files, {moved_bytes} bytes ({}); listed {listed_directories} of {directories} directories; {layouts}",
            size::display(*moved_bytes)
        )
    }
}

async fn plan(admin: &Admin, request: RebalanceRequest) -> Result<RebalanceStatus> {
    let mut reports = admin.plan_rebalance(request).await?;
    let mut progress = ProgressLine::new();
    let interrupted = |reason: &str| anyhow!("it was interrupted: {reason}; run it again");
    loop {
        let report = reports.message().await.map_err(|status| interrupted(status.message()))?;
        match report.ok_or_else(|| interrupted("the server has gone"))? {
            running if running.is_running() => progress.show(&running.describe()),
            last => return Ok(last),
        }
    }
}

async fn follow(admin: &Admin, request: RebalanceRequest) -> Result<RebalanceStatus> {
    admin.rebalance(request.clone()).await?;
    let mut progress = ProgressLine::new();
    loop {
        // A cluster that has never been rebalanced reports none.
        let status = poll(admin, &mut progress).await?.rebalance.unwrap_or_default();
        ensure!(
            status.request.as_ref() == Some(&request),
            "another rebalance has replaced this one; see `cpfs status`"
        );
        if !status.is_running() {
            return Ok(status);
        }
        progress.show(&status.describe());
    }
}

pub async fn drain(admin: &Admin, id: u32) -> Result<()> {
    admin.set_retiring(id, true).await?;
    let groups = admin.status().await?.groups;
    if let Some(warning) =
        groups.iter().find(|group| group.id == id).and_then(|own| group::weakening(own, &groups))
    {
        output::complain(&warning);
    }
    let mut progress = ProgressLine::new();
    loop {
        let group = poll(admin, &mut progress).await?.groups.into_iter().find(|group| group.id == id);
        let group = group.with_context(|| format!("group {id} has been removed"))?;
        ensure!(group.retiring, "the drain has been cancelled");
        if !group.drain_problem.is_empty() {
            bail!(
                "group {id} still has {} files: {}; the drain goes on trying until `cpfs group drain {id} --cancel`",
                group.files,
                group.drain_problem
            );
        } else if group.files == 0 && (!group.has_discards || group.phase() == Phase::Pending) {
            progress.clear();
            return output::print(&format!("group {id} is empty; to remove it: cpfs group remove {id}"));
        }
        progress.show(&format!(
            "draining: {} files and {} left",
            group.files,
            size::display(group.used_bytes)
        ));
    }
}

/// Gets the next status of a cluster that serves. It waits out an outage, as the work does.
async fn poll(admin: &Admin, progress: &mut ProgressLine) -> Result<ClusterStatus> {
    loop {
        sleep(POLL).await;
        match admin.status().await {
            Err(error) if error.code == Code::Unavailable => {
                progress.show("waiting for the metadata service")
            }
            Ok(status) if !status.serving => {
                progress.show("waiting for the filesystem to serve; see `cpfs status`")
            }
            status => return Ok(status?),
        }
    }
}

pub fn to_json(status: &RebalanceStatus) -> Value {
    json!({
        "stage": status.stage().to_string(),
        "directories": status.directories,
        "doneDirectories": status.done_directories,
        "listedDirectories": status.listed_directories,
        "fixedDirectories": status.fixed_directories,
        "movedFiles": status.moved_files,
        "movedBytes": status.moved_bytes,
        "leftFiles": status.left_files,
        "problem": status.problem,
    })
}
