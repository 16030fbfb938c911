//! Where each byte of a file lives.
//!
//! Under the code k+m, a file is cut into stripes of k segments. Stripes go round the file's groups in turn, and
//! each group numbers its own from 0. Within a group, data segments go round the k + m servers, starting at the inode
//! number modulo k + m, and a stripe's parities go to the m servers that follow its data.
//!
//! A segment's *position* is its place in its stripe: 0 to k - 1 for the data, and then the parities.
//! A server packs its data segments into one local file and its parity segments into another.

use std::ops::Range;

use crate::code::Code;
pub use crate::code::SEGMENT_BYTES;
#[doc(hidden)]
pub use crate::compat::{DATA_SEGMENTS, PARITY_SEGMENTS, STRIPE_BYTES};
use crate::ids::{GroupId, InodeNumber, Role};

pub const LAYOUT_VERSION: u32 = 1;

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
pub struct Rotation {
    code: Code,
    /// The role that has the first segment.
    first: u64,
}

impl Rotation {
    pub fn new(code: Code, inode: InodeNumber) -> Self {
        Self { code, first: inode.0 % code.servers() as u64 }
    }

    pub fn code(self) -> Code {
        self.code
    }

    /// The server that has the segment at a position of a stripe.
    pub fn role_at(self, stripe: u64, position: usize) -> Role {
        let servers = self.servers();
        Role::wrapping(stripe % servers * self.data_segments() + self.first + position as u64, servers)
    }

    /// The position of the one segment that a server holds of a stripe.
    pub fn position(self, role: Role, stripe: u64) -> usize {
        let servers = self.code.servers();
        (role.index() + servers - self.role_at(stripe, 0).index()) % servers
    }

    pub fn has_parity(self, role: Role, stripe: u64) -> bool {
        self.position(role, stripe) >= self.code.data()
    }

    /// The server and local offset of a stripe's data segment `index`.
    pub fn data(self, stripe: u64, index: u64) -> (Role, u64) {
        let segment = stripe * self.data_segments() + index;
        (self.role_at(stripe, index as usize), segment / self.servers() * SEGMENT_BYTES)
    }

    /// The server and local offset of a stripe's first parity.
    pub fn parity(self, stripe: u64) -> (Role, u64) {
        let role = self.role_at(stripe, self.code.data());
        (role, self.offset_of(role, Part::Parity, stripe))
    }

    /// The servers of a stripe's parities, in order.
    pub fn parities(self, stripe: u64) -> impl Iterator<Item = Role> + Clone {
        (self.code.data()..self.code.servers()).map(move |position| self.role_at(stripe, position))
    }

    /// The servers that keep the file's redo records. They are one more than may be lost.
    pub fn keepers(self) -> impl Iterator<Item = Role> + Clone {
        (0..=self.code.parity()).map(move |position| self.role_at(0, position))
    }

    /// The stripe that a local offset on a server belongs to.
    pub fn stripe_at(self, role: Role, part: Part, offset: u64) -> u64 {
        let row = offset / SEGMENT_BYTES;
        let servers = self.servers();
        if part == Part::Data {
            return (row * servers + self.position(role, 0) as u64) / self.data_segments();
        }
        // In each k + m stripes, a server has m parities.
        let parities = self.code.parity() as u64;
        let mut own = (0..servers).filter(|stripe| self.has_parity(role, *stripe));
        row / parities * servers + own.nth((row % parities) as usize).unwrap_or(0)
    }

    /// How many bytes of a server's local file belong to the stripes before `stripe`.
    pub fn offset_of(self, role: Role, part: Part, stripe: u64) -> u64 {
        let segments = stripe * self.data_segments();
        let data = segments.saturating_sub(self.position(role, 0) as u64).div_ceil(self.servers());
        SEGMENT_BYTES * if part == Part::Data { data } else { stripe - data }
    }

    /// The one segment that a server holds of a stripe.
    pub fn segment(self, role: Role, stripe: u64) -> (Part, u64) {
        let part = if self.has_parity(role, stripe) { Part::Parity } else { Part::Data };
        (part, self.offset_of(role, part, stripe))
    }

    fn servers(self) -> u64 {
        self.code.servers() as u64
    }

