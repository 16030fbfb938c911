//! `cpfs group`.

use anyhow::Result;
use clap::Subcommand;
use cpfs_layout::Code;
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
    /// Add a group, whose servers you then run with `cpfs data`. On Kubernetes, apply a DataServerGroup instead
    Add {
        /// A name for it. Adding the same name again gives the same group
        name: String,
        /// The pool that the group belongs to
        #[arg(long, value_name = "NAME", default_value = "default")]
        pool: String,
        /// The group's erasure code: K data servers and M parity servers
        #[arg(long, value_name = "K+M", default_value_t = Code::DEFAULT)]
        code: Code,
    },
    /// Say where a group's servers are, so that `status` warns if one failure would lose data. The operator does this itself
    SetDomains {
        /// The group's number
        id: u32,
        /// The failure domain of each role in turn, such as its machine or its rack
        #[arg(required = true, value_name = "DOMAIN")]
        domains: Vec<String>,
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
    /// Return a group that has lost more disks than it has parities to service, and list the files that are damaged.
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
            Self::Add { name, pool, code } => {
                let id = admin.add_group_with_code(&name, &pool, code).await?.id;
                output::print(&format!(
                    "group {id} has the code {code}; run its servers with the roles 0 to {}",
                    code.servers() - 1
                ))
            }
            Self::SetDomains { id, domains } => {
                admin.set_domains(id, domains).await?;
                output::print(&format!("recorded the failure domains of group {id}"))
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
            "code": group.code().to_string(),
            "tolerates": group.servers_to_spare(),
            "exposure": group.exposure().map(|exposure| json!({
                "domains": exposure.fatal.iter().map(|(domain, _)| domain.as_str()).collect::<Value>(),
                "fittingCodes": exposure.fitting_codes().iter().map(ToString::to_string).collect::<Value>(),
            })),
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
            group.code().to_string(),
            group.servers_to_spare().to_string(),
        ]
    };
    output::table(
        ["GROUP", "NAME", "POOL", "PHASE", "USED", "FREE", "UP", "DOWN", "CODE", "TOLERATES"],
        groups.iter().map(row),
    )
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

/// A warning, if a retiring group's files have only groups with fewer parities to go to.
pub fn weakening(group: &GroupStatus, all: &[GroupStatus]) -> Option<String> {
    let others = all.iter().filter(|other| other.id != group.id && !other.retiring && other.free_bytes > 0);
    let strongest = others.map(GroupStatus::code).max_by_key(|code| code.parity())?;
    if !group.retiring || group.files == 0 || strongest.parity() >= group.code().parity() {
        return None;
    }
    Some(format!(
        "The files of group {id} go from {} to {strongest}, which can lose fewer servers. To stop that: cpfs group drain {id} --cancel",
        group.code(),
        id = group.id
    ))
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
        _ if stale().count() > group.code().parity() => format!(
            "{name} cannot be rebuilt. Bring back the lost disks, or give them up: cpfs group accept-loss {}",
            group.id
        ),
        None => format!("{name} is waiting to be rebuilt, until it and its siblings all reach each other"),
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
