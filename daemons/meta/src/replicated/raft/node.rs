//! The numbers that Raft knows the replicas by.
//!
//! To Raft, each disk that a replica ever has is another *node*. So a replica that was wiped, and has
//! forgotten its votes and its log, cannot be taken for the one that made those promises.

use cpfs_disk::Identity;

/// A node's number is random bits from its disk's UUID, and then the replica's number in the low byte.
pub fn node_of(identity: &Identity, replica: u32) -> u64 {
    let random = uuid::Uuid::parse_str(&identity.disk_uuid).unwrap_or_default().as_u64_pair().1;
    random << u8::BITS | u64::from(replica)
}

pub fn replica_of(node: u64) -> usize {
    (node as u8).into()
}
