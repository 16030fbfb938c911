//! The names of a server's files.
//!
//! An object's own files are in the folder of its *bucket*, the first three hex digits of its number.

use std::ops::Range;

use cpfs_layout::InodeNumber;
use cpfs_layout::stripe::Part;

use crate::objects::BLOCK;

/// The blocks in one pack, which is 64 MiB when it is full.
pub const PACK_BLOCKS: u64 = 1 << 14;
pub const INDEX_COPIES: [LocalFile; 2] = [LocalFile::Index(0), LocalFile::Index(1)];

/// A file of the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LocalFile {
    /// An object's data or parity blocks, each at the offset that its band gives.
    Part(InodeNumber, Part),
    /// An object's header and checksums, in format 1.
    Sidecar(InodeNumber),
    /// Blocks of many small objects.
    Pack(u64),
    /// One of the index's two copies.
    Index(u8),
}

impl LocalFile {
    /// Every file that an object can have.
    pub fn all_of(object: InodeNumber) -> [Self; 3] {
        [Self::Part(object, Part::Data), Self::Part(object, Part::Parity), Self::Sidecar(object)]
    }

    pub fn object(self) -> Option<InodeNumber> {
        match self {
            Self::Part(object, _) | Self::Sidecar(object) => Some(object),
            Self::Pack(_) | Self::Index(_) => None,
        }
    }

    pub fn folder(self) -> String {
        match self {
            Self::Part(object, _) | Self::Sidecar(object) => folder_of(object.bucket()),
            Self::Pack(_) => "packs".to_owned(),
            Self::Index(_) => "index".to_owned(),
        }
    }

    pub fn name(self) -> String {
        let folder = self.folder();
        match self {
            Self::Part(object, Part::Data) => format!("{folder}/{object}.d"),
            Self::Part(object, Part::Parity) => format!("{folder}/{object}.c"),
            Self::Sidecar(object) => format!("{folder}/{object}.s"),
            Self::Pack(number) => format!("{folder}/{number:016x}.pack"),
            Self::Index(copy) => format!("{folder}/copy-{copy}"),
        }
    }
}

/// Where some blocks of the packs are: each pack's number, and the bytes in it.
pub fn in_packs(blocks: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> {
    (blocks.start / PACK_BLOCKS..blocks.end.div_ceil(PACK_BLOCKS)).map(move |pack| {
        let first = pack * PACK_BLOCKS;
        (pack, blocks.start.saturating_sub(first) * BLOCK..(blocks.end - first).min(PACK_BLOCKS) * BLOCK)
    })
}

pub(super) fn folder_of(bucket: u32) -> String {
    format!("{bucket:03x}")
}

/// The bucket whose folder has exactly this name.
pub(super) fn bucket_named(name: &str) -> Option<u32> {
    u32::from_str_radix(name, 16).ok().filter(|bucket| folder_of(*bucket) == name)
}

/// The object that a file in a bucket's folder belongs to.
pub(super) fn object_named(name: &str) -> Option<InodeNumber> {
    u64::from_str_radix(name.split_once('.')?.0, 16).ok().map(InodeNumber)
}
