//! The store's file on a [`Disk`], which gives redb only the bytes that redb wrote.
//!
//! redb's pages form a tree of checksums, but it checks them only when it is told to check the whole file.
//!
//! 1. The store is opened with that check, which reads every page in use. Each one's checksum is recorded here.
//! 2. So is that of each page that is written.
//! 3. Every later read is compared with the record. A page that is flipped, stale or gone raises the alarm.
//! 4. Once the alarm is raised, the file is neither read nor written again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::{fmt, io};

use cpfs_disk::{Disk, DiskFile, is_full, replace_file};
use parking_lot::{Mutex, RwLock};
use redb::{BackendError, StorageBackend};

use super::checksums::{Checksums, PAGE_BYTES, checksums_of};
use super::waiting;
use crate::replicated::trouble::{Alarm, Trouble};

pub const FILE: &str = "state.redb";
const DRAFT: &str = "state.redb.new";

/// A file that marks a failed sync.
///
/// After a failed sync the kernel keeps the pages and forgets that they need writing. The next start
/// would build on what it can read and the disk does not have, so this tells it to write them again.
const FAILURE_FILE: &str = "sync-failed";
const COPY_BYTES: usize = 1 << 20;

/// The store's file. No lock here is held during a call to the disk.
pub struct StoreFile {
    disk: Arc<dyn Disk>,
    file: RwLock<Arc<dyn DiskFile>>,
    checksums: Mutex<Checksums>,
    /// Whether step 1 is under way.
    is_opening: AtomicBool,
    /// Whether the file has lost its name, and there is no room to write it again.
    is_nameless: AtomicBool,
    /// Where [`Self::verify_some`] goes on.
    next_to_verify: AtomicU64,
    pub alarm: Alarm,
}

/// The store's file, as redb uses it.
pub struct Backend(pub Arc<StoreFile>);

pub fn damaged(what: impl fmt::Display) -> Trouble {
    Trouble::Damaged(format!("{FILE} {what}"))
}

/// Copies every page that is not a hole.
fn copy(from: &dyn DiskFile, to: &dyn DiskFile) -> io::Result<()> {
    let mut offset = 0;
    while let Some(start) = from.next_data(offset)? {
        offset = from.next_hole(start)?.clamp(start + 1, start + COPY_BYTES as u64);
        to.write(start, &from.read(start, (offset - start) as usize)?)?;
    }
    to.set_length(from.length()?)
}

impl StoreFile {
    pub fn open(disk: Arc<dyn Disk>) -> io::Result<Self> {
        disk.remove(DRAFT)?;
        let file = disk.create(FILE)?;
        if disk.open(FAILURE_FILE)?.is_some() {
            copy(&*file, &*file)?;
            file.sync()?;
            disk.remove(FAILURE_FILE)?;
        }
        let mut checksums = Checksums::default();
        checksums.set_length(file.length()?);
        Ok(Self {
            disk,
            file: RwLock::new(file.into()),
            checksums: Mutex::new(checksums),
            is_opening: AtomicBool::new(true),
            is_nameless: AtomicBool::new(false),
            next_to_verify: AtomicU64::new(0),
            alarm: Alarm::default(),
        })
    }

    /// Ends step 1.
    pub fn mark_checked(&self) {
        self.is_opening.store(false, Ordering::Relaxed);
    }

    pub fn is_nameless(&self) -> bool {
        self.is_nameless.load(Ordering::Relaxed)
    }

    pub fn allocated_bytes(&self) -> io::Result<u64> {
        self.file().allocated_bytes()
    }

    /// Makes a hole of each page that has been neither read nor written. Step 1 shows that those are not in use.
    pub fn release_unknown_pages(&self) -> io::Result<()> {
        const PAGE: u64 = PAGE_BYTES as u64;
        // Clearing the last page would shorten the file.
        let end = self.checksums.lock().length.saturating_sub(PAGE);
        let mut start = PAGE;
        while start < end {
            let known = self.checksums.lock().next_known(start).unwrap_or(end).min(end);
            if start < known {
                self.change(|file| file.clear(start..known))?;
            }
            start = known + PAGE;
        }
        Ok(())
    }

    /// Checks the file's name, its length, its header and the next pages in turn. Nothing may write meanwhile.
    pub fn verify_some(&self, bytes: usize) -> Result<(), Trouble> {
        self.alarm.check()?;
        if !self.is_current(&*self.file())? {
            return Err(self.alarm.raise(damaged("has been cut or overwritten")));
        }
        let named = self.disk.open(FILE)?;
        if named.map(|file| self.is_current(&*file)).transpose()? != Some(true) {
            self.put_back()?;
        }
        let mut offset = self.next_to_verify.load(Ordering::Relaxed);
        for _ in 0..bytes / PAGE_BYTES {
            let Some(known) = self.checksums.lock().next_known(offset) else {
                offset = 0;
                break;
            };
            self.read(known, PAGE_BYTES)?;
            offset = known + PAGE_BYTES as u64;
        }
        self.next_to_verify.store(offset, Ordering::Relaxed);
        Ok(())
    }

