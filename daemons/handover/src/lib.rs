//! A mount's state directory, through which it passes from one client process to the next.
//!
//! The kernel ends a FUSE connection when its last descriptor closes, so other processes keep one.
//!
//! | File | Holds |
//! |---|---|
//! | `owner` | The process that has the mount, or had it last |
//! | `connection` | What was agreed with the kernel. It is there only once the mount is |
//! | `trail` | What the client's successor must know |
//! | `*.sock` | A socket for each keeper, which gives the descriptor to whoever connects |

mod keeper;
mod process;

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::keeper::{Keeper, fetch};
pub use self::process::Process;

const OWNER: &str = "owner";
const CONNECTION: &str = "connection";
const FUSE_HAS_RESEND: u64 = 1 << 39;

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub struct Connection {
    /// It tells this connection from any earlier one in the same directory.
    pub mounted_by: Process,
    /// The kernel's version of FUSE, and the flags that it offered.
    pub version: (u32, u32),
    pub offered: u64,
}

impl Connection {
    /// Before Linux 6.9, a call that a client had read and not answered would wait for ever.
    pub fn can_be_taken_over(&self) -> bool {
        self.offered & FUSE_HAS_RESEND != 0
    }
}

#[derive(Clone, Debug)]
pub struct StateDir(PathBuf);

impl StateDir {
    pub fn new(path: PathBuf) -> Self {
        Self(path)
    }

    /// It is private, since whoever reaches a keeper's socket can answer for the mount.
    pub fn create(&self) -> io::Result<()> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&self.0)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn trail(&self) -> PathBuf {
        self.0.join("trail")
    }

    /// The client, if one is running.
    pub fn owner(&self) -> io::Result<Option<Process>> {
        Ok(self.read::<Process>(OWNER)?.filter(Process::is_running))
    }

    /// Makes this process the client, unless another is.
    pub fn claim(&self) -> io::Result<()> {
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

    pub fn begin_connection(&self, connection: &Connection) -> io::Result<()> {
        self.write(CONNECTION, connection)
    }

    /// The keepers then let go.
    pub fn end_connection(&self) -> io::Result<()> {
        self.erase(CONNECTION)?;
        if_present(fs::remove_file(self.trail())).map(drop)
    }

    pub fn read<T: DeserializeOwned>(&self, name: &str) -> io::Result<Option<T>> {
        Ok(if_present(fs::read(self.0.join(name)))?.map(|text| serde_json::from_slice(&text)).transpose()?)
    }

    /// A reader sees all of it or none.
    pub fn write(&self, name: &str, value: &impl Serialize) -> io::Result<()> {
        let draft = self.0.join(format!("{name}.new"));
        fs::write(&draft, serde_json::to_vec(value)?)?;
        fs::rename(draft, self.0.join(name))
    }

    pub fn erase(&self, name: &str) -> io::Result<()> {
        if_present(fs::remove_file(self.0.join(name))).map(drop)
    }

    fn lock(&self) -> io::Result<File> {
        let directory = File::open(&self.0)?;
        directory.lock().map(|()| directory)
    }
}

fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}
