//! The meanings of EAGAIN in a metadata server's reply.

/// Why a request cannot succeed now, but may later.
///
/// Each is sent and stored as EAGAIN. A client tells them apart by what it asked, and by whether the reply
/// has a redirect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retry {
    /// The name is not in this partition, or not this shard's to change alone.
    Misdirected,
    /// A transaction, a split or a writer is using what the request needs.
    Busy,
    /// The state changed between the planning of a command and its commit.
    Overtaken,
    /// Another owner has a conflicting flock or fcntl lock.
    LockHeld,
    /// The quota is used up, but deleted files that are being removed may leave room.
    SpaceBeingFreed,
}
