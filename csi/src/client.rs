//! A `cpfs mount` process, run as a child of the node plugin.

use std::io::Write;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::LazyLock;
use std::time::Duration;

use cpfs_net::monitor;
use prometheus::IntGaugeVec;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, ChildStderr, Command};
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::error::Error;
use crate::mount_point::MountPoint;
use crate::volume_id::VolumeId;

/// Less than the pod's grace period. By then, only data that no `close` acknowledged is unsent.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(30);

static CLIENTS: LazyLock<IntGaugeVec> =
    LazyLock::new(|| monitor::gauges("cpfs_csi_clients", "Mount clients running on this node", &["cluster"]));

pub struct Launcher {
    program: PathBuf,
    scratch: PathBuf,
    shutdown: CancellationToken,
}

impl Launcher {
    pub fn new(program: PathBuf, scratch: PathBuf, shutdown: CancellationToken) -> Self {
        Self { program, scratch, shutdown }
    }

    pub fn start(&self, volume: &VolumeId, meta: &[String], staging: &MountPoint) -> Result<Client, Error> {
        let config = NamedTempFile::new_in(&self.scratch)
            .and_then(|mut file| write!(file, "{}", serde_json::json!({"meta": meta})).map(|()| file))
            .map_err(Error::system("write a config in", &self.scratch))?;
        let child = Command::new(&self.program)
            .arg("--config")
            .arg(config.path())
            .arg("mount")
            .arg(staging.path())
            .args(["--volume", &volume.name])
            .stdin(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .map_err(Error::system("run", &self.program))?;
        let (stop, (report, exit)) = (self.shutdown.child_token(), watch::channel(None));
        let (volume, stopped) = (volume.clone(), stop.clone());
        tokio::spawn(async move {
            report.send_replace(Some(supervise(child, &volume, stopped).await));
            drop(config);
        });
        Ok(Client { staging: staging.clone(), stop, exit })
    }
}

pub struct Client {
    pub staging: MountPoint,
    stop: CancellationToken,
    exit: watch::Receiver<Option<String>>,
}

impl Client {
    /// The client's last words, once it has exited.
    pub fn exit(&self) -> Option<String> {
        self.exit.borrow().clone()
    }

    pub fn is_wanted_and_running(&self) -> bool {
        !self.stop.is_cancelled() && self.exit().is_none()
    }

    /// Asks the client to flush and unmount, and waits until it has gone.
    pub async fn stop(&mut self) {
        self.stop.cancel();
        // An error means that the supervisor has ended, and so has the client.
        let _ = self.exit.wait_for(Option::is_some).await;
    }
}

async fn supervise(mut child: Child, volume: &VolumeId, stop: CancellationToken) -> String {
    let running = CLIENTS.with_label_values(&[volume.cluster.to_string()]);
    running.inc();
    let log = relay_log(child.stderr.take(), volume);
    let exit = async {
        match stop.run_until_cancelled(child.wait()).await {
            Some(status) => status,
            None => terminate(&mut child, volume).await,
        }
    };
    let (last_line, status) = tokio::join!(log, exit);
    running.dec();
    let status = status.map_or_else(|error| error.to_string(), |status| status.to_string());
    if !stop.is_cancelled() {
        tracing::warn!(%volume, status, "the client exited; pods that use this mount must be replaced");
    }
    format!("{last_line} ({status})")
}

async fn terminate(child: &mut Child, volume: &VolumeId) -> std::io::Result<std::process::ExitStatus> {
    if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
        kill_process(pid, Signal::TERM)?;
    }
    if timeout(FLUSH_TIMEOUT, child.wait()).await.is_err() {
        tracing::warn!(%volume, "the client did not stop in time, so it is killed");
        child.start_kill()?;
    }
    child.wait().await
}

/// Copies the client's log into ours, with the volume's name, and returns its last line.
async fn relay_log(stderr: Option<ChildStderr>, volume: &VolumeId) -> String {
    let mut last = String::new();
    let Some(stderr) = stderr else { return last };
    let mut lines = BufReader::new(stderr).split(b'\n');
    while let Ok(Some(line)) = lines.next_segment().await {
        last = String::from_utf8_lossy(&line).into_owned();
        tracing::info!(%volume, "{last}");
    }
    last
}
