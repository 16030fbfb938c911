//! What one server holds of one inode: its data, its parity, and their checksums.

mod holes;

use std::io;
use std::ops::Range;
use std::sync::Arc;

use cpfs_disk::{Disk, DiskFile};
use cpfs_layout::bands::{self, STRIPE_BANDS};
use cpfs_layout::checksum::{BLOCK_BYTES, block_sum, is_zero};
use cpfs_layout::stripe::{Part, Rotation};
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::FileState;

use crate::sidecar::{self, SUM_BYTES, sum_offset};

pub const BLOCK: u64 = BLOCK_BYTES as u64;
const SUFFIXES: [char; 3] = ['d', 'c', 's'];
const SIDECAR: usize = 2;
/// A hole sums to 0, so with any other checksum it cannot be read.
const LOST_SUM: u32 = u32::MAX;
const SUMS_PER_WRITE: u64 = 1 << 16;

pub fn folder(bucket: u32) -> String {
    format!("{bucket:03x}")
}

/// Of a part's file, by the part's number, or of the sidecar.
pub fn name(inode: InodeNumber, index: usize) -> String {
    format!("{:03x}/{inode}.{}", inode.bucket(), SUFFIXES[index])
}

/// Blocks as they were found. Zeros at the end of `bytes` may be left off.
#[derive(Default)]
pub struct Found {
    pub bytes: Vec<u8>,
    pub sums: Vec<u32>,
    /// Those that do not match their checksums, or cannot be read.
    pub bad: Vec<u64>,
}

/// Each of the three local files is made when it is first written; until then it reads as zeros.
pub struct StoredFile {
    disk: Arc<dyn Disk>,
    inode: InodeNumber,
    files: [Option<Box<dyn DiskFile>>; 3],
    /// What it took after its last change, which spares the next one asking.
    pub counted_bytes: Option<u64>,
}

impl StoredFile {
    pub fn open(disk: Arc<dyn Disk>, inode: InodeNumber) -> io::Result<Self> {
        let [data, parity, sidecar] = std::array::from_fn(|index| disk.open(&name(inode, index)));
        Ok(Self { files: [data?, parity?, sidecar?], disk, inode, counted_bytes: None })
    }

    pub fn exists(&self) -> bool {
        self.files.iter().any(Option::is_some)
    }

    pub fn remove(self) -> io::Result<()> {
        let mut present = (0..SUFFIXES.len()).filter(|index| self.files[*index].is_some());
        present.try_for_each(|index| self.disk.remove(&name(self.inode, index)))
    }

    pub fn allocated_bytes(&self) -> io::Result<u64> {
        self.files.iter().flatten().map(|file| file.allocated_bytes()).sum()
    }

    pub fn part_bytes(&self, part: Part) -> io::Result<u64> {
        self.files[part as usize].as_ref().map_or(Ok(0), |file| file.allocated_bytes())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.files.iter().flatten().try_for_each(|file| file.sync())
    }

    /// `None` if the header is damaged.
    pub fn state(&self) -> io::Result<Option<FileState>> {
        let header = self.read_raw(SIDECAR, 0, sidecar::HEADER_BYTES)?;
        if sidecar::is_newer(&header) {
            return Err(io::Error::other("a checksum file has a newer format; upgrade CPFS"));
        }
        Ok(sidecar::decode_header(&header))
    }

    pub fn set_state(&mut self, state: &FileState) -> io::Result<()> {
        self.writable(SIDECAR)?.write(0, &sidecar::encode_header(state))
    }

    pub fn examine(&self, part: Part, blocks: Range<u64>) -> Found {
        self.try_examine(part, blocks.clone()).unwrap_or_else(|error| {
            tracing::error!(inode = %self.inode, %error, "cannot read from the disk");
            let mut all = Found::default();
            for block in blocks {
                let unreadable = |_| Found { bytes: Vec::new(), sums: vec![LOST_SUM], bad: vec![block] };
                let mut one = self.try_examine(part, block..block + 1).unwrap_or_else(unreadable);
                one.bytes.resize(BLOCK_BYTES, 0);
                all.bytes.extend(one.bytes);
                all.sums.extend(one.sums);
                all.bad.extend(one.bad);
            }
            all
        })
    }

