//! A write-ahead log of opaque records, in numbered segment files.
//!
//! A record is `CPL`, the format's version, its length and its checksum as little-endian `u32`s,
//! and its bytes. The checksum covers the record's place too, so bytes that merely look like a
//! record are not taken for one. Only the very last record may be torn; anything else is damage.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_layout::checksum::{crc32c, is_zero};

use crate::disk::{Disk, DiskFile, is_full};

const MAGIC: &[u8; 3] = b"CPL";
const VERSION: u8 = 1;
const HEADER_BYTES: usize = 12;
/// Syncing bytes that overwrite zeros needs no commit of the local filesystem's own journal.
const ZEROS_AHEAD_BYTES: usize = 256 << 10;

/// A write-ahead log that is open for appending.
pub struct Log {
    disk: Arc<dyn Disk>,
    folder: &'static str,
    /// The first segment's number. Every segment from it to `newest` exists.
    oldest: u64,
    newest: u64,
    /// The newest segment.
    file: Box<dyn DiskFile>,
    /// Where the next record goes in `file`. All that is before it is durable.
    end: u64,
    /// How far `file` has been written, with zeros past `end`. It is never less than `end`.
    zeroed_end: u64,
    /// The offset and the header of the last record in `file`, if it has any.
    last_header: Option<(u64, Vec<u8>)>,
}

/// A record whose checksum is right.
struct Record {
    version: u8,
    bytes: Bytes,
}

impl Log {
    /// A segment is read into memory whole. None is ever written that is nearly this long.
    pub const LONGEST_SEGMENT_BYTES: u64 = 1 << 32;

    pub fn exists(disk: &dyn Disk, folder: &str) -> io::Result<bool> {
        Ok(!segments(disk, folder)?.is_empty())
    }

    /// Opens the log, or begins one, and returns its records from the oldest.
    ///
    /// Damage gives an error of the kind `InvalidData`, and a later format one of the kind `Unsupported`.
    pub fn open(disk: Arc<dyn Disk>, folder: &'static str) -> io::Result<(Self, Vec<Bytes>)> {
        let found = segments(&*disk, folder)?;
        let oldest = found.first().copied().unwrap_or(1);
        let newest = found.last().copied().unwrap_or(1);
        let damaged = |segment: u64, what: &str| {
            io::Error::new(io::ErrorKind::InvalidData, format!("{} {what}", segment_name(folder, segment)))
        };
        let mut records = Vec::new();
        let mut end = 0;
        let mut last_frame = Bytes::new();
        for (segment, expected) in found.into_iter().zip(oldest..) {
            let file = match disk.open(&segment_name(folder, segment))? {
                Some(file) if segment == expected => file,
                _ => return Err(damaged(expected, "is missing")),
            };
            let length = file.length()?;
            if length > Self::LONGEST_SEGMENT_BYTES {
                return Err(damaged(segment, "is impossibly long"));
            }
            let bytes = Bytes::from(file.read(0, length as usize)?);
            end = 0;
            last_frame = Bytes::new();
            while let Some(record) = record_at(&bytes, segment, end) {
                last_frame = bytes.slice(end..end + HEADER_BYTES + record.len());
                end += HEADER_BYTES + record.len();
                records.push(record);
            }
            // A record of a later version must not be taken for a torn one, and dropped.
            if any_record_at(&bytes, segment, end).is_some_and(|record| record.version > VERSION) {
                let reason = format!("{} has a newer format; upgrade CPFS", segment_name(folder, segment));
                return Err(io::Error::new(io::ErrorKind::Unsupported, reason));
            }
            let goes_on = || (end..bytes.len()).any(|offset| record_at(&bytes, segment, offset).is_some());
            // Earlier segments are discarded only once this one's first record is durable.
            let lacks_first = end == 0 && segment == oldest && segment > 1;
            if lacks_first || (!is_zero(&bytes[end..]) && (segment != newest || goes_on())) {
                return Err(damaged(segment, &format!("is damaged at byte {end}")));
            }
        }
        // A rotation was cut short. Its segment must not stay, or it could one day be the oldest, with no record.
        if end == 0 && newest > oldest {
            disk.remove(&segment_name(folder, newest))?;
            disk.sync_folder(folder)?;
            return Self::open(disk, folder);
        }
        // The last record may be readable and yet not durable. If its sync failed, the kernel has
        // forgotten that it needs writing, so it is written again.
        let file = disk.create(&segment_name(folder, newest))?;
        let end = end as u64;
        file.write(end - last_frame.len() as u64, &last_frame)?;
        file.clear(end..u64::MAX)?;
        file.sync()?;
        disk.sync_folder(folder)?;
        disk.sync_folder("")?;
        let last_start = end - last_frame.len() as u64;
        let last_header = last_frame.get(..HEADER_BYTES).map(|header| (last_start, header.to_vec()));
        Ok((Self { disk, folder, oldest, newest, file, end, zeroed_end: end, last_header }, records))
    }

