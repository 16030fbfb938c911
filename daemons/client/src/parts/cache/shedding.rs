//! The bound on the memory that inodes and names take.
//!
//! The client must hold each inode that the kernel knows, and a kernel with free memory forgets none.
//! So the client asks it to *shed* those that were used least lately. Time is counted in *rounds* of
//! housekeeping, of which there are ten a second. A *pass* is one attempt to get back under the bound.

/// About what one inode takes, with its name.
const INODE_BYTES: u64 = 1 << 10;
/// This many names take as much as an inode.
pub const NAMES_PER_INODE: usize = 4;
/// The bound is never lower than this many inodes.
pub const LOWEST_BOUND: usize = 1024;
const ROUNDS_PER_CHECK: u32 = 5;
const ROUNDS_PER_IDLE_CHECK: u32 = 600;
const IDLE_ROUNDS: u32 = 6000;

/// How many inodes fit in so much memory.
pub fn bound(budget_bytes: u64) -> usize {
    ((budget_bytes / INODE_BYTES) as usize).max(LOWEST_BOUND)
}

/// The counters that decide when to shed.
#[derive(Default)]
pub struct Shedding {
    round: u32,
    /// At least as many names as the directories remember. Each pass counts them afresh.
    names: usize,
    /// How many inodes have gone since the last pass.
    released: usize,
    /// The rounds between the last pass and the next.
    pause: u32,
    last_pass: u32,
}

impl Shedding {
    pub fn round(&self) -> u32 {
        self.round
    }

    pub fn names(&self) -> usize {
        self.names
    }

    pub fn note_names(&mut self, added: usize) {
        self.names += added;
    }

    pub fn recount_names(&mut self, names: usize) {
        self.names = names;
    }

    pub fn note_release(&mut self) {
        self.released += 1;
    }

    /// Returns whether the bound is checked in this round.
    pub fn begin_round(&mut self) -> bool {
        self.round = self.round.wrapping_add(1);
        self.round.is_multiple_of(ROUNDS_PER_CHECK)
    }

    /// Whether idle inodes are looked for in this round.
    pub fn is_idle_check(&self) -> bool {
        self.round.is_multiple_of(ROUNDS_PER_IDLE_CHECK)
    }

    pub fn is_idle(&self, last_used: u32) -> bool {
        self.round.wrapping_sub(last_used) >= IDLE_ROUNDS
    }

    /// Returns whether a pass is due. Passes grow rarer while they free nothing, as when more files are open than
    /// the bound allows.
    pub fn begin_pass(&mut self, bound: usize) -> bool {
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
