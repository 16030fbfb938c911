//! What is known of every call, whatever its operation.

use std::ffi::OsStr;

use cpfs_layout::InodeNumber;
use fuser::RequestId;

/// The bit that the kernel sets in the ID of a call that a predecessor had read.
const REPEATED_BIT: u64 = 1 << 63;

/// The number of the call that has this ID.
pub fn call_number(id: RequestId) -> u64 {
    id.0 & !REPEATED_BIT
}

/// What a call does to its inode.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Reads,
    Changes,
}

/// A call from the kernel.
#[derive(Clone, Copy)]
pub struct Call {
    /// The operation's name in metrics and logs. `statx` counts as `getattr`, `tmpfile` as `create`, and `flock`
    /// as `setlk`.
    pub operation: &'static str,
    /// The kernel's number for the call, which is the same when it is repeated to a successor.
    pub number: u64,
    /// The caller's thread, or `caller::UNSEEN`.
    pub thread: u32,
    /// The file or directory that the call is about.
    pub inode: InodeNumber,
    pub effect: Effect,
    /// The bytes of data that the call holds, if it may count against the kernel's limit on background calls.
    pub background_bytes: Option<u64>,
}

impl Call {
    pub fn maybe_in_background(self, held_bytes: usize) -> Self {
        Self { background_bytes: Some(held_bytes as u64), ..self }
    }

    pub fn named(self, name: &OsStr) -> NamedCall<'_> {
        NamedCall { call: self, name: Some(name), new_name: None }
    }

    pub fn renaming<'a>(self, name: &'a OsStr, new_name: &'a OsStr) -> NamedCall<'a> {
        NamedCall { call: self, name: Some(name), new_name: Some(new_name) }
    }
}

/// A call with the names that its span shows: of a directory entry, or of an extended attribute.
pub struct NamedCall<'a> {
    pub call: Call,
    pub name: Option<&'a OsStr>,
    pub new_name: Option<&'a OsStr>,
}

impl From<Call> for NamedCall<'_> {
    fn from(call: Call) -> Self {
        Self { call, name: None, new_name: None }
    }
}
