//! Which stripes of a file are holes on this server.
//!
//! A segment is a hole only if it takes no space and all its checksums are 0. Space alone would miss a block
//! that was poisoned, and checksums alone would miss data whose checksum happens to be 0.

use std::io;
use std::ops::Range;

use cpfs_layout::Role;
use cpfs_layout::bands::STRIPE_BANDS;
use cpfs_layout::checksum::is_zero;
use cpfs_layout::limits::STRIPES_PER_MAP;
use cpfs_layout::stripe::{Part, Rotation, SEGMENT_BYTES};

use super::blocks::BLOCK;
use super::file::{LocalFile, StoredFile};
use super::sidecar::{self, SUM_BYTES, sum_offset};

const SEGMENT_SUM_BYTES: usize = (SEGMENT_BYTES / BLOCK) as usize * SUM_BYTES;
/// The most runs of checksums that one search reads.
const SEARCH_STEPS: usize = 16;

impl StoredFile {
    /// The first stripe from this one on that may not be a hole here.
    pub fn next_stripe(&self, role: Role, mut stripe: u64) -> io::Result<Option<u64>> {
        let rotation = Rotation::of(self.inode());
        let mut with_space = Vec::new();
        for part in Part::BOTH {
            if let Some(offset) = self.next_data(part, rotation.offset_of(role, part, stripe))? {
                with_space.push(rotation.stripe_at(role, part, offset));
            }
        }
        let with_space = with_space.into_iter().min();
        for _ in 0..SEARCH_STEPS {
            let Some(bands) = self.next_written(stripe * STRIPE_BANDS)? else { return Ok(with_space) };
            let start = bands.start / STRIPE_BANDS;
            let end = with_space.unwrap_or(u64::MAX).min(start + STRIPES_PER_MAP);
            if end <= start {
                return Ok(with_space);
            }
            if let Some(index) = self.map_sums(role, start..end).iter().position(|has_sum| *has_sum) {
                return Ok(Some(start + index as u64));
            }
            stripe = end;
        }
        Ok(Some(stripe))
    }

    /// Whether each stripe may have data here.
    pub fn map_stripes(&self, role: Role, stripes: Range<u64>) -> io::Result<Vec<bool>> {
        let rotation = Rotation::of(self.inode());
        let mut has_data = self.map_sums(role, stripes.clone());
        // By part, the last offset that was found to have data. It is the answer for every offset up to itself.
        let mut next_data = [None; 2];
        for (stripe, has_data) in stripes.zip(&mut has_data).filter(|(_, has_sum)| !**has_sum) {
            let (part, start) = rotation.segment(role, stripe);
            let next = match next_data[part as usize] {
                Some(next) if next >= start => next,
                _ => self.next_data(part, start)?.unwrap_or(u64::MAX),
            };
            next_data[part as usize] = Some(next);
            *has_data = next < start + SEGMENT_BYTES;
        }
        Ok(has_data)
    }

    /// Whether each stripe has a checksum here that is not 0. If they cannot be read, any may have one.
    fn map_sums(&self, role: Role, stripes: Range<u64>) -> Vec<bool> {
        let rotation = Rotation::of(self.inode());
        let start = sidecar::row_offset(stripes.start);
        let length = (sidecar::row_offset(stripes.end + sidecar::ROW_STRIPES) - start) as usize;
        let mut rows = match self.read_raw(LocalFile::Sidecar, start, length) {
            Ok(rows) => rows,
            Err(error) => {
                tracing::error!(inode = %self.inode(), %error, "cannot read from the disk");
                return stripes.map(|_| true).collect();
            }
        };
        rows.resize(length, 0);
        let has_sum = |stripe| {
            let (part, offset) = rotation.segment(role, stripe);
            let index = (sum_offset(part, offset / BLOCK) - start) as usize;
            !is_zero(&rows[index..index + SEGMENT_SUM_BYTES])
        };
        stripes.map(has_sum).collect()
    }
}
