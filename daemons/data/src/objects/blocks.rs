//! Blocks in memory, on their way between a request and the store.

use std::collections::BTreeMap;

use cpfs_layout::checksum::{BLOCK_BYTES, is_zero};

/// The size of a block, for arithmetic on offsets.
pub const BLOCK: u64 = BLOCK_BYTES as u64;

/// The content of some blocks of one object, by band. Each is a whole block, or `None` if it is not known.
pub type BlockMap = BTreeMap<u64, Option<Vec<u8>>>;

/// The bands of the blocks whose content is not known.
pub fn unknown_blocks(blocks: &BlockMap) -> Vec<u64> {
    blocks.iter().filter(|(_, block)| block.is_none()).map(|(band, _)| *band).collect()
}

/// How many of the blocks are all zeros, and so take no space.
pub fn count_holes(blocks: &BlockMap) -> u64 {
    blocks.values().flatten().filter(|block| is_zero(block)).count() as u64
}
