//! A directory of the local filesystem.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use cpfs_layout::checksum::BLOCK_BYTES;
use rustix::buffer::spare_capacity;
use rustix::fs::{FallocateFlags, Mode, OFlags, SeekFrom};
use rustix::io::{Errno, ReadWriteFlags};

use crate::disk::{Disk, DiskFile, fill_with_noise};

/// The number by which `statfs` names tmpfs.
const TMPFS: u64 = 0x0102_1994;
/// With fewer inodes than this left, a filesystem counts as full, whatever its free blocks.
const LEAST_FREE_FILES: u64 = 1024;

/// A [`Disk`] that is a directory of the local filesystem.
pub struct LocalDisk {
    root: PathBuf,
    /// The directory. It is open from the start, because `syncfs` reports only errors later than the opening.
    handle: File,
    /// Whether the filesystem has no device, so that no read waits. Such a one refuses `RWF_NOWAIT`.
    is_in_memory: bool,
}

/// An open file of a filesystem that has no device.
struct FileInMemory(File);

impl LocalDisk {
    pub fn new(root: PathBuf) -> io::Result<Self> {
        let handle = File::open(&root)?;
        let is_in_memory = u64::try_from(rustix::fs::fstatfs(&handle)?.f_type) == Ok(TMPFS);
        Ok(Self { root, handle, is_in_memory })
    }

    /// Locks the directory for as long as this disk lives.
    pub(crate) fn try_lock(&self) -> Result<(), TryLockError> {
        self.handle.try_lock()
    }

    fn open_file(&self, name: &str, extra_flags: OFlags) -> io::Result<Box<dyn DiskFile>> {
        let flags = OFlags::RDWR | OFlags::CLOEXEC | extra_flags;
        let open = || rustix::fs::openat(&self.handle, name, flags, Mode::from_raw_mode(0o660));
        let file = File::from(rustix::io::retry_on_intr(open)?);
        Ok(if self.is_in_memory { Box::new(FileInMemory(file)) } else { Box::new(file) })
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
                match fs::create_dir(self.root.join(folder)) {
                    // Another thread may be making a file there too.
                    Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
                    _ => self.open_file(name, OFlags::CREATE),
                }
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
        let out_of_inodes = space.f_files > 0 && space.f_favail < LEAST_FREE_FILES;
        Ok(if out_of_inodes { 0 } else { space.f_bavail.saturating_mul(space.f_frsize) })
    }

    fn unused_bytes(&self) -> io::Result<u64> {
        let space = rustix::fs::fstatvfs(&self.handle)?;
        Ok(space.f_bavail.saturating_mul(space.f_frsize))
    }

    fn size_bytes(&self) -> io::Result<u64> {
        let space = rustix::fs::fstatvfs(&self.handle)?;
        Ok(space.f_blocks.saturating_mul(space.f_frsize))
    }

    fn free_files(&self) -> io::Result<u64> {
        let space = rustix::fs::fstatvfs(&self.handle)?;
        // A filesystem with no limit states a total of 0.
        Ok(if space.f_files == 0 { u64::MAX } else { space.f_favail })
    }

    fn remove_empty_folder(&self, folder: &str) -> io::Result<()> {
        match found(fs::remove_dir(self.root.join(folder))) {
            Err(error) if error.kind() != ErrorKind::DirectoryNotEmpty => Err(error),
            _ => Ok(()),
        }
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

    fn read_cached(&self, offset: u64, length: usize) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = vec![0; length];
        let mut filled = 0;
        while filled < length {
            let rest = &mut [IoSliceMut::new(&mut bytes[filled..])];
            match rustix::io::preadv2(self, rest, offset + filled as u64, ReadWriteFlags::NOWAIT) {
                Ok(count) if count > 0 => filled += count,
                // Some kernels return 0 in place of EAGAIN, so the end of the file is left to a read that waits.
                Ok(_) | Err(Errno::AGAIN | Errno::OPNOTSUPP | Errno::NOSYS | Errno::INTR) => return Ok(None),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(Some(bytes))
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn allocate(&self, bytes: u64) -> io::Result<()> {
        match rustix::fs::fallocate(self, FallocateFlags::KEEP_SIZE, 0, bytes) {
            // ZFS answers yes, and sets nothing aside.
            Ok(()) if self.metadata()?.blocks() * 512 >= bytes => Ok(()),
            Ok(()) | Err(Errno::OPNOTSUPP) => {
                fill_with_noise(&|offset, noise| self.write_all_at(noise, offset), self.length()?..bytes)?;
                self.sync_data()
            }
            Err(error) => Err(error.into()),
        }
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

impl DiskFile for FileInMemory {
    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        DiskFile::read(&self.0, offset, length)
    }

    fn read_cached(&self, offset: u64, length: usize) -> io::Result<Option<Vec<u8>>> {
        self.read(offset, length).map(Some)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        DiskFile::write(&self.0, offset, bytes)
    }

    fn allocate(&self, bytes: u64) -> io::Result<()> {
        self.0.allocate(bytes)
    }

    fn clear(&self, range: Range<u64>) -> io::Result<()> {
        self.0.clear(range)
    }

    fn length(&self) -> io::Result<u64> {
        self.0.length()
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.0.set_length(length)
    }

    fn allocated_bytes(&self) -> io::Result<u64> {
        self.0.allocated_bytes()
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        self.0.next_data(offset)
    }

    fn next_hole(&self, offset: u64) -> io::Result<u64> {
        self.0.next_hole(offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}
