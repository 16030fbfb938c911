//! How a directory's entries are divided among shards, by the hashes of their names.
//!
//! Partition `k` at depth `d` has the hashes whose top `d` bits, reversed, are `k`. It splits off
//! `k + 2^d`, and both go to depth `d + 1`. So depths are all that anyone need know.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use crate::ids::InodeNumber;
use crate::limits;
use crate::xattr::text_of;

/// The least number of partitions that a directory is to have. New directories inherit it.
pub const PARTITIONS_XATTR: &[u8] = b"user.CPFS.partitions";
const DEEPEST: u32 = 16;

/// One part of a directory's entries, at some point in its splitting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Partition {
    pub index: u32,
    /// How many bits of a hash it fixes. This is also its split version.
    pub depth: u32,
}

/// What a value of `PARTITIONS_XATTR` asks for, if it is a power of two that there could be shards for.
pub fn partition_count(value: &[u8]) -> Option<u32> {
    text_of(value)
        .parse()
        .ok()
        .filter(|count: &u32| count.is_power_of_two() && *count as usize <= limits::SHARDS)
}

/// The depth at which a partition is made.
fn birth(index: u32) -> u32 {
    u32::BITS - index.leading_zeros()
}

/// The shard that has a directory's partition. No location is stored, and adding shards moves nothing.
pub fn shard_of(directory: InodeNumber, index: u32) -> u8 {
    directory.shard() ^ index as u8
}

/// The index of the directory's partition that a shard would have.
pub fn index_on(directory: InodeNumber, shard: u8) -> u32 {
    (directory.shard() ^ shard).into()
}

impl Partition {
    /// Whatever numbers come from the network make a partition that is possible.
    pub fn new(index: u32, depth: u32) -> Self {
        let index = index % (1 << DEEPEST);
        Self { index, depth: depth.clamp(birth(index), DEEPEST) }
    }

    pub fn hashes(self) -> RangeInclusive<u64> {
        let first = u64::from(self.index).reverse_bits();
        first..=first | u64::MAX >> self.depth
    }

    pub fn has(self, hash: u64) -> bool {
        self.hashes().contains(&hash)
    }

    /// The partition that its next split makes.
    pub fn next_child(self) -> Self {
        Self { index: self.index + (1 << self.depth), depth: self.depth + 1 }
    }

    /// The partitions that it has split off, as they were at first.
    pub fn children(self) -> impl DoubleEndedIterator<Item = Self> {
        (birth(self.index)..self.depth).map(move |depth| Self { depth, ..self }.next_child())
    }
}

/// What is known of one directory's partitions: the depth of each, by index. It may be behind, but is never
/// ahead.
#[derive(Clone, Debug, Default)]
pub struct PartitionMap(BTreeMap<u32, u32>);

impl PartitionMap {
    pub fn get(&self, index: u32) -> Partition {
        Partition::new(index, self.0.get(&index).copied().unwrap_or(0))
    }

    /// Takes in that a partition has reached a depth, and the splits that made it. Returns whether any of
    /// that is news.
    pub fn learn(&mut self, Partition { index, depth }: Partition) -> bool {
        let has_parent =
            index > 0 && self.learn(Partition { index: index ^ 1 << index.ilog2(), depth: birth(index) });
        let is_deeper = depth > self.get(index).depth;
        if is_deeper {
            self.0.insert(index, depth);
        }
        is_deeper || has_parent
    }

    /// The partition to ask about a hash.
    pub fn route(&self, hash: u64) -> u32 {
        let mut index = 0;
        while let Some(child) = self.get(index).children().find(|child| child.has(hash)) {
            index = child.index;
        }
        index
    }

    /// Every known partition, in the order of their indexes.
    pub fn all(&self) -> Vec<Partition> {
        let mut all = vec![self.get(0)];
        let mut next = 0;
        while let Some(partition) = all.get(next).copied() {
            all.extend(partition.children().map(|child| self.get(child.index)));
            next += 1;
        }
        all.sort_by_key(|partition| partition.index);
        all
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// The partitions that are asked in turn, until one has the hash.
    fn walk(truth: &PartitionMap, known: &mut PartitionMap, hash: u64) -> Vec<u32> {
        let mut asked = Vec::new();
        loop {
            let partition = truth.get(known.route(hash));
            asked.push(partition.index);
            if partition.has(hash) {
                return asked;
            }
            assert!(known.learn(partition));
        }
    }

    fn split(map: &mut PartitionMap, index: u32) {
        map.learn(map.get(index).next_child());
    }

    #[test]
    fn daos_walk_for_0xe3_visits_0_1_3_and_7() {
        let mut truth = PartitionMap::default();
        for index in [0, 1, 3] {
            split(&mut truth, index);
        }
        assert_eq!(walk(&truth, &mut PartitionMap::default(), 0xe3 << 56), [0, 1, 3, 7]);
        let ranges = truth
            .all()
            .into_iter()
            .map(|part| (part.index, part.hashes().start() >> 56, part.hashes().end() >> 56));
        assert_eq!(
            ranges.collect::<Vec<_>>(),
            [(0, 0x00, 0x7f), (1, 0x80, 0xbf), (3, 0xc0, 0xdf), (7, 0xe0, 0xff)]
        );
    }

    #[test]
    fn among_1024_partitions_a_cold_lookup_takes_at_most_10_redirects_and_a_warm_one_none() {
        let mut truth = PartitionMap::default();
        let mut warm = PartitionMap::default();
        for index in (0..10).flat_map(|depth| 0..1 << depth) {
            split(&mut truth, index);
        }
        let hashes: Vec<_> = truth.all().iter().map(|partition| *partition.hashes().end()).collect();
        let cold = hashes.iter().map(|hash| walk(&truth, &mut PartitionMap::default(), *hash).len() - 1);
        assert_eq!((hashes.len(), cold.max()), (1024, Some(10)));
        for hash in &hashes {
            walk(&truth, &mut warm, *hash);
        }
        assert!(hashes.iter().all(|hash| walk(&truth, &mut warm, *hash).len() == 1));
    }

    #[test]
    fn however_a_directory_splits_each_hash_has_one_partition_that_a_stale_map_finds() {
        let mut truth = PartitionMap::default();
        let mut stale = PartitionMap::default();
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..200 {
            let index = truth.route(random.random());
            let hash = random.random();
            split(&mut truth, index);
            let owners: Vec<_> =
                truth.all().iter().filter(|part| part.has(hash)).map(|part| part.index).collect();
            assert_eq!(owners, [*walk(&truth, &mut stale, hash).last().unwrap()]);
        }
    }
}
