//! The inodes that were lately removed. Their fences went with their files, so these stand in for them.

use std::collections::BTreeMap;

use cpfs_layout::InodeNumber;

const REMEMBERED: usize = 1 << 14;

/// The fences of the last [`REMEMBERED`] inodes to be removed. They are in memory only.
#[derive(Default)]
pub struct Tombstones {
    /// The last lease generation that each shuts out, and its turn. A later generation is that of a new copy.
    generations: BTreeMap<InodeNumber, (u64, u64)>,
    /// The same inodes by their turns, from the oldest.
    order: BTreeMap<u64, InodeNumber>,
    last_turn: u64,
}

impl Tombstones {
    pub fn insert(&mut self, inode: InodeNumber, generation: u64) {
        let earlier = self.take(inode).unwrap_or(0);
        self.last_turn += 1;
        self.generations.insert(inode, (generation.max(earlier), self.last_turn));
        self.order.insert(self.last_turn, inode);
        if self.order.len() > REMEMBERED
            && let Some((_, oldest)) = self.order.pop_first()
        {
            self.generations.remove(&oldest);
        }
    }

    pub fn remove(&mut self, inode: InodeNumber) {
        self.take(inode);
    }

    /// The earliest generation that can still use the inode.
    pub fn least_generation(&self, inode: InodeNumber) -> u64 {
        self.generations.get(&inode).map_or(0, |(last, _)| last.saturating_add(1))
    }

    fn take(&mut self, inode: InodeNumber) -> Option<u64> {
        let (generation, turn) = self.generations.remove(&inode)?;
        self.order.remove(&turn);
        Some(generation)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tombstone_that_is_made_again_lasts_a_whole_turn() {
        let mut tombstones = Tombstones::default();
        let mut others = (1..).map(InodeNumber);
        let mut insert_others = |tombstones: &mut Tombstones, count| {
            for other in others.by_ref().take(count) {
                tombstones.insert(other, 0);
            }
            tombstones.least_generation(InodeNumber(0))
        };
        tombstones.insert(InodeNumber(0), 1);
        tombstones.remove(InodeNumber(0));
        assert_eq!(insert_others(&mut tombstones, 10), 0);
        tombstones.insert(InodeNumber(0), 5);
        assert_eq!(insert_others(&mut tombstones, REMEMBERED - 1), 6);
        assert_eq!(insert_others(&mut tombstones, 1), 0);
    }
}
