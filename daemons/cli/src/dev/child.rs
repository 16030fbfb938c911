//! One process of a dev cluster.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, SeekFrom};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{self, Command, ExitStatus};
use std::time::Duration;

use anyhow::{Result, anyhow};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::folder::Folder;
use super::plan::Member;
use crate::output::COMPLAINT_PREFIX;

const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// A process that `dev up` has started.
pub struct Child {
    pub member: Member,
    process: process::Child,
    metrics: SocketAddr,
    log: PathBuf,
    /// The offset in the log at which this run's lines begin.
    log_offset: u64,
}

impl Child {
    /// Starts a process. Call it on the main thread: the kernel kills the child when the thread that made it ends.
    pub fn spawn(
        folder: &Folder,
        member: Member,
        arguments: &[OsString],
        metrics: SocketAddr,
    ) -> Result<Self> {
        let (log, output) = folder.log(member)?;
        let spawn = || -> io::Result<Self> {
            let log_offset = output.metadata()?.len();
            let process = Command::new(own_program())
                .args(arguments)
                .arg(format!("--metrics-listen={metrics}"))
                .arg(format!("--die-with={}", process::id()))
                // The directory stays locked until the last child has gone.
                .stdin(folder.handle.try_clone()?)
                .stdout(output.try_clone()?)
                .stderr(output)
                // Ctrl-C must reach only `dev up`, which unmounts before it stops the servers.
                .process_group(0)
                .spawn()?;
            Ok(Self { member, process, metrics, log, log_offset })
        };
        spawn()
            .map_err(|error| anyhow!("cannot run {member}: {error}; check the limits on processes and files"))
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.process.try_wait().ok().flatten()
    }

    pub fn is_running(&mut self) -> bool {
        self.exit_status().is_none()
    }

    pub fn signal(&mut self, signal: Signal) {
        // Until it is reaped the pid is still this child's, so the call cannot fail or go astray.
        if self.is_running() {
            let _ = kill_process(Pid::from_child(&self.process), signal);
        }
    }

    /// Whether a GET of `path` on the metrics address succeeds.
    pub async fn answers(&self, path: &str) -> bool {
        let probe = async {
            let mut stream = TcpStream::connect(self.metrics).await?;
            stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
            let mut status_line = [0; "HTTP/1.0 200".len()];
            stream.read_exact(&mut status_line).await?;
            io::Result::Ok(status_line.ends_with(b" 200"))
        };
        matches!(timeout(PROBE_TIMEOUT, probe).await, Ok(Ok(true)))
    }

    /// Says why the process exited, in its own words if it left any.
    pub fn describe_exit(&self, status: ExitStatus) -> String {
        match self.complaint() {
            Some(complaint) => format!("{} failed: {complaint}", self.member),
            None => format!("{} stopped ({status}); {}", self.member, self.see_log()),
        }
    }

    pub fn see_log(&self) -> String {
        format!("see {:?}", self.log)
    }

    fn complaint(&self) -> Option<String> {
        let mut log = File::open(&self.log).ok()?;
        log.seek(SeekFrom::Start(self.log_offset)).ok()?;
        let mut lines = BufReader::new(log).lines().map_while(Result::ok);
        lines.find_map(|line| line.strip_prefix(COMPLAINT_PREFIX).map(str::to_owned))
    }
}

/// The path of this program. The real path gives children their name in `ps`. The link still works after a
/// rebuild unlinks it.
fn own_program() -> PathBuf {
    std::env::current_exe().ok().filter(|path| path.exists()).unwrap_or_else(|| "/proc/self/exe".into())
}
