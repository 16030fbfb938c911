//! The parts of writing that the kernel leaves to a FUSE filesystem.

use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;
use cpfs_client::{Client, HandleId, Kernel, Opened, Position, Result, Route};
use fuser::{FileHandle, WriteFlags};
use rustix::fs::OFlags;

use crate::caller::Caller;
use crate::kernel::FuseKernel;
use crate::{convert, privileges};

/// Set in the number of a handle whose writes do not pass through the page cache.
const BYPASS_BIT: u64 = 1 << 62;

pub fn file_handle(opened: Opened, flags: OFlags) -> FileHandle {
    FileHandle(opened.handle.0 | if convert::bypasses_pages(flags) { BYPASS_BIT } else { 0 })
}

pub fn handle_id(handle: FileHandle) -> HandleId {
    HandleId(handle.0 & !BYPASS_BIT)
}

/// A write, as the kernel has sent it.
pub struct Write {
    pub inode: u64,
    pub handle: FileHandle,
    pub offset: u64,
    pub bytes: BytesMut,
    pub reasons: WriteFlags,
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

pub async fn write(client: Arc<Client>, kernel: Arc<FuseKernel>, write: Write) -> Result<u32> {
    let came_at = Instant::now();
    let route = write.route();
    let Write { inode, handle, offset, bytes, reasons, flags, caller } = write;
    if route == Route::Mapping {
        let range = client.write_by(route, came_at, handle_id(handle), Position::At(offset), bytes).await?;
        return Ok((range.end - range.start) as u32);
    }
    let is_privileged = !reasons.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
    privileges::drop_for_write(&client, &kernel, inode, caller, is_privileged).await?;
    let position = if flags.contains(OFlags::APPEND) { Position::End } else { Position::At(offset) };
    let range = client.write_by(route, came_at, handle_id(handle), position, bytes).await?;
    if route == Route::Cached && range.start != offset {
        // O_APPEND was set after the open. This call holds a page, so it cannot wait for the eviction.
        drop(kernel.evict_pages(inode, 0..u64::MAX));
    }
    // For any other handle the kernel follows the write with an fsync.
    if handle.0 & BYPASS_BIT != 0 && flags.intersects(OFlags::SYNC) {
        client.fsync(handle_id(handle)).await?;
    }
    Ok((range.end - range.start) as u32)
}
