//! Opening and releasing handles, and reporting the errors that are kept on them.

use cpfs_layout::InodeNumber;
use rustix::io::Errno;

use super::State;
use crate::current_call::CallNumber;
use crate::failure::{Failure, Fallible};
use crate::parts::handles::{Access, HandleId};

/// A file or directory that has just been opened.
#[derive(Clone, Copy, Debug)]
pub struct Opened {
    pub handle: HandleId,
    /// Whether the pages that a kernel has of the file are still good.
    pub keep_pages: bool,
}

impl State {
    /// Makes a handle, which has a reference to its inode.
    pub fn open(&mut self, inode: InodeNumber, access: Access) -> Fallible<Opened> {
        self.handles.require_room()?;
        let is_trusted = self.sessions.has_lease(inode.shard()) && self.evictions.are_pages_good(inode);
        self.cache.present_mut(inode)?.add_reference();
        let keep_pages = is_trusted && self.owns_data(inode);
        if !keep_pages && let Some(watch) = self.write_back.page_watch(inode) {
            watch.note_dropping_open();
        }
        let error = if access.write { self.write_back.ensure_writer(inode).open() } else { None };
        let handle = self.handles.open(inode, access, error);
        self.handles.record(handle, &mut self.log);
        self.record_writer(inode);
        Ok(Opened { handle, keep_pages })
    }

    /// Removes a handle. Returns its error if no call has reported it, and keeps that for the next handle too.
    pub fn remove_handle(&mut self, handle: HandleId, inode: InodeNumber, access: Access) -> Option<Errno> {
        let unreported = self.handles.remove(handle);
        if let Some(writer) = self.write_back.writer_mut(inode) {
            if access.write {
                writer.close();
            }
            if let Some(errno) = unreported {
                writer.keep_unreported(errno);
            }
            if !writer.is_open() {
                writer.end_appends();
                self.append_sizes.stop_doubting(inode);
            }
        }
        self.record_writer(inode);
        self.handles.record(handle, &mut self.log);
        self.release(inode, 1);
        unreported
    }

    /// The inode of a handle that a call is about to use. It fails if the handle is broken.
    pub fn inode_of(&mut self, handle: HandleId) -> Fallible<InodeNumber> {
        Ok(self.handles.usable(handle)?.inode())
    }

    /// The same, for a write or an fsync. It also fails with any error that is kept on the handle, and takes that.
    pub fn check_handle(&mut self, id: HandleId) -> Fallible<InodeNumber> {
        let call = CallNumber::current();
        if self.log.has_failed_earlier(call) {
            return Err(Failure::new(Errno::IO, "a predecessor had an error to report to this call"));
        }
        let handle = self.handles.usable(id)?;
        let Some(errno) = handle.take_error() else { return Ok(handle.inode()) };
        self.log.record_failure(call);
        self.handles.record(id, &mut self.log);
        Err(Failure::of_earlier_write(errno))
    }
}
