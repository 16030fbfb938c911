//! Requests for locks, whose owners may close the file before the answer comes.

use std::collections::BTreeMap;

use cpfs_layout::InodeNumber;
use cpfs_proto::Lock;

use crate::parts::handles::HandleId;

/// The number of a request for a lock. Of two requests that are out, the later has the higher number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestNumber(u64);

/// A request for a lock that the server has yet to answer, or whose grant is being undone.
struct LockRequest {
    inode: InodeNumber,
    owner: u64,
    handle: HandleId,
    /// Its owner has closed the file since.
    has_closed: bool,
}

/// All the requests for locks whose calls have not ended.
#[derive(Default)]
pub struct LockRequests(BTreeMap<RequestNumber, LockRequest>);

impl LockRequests {
    pub fn begin(&mut self, lock: &Lock, handle: HandleId) -> RequestNumber {
        let number = RequestNumber(self.0.last_key_value().map_or(0, |(last, _)| last.0 + 1));
        self.0.insert(
            number,
            LockRequest { inode: lock.inode(), owner: lock.owner, handle, has_closed: false },
        );
        number
    }

    pub fn end(&mut self, number: RequestNumber) {
        let ended = self.0.remove(&number);
        debug_assert!(ended.is_some(), "a request for a lock ends once");
    }

    /// An owner has closed one of its descriptors of a file.
    pub fn note_owner_closed(&mut self, inode: InodeNumber, owner: u64) {
        for request in self.0.values_mut() {
            request.has_closed |= request.inode == inode && request.owner == owner;
        }
    }

    /// The last descriptor of a handle has been closed.
    pub fn note_handle_closed(&mut self, handle: HandleId) {
        for request in self.0.values_mut() {
            request.has_closed |= request.handle == handle;
        }
    }

    pub fn has_closed(&self, number: RequestNumber) -> bool {
        self.0.get(&number).is_some_and(|request| request.has_closed)
    }

    /// Whether an earlier request with this lock's owner number has lost its owner. The kernel reuses those
    /// numbers, so undoing that request would release this lock too.
    pub fn follows_closed(&self, number: RequestNumber, lock: &Lock) -> bool {
        let mut earlier = self.0.range(..number).map(|(_, request)| request);
        earlier
            .any(|request| request.has_closed && request.inode == lock.inode() && request.owner == lock.owner)
    }
}
