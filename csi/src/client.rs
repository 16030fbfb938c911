//! A `cpfs mount` process, run as a child of the mounter.

use std::io;
use std::path::Path;
use std::process::Stdio;
use std::sync::LazyLock;

use cpfs_handover::{Process, StateDir};
use cpfs_net::runtime::monitor;
use prometheus::IntGaugeVec;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, ChildStderr, Command};

use crate::mounts::{CONFIG, FAILURE, Order};

static CLIENTS: LazyLock<IntGaugeVec> =
    LazyLock::new(|| monitor::gauges("cpfs_csi_clients", "Mount clients running on this node", &["cluster"]));

/// A running `cpfs mount` process.
pub struct Client {
    pub process: Process,
}

impl Client {
    pub fn start(program: &Path, dir: &StateDir, order: Order) -> io::Result<Self> {
        let child = Command::new(program)
            .arg("--config")
            .arg(dir.path().join(CONFIG))
            .arg("mount")
            .arg(&order.staging)
            .args(["--volume", &order.volume, "--state-dir"])
            .arg(dir.path())
            .args(order.zone.as_ref().map(|zone| format!("--zone={zone}")))
            .stdin(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()?;
        let process = child.id().and_then(Process::of);
        tokio::spawn(supervise(child, dir.clone(), order));
        Ok(Self { process: process.ok_or_else(|| io::Error::other("/proc does not show it"))? })
    }
}

async fn supervise(mut child: Child, dir: StateDir, Order { cluster, volume, .. }: Order) {
    let running = CLIENTS.with_label_values(&[cluster]);
    running.inc();
    let log = relay_log(child.stderr.take(), &volume);
    let (last_line, status) = tokio::join!(log, child.wait());
    running.dec();
    if !status.as_ref().is_ok_and(|status| status.success()) {
        let status = status.map_or_else(|error| error.to_string(), |status| status.to_string());
        tracing::warn!(volume, status, "a client has failed");
        // If the directory has gone, nobody is waiting to hear.
        dir.write(FAILURE, &format!("{last_line} ({status})")).ok();
    }
}

/// Copies the client's log into ours, with the volume's name, and returns its last line.
async fn relay_log(stderr: Option<ChildStderr>, volume: &str) -> String {
    let mut last = String::new();
    let Some(stderr) = stderr else { return last };
    let mut lines = BufReader::new(stderr).split(b'\n');
    while let Ok(Some(line)) = lines.next_segment().await {
        last = String::from_utf8_lossy(&line).into_owned();
        tracing::info!(volume, "{last}");
    }
    last
}
