//! `cpfs authority`: certificates for a cluster that is run by hand.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow, ensure};
use clap::{Args, Subcommand};
use cpfs_net::config::Config;
use cpfs_net::pki::{Authority, Credential, Identity, LONGEST_LIFETIME, write_private};
use cpfs_net::text;

use crate::{config, output};

// The subcommands of `cpfs authority`.
#[derive(Subcommand)]
pub enum Command {
    /// Make a new cluster's CA
    Create {
        /// The file to write. Whoever reads it can make any credential
        file: PathBuf,
    },
    /// Issue a credential for metadata and data servers
    Server(Issue),
    /// Issue an administrator's config
    Admin {
        #[command(flatten)]
        issue: Issue,
        /// The metadata servers of shard 0
        #[arg(long, required = true, value_delimiter = ',', value_name = "HOST:PORT,...")]
        meta: Vec<String>,
    },
}

// The arguments of every subcommand that issues a credential.
#[derive(Args)]
pub struct Issue {
    /// What `cpfs authority create` wrote
    authority: PathBuf,
    /// The file to write or replace. Running servers and mounts take up a new one by themselves
    file: PathBuf,
    /// How long it is valid
    #[arg(long, value_name = "TIME", value_parser = lifetime, default_value = "365d")]
    lifetime: Duration,
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Create { file } => {
                ensure!(
                    !file.exists(),
                    "{file:?} exists, and a cluster may depend on it; choose another name"
                );
                save(&file, &generate()?.to_text())
            }
            Self::Server(issue) => save(&issue.file, issue.credential(Identity::Server)?.pem()),
            Self::Admin { issue, meta } => {
                let config =
                    Config { meta, volume: None, credential: issue.credential(Identity::Administrator)? };
                config::admin(&config)?;
                save(&issue.file, &config.to_yaml())
            }
        }
    }
}

impl Issue {
    fn credential(&self, identity: Identity) -> Result<Credential> {
        ensure!(
            Authority::load(&self.file).is_err(),
            "{:?} is an authority, and would be lost; name another file",
            self.file
        );
        Ok(load(&self.authority)?.issue(identity, SystemTime::now(), self.lifetime)?)
    }
}

pub fn generate() -> Result<Authority> {
    Ok(Authority::generate(&format!("{:016x}", rand::random::<u64>()))?)
}

pub fn load(path: &Path) -> Result<Authority> {
    Authority::load(path).map_err(|error| anyhow!("cannot use the authority {path:?}: {error}"))
}

pub fn save(file: &Path, secret: &str) -> Result<()> {
    let is_other = file.symlink_metadata().is_ok_and(|metadata| !metadata.is_file());
    ensure!(!is_other, "{file:?} is not a regular file; name one");
    write_private(file, secret)
        .map_err(|error| anyhow!("cannot write {file:?}: {error}; choose another place"))?;
    output::print(&format!("wrote {file:?}"))
}

pub fn lifetime(text: &str) -> Result<Duration, &'static str> {
    let lifetime = text::parse_interval(text).map(Duration::from_secs);
    lifetime
        .filter(|lifetime| !lifetime.is_zero() && *lifetime <= LONGEST_LIFETIME)
        .ok_or("give a time from 1s to 3650d, such as 90d or 12h")
}
