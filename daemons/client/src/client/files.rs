//! Open files and their data.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use cpfs_layout::InodeNumber;

use super::Client;
use crate::calls::{attributes, handles};
use crate::data::{holes, read, write};
use crate::error::Result;
use crate::failure::Failure;
use crate::parts::handles::{Access, HandleId};
use crate::parts::pages::Route;
use crate::state::{IncomingWrite, Opened, Position};

impl Client {
    /// Opens a file or directory that the caller holds. It asks no server.
    pub fn open(self: &Arc<Self>, inode: u64, access: Access) -> Result<Opened> {
        handles::open(&self.mount, InodeNumber(inode), access).map_err(Failure::report)
    }

    /// Notes that a file has just been opened with O_APPEND.
    pub fn note_append(&self, inode: u64) {
        self.mount.state().note_append(InodeNumber(inode));
    }

    /// Fails for a handle that lost a lock or unsent data with its session.
    pub fn require_unbroken(&self, id: HandleId) -> Result {
        let inode = self.mount.state().inode_of(id);
        inode.map(drop).map_err(Failure::report)
    }

    /// Every close, which FUSE calls a flush. What was written is then durable, parity included.
    pub async fn flush(self: &Arc<Self>, handle: HandleId) -> Result {
        handles::close(&self.mount, handle).await.map_err(Failure::report)
    }

    /// The last close of an open file.
    pub async fn release(self: &Arc<Self>, id: HandleId) -> Result {
        handles::release(&self.mount, id).await.map_err(Failure::report)
    }

    /// What was written to the file, by any client, is on disk when this returns.
    pub async fn fsync(self: &Arc<Self>, handle: HandleId) -> Result {
        handles::fsync(&self.mount, handle).await.map_err(Failure::report)
    }

    /// The result is short only at the end of the file.
    pub async fn read(self: &Arc<Self>, handle: HandleId, offset: u64, length: u32) -> Result<Bytes> {
        read::read_pages(&self.mount, handle, offset, length).await.map_err(Failure::report)
    }

    /// The same, for bytes that the caller will not cache.
    pub async fn read_direct(self: &Arc<Self>, handle: HandleId, offset: u64, length: u32) -> Result<Bytes> {
        read::read(&self.mount, handle, offset, length).await.map_err(Failure::report)
    }

    /// Returns where the bytes went.
    pub async fn write(
        self: &Arc<Self>,
        handle: HandleId,
        position: Position,
        bytes: BytesMut,
    ) -> Result<Range<u64>> {
        self.write_by(Route::Cached, Instant::now(), handle, position, bytes).await
    }

    /// The same, for a caller that has a page cache. `came_at` is when the write reached the caller.
    pub async fn write_by(
        self: &Arc<Self>,
        route: Route,
        came_at: Instant,
        handle: HandleId,
        position: Position,
        bytes: BytesMut,
    ) -> Result<Range<u64>> {
        let mut incoming = IncomingWrite { handle, position, route, came_at, bytes, overlay: None };
        write::write(&self.mount, &mut incoming).await.map_err(Failure::report)
    }

    /// Whether a kernel may have pages of the file, which a write that passes them by makes stale.
    pub fn has_pages(&self, inode: u64) -> bool {
        self.mount.state().has_pages(InodeNumber(inode))
    }

    /// fallocate: `grow` extends the file over the range, and `zero` makes the range a hole.
    pub async fn allocate(
        self: &Arc<Self>,
        handle: HandleId,
        range: Range<u64>,
        grow: bool,
        zero: bool,
    ) -> Result {
        attributes::allocate(&self.mount, handle, range, grow, zero).await.map_err(Failure::report)
    }

    pub async fn seek_data(self: &Arc<Self>, handle: HandleId, offset: u64) -> Result<u64> {
        holes::seek_data(&self.mount, handle, offset).await.map_err(Failure::report)
    }

    pub async fn seek_hole(self: &Arc<Self>, handle: HandleId, offset: u64) -> Result<u64> {
        holes::seek_hole(&self.mount, handle, offset).await.map_err(Failure::report)
    }
}
