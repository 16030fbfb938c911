//! What one server holds of one inode: its data, its parity, and their checksums.

use std::fmt;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use cpfs_disk::{Disk, DiskFile};
use cpfs_layout::bands::{self, STRIPE_BANDS};
use cpfs_layout::checksum::{BLOCK_BYTES, block_sum, is_zero};
use cpfs_layout::stripe::{Part, Rotation};
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::FileState;

use super::blocks::BLOCK;
use super::sidecar::{self, SUM_BYTES, sum_offset};

/// The checksum of a poisoned block. The block is a hole, which sums to 0, so it cannot be read.
const POISON_SUM: u32 = u32::MAX;
const SUMS_PER_WRITE: u64 = 1 << 16;

/// One of the three files that an inode has on the disk.
#[derive(Clone, Copy)]
pub enum LocalFile {
    Data,
    Parity,
    Sidecar,
}

impl LocalFile {
    const ALL: [Self; 3] = [Self::Data, Self::Parity, Self::Sidecar];

    /// Its name on the disk.
    pub fn name(self, inode: InodeNumber) -> String {
        let suffix = match self {
            Self::Data => 'd',
            Self::Parity => 'c',
            Self::Sidecar => 's',
        };
        format!("{}/{inode}.{suffix}", Folder(inode.bucket()))
    }
}

impl From<Part> for LocalFile {
    fn from(part: Part) -> Self {
        match part {
            Part::Data => Self::Data,
            Part::Parity => Self::Parity,
        }
    }
}

/// The folder that has the files of one bucket. It displays as its name.
pub struct Folder(pub u32);

impl fmt::Display for Folder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:03x}", self.0)
    }
}

/// A run of blocks that has been read, and compared with its checksums.
#[derive(Default)]
pub struct CheckedBlocks {
    /// The blocks as they were found. Zeros at the end may be left off.
    pub bytes: Vec<u8>,
    /// The stored checksum of each.
    pub sums: Vec<u32>,
    /// The indexes of those that do not match their checksums, or cannot be read.
    pub bad: Vec<u64>,
}

/// The stretch of the sidecar that has some blocks' checksums. Those of the other part can lie among them.
struct SumStretch {
    offset: u64,
    bytes: Vec<u8>,
    /// Whether the sidecar reaches as far as `offset`.
    is_stored: bool,
}

impl SumStretch {
    fn get(&self, part: Part, block: u64) -> u32 {
        u32::from_le_bytes(self.bytes.as_chunks().0[self.position(part, block) / SUM_BYTES])
    }

    fn set(&mut self, part: Part, block: u64, sum: u32) {
        let position = self.position(part, block);
        self.bytes[position..][..SUM_BYTES].copy_from_slice(&sum.to_le_bytes());
    }

    fn position(&self, part: Part, block: u64) -> usize {
        (sum_offset(part, block) - self.offset) as usize
    }
}

/// One inode's local files, open. Each is made when it is first written; until then it reads as zeros.
pub struct StoredFile {
    disk: Arc<dyn Disk>,
    inode: InodeNumber,
    /// Indexed by [`LocalFile`].
    files: [Option<Box<dyn DiskFile>>; 3],
}

impl StoredFile {
    pub fn open(disk: Arc<dyn Disk>, inode: InodeNumber) -> io::Result<Self> {
        let [data, parity, sidecar] = LocalFile::ALL.map(|local| disk.open(&local.name(inode)));
        Ok(Self { files: [data?, parity?, sidecar?], disk, inode })
    }

    pub fn inode(&self) -> InodeNumber {
        self.inode
    }

    pub fn exists(&self) -> bool {
        self.files.iter().any(Option::is_some)
    }

    pub fn remove(self) -> io::Result<()> {
        for local in LocalFile::ALL {
            if self.local(local).is_some() {
                self.disk.remove(&local.name(self.inode))?;
            }
        }
        Ok(())
    }

    pub fn allocated_bytes(&self) -> io::Result<u64> {
        self.files.iter().flatten().map(|file| file.allocated_bytes()).sum()
    }

    /// The space that one part takes.
    pub fn part_bytes(&self, part: Part) -> io::Result<u64> {
        self.local(part.into()).map_or(Ok(0), |file| file.allocated_bytes())
    }

    pub fn sync(&self) -> io::Result<()> {
        for file in self.files.iter().flatten() {
            file.sync()?;
        }
        Ok(())
    }

