//! Reads a data server's directory in format 2, with none of the server's code.
//!
//! The formulas are written out again here, so that a mistake in `cpfs-layout` cannot agree with itself. For inode
//! `i` under the code k+m, position `p` of stripe `g` is on server `(kg + p + i) % (k + m)`. Positions from k on are
//! parity. A server appends its segments of data to the `.d` file, and those of parity to the `.c` file.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use cpfs_layout::checksum::crc32c;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{ExtentKind, IndexEntry, IndexPage, JournalBatch, StoredExtent};
use prost::Message;

use super::wait::wait_for;

const BLOCK: u64 = 4096;
const SEGMENT_BLOCKS: u64 = 8;
const PACK_BLOCKS: u64 = 1 << 14;

/// Where a block is: a file, and an offset in it.
#[derive(Clone, Debug, PartialEq)]
pub struct Location(pub PathBuf, pub u64);

impl Location {
    pub fn read(&self) -> Vec<u8> {
        let mut block = vec![0; BLOCK as usize];
        File::open(&self.0).unwrap().read_exact_at(&mut block, self.1).unwrap();
        block
    }

    pub fn write(&self, within: u64, bytes: &[u8]) {
        File::options().write(true).open(&self.0).unwrap().write_all_at(bytes, self.1 + within).unwrap();
    }

    /// Changes the block and not its CRC32C, by adding that checksum's polynomial to it.
    pub fn change_behind_checksum(&self) {
        let mut block = self.read();
        let sum = crc32c(&block);
        for (byte, term) in block.iter_mut().zip([0xf1, 0x76, 0xec, 0x05, 0x01]) {
            *byte ^= term;
        }
        assert_eq!(crc32c(&block), sum);
        self.write(0, &block);
    }

    /// Doing it again undoes it.
    pub fn flip(&self, within: u64) {
        self.write(within, &[!self.read()[within as usize]]);
    }
}

/// A group's erasure code.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shape {
    pub data: u64,
    pub parity: u64,
}

impl Shape {
    pub fn servers(self) -> u64 {
        self.data + self.parity
    }

    /// The server that has a position of a stripe.
    pub fn role(self, inode: u64, stripe: u64, position: u64) -> u64 {
        (self.data * stripe + position + inode % self.servers()) % self.servers()
    }
}

/// What one server's last checkpoint has.
#[derive(Default)]
pub struct Store {
    pub shape: Shape,
    /// By inode and band, the blocks that take space.
    pub objects: BTreeMap<u64, BTreeMap<u64, Location>>,
    /// The inodes whose blocks have changed since, in the journal.
    pub changed: BTreeSet<u64>,
}

impl Store {
    /// `dir` must be named as `cpfs dev` names it, with the role at the end. The server may be running.
    #[track_caller]
    pub fn read(dir: &Path) -> Self {
        wait_for(&format!("{dir:?} to hold still"), || Self::try_read(dir))
    }

    /// Waits until a checkpoint has all of an inode's blocks, and returns where they are, by band.
    #[track_caller]
    pub fn blocks_of(dir: &Path, inode: u64) -> BTreeMap<u64, Location> {
        let settled = || Self::try_read(dir).filter(|store| !store.changed.contains(&inode));
        wait_for(&format!("a checkpoint in {dir:?}"), settled).objects.remove(&inode).unwrap_or_default()
    }