    /// Returns once the record is durable.
    ///
    /// If the disk is full, the same call may be made again. After any other error the log must not be used.
    pub fn append(&mut self, record: &[u8]) -> io::Result<()> {
        debug_assert!(self.end <= self.zeroed_end, "a log's records lie within what it has written");
        let length = u32::try_from(record.len()).map_err(io::Error::other)?;
        let sum = checksum(self.newest, self.end, record) ^ u32::from(VERSION);
        let mut frame = [MAGIC, &[VERSION][..], &length.to_le_bytes(), &sum.to_le_bytes(), record].concat();
        let end = self.end + frame.len() as u64;
        let frame_bytes = frame.len();
        if end > self.zeroed_end && record.len() < ZEROS_AHEAD_BYTES {
            // A new segment gets few zeros at first, since it may not last.
            frame.extend_from_slice(&vec![0; ZEROS_AHEAD_BYTES.min(end as usize * 4)]);
        }
        match self.file.write(self.end, &frame) {
            // The zeros only save time.
            Err(error) if is_full(&error) && frame.len() > frame_bytes => {
                frame.truncate(frame_bytes);
                self.file.write(self.end, &frame)?;
            }
            written => written?,
        }
        self.file.sync()?;
        self.zeroed_end = self.zeroed_end.max(self.end + frame.len() as u64);
        self.last_header = Some((self.end, frame[..HEADER_BYTES].to_vec()));
        self.end = end;
        Ok(())
    }

    /// Starts a new segment with this record, and returns the segment's number.
    ///
    /// If the disk is full, the same call may be made again.
    pub fn rotate(&mut self, first_record: &[u8]) -> io::Result<u64> {
        let newest = self.newest + 1;
        let found = segments(&*self.disk, self.folder)?;
        // Somebody may have put in segments of an earlier log, whose numbers had gone further.
        for foreign in found.iter().filter(|segment| **segment > newest) {
            self.disk.remove(&segment_name(self.folder, *foreign))?;
        }
        let file = self.disk.create(&segment_name(self.folder, newest))?;
        if found.contains(&newest) {
            file.set_length(0)?;
        }
        let mut next = Self {
            disk: self.disk.clone(),
            folder: self.folder,
            oldest: self.oldest,
            newest,
            file,
            end: 0,
            zeroed_end: 0,
            last_header: None,
        };
        next.append(first_record)?;
        self.disk.sync_folder(self.folder)?;
        // The folder itself is new, if somebody had removed it.
        if found.iter().all(|segment| *segment >= newest) {
            self.disk.sync_folder("")?;
        }
        *self = next;
        Ok(newest)
    }

    /// Whether every segment is still there, and the newest still has the last record that was written.
    ///
    /// An open file goes on taking writes after it has been deleted or replaced, so this goes by the names.
    pub fn is_intact(&self) -> io::Result<bool> {
        if !segments(&*self.disk, self.folder)?.into_iter().eq(self.oldest..=self.newest) {
            return Ok(false);
        }
        let Some(file) = self.disk.open(&segment_name(self.folder, self.newest))? else { return Ok(false) };
        let Some((offset, header)) = &self.last_header else { return Ok(true) };
        Ok(file.length()? >= self.end && file.read(*offset, HEADER_BYTES)? == *header)
    }

    /// Removes the segments before this one, and any older one that somebody has put back. The newest always stays.
    pub fn discard_before(&mut self, segment: u64) -> io::Result<()> {
        let kept = segment.min(self.newest);
        for old in segments(&*self.disk, self.folder)?.into_iter().filter(|old| *old < kept) {
            // One at a time, so that a power cut cannot bring back a segment without its successor.
            self.disk.remove(&segment_name(self.folder, old))?;
            self.disk.sync_folder(self.folder)?;
        }
        self.oldest = self.oldest.max(kept);
        Ok(())
    }

