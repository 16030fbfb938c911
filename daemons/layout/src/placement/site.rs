//! The groups that files can go to, and how full they are.

use std::hash::Hasher;

use siphasher::sip::SipHasher13;

use super::ranges::{Ranges, Spread};
use crate::checksum::BLOCK_BYTES;
use crate::code::{Code, SEGMENT_BYTES};
use crate::ids::{GroupId, InodeNumber};

/// Past this a group counts as full: it takes new files, but a rebalance sends it only those that must move.
const FULL: f64 = 0.9;

/// A file's copies. Each is a list of groups, in stripe order.
pub type Copies = Vec<Vec<GroupId>>;

/// How well a group can serve, from worst to best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Down,
    Degraded,
    Ready,
}

/// A created group. Its amounts are of file data, without parity.
#[derive(Clone, Debug)]
pub struct Member {
    pub id: GroupId,
    pub uuid: String,
    pub pool: String,
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub health: Health,
    pub is_retiring: bool,
}

/// Some groups, in the order of their numbers.
#[derive(Clone, Debug, Default)]
pub struct Site(pub Vec<Member>);

/// What a copy of so many bytes adds to the use of its groups. A small file has more than its share
/// of parity, and a block of checksums on each server that it touches.
pub fn footprint_under(code: Code, bytes: u64) -> u64 {
    let servers = code.servers() as u64;
    let data_servers = code.data() as u64;
    let parities = code.parity() as u64;
    let parity = parities * (bytes / data_servers).max(bytes.min(SEGMENT_BYTES));
    let touched = if bytes == 0 { 0 } else { (bytes.div_ceil(SEGMENT_BYTES) + parities).min(servers) };
    (bytes + parity + touched * BLOCK_BYTES as u64) / servers * data_servers
}

impl Member {
    pub fn is_up(&self) -> bool {
        self.health > Health::Down
    }

    /// How full the group would be with so many more bytes, from 0 to 1. Others may share its disks, so its
    /// size is no guide.
    pub(super) fn fullness_with(&self, bytes: f64) -> f64 {
        (self.used_bytes as f64 + bytes) / (self.used_bytes as f64 + self.free_bytes as f64).max(1.0)
    }

    pub fn fullness(&self) -> f64 {
        if self.free_bytes == 0 { 1.0 } else { self.fullness_with(0.0) }
    }

    pub(super) fn is_roomy_with(&self, bytes: u64) -> bool {
        self.free_bytes > bytes && self.fullness_with(bytes as f64) <= FULL
    }
}

impl Site {
    /// Only the groups of these pools, or all if none is named.
    pub fn within(&self, pools: &[String]) -> Self {
        Self(
            self.0
                .iter()
                .filter(|member| pools.is_empty() || pools.contains(&member.pool))
                .cloned()
                .collect(),
        )
    }

    pub fn get(&self, id: GroupId) -> Option<&Member> {
        self.position(id).map(|index| &self.0[index])
    }

    /// The groups that are not retiring.
    pub fn staying(&self) -> impl Iterator<Item = &Member> {
        self.0.iter().filter(|member| !member.is_retiring)
    }

    /// A directory's ranges over the staying groups. `None` if there are no such groups.
    pub fn lay_out(&self, directory: InodeNumber, spread: Spread, old: Option<&Ranges>) -> Option<Ranges> {
        let sizes: Vec<_> = self.staying().map(|member| (member.id, member.size_bytes)).collect();
        Ranges::lay_out(directory, &sizes, spread, old)
    }

    /// The volume's commit hash: it changes whenever these groups or `settings` could put a file elsewhere.
    pub fn commit_hash(&self, settings: &[u8]) -> u64 {
        let mut hasher = SipHasher13::new();
        for Member { uuid, pool, size_bytes, .. } in self.staying() {
            hasher.write(uuid.as_bytes());
            hasher.write(pool.as_bytes());
            hasher.write(&size_bytes.to_le_bytes());
        }
        hasher.write(settings);
        hasher.finish()
    }

    /// Takes all but the amounts from a later look, since those lag behind the moves that were counted.
    pub fn refresh(&mut self, mut later: Self) {
        for member in later.0.iter_mut().filter(|member| member.free_bytes > 0) {
            if let Some(counted) = self.get(member.id).filter(|counted| counted.is_up()) {
                member.used_bytes = counted.used_bytes;
                member.free_bytes = counted.free_bytes;
            }
        }
        *self = later;
    }

    /// Counts a move that the groups have yet to report.
    pub fn count_move(&mut self, from: &[Vec<GroupId>], to: &[Vec<GroupId>], bytes: u64) {
        for (copies, sign) in [(from, -1), (to, 1)] {
            for copy in copies {
                let change = sign * (bytes / copy.len().max(1) as u64) as i64;
                for id in copy {
                    let Some(index) = self.position(*id) else { continue };
                    let member = &mut self.0[index];
                    member.used_bytes = member.used_bytes.saturating_add_signed(change);
                    member.free_bytes = member.free_bytes.saturating_add_signed(-change);
                }
            }
        }
    }

    fn position(&self, id: GroupId) -> Option<usize> {
        self.0.binary_search_by_key(&id, |member| member.id).ok()
    }
}
