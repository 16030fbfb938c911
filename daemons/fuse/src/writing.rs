//! The parts of writing that the kernel leaves to a FUSE filesystem.

use std::sync::Arc;

use bytes::BytesMut;
use cpfs_client::{Client, HandleId, Kernel, Opened, Position, Result};
use fuser::{FileHandle, WriteFlags};
use rustix::fs::OFlags;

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

pub struct Write {
    pub inode: u64,
    pub handle: FileHandle,
    pub offset: u64,
    pub bytes: BytesMut,
    pub reasons: WriteFlags,
    pub flags: OFlags,
}

pub async fn write(client: Arc<Client>, kernel: Arc<FuseKernel>, write: Write) -> Result<u32> {
    let Write { inode, handle, offset, bytes, reasons, flags } = write;
    let is_from_mapping = reasons.contains(WriteFlags::FUSE_WRITE_CACHE);
    let bypasses = handle.0 & BYPASS_BIT != 0 && !is_from_mapping;
    let position =
        if flags.contains(OFlags::APPEND) && !is_from_mapping { Position::End } else { Position::At(offset) };
    if !is_from_mapping {
        privileges::drop_for_write(
            &client,
            &kernel,
            inode,
            reasons.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        )
        .await?;
    }
    let range = client.write(handle_id(handle), position, bytes).await?;
    if bypasses && client.has_pages(inode) {
        // The kernel drops these pages before the write, when a reader can still bring them back.
        kernel.evict_pages(inode, range.clone()).await;
    } else if !bypasses && range.start != offset {
        // O_APPEND was set after the open. This call holds a page, so it cannot wait for the eviction.
        drop(kernel.evict_pages(inode, 0..u64::MAX));
    }
    if bypasses && flags.intersects(OFlags::SYNC) {
        client.fsync(handle_id(handle)).await?;
    }
    Ok((range.end - range.start) as u32)
}