    /// The bytes of records in the newest segment.
    pub fn segment_bytes(&self) -> u64 {
        self.end
    }
}

fn segment_name(folder: &str, segment: u64) -> String {
    format!("{folder}/{segment:016x}.log")
}

fn segments(disk: &dyn Disk, folder: &str) -> io::Result<Vec<u64>> {
    let number = |name: &String| u64::from_str_radix(name.strip_suffix(".log")?, 16).ok();
    Ok(disk.list(folder)?.iter().filter_map(number).collect())
}

fn checksum(segment: u64, offset: u64, record: &[u8]) -> u32 {
    crc32c([segment, offset, record.len() as u64].map(u64::to_le_bytes).as_flattened()) ^ crc32c(record)
}

/// The bytes of the record at an offset, if it is whole and of this version.
fn record_at(bytes: &Bytes, segment: u64, offset: usize) -> Option<Bytes> {
    any_record_at(bytes, segment, offset)
        .filter(|record| record.version == VERSION)
        .map(|record| record.bytes)
}

/// The record at an offset, if it is whole, of any version. The checksum covers the version.
fn any_record_at(bytes: &Bytes, segment: u64, offset: usize) -> Option<Record> {
    let (version, rest) = bytes.get(offset..)?.strip_prefix(MAGIC)?.split_first()?;
    let (length, rest) = rest.split_first_chunk()?;
    let (sum, rest) = rest.split_first_chunk()?;
    let record = rest.get(..u32::from_le_bytes(*length) as usize)?;
    if u32::from_le_bytes(*sum) != checksum(segment, offset as u64, record) ^ u32::from(*version) {
        return None;
    }
    Some(Record { version: *version, bytes: bytes.slice_ref(record) })
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;
    use crate::MemoryDisk;

    const FIRST: &str = "log/0000000000000001.log";

    fn log_of(records: &[&str]) -> (Arc<MemoryDisk>, Log) {
        let disk = Arc::new(MemoryDisk::default());
        let (mut log, _) = Log::open(disk.clone(), "log").unwrap();
        for record in records {
            log.append(record.as_bytes()).unwrap();
        }
        (disk, log)
    }

    fn reopen(disk: &Arc<MemoryDisk>) -> Result<Vec<Bytes>, String> {
        Log::open(disk.clone(), "log").map(|(_, records)| records).map_err(|error| error.to_string())
    }

    #[test]
    fn appended_records_survive_a_power_cut_and_discarded_ones_stay_gone() {
        for seed in 0..20 {
            let (disk, mut log) = log_of(&["old"]);
            let kept = log.rotate(b"a").unwrap();
            log.rotate(b"b").unwrap();
            log.discard_before(kept).unwrap();
            log.append(b"c").unwrap();
            let disk = Arc::new(disk.after_power_loss(&mut StdRng::seed_from_u64(seed)));
            assert_eq!(reopen(&disk).unwrap(), ["a", "b", "c"]);
        }
    }

    #[test]
    fn a_rotation_that_was_cut_short_leaves_no_empty_segment_behind() {
        let (disk, _) = log_of(&["old"]);
        disk.create(&segment_name("log", 2)).unwrap();
        let (mut log, _) = Log::open(disk.clone(), "log").unwrap();
        log.rotate(b"new").unwrap();
        // The first step of discarding.
        disk.remove(FIRST).unwrap();
        assert_eq!(reopen(&disk).unwrap(), ["new"]);
    }

    #[test]
    fn a_segment_of_an_impossible_length_is_damage() {
        let (disk, _) = log_of(&["a"]);
        disk.create(FIRST).unwrap().set_length(1 << 40).unwrap();
        assert!(reopen(&disk).unwrap_err().contains("impossibly long"));
    }

    #[test]
    fn a_torn_last_record_is_dropped_and_the_log_goes_on() {
        let (disk, log) = log_of(&["whole", "a record that is torn"]);
        disk.create(FIRST).unwrap().write(log.end - 10, b"??").unwrap();
        let (mut log, records) = Log::open(disk.clone(), "log").unwrap();
        assert_eq!(records, ["whole"]);
        log.rotate(b"next").unwrap();
        assert_eq!(reopen(&disk).unwrap(), ["whole", "next"]);
    }

    #[test]
    fn damage_to_any_byte_before_the_last_record_is_reported() {
        for offset in 0..HEADER_BYTES as u64 + 5 {
            let (disk, _) = log_of(&["first", "second"]);
            let file = disk.create(FIRST).unwrap();
            file.write(offset, &[!file.read(offset, 1).unwrap()[0]]).unwrap();
            assert_eq!(reopen(&disk).unwrap_err(), format!("{FIRST} is damaged at byte 0"));
        }
    }

    #[test]
    fn damage_to_the_record_that_a_checkpoint_left_alone_is_reported() {
        let (disk, mut log) = log_of(&["old"]);
        let segment = log.rotate(b"all that matters").unwrap();
        log.discard_before(segment).unwrap();
        disk.create("log/0000000000000002.log").unwrap().write(20, b"?").unwrap();
        assert_eq!(reopen(&disk).unwrap_err(), "log/0000000000000002.log is damaged at byte 0");
    }

    #[test]
    fn a_last_record_of_a_later_version_is_refused_and_kept() {
        let (disk, _) = log_of(&[]);
        let record = [&b"CPL\x02\x01\0\0\0"[..], &(checksum(1, 0, b"x") ^ 2).to_le_bytes(), b"x"].concat();
        disk.create(FIRST).unwrap().write(0, &record).unwrap();
        for _ in 0..2 {
            assert_eq!(reopen(&disk).unwrap_err(), format!("{FIRST} has a newer format; upgrade CPFS"));
        }
    }

    #[test]
    fn a_call_that_finds_the_disk_full_can_be_made_again() {
        let (disk, mut log) = log_of(&["a"]);
        let long = vec![b'b'; 5000];
        disk.leave_free(0, 0);
        assert!(is_full(&log.append(&long).unwrap_err()));
        disk.leave_free(4096, 0);
        log.append(&long).unwrap();
        disk.leave_free(0, 1);
        assert!(is_full(&log.rotate(b"c").unwrap_err()));
        disk.heal();
        assert_eq!(log.rotate(b"c").unwrap(), 2);
        assert_eq!(reopen(&disk).unwrap(), [&b"a"[..], &long, b"c"]);
    }

    #[test]
    fn an_open_log_notices_that_its_segment_was_deleted_cut_or_replaced() {
        let damages: [fn(&MemoryDisk, &[u8]); 3] = [
            |disk, _| disk.remove(FIRST).unwrap(),
            |disk, _| disk.create(FIRST).unwrap().set_length(27).unwrap(),
            |disk, older| {
                disk.remove(FIRST).unwrap();
                disk.create(FIRST).unwrap().write(0, older).unwrap();
            },
        ];
        for damage in damages {
            let (disk, mut log) = log_of(&["a"]);
            let older = disk.create(FIRST).unwrap().read(0, 4096).unwrap();
            log.append(b"later").unwrap();
            assert!(log.is_intact().unwrap());
            damage(&disk, &older);
            assert!(!log.is_intact().unwrap());
        }
    }

    #[test]
    fn a_discarded_segment_that_is_put_back_goes_with_the_next_ones() {
        let (disk, mut log) = log_of(&["a"]);
        log.rotate(b"b").unwrap();
        let third = log.rotate(b"c").unwrap();
        log.discard_before(third).unwrap();
        disk.create(FIRST).unwrap();
        assert!(!log.is_intact().unwrap());
        let fourth = log.rotate(b"d").unwrap();
        log.discard_before(fourth).unwrap();
        assert!(log.is_intact().unwrap());
    }

    #[test]
    fn segments_that_are_put_in_past_the_newest_go_with_the_next_rotation() {
        let (disk, mut log) = log_of(&["a"]);
        for foreign in [2, 9] {
            let name = segment_name(log.folder, foreign);
            disk.create(&name).unwrap().write(2 * ZEROS_AHEAD_BYTES as u64, b"old").unwrap();
        }
        assert!(!log.is_intact().unwrap());
        log.rotate(b"b").unwrap();
        assert!(log.is_intact().unwrap());
        assert_eq!(Log::open(disk, log.folder).unwrap().1, ["a", "b"]);
    }

    #[test]
    fn a_missing_segment_is_reported() {
        let (disk, mut log) = log_of(&["a"]);
        log.rotate(b"b").unwrap();
        log.rotate(b"c").unwrap();
        disk.remove("log/0000000000000002.log").unwrap();
        assert_eq!(reopen(&disk).unwrap_err(), "log/0000000000000002.log is missing");
    }
}
