//! The files of a mount's state directory.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::connection::Connection;
use crate::process::Process;

const OWNER: &str = "owner";
const CONNECTION: &str = "connection";
const HANDOVER_LOG: &str = "trail";

/// A mount's state directory. At most one running process, the mount's client, is its owner.
#[derive(Clone, Debug)]
pub struct StateDir(PathBuf);

impl StateDir {
    pub fn new(path: PathBuf) -> Self {
        Self(path)
    }

    /// Makes the directory. It is private, since whoever reaches a keeper's socket can answer for the mount.
    pub fn create(&self) -> io::Result<()> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&self.0)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn handover_log(&self) -> PathBuf {
        self.0.join(HANDOVER_LOG)
    }

    /// The client, if one is running.
    pub fn owner(&self) -> io::Result<Option<Process>> {
        Ok(self.read::<Process>(OWNER)?.filter(Process::is_running))
    }

    /// Makes this process the client, unless another is.
    pub fn become_owner(&self) -> io::Result<()> {
        let _lock = self.lock()?;
        match self.owner()? {
            Some(owner) => Err(io::Error::other(format!("process {} is its client", owner.id))),
            None => self.write(OWNER, &Process::this()?),
        }
    }

    /// Removes the directory unless a client is running. Returns whether it is gone.
    pub fn remove(&self) -> io::Result<bool> {
        let Some(_lock) = if_present(self.lock())? else { return Ok(true) };
        let is_idle = self.owner()?.is_none();
        if is_idle {
            fs::remove_dir_all(&self.0)?;
        }
        Ok(is_idle)
    }

    pub fn connection(&self) -> io::Result<Option<Connection>> {
        self.read(CONNECTION)
    }

    /// Records the connection, for others to fetch from its keepers.
    pub fn begin_connection(&self, connection: &Connection) -> io::Result<()> {
        self.write(CONNECTION, connection)
    }

    /// Removes the connection's record and the handover log. The keepers then let go.
    pub fn end_connection(&self) -> io::Result<()> {
        self.erase(CONNECTION)?;
        self.erase(HANDOVER_LOG)
    }

    /// Reads a file of JSON, if it is there.
    pub fn read<T: DeserializeOwned>(&self, name: &str) -> io::Result<Option<T>> {
        Ok(if_present(fs::read(self.0.join(name)))?.map(|text| serde_json::from_slice(&text)).transpose()?)
    }

    /// Writes a file as JSON. A reader sees all of it or none.
    pub fn write(&self, name: &str, value: &impl Serialize) -> io::Result<()> {
        let draft = self.0.join(format!("{name}.new"));
        fs::write(&draft, serde_json::to_vec(value)?)?;
        fs::rename(draft, self.0.join(name))
    }

    pub fn erase(&self, name: &str) -> io::Result<()> {
        if_present(fs::remove_file(self.0.join(name))).map(drop)
    }

    /// Locks the directory against a change of owner and against removal, until the file is dropped.
    fn lock(&self) -> io::Result<File> {
        let directory = File::open(&self.0)?;
        directory.lock()?;
        Ok(directory)
    }
}

/// Turns the error for a missing file into `None`.
pub(crate) fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}
