//! What one server holds of one inode: its data, its parity, and their checksums.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use cpfs_disk::{Disk, DiskFile};
use cpfs_layout::checksum::{BLOCK_BYTES, block_sum};
use cpfs_layout::stripe::{Part, Rotation};
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::{FileState, Sums};

use crate::refusal::Refused;
use crate::sidecar::{self, SEGMENT_BLOCKS, SUM_BYTES, sum_offset};

pub const BLOCK: u64 = BLOCK_BYTES as u64;
const SUFFIXES: [char; 3] = ['d', 'c', 's'];
const SIDECAR: usize = 2;

pub fn folder(bucket: u32) -> String {
    format!("{bucket:03x}")
}

pub fn names(inode: InodeNumber) -> [String; 3] {
    SUFFIXES.map(|suffix| format!("{}/{inode}.{suffix}", folder(inode.bucket())))
}

/// Each of the three local files is made when it is first written; until then it reads as zeros.
pub struct StoredFile {
    disk: Arc<dyn Disk>,
    inode: InodeNumber,
    files: [Option<Box<dyn DiskFile>>; 3],
}

impl StoredFile {
    pub fn open(disk: Arc<dyn Disk>, inode: InodeNumber) -> io::Result<Self> {
        let [data, parity, sidecar] = names(inode).map(|name| disk.open(&name));
        Ok(Self { files: [data?, parity?, sidecar?], disk, inode })
    }

    pub fn exists(&self) -> bool {
        self.files.iter().any(Option::is_some)
    }

    pub fn allocated_bytes(&self) -> io::Result<u64> {
        self.files.iter().flatten().map(|file| file.allocated_bytes()).sum()
    }

    pub fn data_bytes(&self) -> io::Result<u64> {
        self.files[Part::Data as usize].as_ref().map_or(Ok(0), |file| file.allocated_bytes())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.files.iter().flatten().try_for_each(|file| file.sync())
    }

    pub fn state(&self) -> Result<FileState, Refused> {
        sidecar::decode_header(&self.read_raw(SIDECAR, 0, sidecar::HEADER_BYTES)?)
            .ok_or(Refused::BadHeader(self.inode))
    }

    pub fn set_state(&mut self, state: &FileState) -> io::Result<()> {
        self.writable(SIDECAR)?.write(0, &sidecar::encode_header(state))
    }

    /// Blocks that have passed their checksums. Zeros at the end may be left off.
    pub fn read(&self, part: Part, blocks: Range<u64>) -> Result<Vec<u8>, Refused> {
        match self.read_unverified(part, blocks)? {
            (bytes, _, None) => Ok(bytes),
            (_, _, Some(block)) => Err(Refused::BadBlock(self.inode, part, block)),
        }
    }