    /// Writes whole blocks and their checksums.
    pub fn write(&mut self, part: Part, first_block: u64, bytes: &[u8]) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.writable(part as usize)?.write(first_block * BLOCK, bytes)?;
        let blocks = first_block..first_block + bytes.len() as u64 / BLOCK;
        self.set_sums(part, blocks, bytes.chunks(BLOCK_BYTES).map(block_sum))
    }

    /// Likewise, but blocks of zeros become holes, as do those past the end of `bytes`.
    pub fn put(&mut self, part: Part, blocks: Range<u64>, bytes: &[u8]) -> io::Result<()> {
        let at = |block: u64| bytes.len().min(((block - blocks.start) * BLOCK) as usize);
        let is_hole = |block: u64| is_zero(&bytes[at(block)..at(block + 1)]);
        let mut start = blocks.start;
        while start < blocks.end {
            let begins_hole = is_hole(start);
            let end =
                (start + 1..blocks.end).find(|block| is_hole(*block) != begins_hole).unwrap_or(blocks.end);
            match begins_hole {
                true => self.clear_raw(part as usize, start * BLOCK..end * BLOCK)?,
                false => self.writable(part as usize)?.write(start * BLOCK, &bytes[at(start)..at(end)])?,
            }
            start = end;
        }
        self.set_sums(part, blocks, bytes.chunks(BLOCK_BYTES).map(block_sum).chain(std::iter::repeat(0)))
    }

    /// Makes blocks fail their checksums until they are written again.
    pub fn lose(&mut self, part: Part, blocks: Range<u64>) -> io::Result<()> {
        self.clear_raw(part as usize, blocks.start * BLOCK..blocks.end * BLOCK)?;
        blocks.clone().step_by(SUMS_PER_WRITE as usize).try_for_each(|start| {
            self.set_sums(part, start..blocks.end.min(start + SUMS_PER_WRITE), std::iter::repeat(LOST_SUM))
        })
    }

    pub fn clear_bands(&mut self, role: Role, bands: Range<u64>) -> io::Result<()> {
        // Rows of checksums that lie wholly inside go in one piece, and the bands either side by segment.
        let rotation = Rotation::of(self.inode);
        let row_bands = sidecar::ROW_STRIPES * STRIPE_BANDS;
        let inner_start = bands.start.next_multiple_of(row_bands).min(bands.end);
        let inner_end = (bands.end / row_bands * row_bands).max(inner_start);
        let stripes = inner_start / STRIPE_BANDS..inner_end / STRIPE_BANDS;
        for part in Part::BOTH {
            let offset = |stripe| rotation.offset_of(role, part, stripe);
            self.clear_raw(part as usize, offset(stripes.start)..offset(stripes.end))?;
        }
        self.clear_raw(SIDECAR, sidecar::row_offset(stripes.start)..sidecar::row_offset(stripes.end))?;
        for run in [bands.start..inner_start, inner_end..bands.end].into_iter().flat_map(bands::by_segment) {
            let (part, blocks) = rotation.blocks(role, &run);
            self.put(part, blocks, &[])?;
        }
        Ok(())
    }

    /// The first run of bands from this one on that may have been written since they were last dropped.
    ///
    /// It goes by the checksums, which keep their place when a block is overwritten with zeros.
    pub fn next_written(&self, band: u64) -> io::Result<Option<Range<u64>>> {
        let Some(file) = &self.files[SIDECAR] else { return Ok(None) };
        let Some(start) = file.next_data(sidecar::row_offset(band / STRIPE_BANDS))? else { return Ok(None) };
        let last = file.next_hole(start)?.max(start + 1) - 1;
        let bands =
            bands::of_stripes(sidecar::row_stripe(start)..sidecar::row_stripe(last) + sidecar::ROW_STRIPES);
        Ok(Some(bands.start.max(band)..bands.end))
    }

    fn try_examine(&self, part: Part, blocks: Range<u64>) -> io::Result<Found> {
        let length = ((blocks.end - blocks.start) * BLOCK) as usize;
        let bytes = self.read_raw(part as usize, blocks.start * BLOCK, length)?;
        let (start, span, _) = self.sum_span(part, &blocks)?;
        let stored = |block| {
            u32::from_le_bytes(span.as_chunks().0[(sum_offset(part, block) - start) as usize / SUM_BYTES])
        };
        let sums: Vec<_> = blocks.clone().map(stored).collect();
        let actual = bytes.chunks(BLOCK_BYTES).map(block_sum).chain(std::iter::repeat(0));
        let bad = blocks.zip(sums.iter().zip(actual)).filter(|(_, (stored, actual))| *stored != actual);
        Ok(Found { bad: bad.map(|(block, _)| block).collect(), bytes, sums })
    }

    fn set_sums(
        &mut self,
        part: Part,
        blocks: Range<u64>,
        sums: impl Iterator<Item = u32>,
    ) -> io::Result<()> {
        let (start, mut span, is_stored) = self.sum_span(part, &blocks)?;
        for (block, sum) in blocks.zip(sums) {
            let position = (sum_offset(part, block) - start) as usize;
            span[position..][..SUM_BYTES].copy_from_slice(&sum.to_le_bytes());
        }
        if is_stored || !is_zero(&span) { self.writable(SIDECAR)?.write(start, &span) } else { Ok(()) }
    }

    /// The stretch of the sidecar that has these blocks' checksums: its offset, its bytes, and
    /// whether the file reaches that far.
    fn sum_span(&self, part: Part, blocks: &Range<u64>) -> io::Result<(u64, Vec<u8>, bool)> {
        let start = sum_offset(part, blocks.start);
        let length = (sum_offset(part, blocks.end - 1) - start) as usize + SUM_BYTES;
        let mut span = self.read_raw(SIDECAR, start, length)?;
        let is_stored = !span.is_empty();
        span.resize(length, 0);
        Ok((start, span, is_stored))
    }

    fn read_raw(&self, index: usize, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.files[index].as_ref().map_or(Ok(Vec::new()), |file| file.read(offset, length))
    }

    fn clear_raw(&self, index: usize, range: Range<u64>) -> io::Result<()> {
        self.files[index].as_ref().map_or(Ok(()), |file| file.clear(range))
    }

    fn writable(&mut self, index: usize) -> io::Result<&dyn DiskFile> {
        let file = match self.files[index].take() {
            Some(file) => file,
            None => self.disk.create(&name(self.inode, index))?,
        };
        Ok(&**self.files[index].insert(file))
    }
}