    /// Reads the sidecar's header. Returns `None` if it is damaged.
    pub fn state(&self) -> io::Result<Option<FileState>> {
        let header = self.read_raw(LocalFile::Sidecar, 0, sidecar::HEADER_BYTES)?;
        if sidecar::is_newer(&header) {
            return Err(io::Error::other("a checksum file has a newer format; upgrade CPFS"));
        }
        Ok(sidecar::decode_header(&header))
    }

    pub fn set_state(&mut self, state: &FileState) -> io::Result<()> {
        self.writable(LocalFile::Sidecar)?.write(0, &sidecar::encode_header(state))
    }

    /// Merges a state into the header, or replaces the header if it is damaged.
    pub fn merge_state(&mut self, state: FileState) -> io::Result<()> {
        self.set_state(&self.state()?.unwrap_or_default().merged(state))
    }

    /// Reads blocks, and checks each. One that the disk cannot read counts as bad, and does not stop the server.
    pub fn read_checked(&self, part: Part, blocks: Range<u64>) -> CheckedBlocks {
        match self.try_read_checked(part, blocks.clone()) {
            Ok(checked) => checked,
            Err(error) => {
                tracing::error!(inode = %self.inode, %error, "cannot read from the disk");
                self.read_checked_singly(part, blocks)
            }
        }
    }

    /// Writes whole blocks and their checksums.
    pub fn write(&mut self, part: Part, first_block: u64, bytes: &[u8]) -> io::Result<()> {
        debug_assert!(bytes.len().is_multiple_of(BLOCK_BYTES), "a checksum covers a whole block");
        if bytes.is_empty() {
            return Ok(());
        }
        self.writable(part.into())?.write(first_block * BLOCK, bytes)?;
        let blocks = first_block..first_block + bytes.len() as u64 / BLOCK;
        self.set_sums(part, blocks, bytes.chunks(BLOCK_BYTES).map(block_sum))
    }

    /// Writes blocks and their checksums. Blocks of zeros become holes, as do those past the end of `bytes`.
    pub fn write_sparse(&mut self, part: Part, blocks: Range<u64>, bytes: &[u8]) -> io::Result<()> {
        let at = |block: u64| bytes.len().min(((block - blocks.start) * BLOCK) as usize);
        let is_hole = |block: u64| is_zero(&bytes[at(block)..at(block + 1)]);
        let mut start = blocks.start;
        while start < blocks.end {
            let begins_hole = is_hole(start);
            let end =
                (start + 1..blocks.end).find(|block| is_hole(*block) != begins_hole).unwrap_or(blocks.end);
            if begins_hole {
                self.clear_raw(part.into(), start * BLOCK..end * BLOCK)?;
            } else {
                self.writable(part.into())?.write(start * BLOCK, &bytes[at(start)..at(end)])?;
            }
            start = end;
        }
        self.set_sums(part, blocks, sums_then_zeros(bytes))
    }

    /// Makes blocks fail their checksums until they are written again.
    pub fn poison(&mut self, part: Part, blocks: Range<u64>) -> io::Result<()> {
        self.clear_raw(part.into(), blocks.start * BLOCK..blocks.end * BLOCK)?;
        for start in blocks.clone().step_by(SUMS_PER_WRITE as usize) {
            let end = blocks.end.min(start + SUMS_PER_WRITE);
            self.set_sums(part, start..end, std::iter::repeat(POISON_SUM))?;
        }
        Ok(())
    }

    /// Makes holes of this server's blocks in some bands.
    pub fn clear_bands(&mut self, role: Role, bands: Range<u64>) -> io::Result<()> {
        // Rows of checksums that lie wholly inside go in one piece, and the bands either side by segment.
        let rotation = Rotation::of(self.inode);
        let row_bands = sidecar::ROW_STRIPES * STRIPE_BANDS;
        let inner_start = bands.start.next_multiple_of(row_bands).min(bands.end);
        let inner_end = (bands.end / row_bands * row_bands).max(inner_start);
        let stripes = inner_start / STRIPE_BANDS..inner_end / STRIPE_BANDS;
        for part in Part::BOTH {
            let offset = |stripe| rotation.offset_of(role, part, stripe);
            self.clear_raw(part.into(), offset(stripes.start)..offset(stripes.end))?;
        }
        let rows = sidecar::row_offset(stripes.start)..sidecar::row_offset(stripes.end);
        self.clear_raw(LocalFile::Sidecar, rows)?;
        for run in [bands.start..inner_start, inner_end..bands.end].into_iter().flat_map(bands::by_segment) {
            let (part, blocks) = rotation.blocks(role, &run);
            self.write_sparse(part, blocks, &[])?;
        }
        Ok(())
    }

