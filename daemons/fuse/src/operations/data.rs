//! The calls on an open file's contents.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use cpfs_client::{Client, Errno, HandleId, Kernel, Position, Result, Route};
use cpfs_layout::InodeNumber;
use fuser::{FileHandle, LockOwner, WriteFlags};
use rustix::fs::{FallocateFlags, OFlags};

use super::answers::{Offset, Written};
use super::handles::{self, handle_id};
use super::privileges;
use crate::caller::Caller;
use crate::kernel::KernelCaches;

const SEEK_DATA: i32 = 3;

pub async fn read(
    client: Arc<Client>,
    handle: HandleId,
    offset: u64,
    size: u32,
    owner: Option<LockOwner>,
) -> Result<Bytes> {
    // The kernel names an owner only when it passes the page cache by.
    match owner {
        Some(_) => client.read_direct(handle, offset, size).await,
        None => client.read(handle, offset, size).await,
    }
}

/// A write, as the kernel has sent it.
pub struct Write {
    pub inode: InodeNumber,
    pub handle: FileHandle,
    pub offset: u64,
    pub bytes: BytesMut,
    /// The kernel's own flags, which say where the write comes from.
    pub reasons: WriteFlags,
    /// The open file's flags, as they are now.
    pub flags: OFlags,
    pub caller: Caller,
}

impl Write {
    fn route(&self) -> Route {
        if self.reasons.contains(WriteFlags::FUSE_WRITE_CACHE) {
            Route::Mapping
        } else if self.reasons.contains(WriteFlags::FUSE_WRITE_LOCKOWNER) {
            // The kernel names an owner only when it passes the page cache by.
            if self.flags.contains(OFlags::DIRECT) { Route::Direct } else { Route::Bypass }
        } else {
            Route::Cached
        }
    }
}

/// Writes, and does what the kernel leaves to a FUSE filesystem: privileges, O_APPEND and O_SYNC.
pub async fn write(client: Arc<Client>, kernel: Arc<KernelCaches>, write: Write) -> Result<Written> {
    let came_at = Instant::now();
    let route = write.route();
    let Write { inode, handle, offset, bytes, reasons, flags, caller } = write;
    if route == Route::Mapping {
        let range = client.write_by(route, came_at, handle_id(handle), Position::At(offset), bytes).await?;
        return Ok(Written((range.end - range.start) as u32));
    }
    let is_privileged = !reasons.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
    privileges::drop_for_write(&client, &kernel, inode, caller, is_privileged).await?;
    let position = if flags.contains(OFlags::APPEND) { Position::End } else { Position::At(offset) };
    let range = client.write_by(route, came_at, handle_id(handle), position, bytes).await?;
    if route == Route::Cached && range.start != offset {
        // O_APPEND was set after the open. This call holds a page, so it cannot wait for the eviction.
        drop(kernel.evict_pages(inode.0, 0..u64::MAX));
    }
    // For any other handle the kernel follows the write with an fsync.
    if handles::bypasses_pages(handle) && flags.intersects(OFlags::SYNC) {
        client.fsync(handle_id(handle)).await?;
    }
    Ok(Written((range.end - range.start) as u32))
}

/// Flushes a file when one of its descriptors is closed, and releases that owner's locks on it.
pub async fn flush(client: Arc<Client>, inode: InodeNumber, handle: HandleId, owner: LockOwner) -> Result {
    // The unlock takes its place at once. A caller that is killed meanwhile leaves its owner number to another.
    let unlock = client.unlock_owner(inode.0, owner.0);
    let (flushed, unlocked) = tokio::join!(client.flush(handle), unlock);
    flushed.and(unlocked)
}

/// What an fallocate asks for.
pub struct Allocation {
    range: Range<u64>,
    /// Whether the file grows to the end of the range.
    grow: bool,
    /// Whether the range reads as zeros afterwards.
    zero: bool,
}

impl Allocation {
    /// Returns `None` if the mode is not supported.
    pub fn new(offset: u64, length: u64, mode: i32) -> Option<Self> {
        let mode = FallocateFlags::from_bits_retain(mode as u32);
        let zeroing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if !(zeroing | FallocateFlags::KEEP_SIZE).contains(mode) {
            return None;
        }
        Some(Self {
            range: offset..offset.saturating_add(length),
            grow: !mode.contains(FallocateFlags::KEEP_SIZE),
            zero: mode.intersects(zeroing),
        })
    }
}

pub async fn allocate(
    client: Arc<Client>,
    kernel: Arc<KernelCaches>,
    inode: InodeNumber,
    caller: Caller,
    handle: HandleId,
    allocation: Allocation,
) -> Result {
    client.require_unbroken(handle)?;
    privileges::drop_for_allocate(&client, &kernel, inode, caller).await?;
    client.allocate(handle, allocation.range, allocation.grow, allocation.zero).await
}

/// Finds the next data or the next hole. The kernel asks only for SEEK_DATA and SEEK_HOLE.
pub async fn seek(client: Arc<Client>, handle: HandleId, offset: i64, whence: i32) -> Result<Offset> {
    let offset = u64::try_from(offset).map_err(|_| Errno::NXIO)?;
    let found = if whence == SEEK_DATA {
        client.seek_data(handle, offset).await?
    } else {
        client.seek_hole(handle, offset).await?
    };
    Ok(Offset(found))
}
