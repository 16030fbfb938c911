//! Blocks in memory, on their way between the files, a request and the journal.

use std::collections::BTreeMap;

use cpfs_layout::checksum::{BLOCK_BYTES, is_zero};
use cpfs_layout::stripe::Part;

/// The size of a block, for arithmetic on offsets.
pub const BLOCK: u64 = BLOCK_BYTES as u64;

/// The content of some blocks of one inode, by part and index. Each is a whole block, or `None` if it is not known.
pub type BlockMap = BTreeMap<(Part, u64), Option<Vec<u8>>>;

/// The indexes of the blocks whose content is not known.
pub fn unknown_blocks(blocks: &BlockMap) -> Vec<u64> {
    blocks.iter().filter(|(_, block)| block.is_none()).map(|((_, index), _)| *index).collect()
}

/// How many of the blocks are all zeros, and so take no space.
pub fn count_holes(blocks: &BlockMap) -> u64 {
    blocks.values().flatten().filter(|block| is_zero(block)).count() as u64
}
