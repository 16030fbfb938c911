//! What docs/security.md promises, each against a cluster of the test's own.

mod certificates;
mod limits;
mod raw;
mod roles;
mod text;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cpfs_client::{Client, NoKernel, Options};
use cpfs_net::config::Config;
use cpfs_net::transport::LocalHost;

use crate::harness::{Cluster, Mount, cpfs};

fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

/// Makes the volume if need be, and returns the file that `cpfs volume credential` printed for it.
fn credential(cluster: &Cluster, volume: &str, flags: &[&str]) -> PathBuf {
    cluster.run(&["volume", "create", volume]);
    let path = cluster.scratch.unique("config");
    fs::write(&path, cluster.run(&[&["volume", "credential", volume], flags].concat())).unwrap();
    path
}

fn config(cluster: &Cluster, volume: &str, flags: &[&str]) -> Config {
    Config::load(&credential(cluster, volume, flags)).unwrap()
}

fn mount(cluster: &Cluster, config: &Path) -> Mount {
    Mount::new(cpfs(&["mount", "--config"]).arg(config), &cluster.scratch)
}

async fn connect(config: &Config) -> Result<Arc<Client>, cpfs_client::Error> {
    let options = Options {
        meta: config.meta.clone(),
        volume: config.volume.clone().unwrap(),
        buffer_bytes: 4 << 20,
        zone: None,
    };
    Client::connect(LocalHost::with(config.credential.clone()), options, Arc::new(NoKernel)).await
}
