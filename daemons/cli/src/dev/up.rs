//! `cpfs dev up`.

use std::convert::Infallible;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, value_parser};
use cpfs_layout::{Code, limits};
use cpfs_net::runtime::daemon;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::interval;

use super::cluster::Cluster;
use super::control::{self, Listener, Request};
use super::folder::{self, CONFIG, Folder};
use super::plan::Plan;
use crate::{authority, output};

// The arguments of `cpfs dev up`.
#[derive(Args)]
pub struct Command {
    /// Where the cluster keeps everything: a new or empty directory, or one from an earlier run
    dir: PathBuf,
    /// Mount the volume `default` here
    #[arg(long, value_name = "PATH")]
    mount: Option<PathBuf>,
    /// Groups of data servers [default: 1, or what DIR holds]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=limits::GROUPS as i64))]
    groups: Option<u16>,
    /// The erasure code of the groups that this adds: K data servers and M parity servers
    #[arg(long, value_name = "K+M", default_value_t = Code::DEFAULT)]
    code: Code,
    /// Metadata servers in each shard: 1, 3 or 5 [default: 1, or what DIR holds]
    #[arg(long, value_name = "N", value_parser = replica_count)]
    meta_replicas: Option<u32>,
    /// Metadata shards: a power of two [default: 1, or what DIR holds]
    #[arg(long, value_name = "N", value_parser = shard_count)]
    meta_shards: Option<u16>,
    /// How long its certificates are valid. They are issued again after a third of that
    #[arg(long, value_name = "TIME", value_parser = authority::lifetime, default_value = "90d")]
    certificate_lifetime: Duration,
}

impl Command {
    pub async fn run(self) -> Result<()> {
        daemon::init_logging();
        let shutdown = daemon::shutdown_on_signal()?;
        let folder = Folder::lock(&self.dir).await?;
        let plan = self.reconcile(folder.load_plan()?)?;
        let mount_point = self.mount.as_deref().map(|path| prepare_mount_point(path, &folder)).transpose()?;
        let listener = Listener::bind(&folder)?;
        let config = folder.path.join(CONFIG);
        let mut cluster = Cluster::new(folder, plan, mount_point, self.certificate_lifetime);
        let life = async {
            cluster.start(self.groups.unwrap_or(1).into(), self.code).await?;
            tracing::info!("the cluster is up; to use it, set CPFS_CONFIG={}", config.display());
            // The cluster is of use even if nobody reads this.
            let _ = output::print("ready");
            serve(&mut cluster, &listener).await
        };
        let outcome = shutdown.run_until_cancelled(life).await.transpose();
        drop(listener);
        outcome.and(cluster.stop().await)
    }

    /// The plan to run: the stored one, if the flags agree with it.
    fn reconcile(&self, stored: Option<Plan>) -> Result<Plan> {
        let mut plan = stored.unwrap_or_else(|| Plan::new(self.meta_replicas.unwrap_or(1)));
        let dir = &self.dir;
        let replicas = plan.meta_replicas;
        let shards = plan.meta_shards;
        let groups = plan.groups.len();
        ensure!(
            self.meta_replicas.is_none_or(|wanted| wanted >= replicas),
            "{dir:?} already has --meta-replicas {replicas}; leave the flag out, or choose another directory"
        );
        ensure!(
            self.meta_shards.is_none_or(|wanted| wanted >= shards),
            "{dir:?} already has --meta-shards {shards}; leave the flag out, or choose another directory"
        );
        plan.meta_replicas = self.meta_replicas.unwrap_or(replicas);
        plan.meta_shards = self.meta_shards.unwrap_or(shards);
        ensure!(
            self.groups.is_none_or(|wanted| usize::from(wanted) >= groups),
            "{dir:?} already holds {groups} groups; leave out --groups, or choose another directory"
        );
        Ok(plan)
    }
}

async fn serve(cluster: &mut Cluster, listener: &Listener) -> Result<Infallible> {
    let mut exits = signal(SignalKind::child())?;
    let mut renewals = interval(cluster.lifetime / 3);
    loop {
        cluster.reap();
        let stream = tokio::select! {
            _ = exits.recv() => continue,
            _ = renewals.tick() => {
                if let Err(error) = cluster.renew() {
                    tracing::error!(%error, "cannot renew the certificates");
                }
                continue;
            }
            stream = listener.accept() => stream?,
        };
        let act = async |request| match request {
            Request::Start { server } => cluster.start_again(&server).await,
            Request::AddGroup { pool, capacity_bytes, code } => {
                cluster.add_group(&pool, capacity_bytes, code).await
            }
        };
        if let Err(error) = control::answer(stream, act).await {
            tracing::warn!(%error, "a `cpfs dev` command did not get its answer");
        }
    }
}

fn prepare_mount_point(path: &Path, folder: &Folder) -> Result<PathBuf> {
    // A dead mount exists but cannot be examined. The client clears it.
    if let Err(error) = fs::create_dir_all(path)
        && error.kind() != ErrorKind::AlreadyExists
    {
        return Err(folder::unusable(path, error));
    }
    let full = path
        .canonicalize()
        .or_else(|_| std::path::absolute(path))
        .map_err(|error| folder::unusable(path, error))?;
    ensure!(
        !folder.path.starts_with(&full),
        "a mount on {path:?} would hide the cluster's own files; mount elsewhere"
    );
    Ok(full)
}

fn replica_count(text: &str) -> Result<u32, &'static str> {
    text.parse().ok().filter(|count| [1, 3, 5].contains(count)).ok_or("choose 1, 3 or 5")
}

fn shard_count(text: &str) -> Result<u16, String> {
    let is_possible = |count: &u16| count.is_power_of_two() && usize::from(*count) <= limits::SHARDS;
    text.parse()
        .ok()
        .filter(is_possible)
        .ok_or_else(|| format!("choose a power of two up to {}", limits::SHARDS))
}
