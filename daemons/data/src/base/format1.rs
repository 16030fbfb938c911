//! An object in format 1: its data and parity files, and a sidecar with its header and checksums.
//!
//! Each file is made when it is first written, and reads as zeros until then. A block is a hole only if it takes no
//! space and its checksum is 0. Space alone would miss a block that was poisoned or lost, and the checksum alone
//! would miss data whose checksum happens to be 0.

use std::io;
use std::ops::Range;

use cpfs_layout::InodeNumber;
use cpfs_layout::bands::{self, FILE_BANDS, STRIPE_BANDS};
use cpfs_layout::checksum::is_zero;
use cpfs_layout::stripe::Part;
use cpfs_proto::FileState;

use super::sidecar::{self, SUM_BYTES, sum_offset};
use crate::files::{LocalFile, LocalFiles, Patience, Writer};
use crate::objects::{BLOCK, Content, Extent, Geometry, HeaderChange, Membership, Sums, Usage};

/// The checksum of a poisoned block. The block is a hole, which sums to 0, so it cannot be read.
const POISON_SUM: u32 = u32::MAX;
/// The most bands whose checksums are read or written at once.
const BANDS_AT_ONCE: u64 = 1 << 13;
/// The most runs of checksums that one search reads.
const SEARCH_STEPS: usize = 16;

/// A view of one object's files.
#[derive(Clone, Copy)]
pub struct Format1Object<'a> {
    pub files: &'a LocalFiles,
    pub object: InodeNumber,
    pub membership: Membership,
    pub patience: Patience,
}

/// The rows of the sidecar that have some bands' checksums.
struct Rows {
    offset: u64,
    bytes: Vec<u8>,
    /// Whether the sidecar reaches as far as `offset`.
    is_stored: bool,
}

impl Rows {
    /// The checksums of some blocks of one segment, which are at these bytes of their part's file.
    fn sums(&mut self, part: Part, blocks: &Range<u64>) -> &mut [[u8; SUM_BYTES]] {
        let first = (sum_offset(part, blocks.start / BLOCK) - self.offset) as usize / SUM_BYTES;
        &mut self.bytes.as_chunks_mut().0[first..][..((blocks.end - blocks.start) / BLOCK) as usize]
    }
}

/// What a block is, before its neighbours of the same kind are joined to it.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Hole,
    Poisoned,
    InFile,
}