    /// Returns `None` if a checkpoint has changed the files meanwhile.
    fn try_read(dir: &Path) -> Option<Self> {
        let mut segments: Vec<_> =
            fs::read_dir(dir.join("journal")).ok()?.flatten().map(|entry| entry.path()).collect();
        segments.sort();
        let mut entries = Vec::new();
        for segment in segments {
            entries.extend(journal_entries(&fs::read(segment).ok()?));
        }
        let code = entries.iter().rev().find_map(|entry| match entry {
            Kind::Roster(roster) => roster.code,
            Kind::Ledger(ledger) => ledger.roster.as_ref()?.code,
            _ => None,
        });
        let (data, parity) = code.map_or((4, 1), |code| (code.data.into(), code.parity.into()));
        let mut store = Self { shape: Shape { data, parity }, ..Self::default() };
        let checkpoint = entries.iter().rev().find_map(|entry| match entry {
            Kind::Checkpoint(checkpoint) => Some(checkpoint.clone()),
            _ => None,
        })?;
        let begun = entries.iter().rposition(|entry| *entry == Kind::CheckpointBegun(checkpoint.number));
        for entry in &entries[begun.unwrap_or(0)..] {
            match entry {
                Kind::Block(run) => store.changed.insert(run.inode),
                Kind::Extent(run) => store.changed.insert(run.inode),
                Kind::Removed(inode) => store.changed.insert(*inode),
                _ => false,
            };
        }
        if let Some(root) = &checkpoint.objects {
            store.add_subtree(dir, &File::open(dir.join("index/copy-1")).ok()?, root)?;
        }
        Some(store)
    }

    fn add_subtree(&mut self, dir: &Path, index: &File, link: &IndexEntry) -> Option<()> {
        let mut bytes = [0; BLOCK as usize];
        index.read_exact_at(&mut bytes, link.page * BLOCK).ok()?;
        if crc32c(&bytes) != link.checksum {
            return None;
        }
        let length = usize::from(u16::from_le_bytes([bytes[0], bytes[1]]));
        let page = IndexPage::decode(&bytes[2..2 + length]).unwrap();
        for entry in page.entries {
            if page.height > 0 {
                self.add_subtree(dir, index, &entry)?;
                continue;
            }
            let blocks = self.objects.entry(entry.key_high).or_default();
            if entry.key_low == 0 {
                continue;
            }
            let extent = StoredExtent::decode(entry.value).unwrap();
            let bands = entry.key_low - extent.bands..entry.key_low;
            match extent.kind() {
                ExtentKind::InFile => blocks
                    .extend(bands.map(|band| (band, in_own_file(dir, self.shape, entry.key_high, band)))),
                ExtentKind::Packed => {
                    blocks.extend(bands.zip((extent.pack_block..).map(|block| in_pack(dir, block))))
                }
                _ => {}
            }
        }
        Some(())
    }
}

/// The entries of a segment's records, up to one that is still being written.
fn journal_entries(mut segment: &[u8]) -> Vec<Kind> {
    let mut entries = Vec::new();
    while let Some((header, rest)) = segment.split_first_chunk::<12>()
        && header.starts_with(b"CPL")
        && let Some((record, rest)) =
            rest.split_at_checked(u32::from_le_bytes(header[4..8].try_into().unwrap()) as usize)
        && let Ok(batch) = JournalBatch::decode(record)
    {
        entries.extend(batch.entries.into_iter().filter_map(|entry| entry.kind));
        segment = rest;
    }
    entries
}

fn in_pack(dir: &Path, block: u64) -> Location {
    Location(dir.join(format!("packs/{:016x}.pack", block / PACK_BLOCKS)), block % PACK_BLOCKS * BLOCK)
}

fn in_own_file(dir: &Path, shape: Shape, inode: u64, band: u64) -> Location {
    let role: u64 = dir.to_str().unwrap().rsplit('-').next().unwrap().parse().unwrap();
    let has_data = |stripe: u64| (0..shape.data).any(|position| shape.role(inode, stripe, position) == role);
    let stripe = band / SEGMENT_BLOCKS;
    // The pattern repeats after as many stripes as there are servers.
    let alike_before =
        |end: u64| (0..end).filter(|other| has_data(*other) == has_data(stripe)).count() as u64;
    let segment =
        stripe / shape.servers() * alike_before(shape.servers()) + alike_before(stripe % shape.servers());
    let suffix = if has_data(stripe) { 'd' } else { 'c' };
    let block = segment * SEGMENT_BLOCKS + band % SEGMENT_BLOCKS;
    Location(dir.join(format!("{:03x}/{inode:016x}.{suffix}", inode >> 52)), block * BLOCK)
}
