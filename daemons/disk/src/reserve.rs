//! Space that a server sets aside, so that it can go on when something else fills its disk.
//!
//! The reserve is *ballast*: files in `reserve/` that take space and hold nothing. Removing one frees both bytes
//! and an inode.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::disk::{Disk, DiskFile, is_full};

/// The number of files that the reserve is cut into.
const FILES: u64 = 16;
/// The files that `spend_most_on` leaves.
const LAST_FILES: usize = 2;

/// A handle on one directory's reserve.
#[derive(Clone)]
pub struct Reserve(Arc<Ballast>);

/// The files of a reserve.
struct Ballast {
    disk: Arc<dyn Disk>,
    file_bytes: u64,
    /// How many files are known to be allocated. They are numbered from 0.
    held: AtomicU64,
    /// It is held while a file is made or removed.
    turn: Mutex<()>,
}

/// A disk, or a file of it, that spends the reserve when it is full.
struct Spending<Inner> {
    inner: Inner,
    reserve: Reserve,
}

impl Reserve {
    pub const FOLDER: &str = "reserve";

    /// Touches no file. The ballast of an earlier run can be spent at once, and counts as held after a refill.
    pub fn new(disk: Arc<dyn Disk>, bytes: u64) -> Self {
        let file_bytes = bytes.div_ceil(FILES);
        Self(Arc::new(Ballast { disk, file_bytes, held: AtomicU64::new(0), turn: Mutex::new(()) }))
    }

