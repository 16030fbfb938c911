//! Where each byte of a file lives.
//!
//! A file is cut into stripes of four segments. Stripes go round the file's groups in turn, and
//! each group numbers its own from 0. Within a group, data segments go round the five servers,
//! starting at the inode number modulo five, and a stripe's parity goes to the server it left out.
//! A server packs its data segments into one local file and its parity segments into another.

use std::ops::Range;

use crate::ids::{GroupId, InodeNumber, Role};

pub const LAYOUT_VERSION: u32 = 1;
pub const SEGMENT_BYTES: u64 = 32 << 10;
pub const DATA_SEGMENTS: u64 = 4;
pub const PARITY_SEGMENTS: u64 = 1;
pub const STRIPE_BYTES: u64 = SEGMENT_BYTES * DATA_SEGMENTS;
const SERVERS: u64 = Role::COUNT as u64;

/// One of the two local files in which a server keeps its segments of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Data,
    Parity,
}

impl Part {
    pub const BOTH: [Self; 2] = [Self::Data, Self::Parity];
}

/// One file's arrangement within any one group. Stripes are numbered within the group.
#[derive(Clone, Copy, Debug)]
pub struct Rotation(u64);

impl Rotation {
    pub fn of(inode: InodeNumber) -> Self {
        Self(inode.0 % SERVERS)
    }

    /// The server and local offset of a stripe's data segment `index`.
    pub fn data(self, stripe: u64, index: u64) -> (Role, u64) {
        let segment = stripe * DATA_SEGMENTS + index;
        (Role::wrapping(segment + self.0), segment / SERVERS * SEGMENT_BYTES)
    }

    /// The server and local offset of a stripe's parity.
    pub fn parity(self, stripe: u64) -> (Role, u64) {
        (Role::wrapping(stripe * DATA_SEGMENTS + self.0 + DATA_SEGMENTS), stripe / SERVERS * SEGMENT_BYTES)
    }

    /// The servers that keep the file's redo records. They are one more than may be lost.
    pub fn keepers(self) -> [Role; 2] {
        [self.0, self.0 + 1].map(Role::wrapping)
    }

    /// The stripe that a local offset on a server belongs to.
    pub fn stripe_at(self, role: Role, part: Part, offset: u64) -> u64 {
        let row = offset / SEGMENT_BYTES;
        let role = role.index() as u64;
        match part {
            Part::Data => (row * SERVERS + (role + SERVERS - self.0) % SERVERS) / DATA_SEGMENTS,
            Part::Parity => row * SERVERS + (self.0 + DATA_SEGMENTS + SERVERS - role) % SERVERS,
        }
    }

    /// How many bytes of a server's local file belong to the stripes before `stripe`.
    pub fn offset_of(self, role: Role, part: Part, stripe: u64) -> u64 {
        let first_parity = self.stripe_at(role, Part::Parity, 0);
        let parities = (stripe + SERVERS - 1 - first_parity) / SERVERS;
        SEGMENT_BYTES * if part == Part::Parity { parities } else { stripe - parities }
    }

    /// The one segment that a server holds of a stripe.
    pub fn segment(self, role: Role, stripe: u64) -> (Part, u64) {
        let part = if self.parity(stripe).0 == role { Part::Parity } else { Part::Data };
        (part, self.offset_of(role, part, stripe))
    }
}

/// A run of a file's bytes within one segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub file_offset: u64,
    pub length: u64,
    pub group: GroupId,
    pub role: Role,
    /// Where the piece starts in the server's data file.
    pub offset: u64,
}

/// The error for a layout that this version cannot read.
#[derive(Debug, thiserror::Error)]
#[error("the file's layout is not one that this version of CPFS knows; upgrade it")]
pub struct UnknownLayout;

/// The map from a file's bytes to the servers of one of its copies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StripeMap {
    /// The number that the data servers keep the copy under.
    inode: InodeNumber,
    /// In stripe order. There is at least one.
    groups: Vec<GroupId>,
}

impl StripeMap {
    pub fn new(inode: InodeNumber, groups: Vec<GroupId>) -> Result<Self, UnknownLayout> {
        if groups.is_empty() { Err(UnknownLayout) } else { Ok(Self { inode, groups }) }
    }

    pub fn inode(&self) -> InodeNumber {
        self.inode
    }

    pub fn groups(&self) -> &[GroupId] {
        &self.groups
    }

    pub fn servers(&self) -> impl Iterator<Item = (GroupId, Role)> {
        self.groups.iter().flat_map(|group| Role::all().map(|role| (*group, role)))
    }

    /// A file stripe's group, and its number there.
    fn locate(&self, file_stripe: u64) -> (GroupId, u64) {
        let count = self.groups.len() as u64;
        (self.groups[(file_stripe % count) as usize], file_stripe / count)
    }

    /// The file stripe that the group at `position` numbers `stripe`.
    pub fn file_stripe(&self, position: usize, stripe: u64) -> u64 {
        stripe.saturating_mul(self.groups.len() as u64).saturating_add(position as u64)
    }

    /// How many of the stripes before `file_stripe` belong to the group at `position`.
    pub fn stripes_before(&self, position: usize, file_stripe: u64) -> u64 {
        file_stripe.saturating_sub(position as u64).div_ceil(self.groups.len() as u64)
    }

    /// How many of the bytes before a file offset belong to the group at `position`.
    pub fn bytes_before(&self, position: usize, offset: u64) -> u64 {
        let stripes = self.stripes_before(position, offset / STRIPE_BYTES);
        let has_last = self.file_stripe(position, stripes) == offset / STRIPE_BYTES;
        stripes * STRIPE_BYTES + if has_last { offset % STRIPE_BYTES } else { 0 }
    }

