//! The interface through which a server reaches its files.

use std::io;
use std::ops::Range;

const NOISE_BYTES: usize = 256 << 10;

/// A server's storage: files in folders one level deep. Names are `folder/file`; the root folder is `""`.
pub trait Disk: Send + Sync {
    /// Returns `None` if there is no such file.
    fn open(&self, name: &str) -> io::Result<Option<Box<dyn DiskFile>>>;
    /// Opens a file, first making it and its folder if need be.
    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    /// Gives a file in the root folder another name there, in one step.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Succeeds if the file is already gone.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// The names in a folder, sorted; none if there is no such folder.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
    /// Makes durable which names a folder has.
    fn sync_folder(&self, folder: &str) -> io::Result<()>;
    fn sync_everything(&self) -> io::Result<()>;
    /// The room for new files. There is none if the disk is running out of inodes.
    fn free_bytes(&self) -> io::Result<u64>;
    /// The room in which existing files can grow.
    fn unused_bytes(&self) -> io::Result<u64> {
        self.free_bytes()
    }
    fn size_bytes(&self) -> io::Result<u64>;
    /// How many more files it can make.
    fn free_files(&self) -> io::Result<u64> {
        Ok(u64::MAX)
    }
    /// Removes a folder if it is empty. Succeeds if it is not, or is already gone.
    fn remove_empty_folder(&self, _folder: &str) -> io::Result<()> {
        Ok(())
    }
}

/// An open file of a [`Disk`]. It can have holes, which read as zeros.
pub trait DiskFile: Send + Sync {
    /// Returns fewer than `length` bytes only at the end of the file.
    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>>;
    /// Reads as [`Self::read`] does, but returns `None` if that would wait for the device.
    fn read_cached(&self, _offset: u64, _length: usize) -> io::Result<Option<Vec<u8>>> {
        Ok(None)
    }
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Makes the file take this much space. Its content then means nothing.
    fn allocate(&self, bytes: u64) -> io::Result<()> {
        fill_with_noise(&|offset, noise| self.write(offset, noise), self.length()?..bytes)
    }
    /// Makes a range read as zeros and frees its space. The file may get shorter.
    fn clear(&self, range: Range<u64>) -> io::Result<()>;
    fn length(&self) -> io::Result<u64>;
    fn set_length(&self, length: u64) -> io::Result<()>;
    fn allocated_bytes(&self) -> io::Result<u64>;
    /// The first offset from here on that is not in a hole.
    fn next_data(&self, offset: u64) -> io::Result<Option<u64>>;
    /// From an offset that has data, the start of the next hole or the end of the file.
    fn next_hole(&self, offset: u64) -> io::Result<u64>;
    fn sync(&self) -> io::Result<()>;
}

/// Whether an error says that the disk has no room, in bytes or in files.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Writes bytes that no filesystem can compress.
pub(crate) fn fill_with_noise(
    write: &dyn Fn(u64, &[u8]) -> io::Result<()>,
    range: Range<u64>,
) -> io::Result<()> {
    let mut noise = vec![0; NOISE_BYTES];
    for offset in range.clone().step_by(NOISE_BYTES) {
        rand::fill(&mut noise[..]);
        write(offset, &noise[..NOISE_BYTES.min((range.end - offset) as usize)])?;
    }
    Ok(())
}

/// Gives the file `name` in the root folder new content, durably, and whole or not at all.
///
/// `write` fills the empty file `draft`, which is then synced and renamed. A crash can leave the draft behind.
pub fn replace_file(
    disk: &dyn Disk,
    draft: &str,
    name: &str,
    write: impl FnOnce(&dyn DiskFile) -> io::Result<()>,
) -> io::Result<()> {
    let file = disk.create(draft)?;
    file.set_length(0)?;
    if let Err(error) = write(&*file).and_then(|()| file.sync()) {
        // The draft may have taken the last of the room.
        file.set_length(0).and_then(|()| disk.remove(draft)).ok();
        return Err(error);
    }
    disk.rename(draft, name)?;
    disk.sync_folder("")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MemoryDisk;

    #[test]
    fn a_replacement_that_finds_no_room_leaves_no_draft() {
        let disk = MemoryDisk::default();
        disk.leave_free(8192, 9);
        let fill =
            |file: &dyn DiskFile| file.write(0, &[1; 8192]).and_then(|()| file.write(8192, &[1; 8192]));
        assert!(is_full(&replace_file(&disk, "draft", "file", fill).unwrap_err()));
        assert!(disk.list("").unwrap().is_empty());
    }
}
