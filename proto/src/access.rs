//! What a client may ask of a data server.

use crate::StandIn;
use crate::data_request::Operation;

/// The files that a request names, for each of which it must show a token.
pub struct Touched {
    pub inodes: Vec<u64>,
    pub writes: bool,
}

impl Operation {
    /// `None` for a request that only a server may make.
    pub fn touched(&self) -> Option<Touched> {
        let (inodes, writes) = match self {
            Self::Greeting(_) | Self::Ping(_) => (Vec::new(), false),
            Self::Read(read) => (vec![read.inode], false),
            Self::ReadSums(read) => (vec![read.inode], false),
            Self::MapStripes(map) => (vec![map.inode], false),
            Self::Reconstruct(read) => (vec![read.inode], false),
            Self::WriteFresh(write) => (vec![write.stamp.unwrap_or_default().inode], true),
            Self::Patch(patch) => (vec![patch.stamp.unwrap_or_default().inode], true),
            Self::StandIn(StandIn { patch: Some(patch), is_replay: false, .. }) => {
                (vec![patch.stamp.unwrap_or_default().inode], true)
            }
            Self::KeepRedo(record) => (vec![record.stamp.unwrap_or_default().inode], true),
            Self::SettleRedo(settle) => (vec![settle.stamp.unwrap_or_default().inode], true),
            Self::Fence(fence) => (vec![fence.inode], true),
            Self::Sync(sync) => (sync.inodes.clone(), true),
            Self::Deltas(_)
            | Self::Replay(_)
            | Self::StandIn(_)
            | Self::DropStripes(_)
            | Self::Remove(_)
            | Self::Peek(_)
            | Self::PeekMany(_)
            | Self::ReconstructMany(_)
            | Self::CheckMany(_)
            | Self::CommitsSeen(_)
            | Self::Collect(_)
            | Self::ListDirty(_)
            | Self::AwaitDeltas(_)
            | Self::Survey(_)
            | Self::CheckParity(_)
            | Self::Forfeit(_)
            | Self::Discard(_) => return None,
        };
        Some(Touched { inodes, writes })
    }
}
