//! The handover log: a small table in a file, which is up to date at whatever moment the process dies.
//!
//! It is never synced, since no mount outlives its kernel. After `HEADER`, each record is a table's
//! number (1 byte), a key (8), a length (4) and a row, little-endian. The last record of a key counts.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use bytes::Buf;
use cpfs_proto::{
    DeferredRow, HandleRow, HeldRow, LocksRow, MutationRow, SessionRow, TermsRow, UndoneRow, WriteRow,
    WriterRow,
};

const HEADER: &[u8] = b"cpfs trail 1\n";
/// A record has this in place of a length if it removes its row.
const REMOVED: u32 = u32::MAX;
const SLACK_BYTES: usize = 1 << 20;

/// A table's number, and a key within it.
type Key = (u8, u64);

/// A message that the log stores, in a table of its own.
pub(crate) trait Row: prost::Message + Default {
    const TABLE: u8;
}

macro_rules! tables {
    ($($row:ident = $table:literal),*) => {$(
        impl Row for $row {
            const TABLE: u8 = $table;
        }
    )*};
}

tables!(
    SessionRow = 1,
    HeldRow = 2,
    HandleRow = 3,
    LocksRow = 4,
    WriterRow = 5,
    MutationRow = 6,
    WriteRow = 7,
    DeferredRow = 8,
    UndoneRow = 9,
    TermsRow = 10
);

/// What a client has recorded for the process that takes over its mount. The default log keeps nothing.
#[derive(Default)]
pub struct HandoverLog {
    path: Option<PathBuf>,
    /// The open file. It is absent until the first change, and while it cannot be written.
    file: Option<File>,
    rows: BTreeMap<Key, Vec<u8>>,
    /// How much more may be appended. When this runs out, the file is written afresh.
    room_bytes: usize,
    has_failed: bool,
}

impl HandoverLog {
    /// An empty log, which replaces whatever is at the path.
    pub fn new(path: PathBuf) -> Self {
        Self { path: Some(path), ..Self::default() }
    }

    pub fn load(path: PathBuf) -> io::Result<Self> {
        let content = fs::read(&path)?;
        let mut log = Self::new(path);
        let unknown = || io::Error::other("the trail is incomplete, or of a later version");
        let mut rest = content.strip_prefix(HEADER).ok_or_else(unknown)?;
        // The last record may have been cut short, and then nothing was done on the strength of it.
        while let Some((key, row)) = take_record(&mut rest) {
            match row {
                Some(row) => log.rows.insert(key, row.to_vec()),
                None => log.rows.remove(&key),
            };
        }
        Ok(log)
    }

    pub(crate) fn is_kept(&self) -> bool {
        self.path.is_some()
    }

    pub(crate) fn get<R: Row>(&self, key: u64) -> Option<R> {
        R::decode(&self.rows.get(&(R::TABLE, key))?[..]).ok()
    }

    pub(crate) fn all<R: Row>(&self) -> io::Result<Vec<(u64, R)>> {
        let rows = self.rows.range((R::TABLE, 0)..=(R::TABLE, u64::MAX));
        rows.map(|((_, key), row)| Ok((*key, R::decode(&row[..]).map_err(io::Error::other)?))).collect()
    }

    pub(crate) fn put<R: Row>(&mut self, key: u64, row: &R) {
        if self.is_kept() {
            let key = (R::TABLE, key);
            let row = row.encode_to_vec();
            if self.rows.get(&key) != Some(&row) {
                let record = record(key, Some(&row));
                self.rows.insert(key, row);
                self.append(&record);
            }
        }
    }

    pub(crate) fn remove<R: Row>(&mut self, key: u64) {
        if self.rows.remove(&(R::TABLE, key)).is_some() {
            self.append(&record((R::TABLE, key), None));
        }
    }

    /// Tries again after a failure.
    pub(crate) fn mend(&mut self) {
        self.has_failed = self.has_failed && self.rewrite().is_err();
    }

    fn append(&mut self, record: &[u8]) {
        if self.has_failed {
            return;
        }
        let written = match &mut self.file {
            Some(file) if record.len() <= self.room_bytes => {
                self.room_bytes -= record.len();
                file.write_all(record)
            }
            _ => self.rewrite(),
        };
        if let Err(error) = written {
            tracing::error!(%error, path = ?self.path, "cannot write the trail; the mount would end with this process");
            // A log that is behind would hide a loss from the successor.
            if let Some(path) = &self.path {
                fs::remove_file(path).ok();
            }
            self.file = None;
            self.has_failed = true;
        }
    }

    fn rewrite(&mut self) -> io::Result<()> {
        let Some(path) = &self.path else { return Ok(()) };
        let records = self.rows.iter().flat_map(|(key, row)| record(*key, Some(row)));
        let content: Vec<_> = HEADER.iter().copied().chain(records).collect();
        let draft = path.with_extension("new");
        let mut file = File::create(&draft)?;
        file.write_all(&content)?;
        fs::rename(draft, path)?;
        self.file = Some(file);
        self.room_bytes = content.len() + SLACK_BYTES;
        Ok(())
    }
}

fn record((table, key): Key, row: Option<&[u8]>) -> Vec<u8> {
    let length = row.map_or(REMOVED, |row| row.len() as u32);
    [&[table][..], &key.to_le_bytes(), &length.to_le_bytes(), row.unwrap_or_default()].concat()
}

fn take_record<'a>(rest: &mut &'a [u8]) -> Option<(Key, Option<&'a [u8]>)> {
    let key = (rest.try_get_u8().ok()?, rest.try_get_u64_le().ok()?);
    match rest.try_get_u32_le().ok()? {
        REMOVED => Some((key, None)),
        length => Some((key, Some(rest.split_off(..length as usize)?))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(end: u64) -> WriteRow {
        WriteRow { end, ..WriteRow::default() }
    }

    #[test]
    fn a_record_that_was_cut_short_is_ignored_and_the_file_stays_small() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("trail");
        let mut log = HandoverLog::new(path.clone());
        for call in 1..100_000 {
            log.put(call, &row(call));
            log.remove::<WriteRow>(call - 1);
        }
        log.put(7, &row(7));
        let content = fs::read(&path).unwrap();
        assert!(content.len() < 2 * SLACK_BYTES);
        for cut in 1..=record((7, 7), Some(&[16, 7])).len() {
            fs::write(&path, &content[..content.len() - cut]).unwrap();
            assert_eq!(HandoverLog::load(path.clone()).unwrap().all().unwrap(), [(99_999, row(99_999))]);
        }
    }

    #[test]
    fn a_log_that_fell_behind_is_gone_until_it_is_mended() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("trail");
        let mut log = HandoverLog::new(path.clone());
        log.put(1, &row(1));
        log.file = Some(File::create("/dev/full").unwrap());
        log.put(2, &row(2));
        assert!(HandoverLog::load(path.clone()).is_err());
        log.mend();
        assert_eq!(HandoverLog::load(path).unwrap().all().unwrap(), [(1, row(1)), (2, row(2))]);
    }
}
