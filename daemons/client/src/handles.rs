//! Open files and directories. Opening is local: holding the inode is what keeps a file alive.

use std::sync::Arc;
use std::time::Instant;

use cpfs_layout::limits::MOUNT_OPEN_FILES;

use crate::directory::Page;
use crate::read::ReadAhead;
use crate::session::home_of;
use crate::succession::current_call;
use crate::{Client, Errno, Result, State};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HandleId(pub u64);

#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub read: bool,
    pub write: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Opened {
    pub handle: HandleId,
    /// Whether the pages that a kernel has of the file are still good.
    pub keep_pages: bool,
}

pub(crate) struct Handle {
    pub inode: u64,
    pub access: Access,
    /// From a deferred write. Every close reports it, until a write or fsync has: a close may be
    /// that of a child's copy of the descriptor, whose result nobody looks at.
    pub error: Option<Errno>,
    pub has_shown_error: bool,
    /// It lost a lock or unsent data with the session, and fails from then on.
    pub is_broken: bool,
    pub was_used: bool,
    /// When a descriptor of it was last closed. If that was the last one, its release is on its way.
    pub closed_at: Option<Instant>,
    pub read_ahead: ReadAhead,
    pub page: Option<Page>,
    /// The call that opened it.
    pub call: u64,
}

impl Handle {
    pub fn new(inode: u64, access: Access) -> Self {
        let read_ahead = ReadAhead::default();
        let call = current_call();
        Self {
            inode,
            access,
            error: None,
            has_shown_error: false,
            is_broken: false,
            was_used: false,
            closed_at: None,
            read_ahead,
            page: None,
            call,
        }
    }
}

impl State {
    pub fn handle(&mut self, id: HandleId) -> Result<&mut Handle> {
        let handle = self.handles.get_mut(&id).ok_or(Errno::BADF)?;
        handle.was_used = true;
        if handle.is_broken { Err(Errno::IO) } else { Ok(handle) }
    }

    /// Each that can write to the file fails from now on.
    pub fn break_handles(&mut self, inode: u64) {
        let writing =
            self.handles.iter_mut().filter(|(_, handle)| handle.inode == inode && handle.access.write);
        let broken = writing.map(|(id, handle)| {
            handle.is_broken = true;
            *id
        });
        broken.collect::<Vec<_>>().into_iter().for_each(|id| self.record_handle(id));
    }

    /// A handle's inode, unless it has an error to report.
    pub fn check(&mut self, id: HandleId) -> Result<u64> {
        if self.has_failed_earlier() {
            return Err(Errno::IO);
        }
        let handle = self.handle(id)?;
        handle.has_shown_error = false;
        let Some(errno) = handle.error.take() else { return Ok(handle.inode) };
        self.record_failure();
        self.record_handle(id);
        Err(errno)
    }
}

impl Client {
    pub fn open(self: &Arc<Self>, inode: u64, access: Access) -> Result<Opened> {
        let mut state = self.state.lock();
        if let Some(handle) = state.interrupted.handle() {
            if state.handles.get(&handle).is_some_and(|handle| handle.inode == inode) {
                return Ok(Opened { handle, keep_pages: false });
            }
            // The name that was opened leads elsewhere by now.
            let client = self.clone();
            self.spawn(async move { client.release(handle).await.unwrap_or_default() });
        }
        if state.handles.len() >= MOUNT_OPEN_FILES {
            return Err(Errno::NFILE);
        }
        let is_trusted = state.session.has_lease(home_of(inode))
            && !state.suspects.contains(&inode)
            && !state.evictions.has_pages_of(inode);
        let node = state.node(inode)?;
        let keep_pages = is_trusted && node.owns_data();
        node.references += 1;
        if let Some(writer) = node.writer.as_mut().filter(|_| !keep_pages) {
            writer.pages.note_dropping_open();
        }

        let mut error = None;
        if access.write {
            let writer = node.writer.get_or_insert_default();
            writer.handles += 1;
            error = writer.unreported.take();
        }
        state.last_handle += 1;
        let handle = HandleId(state.last_handle);
        state.handles.insert(handle, Handle { error, ..Handle::new(inode, access) });
        state.record_handle(handle);
        state.record_writer(inode);
        Ok(Opened { handle, keep_pages })
    }

    /// Fails for a handle that lost a lock or unsent data with its session.
    pub fn require_unbroken(&self, id: HandleId) -> Result {
        self.state.lock().handle(id).map(drop)
    }

    /// The last close of an open file.
    pub async fn release(self: &Arc<Self>, id: HandleId) -> Result {
        let Handle { inode, access, .. } = *self.state.lock().handles.get(&id).ok_or(Errno::BADF)?;
        let unlocked = self.unlock_handle(inode, id).await;
        // A mapping can write after the last close.
        self.drain(inode, 0..if access.write { u64::MAX } else { 0 }).await;
        let mut state = self.state.lock();
        let unseen =
            state.handles.remove(&id).and_then(|handle| handle.error.filter(|_| !handle.has_shown_error));
        if let Some(writer) = state.nodes.get_mut(&inode).and_then(|node| node.writer.as_mut()) {
            writer.handles -= u32::from(access.write);
            writer.unreported = writer.unreported.or(unseen);
            if writer.handles == 0 {
                writer.appends = false;
                state.doubted_sizes.remove(&inode);
            }
        }
        state.record_writer(inode);
        state.record_handle(id);
        state.release(inode, 1);
        unseen.map_or(unlocked, Err)
    }
}