    fn data_segments(self) -> u64 {
        self.code.data() as u64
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
    /// The code that all those groups have.
    code: Code,
}

impl StripeMap {
    /// The map of a copy with the default code.
    pub fn new(inode: InodeNumber, groups: Vec<GroupId>) -> Result<Self, UnknownLayout> {
        if groups.is_empty() { Err(UnknownLayout) } else { Ok(Self { inode, groups, code: Code::DEFAULT }) }
    }

    pub fn with_code(self, code: Code) -> Self {
        Self { code, ..self }
    }

    pub fn code(&self) -> Code {
        self.code
    }

    pub fn stripe_bytes(&self) -> u64 {
        self.code.stripe_bytes()
    }

    pub fn rotation(&self) -> Rotation {
        Rotation::new(self.code, self.inode)
    }

    pub fn inode(&self) -> InodeNumber {
        self.inode
    }

    pub fn groups(&self) -> &[GroupId] {
        &self.groups
    }

    pub fn servers(&self) -> impl Iterator<Item = (GroupId, Role)> {
        self.groups.iter().flat_map(|group| self.code.roles().map(|role| (*group, role)))
    }

    /// A file stripe's group, and its number there.
    pub fn locate(&self, file_stripe: u64) -> (GroupId, u64) {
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
        let stripes = self.stripes_before(position, offset / self.stripe_bytes());
        let has_last = self.file_stripe(position, stripes) == offset / self.stripe_bytes();
        stripes * self.stripe_bytes() + if has_last { offset % self.stripe_bytes() } else { 0 }
    }

    /// The group, server and local offset of a file stripe's first parity.
    pub fn parity(&self, file_stripe: u64) -> (GroupId, Role, u64) {
        let (group, stripe) = self.locate(file_stripe);
        let (role, offset) = self.rotation().parity(stripe);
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
            let (group, stripe) = self.locate(file_offset / self.stripe_bytes());
            let (role, start) =
                self.rotation().data(stripe, file_offset % self.stripe_bytes() / SEGMENT_BYTES);
            let piece = Piece { file_offset, length, group, role, offset: start + within };
            file_offset += length;
            Some(piece)
        })
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use proptest::prelude::*;

    use super::*;

    const P: i64 = -1;

    pub fn any_code() -> impl Strategy<Value = Code> {
        proptest::sample::select(Code::all().collect::<Vec<_>>())
    }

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
        fn the_default_code_keeps_its_released_formulas(inode: u64, stripe in 0..1u64 << 28, index in 0..4u64) {
            let rotation = Rotation::new(Code::DEFAULT, InodeNumber(inode));
            let place = |(role, offset): (Role, u64)| (role.index() as u64, offset / SEGMENT_BYTES);
            let segment = 4 * stripe + index;
            prop_assert_eq!(place(rotation.data(stripe, index)), ((segment + inode % 5) % 5, segment / 5));
            prop_assert_eq!(place(rotation.parity(stripe)), ((4 * stripe + inode % 5 + 4) % 5, stripe / 5));
        }

        #[test]
        fn a_server_finds_the_stripe_that_the_client_meant(code in any_code(), inode: u64, stripe in 0..1u64 << 28) {
            let rotation = Rotation::new(code, InodeNumber(inode));
            let data = (0..code.data() as u64).map(|index| (Part::Data, rotation.data(stripe, index)));
            let parity = |role| (Part::Parity, (role, rotation.offset_of(role, Part::Parity, stripe)));
            let mut roles = Vec::new();
            for (position, (part, (role, offset))) in data.chain(rotation.parities(stripe).map(parity)).enumerate() {
                prop_assert_eq!(rotation.position(role, stripe), position);
                prop_assert_eq!(rotation.segment(role, stripe), (part, offset));
                prop_assert_eq!(rotation.stripe_at(role, part, offset + SEGMENT_BYTES - 1), stripe);
                prop_assert_eq!(rotation.offset_of(role, part, stripe + 1), offset + SEGMENT_BYTES);
                roles.push(role);
            }
            roles.sort();
            prop_assert_eq!(roles, code.roles().collect::<Vec<_>>());
        }

        #[test]
        fn a_range_is_one_run_on_each_server(
            code in any_code(), inode: u64, groups in 1..4u32, start in 0..1u64 << 40, length in 0..4u64 << 20,
        ) {
            let map = StripeMap::new(InodeNumber(inode), (0..groups).map(GroupId).collect()).unwrap().with_code(code);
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
