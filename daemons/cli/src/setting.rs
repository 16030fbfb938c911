//! `cpfs config`: the settings that the cluster stores.

use anyhow::Result;
use clap::Subcommand;
use cpfs_net::admin::Admin;

use crate::{output, size};

const KEYS: &str = "`groups` (a count), `startup` (Complete or Available), `rebuild-rate` and `rebalance-rate` \
                    (a size a second), `scrub-interval` and `compare-interval` (a time such as 7d), \
                    `hash-weights` (Size or Equal), \
                    `hash-groups` (a count), `rsync-hash-pattern` and `extra-hash-pattern` (a pattern, or none), \
                    `split-threshold` (a count of entries), \
                    `session-inodes`, `session-locks` and `volume-sessions` (limits)";

// The subcommands of `cpfs config`.
#[derive(Subcommand)]
pub enum Command {
    /// Print a setting
    Get {
        #[arg(help = KEYS)]
        key: String,
    },
    /// Change a setting
    Set {
        #[arg(help = KEYS)]
        key: String,
        /// Its new value
        #[arg(allow_negative_numbers = true)]
        value: String,
    },
}

impl Command {
    pub async fn run(self, admin: &Admin) -> Result<()> {
        match self {
            Self::Get { key } => output::print(&admin.get_setting(&key).await?),
            Self::Set { key, value } => {
                // What is not a size goes as it is, for the server to refuse.
                let value = match size::parse(&value) {
                    Ok(bytes) if key.ends_with("-rate") => bytes.to_string(),
                    _ => value,
                };
                Ok(admin.set_setting(&key, &value).await?)
            }
        }
    }
}
