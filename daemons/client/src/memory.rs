//! The bound on the memory that inodes and names take.
//!
//! The client must hold each inode that the kernel knows, and a kernel with free memory forgets none.
//! So the client asks it to *shed* those that were used least lately.

use std::cmp::Reverse;

use cpfs_layout::InodeNumber;
use cpfs_proto::FileKind;

use crate::cache::Node;
use crate::names::Names;
use crate::{Client, State};

/// About what one inode takes, with its name.
const INODE_BYTES: u64 = 1 << 10;
/// This many names take as much as an inode.
const NAMES_PER_INODE: usize = 4;
/// The bound is never lower than this many inodes.
const LOWEST_BOUND: usize = 1024;
/// These are in rounds of housekeeping, of which there are ten a second.
const ROUNDS_PER_CHECK: u32 = 5;
const ROUNDS_PER_IDLE_CHECK: u32 = 600;
const IDLE_ROUNDS: u32 = 6000;

/// What decides when to shed.
#[derive(Default)]
pub(crate) struct Shedding {
    /// The rounds of housekeeping so far.
    pub round: u32,
    /// At least as many as the directories remember. Each check counts them afresh.
    pub names: usize,
    /// The inodes that have gone since the last pass.
    pub released: usize,
    /// The rounds between the last pass and the next.
    pause: u32,
    last_pass: u32,
}

impl Shedding {
    /// Passes grow rarer while they free nothing, as when more files are open than the bound allows.
    fn begin_pass(&mut self, bound: usize) -> bool {
        let has_worked = self.released >= bound / 16;
        if !has_worked && self.round.wrapping_sub(self.last_pass) < self.pause {
            return false;
        }
        self.pause =
            if has_worked { 0 } else { (2 * self.pause).clamp(ROUNDS_PER_CHECK, ROUNDS_PER_IDLE_CHECK) };
        self.last_pass = self.round;
        self.released = 0;
        true
    }
}

impl Node {
    fn names_mut(&mut self) -> impl Iterator<Item = &mut Names> {
        let parts = self.partitions.iter_mut().flat_map(|partitions| partitions.others.values_mut());
        parts.filter_map(|part| part.names.as_deref_mut()).chain(self.names.as_deref_mut())
    }

    fn name_count(&mut self) -> usize {
        self.names_mut().map(|names| names.count()).sum()
    }
}

impl State {
    /// What is held, in inodes.
    fn weight(&self) -> usize {
        self.nodes.len() + self.shedding.names / NAMES_PER_INODE
    }

    /// The least lately used inodes that together have this weight. Their names are dropped at once.
    fn take_oldest(&mut self, weight: usize) -> Vec<u64> {
        let mut by_age: Vec<_> = self.nodes.iter().map(|(inode, node)| (node.last_used, *inode)).collect();
        by_age.sort_unstable();
        let mut taken = Vec::new();
        let mut names = 0;
        for (_, inode) in by_age {
            if taken.len() + names / NAMES_PER_INODE >= weight {
                break;
            }
            let Some(node) = self.nodes.get_mut(&inode) else { continue };
            for known in node.names_mut() {
                names += std::mem::take(known).count();
            }
            taken.push(inode);
        }
        taken
    }

    /// A file's pages would go with it, so one that has been read stays until the bound is reached.
    fn idle_inodes(&self) -> Vec<u64> {
        let is_idle =
            |node: &Node| !node.has_pages && self.shedding.round.wrapping_sub(node.last_used) >= IDLE_ROUNDS;
        self.nodes.iter().filter(|(_, node)| is_idle(node)).map(|(inode, _)| *inode).collect()
    }
}

impl Client {
    pub fn held_inodes(&self) -> usize {
        self.state.lock().nodes.len()
    }

    /// Called in each round of housekeeping.
    pub(crate) fn shed_inodes(&self, state: &mut State) {
        let round = state.shedding.round.wrapping_add(1);
        state.shedding.round = round;
        if !round.is_multiple_of(ROUNDS_PER_CHECK) {
            return;
        }
        if state.nodes.capacity() > 4 * state.nodes.len().max(LOWEST_BOUND) {
            state.nodes.shrink_to_fit();
            state.short_numbers.shrink();
        }
        let bound = ((self.options.buffer_bytes / INODE_BYTES) as usize).max(LOWEST_BOUND);
        let is_due = state.weight() > bound && state.shedding.begin_pass(bound);
        if is_due {
            state.shedding.names = state.nodes.values_mut().map(|node| node.name_count()).sum();
        }
        let is_over_bound = is_due && state.weight() > bound;
        let mut inodes = if is_over_bound {
            state.take_oldest(state.weight() - bound + bound / 8)
        } else if round.is_multiple_of(ROUNDS_PER_IDLE_CHECK) {
            state.idle_inodes()
        } else {
            return;
        };
        // One that the kernel keeps, since it is in use, must not be the first choice again.
        for inode in &inodes {
            state.nodes.entry(*inode).and_modify(|node| node.last_used = round);
        }
        // A directory can go only after all that is in it, which is mostly newer.
        let is_directory = |inode: &u64| state.nodes[inode].inode.is(FileKind::Directory);
        inodes.sort_by_cached_key(|inode| (is_directory(inode), Reverse(InodeNumber(*inode).counter())));
        self.kernel.shed(inodes, is_over_bound);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passes_that_free_nothing_grow_rarer_until_inodes_go() {
        let mut shedding = Shedding::default();
        let mut passes = Vec::new();
        for round in (5..=100).step_by(5) {
            shedding.round = round;
            shedding.released += if round == 100 { LOWEST_BOUND } else { 0 };
            if shedding.begin_pass(LOWEST_BOUND) {
                passes.push(round);
            }
        }
        assert_eq!(passes, [5, 10, 20, 40, 80, 100]);
    }
}
