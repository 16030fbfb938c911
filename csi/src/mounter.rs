//! The mounter: runs a client for each mount that the node plugin has ordered.
//!
//! During an upgrade a node has two. The new one is ready once it can carry on every mount, and
//! starts a client for each as the old one's leaves.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use cpfs_handover::StateDir;
use cpfs_net::runtime::monitor::Health;
use rustix::process::Signal;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::client::Client;
use crate::mounts::{self, FAILURE, Mounts, ORDER, Order};

const POLL: Duration = Duration::from_millis(250);
/// Well within a session's lease.
const LONGEST_PAUSE: Duration = Duration::from_secs(4);

// The mounter's flags.
#[derive(clap::Args)]
pub struct Settings {
    #[command(flatten)]
    mounts: mounts::Location,
    /// The cpfs program
    #[arg(long, value_name = "PATH", default_value = "/usr/local/bin/cpfs")]
    client: PathBuf,
}

/// The latest start of one mount's client.
struct Launch {
    client: Option<Client>,
    began: Instant,
    /// From then until the next. It grows while clients keep failing.
    pause: Duration,
}

impl Launch {
    fn running(&self) -> Option<&Client> {
        self.client.as_ref().filter(|client| client.process.is_running())
    }
}

/// Keeps a client running for each of the node's mounts.
struct Mounter {
    program: PathBuf,
    launches: HashMap<PathBuf, Launch>,
}

pub async fn run(settings: Settings, health: Health, shutdown: CancellationToken) -> io::Result<()> {
    let mounts = Mounts::new(&settings.mounts);
    let mut mounter = Mounter { program: settings.client, launches: HashMap::new() };
    let mut was_ready = true;
    while !shutdown.is_cancelled() {
        let mut obstacles = Vec::new();
        for (dir, is_kept) in mounts.keep_all().await? {
            let ticked = mounter.tick(&dir).and_then(|()| mounter.require_safe(&dir, is_kept?));
            obstacles.extend(ticked.err().map(|error| format!("{}: {error}", dir.path().display())));
        }
        mounter.launches.retain(|path, launch| path.exists() || launch.running().is_some());
        if std::mem::replace(&mut was_ready, obstacles.is_empty()) && !obstacles.is_empty() {
            tracing::warn!(?obstacles, "not ready to take over from another mounter");
        }
        health.set_ready(was_ready);
        shutdown.run_until_cancelled(sleep(POLL)).await;
    }
    let running = || mounter.launches.values().filter_map(Launch::running);
    for client in running() {
        client.process.signal(Signal::TERM);
    }
    while running().next().is_some() {
        sleep(POLL / 10).await;
    }
    Ok(())
}

impl Mounter {
    fn tick(&mut self, dir: &StateDir) -> io::Result<()> {
        let last = self.launches.get(dir.path());
        let is_due = last.is_none_or(|last| last.running().is_none() && last.began.elapsed() >= last.pause);
        if !is_due || dir.owner()?.is_some() {
            return Ok(());
        }
        let Some(order) = dir.read::<Order>(ORDER)? else { return Ok(()) };
        let pause = last
            .filter(|last| last.began.elapsed() < 2 * LONGEST_PAUSE)
            .map_or(POLL, |last| LONGEST_PAUSE.min(2 * last.pause));
        let client = match Client::start(&self.program, dir, order) {
            Ok(client) => Some(client),
            Err(error) => {
                dir.write(FAILURE, &format!("cannot run {:?}: {error}", self.program)).map(|()| None)?
            }
        };
        self.launches.insert(dir.path().to_owned(), Launch { client, began: Instant::now(), pause });
        Ok(())
    }

    /// Fails if the mount would end with another mounter.
    fn require_safe(&self, dir: &StateDir, is_kept: bool) -> io::Result<()> {
        let own = self.launches.get(dir.path()).and_then(Launch::running).map(|client| client.process);
        match dir.connection()?.filter(|connection| {
            !is_kept && Some(connection.mounted_by) != own && connection.mounted_by.is_running()
        }) {
            Some(connection) if connection.can_be_handed_over() => {
                Err(io::Error::other("its connection is not held yet"))
            }
            Some(_) => Err(io::Error::other("a mount cannot be taken over before Linux 6.9; drain the node")),
            None => Ok(()),
        }
    }
}