    /// Whether a file has the length and the header that were last written.
    fn is_current(&self, file: &dyn DiskFile) -> io::Result<bool> {
        let length = file.length()?;
        let first_page = file.read(0, PAGE_BYTES).unwrap_or_default();
        let checksums = self.checksums.lock();
        Ok(length == checksums.length && first_page.starts_with(&checksums.header))
    }

    /// Copies the open file back to its name, which has been removed or given to another file.
    ///
    /// A lack of room is no error, since that would have the file closed, and it may be the only copy.
    fn put_back(&self) -> io::Result<()> {
        let has_room = self.disk.unused_bytes()? > self.allocated_bytes()? && self.disk.free_files()? > 0;
        let is_back = match has_room.then(|| self.write_again()) {
            Some(Err(error)) if !is_full(&error) => return Err(error),
            written => matches!(written, Some(Ok(()))),
        };
        let was_nameless = self.is_nameless.swap(!is_back, Ordering::Relaxed);
        if !is_back && !was_nameless {
            tracing::error!(
                "cpfs: {FILE} has been removed or replaced, and there is no room to write it again; do not stop \
                 this server until you have made room, or taken a backup"
            );
        }
        Ok(())
    }

    fn write_again(&self) -> io::Result<()> {
        tracing::warn!("{FILE} has been removed or replaced; writing it again from the open file");
        replace_file(&*self.disk, DRAFT, FILE, |draft| copy(&*self.file(), draft))?;
        let file = self.disk.create(FILE)?.into();
        let _old = std::mem::replace(&mut *self.file.write(), file);
        Ok(())
    }

    fn file(&self) -> Arc<dyn DiskFile> {
        self.file.read().clone()
    }

    fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>, Trouble> {
        self.alarm.check()?;
        let read = if waiting::may_wait() {
            self.file().read(offset, length)
        } else {
            self.file().read_cached(offset, length).transpose().unwrap_or_else(|| waiting::give_up())
        };
        let problem = match read {
            Err(error) => format!("cannot be read at byte {offset}: {error}"),
            Ok(bytes) if bytes.len() < length => "has been cut short".to_owned(),
            Ok(bytes) if !self.accept(offset, &bytes) => format!("has a wrong page at byte {offset}"),
            Ok(bytes) => return Ok(bytes),
        };
        Err(self.alarm.raise(damaged(problem)))
    }

    /// Whether these bytes may be given to redb.
    fn accept(&self, offset: u64, bytes: &[u8]) -> bool {
        let is_opening = self.is_opening.load(Ordering::Relaxed);
        let found = checksums_of(bytes);
        let mut checksums = self.checksums.lock();
        if offset == 0 {
            return is_opening || checksums.header.starts_with(bytes);
        }
        if is_opening && !checksums.is_known(offset) {
            checksums.record(offset, &found);
        }
        checksums.matches(offset, &found)
    }

    /// Makes a call that changes the file, and raises the alarm if it fails.
    fn change(&self, call: impl FnOnce(&dyn DiskFile) -> io::Result<()>) -> io::Result<()> {
        self.alarm.check()?;
        call(&*self.file()).map_err(|error| self.alarm.raise(error).into())
    }
}

/// Removes the store's files.
pub fn remove(disk: &dyn Disk) -> io::Result<()> {
    for name in [FILE, DRAFT, FAILURE_FILE] {
        // A task that still has the file open would keep its space.
        if let Some(file) = disk.open(name)? {
            file.set_length(0)?;
        }
        disk.remove(name)?;
    }
    Ok(())
}

impl fmt::Debug for Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(FILE)
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.checksums.lock().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        out.copy_from_slice(&self.0.read(offset, out.len()).map_err(io::Error::from)?);
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.0.change(|file| file.set_length(length))?;
        self.0.checksums.lock().set_length(length);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.change(|file| {
            let synced = file.sync();
            if synced.is_err() {
                self.0.disk.create(FAILURE_FILE).ok();
            }
            synced
        })?)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        self.0.change(|file| file.write(offset, bytes))?;
        if offset == 0 {
            self.0.checksums.lock().header = bytes.to_vec();
        } else {
            let written = checksums_of(bytes);
            self.0.checksums.lock().record(offset, &written);
        }
        Ok(())
    }
}
