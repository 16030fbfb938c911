//! `cpfs volume`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Subcommand;
use cpfs_net::config::Config;
use cpfs_proto::{VolumeSpec, VolumeStatus};
use serde_json::{Value, json};

use crate::{authority, config, output, size};

// The subcommands of `cpfs volume`.
#[derive(Subcommand)]
pub enum Command {
    /// Create an empty volume
    Create {
        /// Letters, digits, `.`, `_` and `-`
        name: String,
        /// The most that its files may hold [default: no limit]
        #[arg(long, value_name = "SIZE", value_parser = size::parse)]
        quota: Option<u64>,
        /// `free-space`, `hash`, or `balanced=POOL[:N][,POOL[:N]...]` [default: free-space]
        #[arg(long, value_name = "POLICY")]
        placement: Option<String>,
        /// How many groups each copy of a file spans [default: 1]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
        ndsg: Option<u32>,
        /// The only pools that it may use [default: any]
        #[arg(long, value_delimiter = ',', value_name = "POOL,...")]
        pools: Vec<String>,
    },
    /// Change a volume's quota
    Resize {
        /// The volume
        name: String,
        /// The new quota; 0 lifts the limit
        #[arg(long, value_name = "SIZE", value_parser = size::parse)]
        quota: u64,
    },
    /// Print a config that opens this volume and nothing else
    Credential {
        /// The volume
        name: String,
        /// The servers refuse every change
        #[arg(long)]
        read_only: bool,
        /// How long it is valid
        #[arg(long, value_name = "TIME", value_parser = authority::lifetime, default_value = "365d")]
        lifetime: Duration,
        /// Write it to a file that only you can read
        #[arg(long, value_name = "FILE")]
        output: Option<PathBuf>,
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
    pub async fn run(self, config: &Config) -> Result<()> {
        let admin = config::admin(config)?;
        output::print(&match self {
            Self::Create { name, quota, placement, ndsg, pools } => {
                let quota_bytes = quota.unwrap_or(0);
                let placement = placement.unwrap_or_default();
                let ndsg = ndsg.unwrap_or(0);
                let spec = VolumeSpec { name, quota_bytes, ndsg, root_mode: None, placement, pools };
                summary(&admin.create_volume(spec).await?)
            }
            Self::Resize { name, quota } => summary(&admin.resize_volume(&name, quota).await?),
            Self::Credential { name, read_only, lifetime, output } => {
                let credential = admin.issue_credential(&name, read_only, lifetime).await?;
                let text = Config { meta: config.meta.clone(), volume: Some(name), credential }.to_yaml();
                match output {
                    Some(file) => return authority::save(&file, &text),
                    None => text.trim_end().to_owned(),
                }
            }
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
            "pools": volume.pools,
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