    /// Writes blocks and their checksums. A short last block must have only zeros after it.
    pub fn write(&mut self, part: Part, first_block: u64, bytes: &[u8]) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.writable(part as usize)?.write(first_block * BLOCK, bytes)?;
        let blocks = first_block..first_block + bytes.len().div_ceil(BLOCK_BYTES) as u64;
        let (start, mut span) = self.sum_span(part, &blocks)?;
        for (block, content) in blocks.zip(bytes.chunks(BLOCK_BYTES)) {
            let position = (sum_offset(part, block) - start) as usize;
            span[position..][..SUM_BYTES].copy_from_slice(&block_sum(content).to_le_bytes());
        }
        self.writable(SIDECAR)?.write(start, &span)
    }

    /// Turns blocks of one segment into a hole.
    pub fn clear(&mut self, part: Part, blocks: Range<u64>) -> io::Result<()> {
        let sums = sum_offset(part, blocks.start)..sum_offset(part, blocks.end - 1) + SUM_BYTES as u64;
        self.clear_raw(part as usize, blocks.start * BLOCK..blocks.end * BLOCK)?;
        self.clear_raw(SIDECAR, sums)
    }

    pub fn clear_stripes(&mut self, role: Role, stripes: Range<u64>) -> io::Result<()> {
        let rotation = Rotation::of(self.inode);
        for part in Part::BOTH {
            let offset = |stripe| rotation.offset_of(role, part, stripe);
            self.clear_raw(part as usize, offset(stripes.start)..offset(stripes.end))?;
        }
        // Rows of checksums that lie wholly inside go in one piece, and the stripes either side singly.
        let row_at = |stripe| sidecar::row_stripe(sidecar::row_offset(stripe));
        let inner_start = row_at(stripes.start + 4).min(stripes.end);
        let inner_end = row_at(stripes.end).max(inner_start);
        self.clear_raw(SIDECAR, sidecar::row_offset(inner_start)..sidecar::row_offset(inner_end))?;
        for stripe in (stripes.start..inner_start).chain(inner_end..stripes.end) {
            let (part, offset) = rotation.segment(role, stripe);
            self.clear(part, offset / BLOCK..offset / BLOCK + SEGMENT_BLOCKS)?;
        }
        Ok(())
    }

    /// Checks this server's segment of each stripe, and returns the checksums.
    pub fn sums(&self, role: Role, stripes: Range<u64>) -> io::Result<Sums> {
        let (rotation, mut answer) = (Rotation::of(self.inode), Sums::default());
        for stripe in stripes.clone() {
            let (part, offset) = rotation.segment(role, stripe);
            let (_, sums, bad) =
                self.read_unverified(part, offset / BLOCK..offset / BLOCK + SEGMENT_BLOCKS)?;
            answer.sums.extend(sums);
            answer.damaged.extend(bad.map(|_| stripe));
        }
        let next_data =
            |index: usize, offset| self.files[index].as_ref().map_or(Ok(None), |file| file.next_data(offset));
        let mut next = vec![next_data(SIDECAR, sidecar::row_offset(stripes.end))?.map(sidecar::row_stripe)];
        for part in Part::BOTH {
            let offset = next_data(part as usize, rotation.offset_of(role, part, stripes.end))?;
            next.push(offset.map(|offset| rotation.stripe_at(role, part, offset)));
        }
        answer.next_stripe = next.into_iter().flatten().min();
        Ok(answer)
    }

    /// The bytes, their stored checksums, and the first block at which the two disagree.
    fn read_unverified(
        &self,
        part: Part,
        blocks: Range<u64>,
    ) -> io::Result<(Vec<u8>, Vec<u32>, Option<u64>)> {
        let length = ((blocks.end - blocks.start) * BLOCK) as usize;
        let bytes = self.read_raw(part as usize, blocks.start * BLOCK, length)?;
        let (start, span) = self.sum_span(part, &blocks)?;
        let stored = |block| {
            u32::from_le_bytes(span.as_chunks().0[(sum_offset(part, block) - start) as usize / SUM_BYTES])
        };
        let sums: Vec<_> = blocks.clone().map(stored).collect();
        let actual = bytes.chunks(BLOCK_BYTES).map(block_sum).chain(std::iter::repeat(0));
        let bad = sums.iter().zip(actual).position(|(stored, actual)| *stored != actual);
        Ok((bytes, sums, bad.map(|index| blocks.start + index as u64)))
    }

    /// The stretch of the sidecar that has these blocks' checksums, and its offset.
    fn sum_span(&self, part: Part, blocks: &Range<u64>) -> io::Result<(u64, Vec<u8>)> {
        let start = sum_offset(part, blocks.start);
        let length = (sum_offset(part, blocks.end - 1) - start) as usize + SUM_BYTES;
        let mut span = self.read_raw(SIDECAR, start, length)?;
        span.resize(length, 0);
        Ok((start, span))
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
            None => self.disk.create(&names(self.inode)[index])?,
        };
        Ok(&**self.files[index].insert(file))
    }
}
