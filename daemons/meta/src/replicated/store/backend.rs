//! The store's file on a [`Disk`].

use std::sync::Arc;
use std::{fmt, io};

use cpfs_disk::{Disk, DiskFile};
use redb::{BackendError, StorageBackend};

pub const FILE: &str = "state.redb";

/// A file that marks a failed sync.
///
/// After a failed sync the kernel keeps the pages and forgets that they need writing. The next start
/// would build on what it can read and the disk does not have, so this tells it to write them again.
const FAILURE_FILE: &str = "sync-failed";
const REWRITE_BYTES: usize = 1 << 20;

/// The store's file, as redb uses it.
pub struct Backend {
    disk: Arc<dyn Disk>,
    file: Box<dyn DiskFile>,
}

impl Backend {
    pub fn open(disk: Arc<dyn Disk>) -> io::Result<Self> {
        let file = disk.create(FILE)?;
        if disk.open(FAILURE_FILE)?.is_some() {
            for offset in (0..file.length()?).step_by(REWRITE_BYTES) {
                file.write(offset, &file.read(offset, REWRITE_BYTES)?)?;
            }
            file.sync()?;
            disk.remove(FAILURE_FILE)?;
        }
        Ok(Self { disk, file })
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(FILE)
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file.length()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let bytes = self.file.read(offset, out.len())?;
        if bytes.len() < out.len() {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        out.copy_from_slice(&bytes);
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.file.set_length(length)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let synced = self.file.sync();
        if synced.is_err() {
            self.disk.create(FAILURE_FILE).ok();
        }
        Ok(synced?)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        Ok(self.file.write(offset, bytes)?)
    }
}
