//! `cpfs group`.

use anyhow::Result;
use clap::Subcommand;
use cpfs_net::Admin;
use cpfs_proto::{DataServerStatus, GroupStatus};
use serde_json::{Value, json};

use crate::{output, size};

#[derive(Subcommand)]
pub enum Command {
    /// List the groups
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Remove a group that is still Creating
    Remove {
        /// The group's number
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
