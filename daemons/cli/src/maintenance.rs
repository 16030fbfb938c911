//! `cpfs scrub`, `cpfs fsck` and `cpfs group accept-loss`, which walk every file.

use anyhow::{Result, anyhow, ensure};
use clap::Args;
use cpfs_net::admin::Admin;
use cpfs_proto::{Finding, Progress};
use tonic::Streaming;

use crate::output;
use crate::progress::ProgressLine;

// The arguments of `cpfs fsck`.
#[derive(Args)]
pub struct Fsck {
    /// Delete data that belongs to no file, and reconcile files with what their data servers hold
    #[arg(long)]
    repair: bool,
}

/// The end of a walk: its last report, and the counts of its findings.
struct Outcome {
    last: Progress,
    repaired: usize,
    unrepaired: usize,
}

impl Fsck {
    pub async fn run(self, admin: &Admin) -> Result<()> {
        let Outcome { last, repaired, unrepaired } = follow(admin.check(self.repair).await?).await?;
        output::print(&format!("checked {} inodes, and repaired {repaired} problems", last.done))?;
        let remedy = if self.repair {
            "run it again when no group is Pending, and restore or delete files that have no data"
        } else {
            "`cpfs fsck --repair` mends some kinds"
        };
        ensure!(unrepaired == 0, "{unrepaired} problems are left; {remedy}");
        Ok(())
    }
}

pub async fn scrub(admin: &Admin) -> Result<()> {
    let Outcome { last, unrepaired, .. } = follow(admin.scrub().await?).await?;
    output::print(&format!("scrubbed {} inodes, and repaired {} blocks", last.done, last.repaired_blocks))?;
    ensure!(
        unrepaired == 0,
        "{unrepaired} problems are left; restore or delete damaged files, and scrub again when every group is Ready"
    );
    Ok(())
}

pub async fn accept_loss(admin: &Admin, id: u32) -> Result<()> {
    let Outcome { unrepaired, .. } = follow(admin.accept_loss(id).await?).await?;
    output::print(&format!("group {id} is back in service"))?;
    ensure!(
        unrepaired == 0,
        "{unrepaired} problems are left; restore or delete damaged files, and run `cpfs scrub` for any that were not checked"
    );
    Ok(())
}

/// Shows progress on standard error, and prints the findings.
async fn follow(mut reports: Streaming<Progress>) -> Result<Outcome> {
    let mut progress = ProgressLine::new();
    let mut repaired = 0;
    let mut unrepaired = 0;
    let interrupted = |reason: &str| anyhow!("it was interrupted: {reason}; run it again");
    loop {
        let report = reports.message().await.map_err(|status| interrupted(status.message()))?;
        let report = report.ok_or_else(|| interrupted("the server has gone"))?;
        let line = format!("{}: {} of {} inodes", report.stage, report.done, report.total.max(report.done));
        progress.show(&line);
        for note in &report.notes {
            progress.clear();
            output::complain(note);
        }
        for finding in &report.findings {
            if finding.repaired {
                repaired += 1;
            } else {
                unrepaired += 1;
            }
            progress.clear();
            output::print(&describe(finding))?;
        }
        if report.finished {
            return Ok(Outcome { last: report, repaired, unrepaired });
        }
    }
}

fn describe(finding: &Finding) -> String {
    let subject = match finding.inode() {
        None => String::new(),
        Some(inode) if finding.volume.is_empty() => format!("inode {inode} "),
        Some(_) => format!("{}:{} ", finding.volume, escaped(&finding.path)),
    };
    format!("{subject}{}{}", finding.problem, if finding.repaired { " (repaired)" } else { "" })
}

/// Escapes a path. A name is any bytes, and must not break a line or steer a terminal.
fn escaped(path: &[u8]) -> String {
    let mut text = String::new();
    for chunk in path.utf8_chunks() {
        for letter in chunk.valid().chars() {
            if cpfs_net::text::is_unprintable(letter) || letter == '\\' {
                text.extend(letter.escape_default());
            } else {
                text.push(letter);
            }
        }
        text += &chunk.invalid().escape_ascii().to_string();
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stays_on_its_line() {
        assert_eq!(escaped(b"/caf\xc3\xa9 \n\x1b\xff\\"), r"/café \n\u{1b}\xff\\");
    }
}