    /// Allocates as much of the reserve as there is room for. It also puts back ballast that somebody has removed.
    pub fn refill(&self) -> io::Result<()> {
        let Ballast { disk, file_bytes, held, turn } = &*self.0;
        let _turn = turn.lock();
        let mut allocated = 0;
        while allocated < FILES {
            let name = format!("{}/{allocated:02}", Self::FOLDER);
            match disk.create(&name).and_then(|file| file.allocate(*file_bytes)) {
                Ok(()) => allocated += 1,
                Err(error) if is_full(&error) => {
                    // A file that is half allocated would take the last of the room.
                    disk.remove(&name)?;
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        held.store(allocated, Ordering::Relaxed);
        Ok(())
    }

    /// It never waits for the disk.
    pub fn held_bytes(&self) -> u64 {
        self.0.held.load(Ordering::Relaxed) * self.0.file_bytes
    }

    /// Whether none of it has been spent since the last refill, which found room for all of it.
    pub fn is_whole(&self) -> bool {
        self.0.held.load(Ordering::Relaxed) == FILES
    }

    /// The same disk, on which a call that finds no room gives up some ballast and is made again.
    ///
    /// A sync is never made again, since the kernel may have dropped what it could not write.
    pub fn disk(&self) -> Arc<dyn Disk> {
        Arc::new(Spending { inner: self.0.disk.clone(), reserve: self.clone() })
    }

    /// Makes a call until it has room, or the reserve is all spent.
    pub fn spend_on<T>(&self, call: impl Fn() -> io::Result<T>) -> io::Result<T> {
        self.spend_down_to(0, call)
    }

    /// The same, but it leaves the last eighth, with which a log can still record what frees room.
    pub fn spend_most_on<T>(&self, call: impl Fn() -> io::Result<T>) -> io::Result<T> {
        self.spend_down_to(LAST_FILES, call)
    }

    fn spend_down_to<T>(&self, kept_files: usize, call: impl Fn() -> io::Result<T>) -> io::Result<T> {
        loop {
            match call() {
                Err(error) if is_full(&error) && self.give_up_one(kept_files)? => {}
                result => return result,
            }
        }
    }

    /// Returns false if no more than `kept_files` are left.
    fn give_up_one(&self, kept_files: usize) -> io::Result<bool> {
        let Ballast { disk, held, turn, .. } = &*self.0;
        let _turn = turn.lock();
        let mut names = disk.list(Self::FOLDER)?;
        let last = if names.len() > kept_files { names.pop() } else { None };
        held.fetch_min(names.len() as u64, Ordering::Relaxed);
        let Some(last) = last else { return Ok(false) };
        tracing::warn!(files_left = names.len(), "the disk is full; spending some of the reserve");
        let name = format!("{}/{last}", Self::FOLDER);
        // XFS frees a removed file's blocks in the background, and ext4 lends them out only after a commit.
        if let Some(file) = disk.open(&name)? {
            file.set_length(0)?;
        }
        disk.remove(&name)?;
        disk.sync_folder(Self::FOLDER)?;
        Ok(true)
    }
}

impl Spending<Arc<dyn Disk>> {
    fn wrap(&self, inner: Box<dyn DiskFile>) -> Box<dyn DiskFile> {
        Box::new(Spending { inner, reserve: self.reserve.clone() })
    }
}

impl Disk for Spending<Arc<dyn Disk>> {
    fn open(&self, name: &str) -> io::Result<Option<Box<dyn DiskFile>>> {
        Ok(self.inner.open(name)?.map(|file| self.wrap(file)))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(self.wrap(self.reserve.spend_on(|| self.inner.create(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.reserve.spend_on(|| self.inner.rename(from, to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.reserve.spend_on(|| self.inner.remove(name))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.inner.list(folder)
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.inner.sync_folder(folder)
    }

    fn sync_everything(&self) -> io::Result<()> {
        self.inner.sync_everything()
    }

    fn free_bytes(&self) -> io::Result<u64> {
        self.inner.free_bytes()
    }

    fn size_bytes(&self) -> io::Result<u64> {
        self.inner.size_bytes()
    }

    fn unused_bytes(&self) -> io::Result<u64> {
        self.inner.unused_bytes()
    }

    fn free_files(&self) -> io::Result<u64> {
        self.inner.free_files()
    }

    fn remove_empty_folder(&self, folder: &str) -> io::Result<()> {
        self.inner.remove_empty_folder(folder)
    }
}

impl DiskFile for Spending<Box<dyn DiskFile>> {
    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.inner.read(offset, length)
    }

    fn read_cached(&self, offset: u64, length: usize) -> io::Result<Option<Vec<u8>>> {
        self.inner.read_cached(offset, length)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.reserve.spend_on(|| self.inner.write(offset, bytes))
    }

    fn allocate(&self, bytes: u64) -> io::Result<()> {
        self.reserve.spend_on(|| self.inner.allocate(bytes))
    }

    fn clear(&self, range: Range<u64>) -> io::Result<()> {
        self.reserve.spend_on(|| self.inner.clear(range.clone()))
    }

    fn length(&self) -> io::Result<u64> {
        self.inner.length()
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.reserve.spend_on(|| self.inner.set_length(length))
    }

    fn allocated_bytes(&self) -> io::Result<u64> {
        self.inner.allocated_bytes()
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        self.inner.next_data(offset)
    }

    fn next_hole(&self, offset: u64) -> io::Result<u64> {
        self.inner.next_hole(offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.inner.sync()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MemoryDisk;

    const FILE_BYTES: u64 = 8192;

    fn full_disk() -> (Arc<MemoryDisk>, Reserve) {
        let disk = Arc::new(MemoryDisk::default());
        let reserve = Reserve::new(disk.clone(), FILES * FILE_BYTES);
        reserve.refill().unwrap();
        disk.leave_free(0, 0);
        (disk, reserve)
    }

    #[test]
    fn a_full_disk_takes_what_the_reserve_covers_and_no_more() {
        let (disk, reserve) = full_disk();
        assert!(reserve.is_whole() && is_full(&disk.create("file").err().unwrap()));
        let file = reserve.disk().create("file").unwrap();
        file.write(0, &[1; 3 * FILE_BYTES as usize]).unwrap();
        assert_eq!(reserve.held_bytes(), (FILES - 3) * FILE_BYTES);
        assert!(is_full(&file.write(0, &vec![1; (FILES * FILE_BYTES + 1) as usize]).unwrap_err()));
        assert_eq!(reserve.held_bytes(), 0);

        disk.remove("file").unwrap();
        reserve.refill().unwrap();
        assert!(reserve.is_whole());
    }

    #[test]
    fn the_ballast_of_an_earlier_run_is_spent_too() {
        let (disk, _) = full_disk();
        Reserve::new(disk, FILES * FILE_BYTES).disk().create("file").unwrap().write(0, b"x").unwrap();
    }

    #[test]
    fn the_ballast_takes_real_space() {
        use std::os::unix::fs::MetadataExt;
        let root = tempfile::tempdir().unwrap();
        let disk = Arc::new(crate::LocalDisk::new(root.path().to_owned()).unwrap());
        Reserve::new(disk, 1 << 20).refill().unwrap();
        let files = std::fs::read_dir(root.path().join(Reserve::FOLDER)).unwrap();
        assert!(files.map(|file| file.unwrap().metadata().unwrap().blocks() * 512).sum::<u64>() >= 1 << 20);
    }
}
