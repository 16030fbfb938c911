//! `cpfs config`: the settings that the cluster stores.

use anyhow::Result;
use clap::Subcommand;
use cpfs_net::Admin;

use crate::{output, size};

#[derive(Subcommand)]
pub enum Command {
    /// Print a setting
    Get {
        /// `groups`, `startup`, `rebuild-rate` or `scrub-interval`
        key: String,
    },
    /// Change a setting
    Set {
        /// `groups`, `startup`, `rebuild-rate` or `scrub-interval`
        key: String,
        /// In that order: a count; `Complete` or `Available`; a size a second; a time such as 7d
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
                let bytes = size::parse(&value).ok().filter(|_| key == "rebuild-rate");
                Ok(admin.set_setting(&key, &bytes.map_or(value, |bytes| bytes.to_string())).await?)
            }
        }
    }
}
