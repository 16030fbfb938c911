//! Finding the config, and the cluster that it names.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use cpfs_net::admin::Admin;
use cpfs_net::config::Config;
use cpfs_net::transport::LocalHost;

pub const DEFAULT_VOLUME: &str = "default";
/// How long an administrator's call is retried, which is enough to wait out an election.
const ADMIN_TIMEOUT: Duration = Duration::from_secs(10);

pub fn named(path: Option<&Path>) -> Result<&Path> {
    path.context(
        "no cluster is named; pass --config FILE or set CPFS_CONFIG (a dev cluster's is DIR/client.yaml)",
    )
}

pub fn load(path: &Path) -> Result<Config> {
    Config::load(path).map_err(|error| anyhow!("cannot use the config {path:?}: {error}"))
}

pub fn admin(config: &Config) -> Result<Admin> {
    Ok(Admin::on(&LocalHost::with(config.credential.clone()), &config.meta, ADMIN_TIMEOUT)?)
}
