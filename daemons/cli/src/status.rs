//! `cpfs status`.

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use cpfs_layout::levels;
use cpfs_net::admin::Admin;
use cpfs_proto::{ClusterStatus, MetaStatus, Phase};
use serde_json::{Value, json};

use crate::{group, output, rebalance};

const WATCH_INTERVAL: Duration = Duration::from_millis(500);

// The arguments of `cpfs status`.
#[derive(Args)]
pub struct Command {
    /// Print JSON; with --watch, one object a line
    #[arg(long)]
    json: bool,
    /// Print again at each change, until interrupted
    #[arg(long)]
    watch: bool,
}

impl Command {
    pub async fn run(self, admin: &Admin) -> Result<()> {
        if self.watch {
            return self.watch(admin).await;
        }
        let status = admin.status().await?;
        output::print(&if self.json { format!("{:#}", to_json(&status)) } else { to_text(&status) })
    }

    /// Prints each change. It goes on through an outage, since that is when people watch.
    async fn watch(&self, admin: &Admin) -> Result<()> {
        let mut shown = None;
        loop {
            let view = admin.status().await.map_err(|error| error.message).map(|status| self.frame(&status));
            if shown.as_ref() != Some(&view) {
                match &view {
                    Ok(frame) if !self.json && io::stdout().is_terminal() => output::repaint(frame)?,
                    Ok(frame) => output::print(frame)?,
                    Err(complaint) => output::complain(complaint),
                }
                shown = Some(view);
            }
            tokio::time::sleep(WATCH_INTERVAL).await;
        }
    }

    fn frame(&self, status: &ClusterStatus) -> String {
        if self.json { to_json(status).to_string() } else { format!("{}\n", to_text(status)) }
    }
}

fn to_json(status: &ClusterStatus) -> Value {
    let meta = |server: &MetaStatus| {
        let role = server.role().to_string();
        json!({
            "name": server.name,
            "shard": server.shard,
            "role": role,
            "address": server.address,
            "problem": Some(&server.problem).filter(|problem| !problem.is_empty()),
        })
    };
    json!({
        "uuid": status.uuid,
        "phase": status.phase().to_string(),
        "serving": status.serving,
        "featureLevel": status.feature_level,
        "meta": status.meta.iter().map(meta).collect::<Value>(),
        "shards": status.shards,
        "shardProblems": status.shard_problems,
        "groups": group::to_json(&status.groups),
        "restored": status.restored,
        "filesBehind": status.files_behind,
        "filesMoving": status.files_moving,
        "rebalance": status.rebalance.as_ref().map(rebalance::to_json),
        "lastScrub": status.scrub.map(|scrub| json!({"finished": scrub.finished, "problems": scrub.problems})),
    })
}

fn to_text(status: &ClusterStatus) -> String {
    let mut headline = format!("Cluster {} is {}", status.uuid, status.phase());
    if status.restored {
        headline += "\nIts metadata came from a backup. To serve again: cpfs fsck --repair";
    } else if !status.serving && status.phase() == Phase::Pending {
        headline += "\nNothing is served until the Pending groups are back. \
                     To serve without them: cpfs config set startup Available";
    }
    let row = |server: &MetaStatus| [server.name.clone(), server.role().to_string(), server.address.clone()];
    let meta = output::table(["METADATA", "ROLE", "ADDRESS"], status.meta.iter().map(row));
    let notes = notes(status).join("\n");
    [headline, meta, group::to_table(&status.groups), notes].join("\n\n").trim_end().to_owned()
}

/// A line for each thing that is under way, or needs an administrator.
fn notes(status: &ClusterStatus) -> Vec<String> {
    let mut notes = status.shard_problems.clone();
    for server in status.meta.iter().filter(|server| !server.problem.is_empty()) {
        notes.push(format!("{} {}", server.name, server.problem));
    }
    for group in &status.groups {
        notes.extend(group.exposure().map(|exposure| format!("Group {} {exposure}", group.id)));
        notes.extend(group::repairs(group));
        notes.extend(group::retirement(group));
        notes.extend(group::weakening(group, &status.groups));
    }
    if let Some(rebalance) = &status.rebalance
        && rebalance.is_running()
    {
        notes.push(format!("A rebalance is running: {}", rebalance.describe()));
    }
    if status.files_behind > 0 {
        notes.push(format!(
            "{} files have a copy that is behind. It catches up when its groups are up and have room",
            status.files_behind
        ));
    }
    if let Some(scrub) = status.scrub
        && scrub.problems > 0
    {
        notes.push(format!(
            "The last scheduled scrub left {} files damaged or unchecked. To list them: cpfs scrub",
            scrub.problems
        ));
    }
    if status.feature_level < levels::NEWEST {
        notes.push(format!(
            "The cluster is at feature level {}, and there is a newer one: cpfs upgrade status",
            status.feature_level
        ));
    }
    notes
}
