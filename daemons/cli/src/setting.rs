//! `cpfs config`: the settings that the cluster stores.

use anyhow::Result;
use clap::Subcommand;
use cpfs_net::Admin;

use crate::output;

#[derive(Subcommand)]
pub enum Command {
    /// Print a setting
    Get {
        /// `groups` or `startup`
        key: String,
    },
    /// Change a setting
    Set {
        /// `groups` or `startup`
        key: String,
        /// For `groups`, a count; for `startup`, `Complete` or `Available`
        #[arg(allow_negative_numbers = true)]
        value: String,
    },
}

impl Command {
    pub async fn run(self, admin: &Admin) -> Result<()> {
        match self {
            Self::Get { key } => output::print(&admin.get_setting(&key).await?),
            Self::Set { key, value } => Ok(admin.set_setting(&key, &value).await?),
        }
    }
}
