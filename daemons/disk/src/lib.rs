//! A server's directory: its identity, its files and its write-ahead log.
//!
//! Servers reach their files through [`Disk`], so that tests can hand them one that loses power.

mod identity;
mod local;
mod log;
mod memory;

use std::io;
use std::ops::Range;

pub use identity::{Directory, DirectoryError, Identity, Seat};
pub use local::LocalDisk;
pub use log::Log;
pub use memory::{Fault, MemoryDisk};

/// Files in folders one level deep. Names are `folder/file`; the root folder is `""`.
pub trait Disk: Send + Sync {
    fn open(&self, name: &str) -> io::Result<Option<Box<dyn DiskFile>>>;
    /// Opens a file, first making it and its folder if need be.
    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    /// Gives a file in the root folder another name there, in one step.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Succeeds if the file is already gone.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// The names in a folder, sorted; none if there is no such folder.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
    fn sync_folder(&self, folder: &str) -> io::Result<()>;
    fn sync_everything(&self) -> io::Result<()>;
    fn free_bytes(&self) -> io::Result<u64>;
    fn size_bytes(&self) -> io::Result<u64>;
}

pub trait DiskFile: Send + Sync {
    /// Short only at the end of the file.
    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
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