    /// The group, server and local offset of a file stripe's parity.
    pub fn parity(&self, file_stripe: u64) -> (GroupId, Role, u64) {
        let (group, stripe) = self.locate(file_stripe);
        let (role, offset) = Rotation::of(self.inode).parity(stripe);
        (group, role, offset)
    }

    /// Cuts a range at segment boundaries. One server's pieces follow on from each other locally.
    pub fn pieces(&self, range: Range<u64>) -> impl Iterator<Item = Piece> {
        let mut file_offset = range.start;
        std::iter::from_fn(move || {
            if file_offset >= range.end {
                return None;
            }
            let within = file_offset % SEGMENT_BYTES;
            let length = (range.end - file_offset).min(SEGMENT_BYTES - within);
            let (group, stripe) = self.locate(file_offset / STRIPE_BYTES);
            let (role, start) =
                Rotation::of(self.inode).data(stripe, file_offset % STRIPE_BYTES / SEGMENT_BYTES);
            let piece = Piece { file_offset, length, group, role, offset: start + within };
            file_offset += length;
            Some(piece)
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const P: i64 = -1;

    /// Inode 3 over two groups: a row for each pair of stripes, a column for each server.
    fn table(label: impl Fn(u64) -> u64) -> [[i64; 10]; 5] {
        let map = StripeMap::new(InodeNumber(3), vec![GroupId(0), GroupId(1)]).unwrap();
        let column = |group: GroupId, role: Role| group.0 as usize * 5 + role.index();
        let mut table = [[i64::MAX; 10]; 5];
        for piece in map.pieces(0..10 * STRIPE_BYTES) {
            let segment = piece.file_offset / SEGMENT_BYTES;
            table[segment as usize / 8][column(piece.group, piece.role)] = label(segment) as i64;
        }
        for stripe in 0..10 {
            let (group, role, _) = map.parity(stripe);
            table[stripe as usize / 2][column(group, role)] = P;
        }
        table
    }

    #[test]
    fn segments_fall_as_in_the_published_table() {
        let expected = [
            [2, 3, P, 0, 1, 6, 7, P, 4, 5],
            [11, P, 8, 9, 10, 15, P, 12, 13, 14],
            [P, 16, 17, 18, 19, P, 20, 21, 22, 23],
            [24, 25, 26, 27, P, 28, 29, 30, 31, P],
            [33, 34, 35, P, 32, 37, 38, 39, P, 36],
        ];
        assert_eq!(table(|segment| segment), expected);
    }

    #[test]
    fn each_group_numbers_its_segments_as_in_the_published_table() {
        let map = StripeMap::new(InodeNumber(3), vec![GroupId(0), GroupId(1)]).unwrap();
        let expected = [
            [2, 3, P, 0, 1, 2, 3, P, 0, 1],
            [7, P, 4, 5, 6, 7, P, 4, 5, 6],
            [P, 8, 9, 10, 11, P, 8, 9, 10, 11],
            [12, 13, 14, 15, P, 12, 13, 14, 15, P],
            [17, 18, 19, P, 16, 17, 18, 19, P, 16],
        ];
        assert_eq!(table(|segment| map.locate(segment / 4).1 * 4 + segment % 4), expected);
    }

    proptest! {
        #[test]
        fn a_server_finds_the_stripe_that_the_client_meant(inode: u64, stripe in 0..1u64 << 28) {
            let rotation = Rotation::of(InodeNumber(inode));
            let data = (0..4).map(|index| (Part::Data, rotation.data(stripe, index)));
            let mut roles = Vec::new();
            for (part, (role, offset)) in data.chain([(Part::Parity, rotation.parity(stripe))]) {
                prop_assert_eq!(rotation.segment(role, stripe), (part, offset));
                prop_assert_eq!(rotation.stripe_at(role, part, offset + SEGMENT_BYTES - 1), stripe);
                prop_assert_eq!(rotation.offset_of(role, part, stripe + 1), offset + SEGMENT_BYTES);
                roles.push(role);
            }
            roles.sort();
            prop_assert_eq!(roles, Role::all().collect::<Vec<_>>());
        }

        #[test]
        fn a_range_is_one_run_on_each_server(
            inode: u64, groups in 1..4u32, start in 0..1u64 << 40, length in 0..4u64 << 20,
        ) {
            let map = StripeMap::new(InodeNumber(inode), (0..groups).map(GroupId).collect()).unwrap();
            let mut ends = std::collections::BTreeMap::new();
            let mut position = start;
            for piece in map.pieces(start..start + length) {
                prop_assert_eq!(piece.file_offset, position);
                position += piece.length;
                let previous = ends.insert((piece.group, piece.role), piece.offset + piece.length);
                prop_assert!(previous.is_none_or(|end| end == piece.offset));
            }
            prop_assert_eq!(position, start + length);
        }

        #[test]
        fn file_stripes_and_group_stripes_correspond(groups in 1..6u32, file_stripe in 0..1u64 << 28) {
            let map = StripeMap::new(InodeNumber(1), (0..groups).map(GroupId).collect()).unwrap();
            let (group, stripe) = map.locate(file_stripe);
            prop_assert_eq!(map.file_stripe(group.0 as usize, stripe), file_stripe);
            let before: u64 = (0..groups as usize).map(|position| map.stripes_before(position, file_stripe)).sum();
            prop_assert_eq!(before, file_stripe);
            prop_assert_eq!(map.stripes_before(group.0 as usize, file_stripe), stripe);
        }
    }
}
