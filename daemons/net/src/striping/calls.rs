//! Calls to a group's servers, and their outcomes.

use bytes::Bytes;
use cpfs_layout::{GroupId, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{DataReply, Refusal};

/// A request for one of a group's servers, and its payload.
pub type Call = (Role, Operation, Vec<Bytes>);
/// A reply and its payload.
pub type Answer = (DataReply, Bytes);

/// The answers to some calls, in their order. All were given at one epoch.
pub struct Answers {
    pub epoch: u64,
    /// The server that was absent at that epoch.
    pub absent: Option<Role>,
    pub answers: Vec<(Role, Answer)>,
}

impl Answers {
    pub fn replies(&self) -> impl Iterator<Item = &DataReply> {
        self.answers.iter().map(|(_, (reply, _))| reply)
    }
}

/// A refusal that asking again will not change.
#[derive(Clone, Debug, thiserror::Error)]
#[error("data-{group}-{role}: {reason}")]
pub struct DataError {
    pub group: GroupId,
    pub role: Role,
    pub refusal: Refusal,
    pub reason: String,
}

/// The server that is asked to read or write a piece of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Recipient {
    pub role: Role,
    /// The piece is the absent server's, and this one has its parity.
    pub stands_in: bool,
}

impl Recipient {
    /// The piece's own server, or its parity server if that is absent.
    pub fn choose(own: Role, absent: Option<Role>, parity: impl FnOnce() -> Role) -> Self {
        if absent != Some(own) {
            return Self { role: own, stands_in: false };
        }
        let role = parity();
        debug_assert_ne!(role, own, "a stripe's parity is on the server that has none of its data");
        Self { role, stands_in: true }
    }
}

/// An operation's name, for the log. Its `Debug` form may hold file contents.
pub(super) fn name_of(operation: &Operation) -> &'static str {
    match operation {
        Operation::Greeting(_) => "greeting",
        Operation::Ping(_) => "ping",
        Operation::Read(_) => "read",
        Operation::WriteFresh(_) => "write fresh",
        Operation::Patch(_) => "patch",
        Operation::Deltas(_) => "deltas",
        Operation::Sync(_) => "sync",
        Operation::Fence(_) => "fence",
        Operation::ReadSums(_) => "read checksums",
        Operation::MapStripes(_) => "map stripes",
        Operation::DropStripes(_) => "drop stripes",
        Operation::Remove(_) => "remove",
        Operation::Peek(_) => "read column",
        Operation::Reconstruct(_) => "reconstruct",
        Operation::Collect(_) => "fetch dirty ranges",
        Operation::Survey(_) => "list extents",
        Operation::CheckParity(_) => "check parity",
        Operation::Forfeit(_) => "poison",
        Operation::Discard(_) => "discard",
        Operation::CommitsSeen(_) => "count witnessed commits",
        Operation::PeekMany(_) => "read columns",
        Operation::ReconstructMany(_) => "reconstruct many",
        Operation::CheckMany(_) => "check many",
        Operation::KeepRedo(_) => "keep a redo record",
        Operation::SettleRedo(_) => "settle redo records",
        Operation::Replay(_) => "replay",
    }
}
