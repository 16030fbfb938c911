//! The record of where the log ends, which tells a log that has lost its tail from one that was torn by a crash.
//!
//! The *mark* is written to the file `log-end` after each commit of the log is durable, so it is never ahead of a
//! sound log. It is synced before a vote is acknowledged, and otherwise about once a second, so that a commit still
//! costs one sync. `caution.rs` covers the entries of that last second.
//!
//! The file has the mark's three fields and a CRC32C of them, all little-endian. One that is missing or damaged is
//! ignored, and written again.

use std::io;
use std::sync::Arc;

use cpfs_disk::{Disk, DiskFile, Log, MemoryDisk};
use cpfs_layout::checksum::crc32c;
use parking_lot::Mutex;

use crate::replicated::trouble::Trouble;

pub const FOLDER: &str = "log";
const FILE: &str = "log-end";
const FILE_BYTES: usize = 24;

/// A place in the log, just after a record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub segment: u64,
    pub offset: u64,
    /// The CRC32C of that record.
    pub record_checksum: u32,
}

impl Mark {
    fn encode(self) -> Vec<u8> {
        let mut bytes = [self.segment.to_le_bytes(), self.offset.to_le_bytes()].concat();
        bytes.extend(self.record_checksum.to_le_bytes());
        bytes.extend(crc32c(&bytes).to_le_bytes());
        bytes
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (segment, rest) = bytes.split_first_chunk()?;
        let (offset, rest) = rest.split_first_chunk()?;
        let mark = Self {
            segment: u64::from_le_bytes(*segment),
            offset: u64::from_le_bytes(*offset),
            record_checksum: u32::from_le_bytes(*rest.first_chunk()?),
        };
        if mark.encode() == bytes { Some(mark) } else { None }
    }

    /// The mark that the directory has, if that is sound.
    fn stored(disk: &dyn Disk) -> io::Result<Option<Self>> {
        let bytes = disk.open(FILE)?.and_then(|file| file.read(0, FILE_BYTES).ok());
        Ok(bytes.and_then(|bytes| Self::decode(&bytes)))
    }
}

/// The log's present mark, and the file that it is written to.
pub struct LogEnd {
    disk: Arc<dyn Disk>,
    /// It is locked while the mark is written, and not while it is synced.
    state: Mutex<State>,
}

struct State {
    mark: Mark,
    /// It is absent until the first sync, which must wait for the directory's feature level.
    file: Option<Box<dyn DiskFile>>,
}

impl LogEnd {
    pub fn new(disk: Arc<dyn Disk>, mark: Mark) -> Self {
        Self { disk, state: Mutex::new(State { mark, file: None }) }
    }

    pub fn mark(&self) -> Mark {
        self.state.lock().mark
    }

    /// The log must be durable up to the mark.
    pub fn advance(&self, mark: Mark) -> io::Result<()> {
        let mut state = self.state.lock();
        state.mark = mark;
        match &state.file {
            Some(file) => file.write(0, &mark.encode()),
            None => Ok(()),
        }
    }

    /// Makes the mark durable, whatever has become of its file.
    pub fn sync(&self) -> io::Result<()> {
        let is_new = self.disk.open(FILE)?.is_none() || self.state.lock().file.is_none();
        let file = self.disk.create(FILE)?;
        let kept = self.disk.create(FILE)?;
        let mut state = self.state.lock();
        file.write(0, &state.mark.encode())?;
        state.file = Some(kept);
        drop(state);
        file.sync()?;
        if is_new { self.disk.sync_folder("") } else { Ok(()) }
    }
}

/// A file of the log.
pub struct Segment {
    pub number: u64,
    pub name: String,
}

/// The log's files, from the oldest.
pub fn segments(disk: &dyn Disk) -> io::Result<Vec<Segment>> {
    let segment = |name: String| {
        let number = u64::from_str_radix(name.strip_suffix(".log")?, 16).ok()?;
        Some(Segment { number, name: format!("{FOLDER}/{name}") })
    };
    Ok(disk.list(FOLDER)?.into_iter().filter_map(segment).collect())
}

/// Checks that a log which is not open is sound, and reaches its stored mark. It changes nothing.
pub fn verify_closed(disk: &dyn Disk) -> Result<(), Trouble> {
    verify(disk, Mark::stored(disk)?.unwrap_or_default(), |_| u64::MAX)
}

/// Checks a log that may be growing, as far as a mark. A rotation meanwhile can make it fail.
pub fn verify_open(disk: &dyn Disk, mark: Mark) -> Result<(), Trouble> {
    verify(disk, mark, |segment| if segment == mark.segment { mark.offset } else { u64::MAX })
}

/// `limit` gives how much to read of each segment.
fn verify(disk: &dyn Disk, mark: Mark, limit: impl Fn(u64) -> u64) -> Result<(), Trouble> {
    // Opening a log erases a last record that seems torn, so a copy is opened.
    let copy = Arc::new(MemoryDisk::default());
    let segments = segments(disk)?;
    for Segment { number, name } in &segments {
        let Some(file) = disk.open(name)? else { continue };
        let length = file.length()?;
        if length > Log::LONGEST_SEGMENT_BYTES {
            return Err(Trouble::Damaged(format!("{name} is impossibly long")));
        }
        let bytes = file.read(0, length.min(limit(*number)) as usize);
        let bytes = bytes.map_err(|error| Trouble::Damaged(format!("{name} cannot be read: {error}")))?;
        copy.create(name)?.write(0, &bytes)?;
    }
    let (log, records) = Log::open(copy, FOLDER).map_err(|error| match error.kind() {
        io::ErrorKind::InvalidData => Trouble::Damaged(error.to_string()),
        _ => error.into(),
    })?;
    if mark.offset == 0 || segments.first().is_some_and(|oldest| oldest.number > mark.segment) {
        return Ok(());
    }
    let newest = segments.last().map_or(0, |newest| newest.number);
    let is_long_enough = (newest, log.segment_bytes()) >= (mark.segment, mark.offset);
    if !is_long_enough || !records.iter().rev().any(|record| crc32c(record) == mark.record_checksum) {
        return Err(Trouble::Damaged("its log has lost records that were durable".to_owned()));
    }
    Ok(())
}

/// Removes the log and its mark.
pub fn remove(disk: &dyn Disk) -> io::Result<()> {
    disk.remove(FILE)?;
    disk.sync_folder("")?;
    for segment in segments(disk)? {
        disk.remove(&segment.name)?;
        disk.sync_folder(FOLDER)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_segment_of_an_impossible_length_is_damage_and_is_not_read() {
        let disk = MemoryDisk::default();
        disk.create("log/0000000000000001.log").unwrap().set_length(1 << 40).unwrap();
        assert!(
            matches!(verify_closed(&disk), Err(Trouble::Damaged(reason)) if reason.contains("impossibly"))
        );
    }
}
