//! `cpfs upgrade`: the cluster's feature level.

use std::time::Duration;

use anyhow::{Result, bail};
use clap::Subcommand;
use cpfs_net::admin::Admin;
use cpfs_proto::{Program, UpgradeStatus};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::output;

const POLL: Duration = Duration::from_millis(100);
/// How long to wait for programs to find a new active server, or a mount its new client.
const GREETING_TIMEOUT: Duration = Duration::from_secs(3);
/// How long to wait for every server to hear of the new level.
const SWITCH_TIMEOUT: Duration = Duration::from_secs(15);

// The subcommands of `cpfs upgrade`.
#[derive(Subcommand)]
pub enum Command {
    /// Show the feature level, and the servers and mounts that hold it back
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Raise the feature level. Earlier releases cannot be used afterwards
    Finalize,
}

impl Command {
    pub async fn run(self, admin: &Admin) -> Result<()> {
        match self {
            Self::Status { json } => {
                let status = admin.upgrade_status().await?;
                output::print(&if json { format!("{:#}", to_json(&status)) } else { to_text(&status) })
            }
            Self::Finalize => finalize(admin).await,
        }
    }
}

async fn finalize(admin: &Admin) -> Result<()> {
    let all_have_greeted =
        |status: &UpgradeStatus| status.holding_back().iter().all(|program| program.levels.is_some());
    let mut status = await_status(admin, GREETING_TIMEOUT, all_have_greeted).await?;
    if status.next_level().is_none() {
        return output::print(&format!("the cluster is at feature level {} already", status.level));
    }
    while let Some(next) = status.next_level() {
        if let Some(programs) = status.describe_holding_back() {
            bail!("feature level {next} is held back: {programs}; see `cpfs upgrade status`");
        }
        admin.finalize_upgrade(next).await?;
        status = await_status(admin, SWITCH_TIMEOUT, |status| status.switching().is_empty()).await?;
        output::print(&format!("the cluster is now at feature level {}", status.level))?;
    }
    if let Some(line) = describe_switching(&status) {
        output::print(&line)?;
    }
    Ok(())
}

/// The first status for which `holds`, or else the one at the timeout.
async fn await_status(
    admin: &Admin,
    timeout: Duration,
    holds: impl Fn(&UpgradeStatus) -> bool,
) -> Result<UpgradeStatus> {
    let deadline = Instant::now() + timeout;
    loop {
        let status = admin.upgrade_status().await?;
        if holds(&status) || Instant::now() > deadline {
            return Ok(status);
        }
        sleep(POLL).await;
    }
}

fn names(programs: Vec<&Program>) -> Vec<&str> {
    programs.into_iter().map(|program| program.name.as_str()).collect()
}

fn describe_switching(status: &UpgradeStatus) -> Option<String> {
    let servers = names(status.switching());
    if servers.is_empty() {
        return None;
    }
    Some(format!("Not known to have switched to it yet: {}", servers.join(", ")))
}

fn to_json(status: &UpgradeStatus) -> Value {
    let program = |program: &Program| {
        json!({
            "name": program.name,
            "kind": program.kind().to_string(),
            "oldestLevel": program.levels.map(|levels| levels.oldest),
            "newestLevel": program.levels.map(|levels| levels.newest),
        })
    };
    json!({
        "featureLevel": status.level,
        "newestLevel": status.newest_level,
        "canFinalize": status.next_level().is_some() && status.holding_back().is_empty(),
        "holdingBack": names(status.holding_back()),
        "switching": names(status.switching()),
        "raisedAhead": names(status.raised_ahead()),
        "programs": status.programs.iter().map(program).collect::<Value>(),
    })
}

fn to_text(status: &UpgradeStatus) -> String {
    let text = describe_level(status);
    let raised = names(status.raised_ahead());
    if raised.is_empty() {
        return text;
    }
    format!(
        "{text}\n\nThe way back has ended, since these have raised their directories: {}",
        raised.join(", ")
    )
}

fn describe_level(status: &UpgradeStatus) -> String {
    let level = status.level;
    let Some(next) = status.next_level() else {
        let headline = format!("The cluster is at feature level {level}, the newest");
        return match describe_switching(status) {
            Some(line) => format!("{headline}\n{line}"),
            None => headline,
        };
    };
    let holding_back = status.holding_back();
    if holding_back.is_empty() {
        return format!(
            "The cluster is at feature level {level}, and every server and mount supports {next}\n\
             To raise it, for good: cpfs upgrade finalize"
        );
    }
    let mut text = format!("The cluster is at feature level {level}. These hold back level {next}:\n");
    for program in &holding_back {
        text += &format!("\n{program}");
    }
    if holding_back.iter().any(|program| program.levels.is_none()) {
        text +=
            "\n\nOne that has not stated its levels is down, or its active metadata server is too old to ask";
    }
    text
}
