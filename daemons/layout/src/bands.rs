//! Names for the parts of a group's files that mean the same on all its servers.
//!
//! A *band* is a 4 KiB cut across a stripe: one checksum block on each server, of which any k
//! give the rest. A file's bands are numbered within the group.
//!
//! A *key* is an inode number and a 32-bit slot: 0 for the file's header, and then one for each
//! band. So one range of keys can stand for a block, the tail of a file, or a whole disk.

use std::ops::Range;

use crate::checksum::BLOCK_BYTES;
use crate::ids::{InodeNumber, Role};
use crate::limits::OBJECT_BYTES;
use crate::stripe::{Part, Rotation, SEGMENT_BYTES};

const BLOCK: u64 = BLOCK_BYTES as u64;
const SLOT_BITS: u32 = 32;
pub const STRIPE_BANDS: u64 = SEGMENT_BYTES / BLOCK;
pub const FILE_BANDS: u64 = OBJECT_BYTES / BLOCK;

/// A range of keys.
pub type Span = Range<u128>;

pub const EVERYTHING: Span = 0..1 << (u64::BITS + SLOT_BITS);

fn first_key(inode: InodeNumber) -> u128 {
    u128::from(inode.0) << SLOT_BITS
}

/// The key of a file's header.
pub fn header(inode: InodeNumber) -> Span {
    first_key(inode)..first_key(inode) + 1
}

/// The keys of some of a file's bands.
pub fn span(inode: InodeNumber, bands: Range<u64>) -> Span {
    let key = |band: u64| first_key(inode) + 1 + u128::from(band.min(FILE_BANDS));
    key(bands.start)..key(bands.end)
}

/// All of a file's keys, with its header's.
pub fn whole(inode: InodeNumber) -> Span {
    first_key(inode)..first_key(inode) + (1 << SLOT_BITS)
}

pub fn inode_of(key: u128) -> InodeNumber {
    InodeNumber(u64::try_from(key >> SLOT_BITS).unwrap_or(u64::MAX))
}

/// Those of an inode's bands that lie in a span.
pub fn bands_in(inode: InodeNumber, span: &Span) -> Range<u64> {
    let band = |key: u128| key.saturating_sub(first_key(inode) + 1).min(FILE_BANDS.into()) as u64;
    band(span.start)..band(span.end)
}

/// The stripe that a band is in.
pub fn stripe_of(band: u64) -> u64 {
    band / STRIPE_BANDS
}

/// The bands of some stripes.
pub fn of_stripes(stripes: Range<u64>) -> Range<u64> {
    stripes.start * STRIPE_BANDS..stripes.end * STRIPE_BANDS
}

/// Cuts bands, or a server's own blocks, at the edges of segments.
pub fn by_segment(Range { mut start, end }: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let run = start..end.min((start / STRIPE_BANDS + 1) * STRIPE_BANDS);
        start = run.end;
        if run.is_empty() { None } else { Some(run) }
    })
}

impl Rotation {
    /// The bands of a run of blocks in a server's local file, in pieces that each lie in one stripe.
    pub fn bands(self, role: Role, part: Part, blocks: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        by_segment(blocks).map(move |run| {
            let first =
                self.stripe_at(role, part, run.start * BLOCK) * STRIPE_BANDS + run.start % STRIPE_BANDS;
            first..first + (run.end - run.start)
        })
    }

    /// Where a server keeps bands that lie in one stripe.
    pub fn blocks(self, role: Role, bands: &Range<u64>) -> (Part, Range<u64>) {
        let (part, offset) = self.segment(role, bands.start / STRIPE_BANDS);
        let first = offset / BLOCK + bands.start % STRIPE_BANDS;
        (part, first..first + (bands.end - bands.start))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Code;
    use crate::stripe::tests::any_code;

    #[test]
    fn the_longest_file_of_every_code_has_a_key_for_each_band() {
        for code in Code::all() {
            assert!(code.file_bytes().div_ceil(code.stripe_bytes()) * STRIPE_BANDS <= FILE_BANDS, "{code}");
        }
        assert!(span(InodeNumber(1), 0..FILE_BANDS).end <= header(InodeNumber(2)).start);
    }

    proptest! {
        #[test]
        fn blocks_and_bands_correspond(
            code in any_code(), inode: u64, role: usize, start in 0..FILE_BANDS - 40, count in 1..40u64,
        ) {
            let rotation = Rotation::new(code, InodeNumber(inode));
            let role = code.roles().nth(role % code.servers()).unwrap();
            for run in by_segment(start..start + count) {
                let (part, blocks) = rotation.blocks(role, &run);
                prop_assert_eq!(rotation.bands(role, part, blocks).collect::<Vec<_>>(), [run]);
            }
        }

        #[test]
        fn a_span_gives_back_its_inode_and_bands(inode: u64, start in 0..FILE_BANDS, end in 0..=FILE_BANDS) {
            let inode = InodeNumber(inode);
            let bands = start..end.max(start);
            let keys = span(inode, bands.clone());
            prop_assert_eq!((inode_of(keys.start), bands_in(inode, &keys)), (inode, bands));
            prop_assert!(header(inode).end <= keys.start && keys.end <= whole(inode).end);
            prop_assert_eq!(bands_in(inode, &EVERYTHING), 0..FILE_BANDS);
        }
    }
}
