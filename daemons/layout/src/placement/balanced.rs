//! The `balanced` draw, which needs the file's inode number.

use hmac::{Hmac, Mac};
use sha2::{Digest, Sha256};

use super::site::Copies;
use crate::ids::{GroupId, InodeNumber};

const HMAC_BLOCK_BYTES: usize = 64;

/// The groups of one pool that a file's copies are chosen from, and all else that decides the choice but the
/// file itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidates {
    /// The HMAC key, which is the same while the pool has the same staying groups.
    pub key: Vec<u8>,
    /// The groups, in the order of their UUIDs. There are at least `copies × width`.
    pub groups: Vec<GroupId>,
    pub copies: usize,
    pub width: usize,
}

impl Candidates {
    /// The key for a pool's UUIDs, in order. HMAC begins by hashing a long key, so it is kept in that form.
    pub(super) fn key_of<'a>(uuids: impl Iterator<Item = &'a str>) -> Vec<u8> {
        let joined: String = uuids.collect();
        if joined.len() > HMAC_BLOCK_BYTES { Sha256::digest(joined).to_vec() } else { joined.into_bytes() }
    }

    /// The groups of each of this file's copies in the pool.
    pub fn choose(&self, inode: InodeNumber) -> Copies {
        let order = self.order(inode.to_string().as_bytes());
        order.chunks(self.width.max(1)).take(self.copies).map(<[_]>::to_vec).collect()
    }

    /// The groups, from the one at the message's HMAC modulo their number.
    pub(super) fn order(&self, message: &[u8]) -> Vec<GroupId> {
        let mac = Hmac::<Sha256>::new_from_slice(&self.key).expect("HMAC takes a key of any length");
        let digest = mac.chain_update(message).finalize().into_bytes();
        let mut groups = self.groups.clone();
        let count = groups.len().max(1);
        groups.rotate_left(digest.iter().fold(0, |rest, byte| (rest * 256 + usize::from(*byte)) % count));
        groups
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn git_annexs_vector_holds() {
        let mut uuids: Vec<_> = (1..=500).map(|number: u32| number.to_string()).collect();
        uuids.sort();
        let groups = uuids.iter().map(|uuid| GroupId(uuid.parse().unwrap())).collect();
        let candidates = Candidates {
            key: Candidates::key_of(uuids.iter().map(String::as_str)),
            groups,
            copies: 3,
            width: 1,
        };
        assert_eq!(candidates.order(b"WORM--test")[..3], [332, 333, 334].map(GroupId));
    }
}
