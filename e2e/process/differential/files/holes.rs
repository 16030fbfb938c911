//! `SEEK_DATA` and `SEEK_HOLE`, on which two filesystems need not agree. Two rules hold instead:
//!
//! 1. A hole has only zeros.
//! 2. Data lies in a touched stripe, or next to one. A stripe is *touched* once any of it has been
//!    written, allocated, or accessed through a mapping.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::{SeekFrom, seek, tell};
use rustix::io::Errno;

use super::call::STRIPE;

/// No program makes this many ranges, so a search that finds more is not advancing.
const MOST_RANGES: usize = 10_000;

/// The ranges of data from an offset on. The descriptor's offset is left as it was.
pub fn find_data(file: &File, from: u64) -> io::Result<Vec<Range<u64>>> {
    let offset = tell(file)?;
    let mut ranges = Vec::new();
    let mut start = from;
    while ranges.len() < MOST_RANGES {
        let end = seek(file, SeekFrom::Hole(start))?;
        ranges.push(start..end);
        match seek(file, SeekFrom::Data(end)) {
            Ok(next) => start = next,
            Err(Errno::NXIO) => {
                seek(file, SeekFrom::Start(offset))?;
                return Ok(ranges);
            }
            Err(errno) => return Err(errno.into()),
        }
    }
    Err(io::Error::other("SEEK_DATA and SEEK_HOLE do not advance"))
}

/// The touched stripes of one file.
#[derive(Default)]
pub struct Touched(BTreeSet<u64>);

impl Touched {
    pub fn add(&mut self, bytes: Range<u64>) {
        self.0.extend(stripes_of(&bytes));
    }

    /// Holds what `find_data` gave to both rules. `reference` has the file's true bytes.
    pub fn check(&self, reference: &File, from: u64, data: &[Range<u64>]) -> Result<(), String> {
        let size = reference.metadata().unwrap().len();
        let mut hole_start = from;
        for range in data {
            if range.start < hole_start || range.end < range.start || size < range.end {
                return Err(format!("the data at {range:?} is out of order, or past the size {size}"));
            }
            self.check_hole(reference, hole_start..range.start)?;
            self.check_data(range)?;
            hole_start = range.end;
        }
        self.check_hole(reference, hole_start..size)
    }

    /// Reads only the touched stripes, since the others can have nothing but zeros.
    fn check_hole(&self, reference: &File, hole: Range<u64>) -> Result<(), String> {
        for stripe in self.0.range(stripes_of(&hole)) {
            let start = hole.start.max(stripe * STRIPE);
            let end = hole.end.min((stripe + 1) * STRIPE);
            let mut bytes = vec![0; (end - start) as usize];
            reference.read_exact_at(&mut bytes, start).unwrap();
            if let Some(index) = bytes.iter().position(|&byte| byte != 0) {
                return Err(format!(
                    "byte {} is not zero, but is in the hole {hole:?}",
                    start + index as u64
                ));
            }
        }
        Ok(())
    }

    fn check_data(&self, data: &Range<u64>) -> Result<(), String> {
        for stripe in stripes_of(data) {
            if self.0.range(stripe.saturating_sub(1)..=stripe + 1).next().is_none() {
                let at = stripe * STRIPE;
                return Err(format!("{data:?} is given as data, but nothing near {at} was ever touched"));
            }
        }
        Ok(())
    }
}

fn stripes_of(bytes: &Range<u64>) -> Range<u64> {
    if bytes.is_empty() { 0..0 } else { bytes.start / STRIPE..bytes.end.div_ceil(STRIPE) }
}
