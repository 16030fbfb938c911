//! A directory of the local filesystem.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use cpfs_layout::checksum::BLOCK_BYTES;
use rustix::buffer::spare_capacity;
use rustix::fs::{FallocateFlags, Mode, OFlags, SeekFrom};
use rustix::io::Errno;

use crate::disk::{Disk, DiskFile};

/// A [`Disk`] that is a directory of the local filesystem.
pub struct LocalDisk {
    root: PathBuf,
    /// The directory. It is open from the start, because `syncfs` reports only errors later than the opening.
    handle: File,
}

impl LocalDisk {
    pub fn new(root: PathBuf) -> io::Result<Self> {
        Ok(Self { handle: File::open(&root)?, root })
    }

    /// Locks the directory for as long as this disk lives.
    pub(crate) fn try_lock(&self) -> Result<(), TryLockError> {
        self.handle.try_lock()
    }

    fn open_file(&self, name: &str, extra_flags: OFlags) -> io::Result<Box<dyn DiskFile>> {
        let flags = OFlags::RDWR | OFlags::CLOEXEC | extra_flags;
        let open = || rustix::fs::openat(&self.handle, name, flags, Mode::from_raw_mode(0o660));
        Ok(Box::new(File::from(rustix::io::retry_on_intr(open)?)))
    }
}

/// Turns the error for a missing file into `None`.
fn found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

impl Disk for LocalDisk {
    fn open(&self, name: &str) -> io::Result<Option<Box<dyn DiskFile>>> {
        found(self.open_file(name, OFlags::empty()))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        match (self.open_file(name, OFlags::CREATE), name.split_once('/')) {
            (Err(error), Some((folder, _))) if error.kind() == ErrorKind::NotFound => {
                fs::create_dir(self.root.join(folder))?;
                self.open_file(name, OFlags::CREATE)
            }
            (opened, _) => opened,
        }
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.root.join(from), self.root.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        found(fs::remove_file(self.root.join(name))).map(drop)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let entries = found(fs::read_dir(self.root.join(folder)))?.into_iter().flatten();
        let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        let mut names = names.collect::<io::Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        match found(File::open(self.root.join(folder)))? {
            Some(folder) => folder.sync_all(),
            None => Ok(()),
        }
    }

    fn sync_everything(&self) -> io::Result<()> {
        Ok(rustix::fs::syncfs(&self.handle)?)
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let space = rustix::fs::fstatvfs(&self.handle)?;
        // With no inode left a filesystem takes no new file, whatever its free blocks.
        let out_of_inodes = space.f_files > 0 && space.f_favail < 1024;
        Ok(if out_of_inodes { 0 } else { space.f_bavail.saturating_mul(space.f_frsize) })
    }

    fn size_bytes(&self) -> io::Result<u64> {
        let space = rustix::fs::fstatvfs(&self.handle)?;
        Ok(space.f_blocks.saturating_mul(space.f_frsize))
    }
}

impl DiskFile for File {
    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let position = offset + bytes.len() as u64;
            match rustix::io::pread(self, spare_capacity(&mut bytes), position) {
                Ok(0) => break,
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        bytes.truncate(length);
        Ok(bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn clear(&self, range: Range<u64>) -> io::Result<()> {
        let length = self.length()?;
        if range.start >= length.min(range.end) {
            return Ok(());
        }
        if range.end >= length {
            return self.set_len(range.start);
        }
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match rustix::fs::fallocate(self, punch, range.start, range.end - range.start) {
            Err(Errno::OPNOTSUPP) => {
                for offset in range.clone().step_by(BLOCK_BYTES) {
                    let length = BLOCK_BYTES.min((range.end - offset) as usize);
                    self.write_all_at(&[0; BLOCK_BYTES][..length], offset)?;
                }
                Ok(())
            }
            punched => Ok(punched?),
        }
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn allocated_bytes(&self) -> io::Result<u64> {
        // XFS allocates ahead of a growing file and takes the excess back unannounced.
        let metadata = self.metadata()?;
        Ok((metadata.blocks() * 512).min(metadata.len().next_multiple_of(BLOCK_BYTES as u64)))
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        match rustix::fs::seek(self, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    fn next_hole(&self, offset: u64) -> io::Result<u64> {
        Ok(rustix::fs::seek(self, SeekFrom::Hole(offset))?)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