/// Reading.
impl Format1Object<'_> {
    /// The header, or `None` if it is damaged.
    pub fn state(self) -> io::Result<Option<FileState>> {
        let _lock = self.files.lock(self.object, self.patience)?;
        self.read_header()
    }

    /// The extents in some bands. Blocks whose checksums cannot be read count as poisoned.
    pub fn extents(self, bands: &Range<u64>) -> io::Result<Vec<Extent>> {
        let mut extents = Vec::new();
        for bands in in_steps(bands) {
            match self.read_rows(&bands) {
                Ok(rows) => extents.extend(self.extents_in(rows, bands)?),
                Err(error) if self.patience == Patience::Cached => return Err(error),
                Err(error) => {
                    tracing::error!(inode = %self.object, %error, "cannot read from the disk");
                    extents.extend(self.extents_by_stripe(bands)?);
                }
            }
        }
        Ok(extents)
    }

    /// The first band from this one on that may not be a hole. Many that follow it may be holes too.
    pub fn next_candidate(self, band: u64) -> io::Result<Option<u64>> {
        let mut candidates = Vec::from_iter(self.next_written(band)?.map(|run| run.start));
        for part in Part::BOTH {
            let from = self.geometry().bytes(part, &(band..band)).start;
            if let Some(offset) = self.files.next_data(self.part(part), from, self.patience)? {
                candidates.push(self.geometry().band_at(part, offset).max(band));
            }
        }
        Ok(candidates.into_iter().min().filter(|band| *band < FILE_BANDS))
    }

    /// The first extent that may have data from a band on.
    pub fn next_data(self, mut from: u64) -> io::Result<Option<Extent>> {
        for _ in 0..SEARCH_STEPS {
            let Some(start) = self.next_candidate(from)? else { return Ok(None) };
            from = FILE_BANDS.min(start + BANDS_AT_ONCE);
            if let Some(extent) = self.extents(&(start..from))?.into_iter().next() {
                return Ok(Some(extent));
            }
        }
        // The search gives up, and names a block that it has not ruled out.
        Ok(Extent::new(from..from + 1, Content::Poisoned).within(&(0..FILE_BANDS)))
    }

    /// The first run of bands from this one on that may have been written since they were last dropped.
    ///
    /// It goes by the checksums, which keep their place when a block is overwritten with zeros.
    pub fn next_written(self, band: u64) -> io::Result<Option<Range<u64>>> {
        self.patience.require_waiting()?;
        let Some(file) = self.files.open(self.sidecar(), self.patience)? else { return Ok(None) };
        let _lock = self.files.lock(self.object, self.patience)?;
        let Some(start) = file.next_data(sidecar::row_offset(band / STRIPE_BANDS))? else { return Ok(None) };
        let last = file.next_hole(start)?.max(start + 1) - 1;
        let run =
            bands::of_stripes(sidecar::row_stripe(start)..sidecar::row_stripe(last) + sidecar::ROW_STRIPES);
        Ok(Some(run.start.max(band)..run.end))
    }

    pub fn usage(self, bands: &Range<u64>) -> io::Result<Usage> {
        Ok(Usage {
            data_blocks: self.blocks_in(Part::Data, bands)?,
            parity_blocks: self.blocks_in(Part::Parity, bands)?,
        })
    }

    fn blocks_in(self, part: Part, bands: &Range<u64>) -> io::Result<u64> {
        let Some(file) = self.files.open(self.part(part), self.patience)? else { return Ok(0) };
        self.patience.require_waiting()?;
        let _lock = self.files.lock(self.object, self.patience)?;
        let Range { start: mut offset, end } = self.geometry().bytes(part, bands);
        let mut blocks = 0;
        while let Some(start) = file.next_data(offset)?.filter(|start| *start < end) {
            offset = file.next_hole(start)?.max(start + 1).next_multiple_of(BLOCK).min(end);
            blocks += offset / BLOCK - start / BLOCK;
        }
        Ok(blocks)
    }

    /// Reads a stripe's checksums at a time, so that unreadable ones do not take the others with them.
    fn extents_by_stripe(self, bands: Range<u64>) -> io::Result<Vec<Extent>> {
        let mut extents = Vec::new();
        for run in bands::by_segment(bands) {
            match self.read_rows(&run) {
                Ok(rows) => extents.extend(self.extents_in(rows, run)?),
                Err(_) => extents.push(Extent::new(run, Content::Poisoned)),
            }
        }
        Ok(extents)
    }

    fn extents_in(self, mut rows: Rows, bands: Range<u64>) -> io::Result<Vec<Extent>> {
        let mut blocks = Vec::new();
        // By part, the last offset that was found to have data. It is the answer for every offset up to itself.
        let mut next_data = [None; 2];
        for (run, part, bytes) in self.geometry().segments(bands) {
            let sums = rows.sums(part, &bytes).iter().copied().map(u32::from_le_bytes);
            for ((band, offset), sum) in run.zip(bytes.clone().step_by(BLOCK as usize)).zip(sums) {
                let mut kind = Kind::InFile;
                if sum == 0 || sum == POISON_SUM {
                    let next = match next_data[part as usize] {
                        Some(next) if next >= offset => next,
                        _ => {
                            self.files.next_data(self.part(part), offset, self.patience)?.unwrap_or(u64::MAX)
                        }
                    };
                    next_data[part as usize] = Some(next);
                    if next >= offset + BLOCK {
                        kind = if sum == 0 { Kind::Hole } else { Kind::Poisoned };
                    }
                }
                blocks.push((band, kind, sum));
            }
        }
        let mut extents = Vec::new();
        for run in blocks.chunk_by(|(_, one, _), (_, next, _)| one == next) {
            let (first, kind, _) = run[0];
            let content = match kind {
                Kind::Hole => continue,
                Kind::Poisoned => Content::Poisoned,
                Kind::InFile => {
                    Content::InFile { sums: run.iter().map(|(.., sum)| *sum).collect(), write: 0 }
                }
            };
            extents.push(Extent::new(first..first + run.len() as u64, content));
        }
        Ok(extents)
    }

    fn read_header(self) -> io::Result<Option<FileState>> {
        let header = match self.files.read(self.sidecar(), 0, sidecar::HEADER_BYTES, self.patience) {
            Ok(header) => header,
            Err(error) if self.patience == Patience::Cached => return Err(error),
            Err(error) => {
                tracing::error!(file = self.sidecar().name(), %error, "cannot read from the disk");
                return Ok(None);
            }
        };
        if sidecar::is_newer(&header) {
            return Err(io::Error::new(
                io::ErrorKind::Unsupported,
                "a checksum file has a newer format; upgrade CPFS",
            ));
        }
        Ok(sidecar::decode_header(&header))
    }

    /// Reads from the first of the bands' checksums to the last. Those of other bands can lie among them.
    fn read_rows(self, bands: &Range<u64>) -> io::Result<Rows> {
        let mut offset = u64::MAX;
        let mut end = 0;
        for part in Part::BOTH {
            let bytes = self.geometry().bytes(part, bands);
            if !bytes.is_empty() {
                offset = offset.min(sum_offset(part, bytes.start / BLOCK));
                end = end.max(sum_offset(part, bytes.end / BLOCK - 1) + SUM_BYTES as u64);
            }
        }
        let length = end.saturating_sub(offset) as usize;
        let mut bytes = self.files.read(self.sidecar(), offset, length, self.patience)?;
        let is_stored = !bytes.is_empty();
        bytes.resize(length, 0);
        Ok(Rows { offset, bytes, is_stored })
    }

    fn geometry(self) -> Geometry {
        Geometry::of(self.object, self.membership)
    }

    fn part(self, part: Part) -> LocalFile {
        LocalFile::Part(self.object, part)
    }

    fn sidecar(self) -> LocalFile {
        LocalFile::Sidecar(self.object)
    }
}

