//! The numbers by which the kernel knows open files: the client's handle, and one bit of our own.

use cpfs_client::HandleId;
use fuser::FileHandle;

/// The bit that is set for a handle whose writes do not pass through the page cache.
const BYPASS_BIT: u64 = 1 << 62;

pub fn file_handle(id: HandleId, bypasses_pages: bool) -> FileHandle {
    FileHandle(if bypasses_pages { id.0 | BYPASS_BIT } else { id.0 })
}

pub fn handle_id(handle: FileHandle) -> HandleId {
    HandleId(handle.0 & !BYPASS_BIT)
}

pub fn bypasses_pages(handle: FileHandle) -> bool {
    handle.0 & BYPASS_BIT != 0
}
