//! Calls to a group's servers, and their outcomes.

use bytes::Bytes;
use cpfs_layout::stripe::{Part, Piece, Rotation};
use cpfs_layout::{GroupId, Presence, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{DataReply, Refusal};

/// A request for one of a group's servers, and its payload.
pub type Call = (Role, Operation, Vec<Bytes>);
/// A reply and its payload.
pub type Answer = (DataReply, Bytes);

/// The answers to some calls, in their order. All were given at one epoch.
pub struct Answers {
    pub epoch: u64,
    /// The first server that was absent at that epoch.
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
    /// The absent server whose piece it is, if this one stands in for it.
    pub stands_in_for: Option<Role>,
}

impl Recipient {
    /// The piece's own server, or its stripe's lead if that is absent.
    pub fn choose(piece: &Piece, rotation: Rotation, presence: Presence) -> Self {
        if !presence.absent.contains(piece.role) {
            return Self { role: piece.role, stands_in_for: None };
        }
        let role = presence.lead(rotation, rotation.stripe_at(piece.role, Part::Data, piece.offset));
        debug_assert_ne!(role, piece.role, "a stripe's parity is on servers that have none of its data");
        Self { role, stands_in_for: Some(piece.role) }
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
        Operation::StandIn(_) => "stand in",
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
        Operation::ListDirty(_) => "list dirty ranges",
        Operation::AwaitDeltas(_) => "await deltas",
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
