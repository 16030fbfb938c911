//! `cpfs volume`.

use anyhow::Result;
use clap::Subcommand;
use cpfs_net::Admin;
use cpfs_proto::{VolumeSpec, VolumeStatus};
use serde_json::{Value, json};

use crate::{output, size};

#[derive(Subcommand)]
pub enum Command {
    /// Create an empty volume
    Create {
        /// Letters, digits, `.`, `_` and `-`
        name: String,
        /// The most that its files may hold [default: no limit]
        #[arg(long, value_name = "SIZE", value_parser = size::parse)]
        quota: Option<u64>,
    },
    /// Change a volume's quota
    Resize {
        /// The volume
        name: String,
        /// The new quota; 0 lifts the limit
        #[arg(long, value_name = "SIZE", value_parser = size::parse)]
        quota: u64,
    },
    /// List the volumes
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Delete a volume and all its files
    Delete {
        /// The volume
        name: String,
    },
}

impl Command {
    pub async fn run(self, admin: &Admin) -> Result<()> {
        output::print(&match self {
            Self::Create { name, quota } => {
                let spec = VolumeSpec { name, quota_bytes: quota.unwrap_or(0), ..VolumeSpec::default() };
                summary(&admin.create_volume(spec).await?)
            }
            Self::Resize { name, quota } => summary(&admin.resize_volume(&name, quota).await?),
            Self::List { json: true } => format!("{:#}", to_json(&admin.list_volumes().await?)),
            Self::List { json: false } => to_table(&admin.list_volumes().await?),
            Self::Delete { name } => {
                admin.delete_volume(&name).await?;
                format!("deleted volume {name}")
            }
        })
    }
}

fn quota(volume: &VolumeStatus) -> String {
    if volume.quota_bytes == 0 { "none".to_owned() } else { size::display(volume.quota_bytes) }
}

fn summary(volume: &VolumeStatus) -> String {
    format!("volume {}: quota {}, used {}", volume.name, quota(volume), size::display(volume.used_bytes))
}

fn to_json(volumes: &[VolumeStatus]) -> Value {
    let object = |volume: &VolumeStatus| {
        json!({
            "name": volume.name,
            "quotaBytes": volume.quota_bytes,
            "usedBytes": volume.used_bytes,
            "inodes": volume.inodes,
        })
    };
    volumes.iter().map(object).collect()
}

fn to_table(volumes: &[VolumeStatus]) -> String {
    let row = |volume: &VolumeStatus| {
        [volume.name.clone(), quota(volume), size::display(volume.used_bytes), volume.inodes.to_string()]
    };
    output::table(["VOLUME", "QUOTA", "USED", "INODES"], volumes.iter().map(row))
}
