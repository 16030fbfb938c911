//! A dev cluster's directory: its lock, and the files that lie beside the servers' own folders.

use std::fs::{self, DirEntry, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Error, Result, anyhow, bail, ensure};
use cpfs_net::pki::Authority;
use serde_json::Value;
use tokio::time::{Instant, sleep};

use super::plan::{self, Member, Plan};
use crate::authority;

pub const CONFIG: &str = "client.yaml";
pub const AUTHORITY: &str = "authority.pem";
pub const SERVER_CREDENTIAL: &str = "server.pem";
const PLAN: &str = "dev.json";
const DRAFT: &str = "draft";
const LOGS: &str = "logs";
/// The servers of a `dev up` that was killed take a moment to follow it.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);
const LOCK_POLL: Duration = Duration::from_millis(20);

/// A dev cluster's directory, which this process has locked.
pub struct Folder {
    pub path: PathBuf,
    /// The open directory. It holds the lock, as does every duplicate of it.
    pub handle: File,
}

impl Folder {
    pub async fn lock(path: &Path) -> Result<Self> {
        let open = || {
            fs::create_dir_all(path)?;
            Ok(Self { path: path.canonicalize()?, handle: File::open(path)? })
        };
        let folder = open().map_err(|error| unusable(path, error))?;
        let deadline = Instant::now() + LOCK_TIMEOUT;
        loop {
            match folder.handle.try_lock() {
                Ok(()) => return Ok(folder),
                Err(TryLockError::Error(error)) => return Err(unusable(path, error)),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => sleep(LOCK_POLL).await,
                Err(TryLockError::WouldBlock) => {
                    bail!(
                        "a cluster is already running in {path:?}; stop its `dev up`, or choose another directory"
                    )
                }
            }
        }
    }

    /// Reads the stored plan. Returns `None` if a new cluster may be made here.
    pub fn load_plan(&self) -> Result<Option<Plan>> {
        let path = self.path.join(PLAN);
        let text = match fs::read(&path) {
            Ok(text) => text,
            Err(error) if error.kind() == ErrorKind::NotFound => return self.check_unused().map(|()| None),
            Err(error) => return Err(unusable(&path, error)),
        };
        let damaged =
            |error| anyhow!("{path:?} is damaged ({error}); restore it, or choose another directory");
        let value: Value = serde_json::from_slice(&text).map_err(damaged)?;
        let is_newer = value["version"].as_u64().is_some_and(|version| version > plan::VERSION.into());
        ensure!(!is_newer, "{path:?} was written by a later version; upgrade CPFS");
        serde_json::from_value(value).map(Some).map_err(damaged)
    }

    /// Fails if the directory holds anything.
    ///
    /// Empty things are let be: they are usually the mount point, and the file that output goes to.
    fn check_unused(&self) -> Result<()> {
        let is_harmless = |entry: &DirEntry| {
            [DRAFT, "lost+found"].iter().any(|name| entry.file_name() == *name)
                || entry.metadata().is_ok_and(|metadata| metadata.is_file() && metadata.len() == 0)
                || fs::read_dir(entry.path()).is_ok_and(|mut entries| entries.next().is_none())
        };
        let entries = fs::read_dir(&self.path).map_err(|error| unusable(&self.path, error))?;
        match entries.flatten().find(|entry| !is_harmless(entry)).map(|entry| entry.file_name()) {
            Some(name) => {
                bail!("{:?} holds {name:?} but no {PLAN}; choose a new or empty directory", self.path)
            }
            None => Ok(()),
        }
    }

    /// The cluster's CA, which is made at first use.
    pub fn authority(&self) -> Result<Authority> {
        let path = self.path.join(AUTHORITY);
        if !path.exists() {
            self.replace(AUTHORITY, &authority::generate()?.to_text())?;
        }
        authority::load(&path)
    }

    pub fn save_plan(&self, plan: &Plan) -> Result<()> {
        self.replace(PLAN, &serde_json::to_string_pretty(plan)?)
    }

    /// Makes a file durable, whole or not at all. Only its owner can read it.
    pub fn replace(&self, name: &str, text: &str) -> Result<()> {
        let replace = || {
            let mut draft = File::options()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(self.path.join(DRAFT))?;
            writeln!(draft, "{}", text.trim_end())?;
            draft.sync_all()?;
            fs::rename(self.path.join(DRAFT), self.path.join(name))?;
            self.handle.sync_all()
        };
        replace().map_err(|error| unusable(&self.path, error))
    }

    pub fn pid_file(&self, server: Member) -> PathBuf {
        self.path.join(format!("{server}.pid"))
    }

    pub fn write_pid(&self, server: Member, pid: u32) -> Result<()> {
        fs::write(self.pid_file(server), format!("{pid}\n")).map_err(|error| unusable(&self.path, error))
    }

    /// Opens a process's log for appending.
    pub fn log(&self, member: Member) -> Result<(PathBuf, File)> {
        let path = self.path.join(LOGS).join(format!("{member}.log"));
        fs::create_dir_all(self.path.join(LOGS)).map_err(|error| unusable(&path, error))?;
        let file =
            File::options().append(true).create(true).open(&path).map_err(|error| unusable(&path, error))?;
        Ok((path, file))
    }
}

pub fn unusable(path: &Path, error: io::Error) -> Error {
    anyhow!("cannot use {path:?}: {error}; choose a directory that you can write to")
}
