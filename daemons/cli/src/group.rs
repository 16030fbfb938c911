//! `cpfs group`.

use anyhow::Result;
use clap::Subcommand;
use cpfs_net::admin::Admin;
use cpfs_proto::{DataServerStatus, GroupStatus};
use serde_json::{Value, json};

use crate::{maintenance, output, rebalance, size};

// The subcommands of `cpfs group`.
#[derive(Subcommand)]
pub enum Command {
    /// List the groups
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Move every file off a group, and give it no new ones. Interrupting this command does not stop that
    Drain {
        /// The group's number
        id: u32,
        /// Stop draining it, and let it take files again
        #[arg(long)]
        cancel: bool,
    },
    /// Remove a group that has been drained, or is still Creating
    Remove {
        /// The group's number
        id: u32,
    },
    /// Return a group that has lost two disks or more to service, and list the files that are damaged.
    /// What was on those disks is given up for good
    AcceptLoss {
        /// The group's number. Its lost servers must be running, with empty directories
        id: u32,
    },
}

impl Command {
    pub async fn run(self, admin: &Admin) -> Result<()> {
        match self {
            Self::List { json } => {
                let groups = admin.status().await?.groups;
                output::print(&if json { format!("{:#}", to_json(&groups)) } else { to_table(&groups) })
            }
            Self::AcceptLoss { id } => maintenance::accept_loss(admin, id).await,
            Self::Drain { id, cancel: false } => rebalance::drain(admin, id).await,
            Self::Drain { id, cancel: true } => {
                admin.set_retiring(id, false).await?;
                output::print(&format!("group {id} takes files again"))
            }
            Self::Remove { id } => {
                admin.remove_group(id).await?;
                output::print(&format!("removed group {id}"))
            }
        }
    }
}

pub fn to_json(groups: &[GroupStatus]) -> Value {
    let server = |server: &DataServerStatus| {
        json!({
            "name": server.name,
            "up": server.up,
            "address": server.address,
            "usedBytes": server.used_bytes,
            "freeBytes": server.free_bytes,
            "stale": server.stale,
            "problem": Some(&server.problem).filter(|problem| !problem.is_empty()),
            "converting": server.converting,
            "rebuild": server.rebuild.map(|rebuild| json!({
                "doneBytes": rebuild.done_bytes,
                "leftBytes": rebuild.left_bytes,
                "leftSeconds": rebuild.left_seconds,
            })),
        })
    };
    let group = |group: &GroupStatus| {
        json!({
            "id": group.id,
            "uuid": group.uuid,
            "name": group.name,
            "pool": group.pool,
            "phase": group.phase().to_string(),
            "epoch": group.epoch,
            "usedBytes": group.used_bytes,
            "freeBytes": group.free_bytes,
            "files": group.files,
            "retiring": group.retiring,
            "drainProblem": Some(&group.drain_problem).filter(|problem| !problem.is_empty()),
            "servers": group.servers.iter().map(server).collect::<Value>(),
        })
    };
    groups.iter().map(group).collect()
}

pub fn to_table(groups: &[GroupStatus]) -> String {
    let row = |group: &GroupStatus| {
        let down: Vec<_> =
            group.servers.iter().filter(|server| !server.up).map(|server| &*server.name).collect();
        [
            group.id.to_string(),
            group.name.clone(),
            group.pool.clone(),
            group.phase().to_string(),
            size::display(group.used_bytes),
            size::display(group.free_bytes),
            format!("{}/{}", group.servers.len() - down.len(), group.servers.len()),
            down.join(","),
        ]
    };
    output::table(["GROUP", "NAME", "POOL", "PHASE", "USED", "FREE", "UP", "DOWN"], groups.iter().map(row))
}

/// A line on the drain of a group, if it is retiring.
pub fn retirement(group: &GroupStatus) -> Option<String> {
    let GroupStatus { id, files, drain_problem, .. } = group;
    if !group.retiring {
        return None;
    }
    Some(match files {
        0 => format!("Group {id} has been drained. To remove it: cpfs group remove {id}"),
        _ if drain_problem.is_empty() => format!("Group {id} is being drained, with {files} files to go"),
        _ => format!("Group {id} is being drained, with {files} files to go, but {drain_problem}"),
    })
}

/// The lines on the servers that are up and have a problem, are not yet current, or are converting their files.
pub fn repairs(group: &GroupStatus) -> impl Iterator<Item = String> {
    let up = || group.servers.iter().filter(|server| server.up);
    let troubled = up().filter(|server| !server.problem.is_empty());
    let problems = troubled.map(|DataServerStatus { name, problem, .. }| format!("{name} {problem}"));
    let converting = up().filter(|server| server.converting);
    let conversions = converting.map(|server| format!("{} is converting its files to format 2", server.name));
    problems.chain(rebuilds(group)).chain(conversions)
}

/// A line for each server that is up and not yet current.
fn rebuilds(group: &GroupStatus) -> impl Iterator<Item = String> {
    let stale = || group.servers.iter().filter(|server| server.up && server.stale);
    stale().map(move |DataServerStatus { name, rebuild, .. }| match rebuild {
        _ if stale().count() > 1 => format!(
            "{name} cannot be rebuilt. Bring back the lost disks, or give them up: cpfs group accept-loss {}",
            group.id
        ),
        None => format!("{name} is waiting to be rebuilt, until it and the other four all reach each other"),
        Some(progress) => {
            let done = progress.done_bytes;
            let left = progress.left_bytes;
            let percent = (u128::from(done) * 100 / (u128::from(done) + u128::from(left)).max(1)).min(99);
            let time =
                progress.left_seconds.map(|seconds| format!(", about {} left", output::duration(seconds)));
            let done = size::display(done);
            let left = size::display(left);
            format!("{name} is rebuilding: {percent}%, {done} done, {left} to go{}", time.unwrap_or_default())
        }
    })
}
