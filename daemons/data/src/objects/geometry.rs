//! Where one server's block of each band lies in an object's data and parity files.
//!
//! The rest of the store goes by bands, so this is all that it knows of the erasure code.

use std::ops::{AddAssign, Range};

use cpfs_layout::bands::{self, STRIPE_BANDS};
use cpfs_layout::stripe::{Part, Rotation};
use cpfs_layout::{Code, InodeNumber, Role};

use super::blocks::BLOCK;

/// A count of blocks that take space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Usage {
    pub data_blocks: u64,
    pub parity_blocks: u64,
}

impl Usage {
    pub fn blocks(self) -> u64 {
        self.data_blocks + self.parity_blocks
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.data_blocks += other.data_blocks;
        self.parity_blocks += other.parity_blocks;
    }
}

/// A server's role, and its group's code. Together they say where its blocks lie.
#[derive(Clone, Copy, Debug)]
pub struct Membership {
    pub code: Code,
    pub role: Role,
}

/// One object's arrangement on one server.
#[derive(Clone, Copy)]
pub struct Geometry {
    rotation: Rotation,
    role: Role,
}

impl Geometry {
    pub fn of(object: InodeNumber, Membership { code, role }: Membership) -> Self {
        Self { rotation: Rotation::new(code, object), role }
    }

    /// Cuts bands by stripe. Each piece comes with its part, and its range of bytes in that part's file.
    pub fn segments(self, bands: Range<u64>) -> impl Iterator<Item = (Range<u64>, Part, Range<u64>)> {
        bands::by_segment(bands).map(move |run| {
            let (part, blocks) = self.rotation.blocks(self.role, &run);
            (run, part, blocks.start * BLOCK..blocks.end * BLOCK)
        })
    }

    /// The bands of some blocks of a part's file, in pieces that each lie in one stripe.
    pub fn bands(self, part: Part, blocks: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.rotation.bands(self.role, part, blocks)
    }

    /// The band of the block at an offset of a part's file.
    pub fn band_at(self, part: Part, offset: u64) -> u64 {
        self.rotation.stripe_at(self.role, part, offset) * STRIPE_BANDS + offset / BLOCK % STRIPE_BANDS
    }

    /// The bytes of a part's file that belong to some bands.
    pub fn bytes(self, part: Part, bands: &Range<u64>) -> Range<u64> {
        self.bytes_before(part, bands.start)..self.bytes_before(part, bands.end)
    }

    /// The usage of some bands that all have blocks.
    pub fn usage(self, bands: &Range<u64>) -> Usage {
        let parity = self.bytes(Part::Parity, bands);
        let parity_blocks = (parity.end - parity.start) / BLOCK;
        Usage { data_blocks: bands.end - bands.start - parity_blocks, parity_blocks }
    }

    fn bytes_before(self, part: Part, band: u64) -> u64 {
        let stripe = band / STRIPE_BANDS;
        let is_in_part = self.rotation.segment(self.role, stripe).0 == part;
        let within = if is_in_part { band % STRIPE_BANDS * BLOCK } else { 0 };
        self.rotation.offset_of(self.role, part, stripe) + within
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_of_bands_is_one_run_in_each_file() {
        let members = Code::all().flat_map(|code| code.roles().map(move |role| Membership { code, role }));
        for (member, start, end) in
            members.flat_map(|member| [(member, 0, 3), (member, 5, 47), (member, 33, 221)])
        {
            let geometry = Geometry::of(InodeNumber(7), member);
            let mut next = Part::BOTH.map(|part| geometry.bytes(part, &(start..end)).start);
            for (run, part, bytes) in geometry.segments(start..end) {
                assert_eq!(
                    (bytes.start, geometry.band_at(part, bytes.start)),
                    (next[part as usize], run.start)
                );
                next[part as usize] = bytes.end;
            }
            assert_eq!(next, Part::BOTH.map(|part| geometry.bytes(part, &(start..end)).end));
            assert_eq!(geometry.usage(&(start..end)).blocks(), end - start);
        }
    }
}