    /// The first run of bands from this one on that may have been written since they were last dropped.
    ///
    /// It goes by the checksums, which keep their place when a block is overwritten with zeros.
    pub fn next_written(&self, band: u64) -> io::Result<Option<Range<u64>>> {
        let Some(file) = self.local(LocalFile::Sidecar) else { return Ok(None) };
        let Some(start) = file.next_data(sidecar::row_offset(band / STRIPE_BANDS))? else { return Ok(None) };
        let last = file.next_hole(start)?.max(start + 1) - 1;
        let bands =
            bands::of_stripes(sidecar::row_stripe(start)..sidecar::row_stripe(last) + sidecar::ROW_STRIPES);
        Ok(Some(bands.start.max(band)..bands.end))
    }

    /// The first offset of a part, from this one on, that takes space.
    pub(super) fn next_data(&self, part: Part, offset: u64) -> io::Result<Option<u64>> {
        self.local(part.into()).map_or(Ok(None), |file| file.next_data(offset))
    }

    /// Reads with no check. The result is short where the file ends.
    pub(super) fn read_raw(&self, local: LocalFile, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.local(local).map_or(Ok(Vec::new()), |file| file.read(offset, length))
    }

    fn try_read_checked(&self, part: Part, blocks: Range<u64>) -> io::Result<CheckedBlocks> {
        let length = ((blocks.end - blocks.start) * BLOCK) as usize;
        let bytes = self.read_raw(part.into(), blocks.start * BLOCK, length)?;
        let stretch = self.read_sums(part, &blocks)?;
        let sums: Vec<_> = blocks.clone().map(|block| stretch.get(part, block)).collect();
        let mut bad = Vec::new();
        for ((block, stored), actual) in blocks.zip(&sums).zip(sums_then_zeros(&bytes)) {
            if *stored != actual {
                bad.push(block);
            }
        }
        Ok(CheckedBlocks { bytes, sums, bad })
    }

    /// Reads one block at a time, so that an unreadable one does not take the others with it.
    fn read_checked_singly(&self, part: Part, blocks: Range<u64>) -> CheckedBlocks {
        let mut all = CheckedBlocks::default();
        for block in blocks {
            let unreadable =
                |_| CheckedBlocks { bytes: Vec::new(), sums: vec![POISON_SUM], bad: vec![block] };
            let mut one = self.try_read_checked(part, block..block + 1).unwrap_or_else(unreadable);
            one.bytes.resize(BLOCK_BYTES, 0);
            all.bytes.extend(one.bytes);
            all.sums.extend(one.sums);
            all.bad.extend(one.bad);
        }
        all
    }

    fn set_sums(
        &mut self,
        part: Part,
        blocks: Range<u64>,
        sums: impl Iterator<Item = u32>,
    ) -> io::Result<()> {
        let mut stretch = self.read_sums(part, &blocks)?;
        for (block, sum) in blocks.zip(sums) {
            stretch.set(part, block, sum);
        }
        if stretch.is_stored || !is_zero(&stretch.bytes) {
            self.writable(LocalFile::Sidecar)?.write(stretch.offset, &stretch.bytes)?;
        }
        Ok(())
    }

    fn read_sums(&self, part: Part, blocks: &Range<u64>) -> io::Result<SumStretch> {
        let offset = sum_offset(part, blocks.start);
        let length = (sum_offset(part, blocks.end - 1) - offset) as usize + SUM_BYTES;
        let mut bytes = self.read_raw(LocalFile::Sidecar, offset, length)?;
        let is_stored = !bytes.is_empty();
        bytes.resize(length, 0);
        Ok(SumStretch { offset, bytes, is_stored })
    }

    fn clear_raw(&self, local: LocalFile, range: Range<u64>) -> io::Result<()> {
        self.local(local).map_or(Ok(()), |file| file.clear(range))
    }

    fn local(&self, local: LocalFile) -> Option<&dyn DiskFile> {
        self.files[local as usize].as_deref()
    }

    fn writable(&mut self, local: LocalFile) -> io::Result<&dyn DiskFile> {
        let file = match self.files[local as usize].take() {
            Some(file) => file,
            None => self.disk.create(&local.name(self.inode))?,
        };
        Ok(&**self.files[local as usize].insert(file))
    }
}

/// The checksum of each block of `bytes`, and then that of a hole for ever.
fn sums_then_zeros(bytes: &[u8]) -> impl Iterator<Item = u32> {
    bytes.chunks(BLOCK_BYTES).map(block_sum).chain(std::iter::repeat(0))
}