/// Changing, in place. The caller holds the object's lock.
impl Format1Object<'_> {
    pub fn change_header(self, writer: &mut Writer, change: HeaderChange) -> io::Result<()> {
        match change.applied_to(self.read_header()?) {
            Some(state) => writer.write(self.sidecar(), 0, &sidecar::encode_header(&state)),
            // A damaged header is left for the siblings to restore.
            None => Ok(()),
        }
    }

    pub fn paint(self, writer: &mut Writer, extent: &Extent) -> io::Result<()> {
        let bands = &extent.bands;
        match &extent.content {
            Content::InMemory(blocks) => {
                writer.write_blocks(self.object, self.geometry(), bands, blocks)?;
                self.set_sums(writer, bands, Sums::of(blocks).iter(), true)
            }
            Content::InFile { sums, .. } => {
                writer.touch_parts(self.object);
                self.set_sums(writer, bands, sums.iter(), true)
            }
            Content::Zeros => {
                writer.clear_blocks(self.object, self.geometry(), bands)?;
                self.set_sums(writer, bands, std::iter::repeat(0), true)
            }
            Content::Hole => self.drop_bands(writer, bands),
            Content::Poisoned => {
                writer.clear_blocks(self.object, self.geometry(), bands)?;
                self.set_sums(writer, bands, std::iter::repeat(POISON_SUM), true)
            }
            Content::Packed { .. } => Err(io::Error::other("format 1 has no packs")),
        }
    }

    /// Rows of checksums that lie wholly inside the bands go in one piece, and those either side are zeroed.
    fn drop_bands(self, writer: &mut Writer, bands: &Range<u64>) -> io::Result<()> {
        writer.clear_blocks(self.object, self.geometry(), bands)?;
        let row_bands = sidecar::ROW_STRIPES * STRIPE_BANDS;
        let inner_start = bands.start.next_multiple_of(row_bands).min(bands.end);
        let inner_end = (bands.end / row_bands * row_bands).max(inner_start);
        let rows =
            sidecar::row_offset(inner_start / STRIPE_BANDS)..sidecar::row_offset(inner_end / STRIPE_BANDS);
        writer.clear(self.sidecar(), rows)?;
        for edge in [bands.start..inner_start, inner_end..bands.end] {
            self.set_sums(writer, &edge, std::iter::repeat(0), false)?;
        }
        Ok(())
    }

    /// Unless they `must_take_space`, checksums of 0 past the end of the sidecar are left unwritten.
    fn set_sums(
        self,
        writer: &mut Writer,
        bands: &Range<u64>,
        mut sums: impl Iterator<Item = u32>,
        must_take_space: bool,
    ) -> io::Result<()> {
        for bands in in_steps(bands) {
            let mut rows = self.read_rows(&bands)?;
            for (_, part, bytes) in self.geometry().segments(bands) {
                for (stored, sum) in rows.sums(part, &bytes).iter_mut().zip(&mut sums) {
                    *stored = sum.to_le_bytes();
                }
            }
            if must_take_space || rows.is_stored || !is_zero(&rows.bytes) {
                writer.write(self.sidecar(), rows.offset, &rows.bytes)?;
            }
        }
        Ok(())
    }
}

fn in_steps(bands: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
    bands.clone().step_by(BANDS_AT_ONCE as usize).map(|start| start..bands.end.min(start + BANDS_AT_ONCE))
}
