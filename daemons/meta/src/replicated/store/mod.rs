//! The replicated state, in one redb table.
//!
//! Commands change rows in memory only, since the Raft log has already made them durable. A flush
//! writes the changes and the log position in one transaction, and the table is then the snapshot.

mod backend;
mod checksums;
mod entries;
pub mod keys;
mod records;
mod rows;
#[cfg(test)]
mod tests;
mod waiting;

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_disk::Disk;
use cpfs_net::transport::Host;
use cpfs_proto::{RaftProgress, SnapshotRow};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use parking_lot::{Mutex, RwLock};
use prost::Message;
use redb::{Database, ReadableDatabase, TableDefinition, WriteTransaction};

use self::backend::{Backend, StoreFile, damaged};
pub use self::backend::{FILE, remove};
use self::checksums::PAGE_BYTES;
pub use self::entries::LISTING_ENTRIES;
pub use self::rows::Rows;
use self::rows::Table;
pub use self::waiting::without_waiting;
use super::trouble::{Alarm, Trouble};

const MOST_CACHE_BYTES: usize = 16 << 20;
/// A copy of the rows serves for reading ahead until it is this many entries behind.
const COPY_LAG: u64 = 64;

/// The name of a table of rows.
type Definition = TableDefinition<'static, &'static [u8], &'static [u8]>;
/// The result of a change within a write transaction, in which redb's errors are of several types.
type WriteResult = Result<(), Box<dyn std::error::Error + Send + Sync>>;

const ROWS: Definition = TableDefinition::new("rows");
/// A snapshot that is still arriving.
const INCOMING: Definition = TableDefinition::new("incoming");

/// A replica's database, and the current rows on top of it.
///
/// The order of locks is `writing`, then `rows`, then `recent_copy`.
pub struct Store {
    database: Database,
    pub shard: u8,
    pub rows: RwLock<Rows>,
    /// It is held during each write, and by a flush from choosing what to write until `rows` has caught up.
    writing: Mutex<Writing>,
    file: Arc<StoreFile>,
    /// The copy that reads ahead share, since making one takes as long as a read. A flush drops it.
    recent_copy: Mutex<Option<Arc<Rows>>>,
}

/// What only a writer of the store uses.
#[derive(Default)]
struct Writing {
    /// How many times the incoming snapshot has changed.
    incoming_version: u64,
    /// Whether the last change to it failed.
    has_incoming_failed: bool,
}

impl Store {
    /// Reads and checks every page in use. The error has a [`Trouble`].
    pub fn open(disk: Arc<dyn Disk>, shard: u8) -> io::Result<Self> {
        Self::open_caching(disk, shard, usize::MAX)
    }

    /// Opens it with a cache of at most so many pages.
    pub fn open_caching(disk: Arc<dyn Disk>, shard: u8, pages: usize) -> io::Result<Self> {
        let cache_bytes = pages.saturating_mul(PAGE_BYTES).min(MOST_CACHE_BYTES);
        let file = Arc::new(StoreFile::open(disk)?);
        // An error that the disk did not cause is redb's complaint about what it read.
        let explain = |error: io::Error| file.alarm.raise(damaged(format!("fails its check: {error}")));
        let database = open_database(&file, cache_bytes).map_err(explain)?;
        let rows = read(&database, ROWS).and_then(|table| Rows::new(table, shard)).map_err(explain)?;
        Ok(Self {
            database,
            shard,
            rows: RwLock::new(rows),
            writing: Mutex::default(),
            file,
            recent_copy: Mutex::default(),
        })
    }

    /// Runs `read` on a blocking thread, so that the pages that it needs come into memory. It sees the rows as
    /// they were a moment ago.
    pub async fn read_ahead(&self, host: &Arc<dyn Host>, read: impl FnOnce(&Rows) + Send + 'static) {
        let copy = self.recent_copy();
        let rehearse = move || {
            read(&copy);
            Ok(())
        };
        // Whoever reads next meets any error again.
        host.blocking(rehearse).await.ok();
    }

    fn recent_copy(&self) -> Arc<Rows> {
        let rows = self.rows.read();
        let mut copy = self.recent_copy.lock();
        copy.take_if(|copy| copy.applied_index() + COPY_LAG < rows.applied_index());
        copy.get_or_insert_with(|| Arc::new(rows.clone())).clone()
    }

    /// The alarm that any failure of the file raises. Once it is raised, the file is no longer used.
    pub fn alarm(&self) -> &Alarm {
        &self.file.alarm
    }

    /// Compares the next part of the file with what was written to it, unless a write is under way.
    pub fn verify_some(&self, bytes: usize) -> Result<(), Trouble> {
        match self.writing.try_lock() {
            Some(_writing) => self.file.verify_some(bytes),
            None => Ok(()),
        }
    }

    /// Whether the file has lost its name, and there is no room to write it again.
    pub fn is_nameless(&self) -> bool {
        self.file.is_nameless()
    }

    /// Gives the file's free pages back to the disk. Call it only just after opening, when it is known which they are.
    pub fn release_free_pages(&self) -> io::Result<()> {
        let _writing = self.writing.lock();
        self.file.release_unknown_pages()
    }

    /// How much of the file's space holds nothing. It reads every page in use.
    ///
    /// The pages that one flush gives up are freed by the next.
    pub fn reusable_bytes(&self) -> io::Result<u64> {
        let _writing = self.writing.lock();
        let transaction = self.database.begin_write().map_err(io::Error::other)?;
        let used_pages = transaction.stats().map_err(io::Error::other)?.allocated_pages();
        transaction.abort().map_err(io::Error::other)?;
        Ok(self.file.allocated_bytes()?.saturating_sub(used_pages * PAGE_BYTES as u64))
    }

    /// Blocks until the changes so far are on disk. Commands go on meanwhile.
    pub fn flush(&self) -> io::Result<()> {
        let _writing = self.writing.lock();
        let rows = self.rows.read();
        let changes = rows.unflushed.clone();
        let progress = rows.progress.encode_to_vec();
        let written_bytes = rows.written_bytes;
        drop(rows);

        write(&self.database, |transaction| {
            let mut table = transaction.open_table(ROWS)?;
            for (key, row) in &changes {
                match &row.value {
                    Some(value) => table.insert(&key[..], &value[..])?,
                    None => table.remove(&key[..])?,
                };
            }
            table.insert(&keys::progress().0[..], &progress[..])?;
            Ok(())
        })?;
        let disk = read(&self.database, ROWS)?;
        self.rows.write().note_flushed(written_bytes, disk);
        self.recent_copy.lock().take();
        Ok(())
    }

    /// The rows as the last flush left them.
    pub fn snapshot(&self) -> io::Result<Rows> {
        Rows::new(read(&self.database, ROWS)?, self.shard)
    }

    /// Begins the incoming snapshot afresh with these rows, and returns what there is of it.
    pub fn receive_first(&self, rows: &[SnapshotRow]) -> io::Result<Rows> {
        self.write_incoming(|transaction| {
            transaction.delete_table(INCOMING)?;
            insert_all(&mut transaction.open_table(INCOMING)?, rows)
        })
    }

    /// Adds rows to the incoming snapshot, and returns what there is of it.
    pub fn receive_more(&self, rows: &[SnapshotRow]) -> io::Result<Rows> {
        self.write_incoming(|transaction| insert_all(&mut transaction.open_table(INCOMING)?, rows))
    }

    fn write_incoming(&self, change: impl FnOnce(&WriteTransaction) -> WriteResult) -> io::Result<Rows> {
        let mut writing = self.writing.lock();
        writing.incoming_version += 1;
        let written = write(&self.database, change);
        writing.has_incoming_failed = written.is_err();
        written?;
        let mut rows = Rows::new(read(&self.database, INCOMING)?, self.shard)?;
        rows.incoming_version = Some(writing.incoming_version);
        Ok(rows)
    }

    /// Whether a snapshot could not be stored beside rows that it was to replace. It never waits.
    pub fn has_failed_to_hold_both(&self) -> bool {
        let has_failed = self.writing.try_lock().is_some_and(|writing| writing.has_incoming_failed);
        has_failed && self.rows.read().progress.applied.is_some()
    }

    /// Replaces every row, whole or not at all.
    pub fn install(&self, progress: &RaftProgress, snapshot: &Rows) -> io::Result<()> {
        let mut writing = self.writing.lock();
        // A copy needs as much room again, so it is made only if another snapshot has begun to arrive.
        let is_incoming = snapshot.incoming_version == Some(writing.incoming_version);
        if is_incoming {
            writing.incoming_version += 1;
        }
        write(&self.database, |transaction| {
            transaction.delete_table(ROWS)?;
            if is_incoming {
                transaction.rename_table(INCOMING, ROWS)?;
            } else {
                copy_all(&mut transaction.open_table(ROWS)?, snapshot)?;
            }
            transaction.open_table(ROWS)?.insert(&keys::progress().0[..], &progress.encode_to_vec()[..])?;
            Ok(())
        })?;
        let installed = Rows::new(read(&self.database, ROWS)?, self.shard)?;
        *self.rows.write() = installed;
        self.recent_copy.lock().take();
        Ok(())
    }
}

/// Opens the database with a table of rows, and with no incoming snapshot.
fn open_database(file: &Arc<StoreFile>, cache_bytes: usize) -> io::Result<Database> {
    let database = Database::builder()
        .set_cache_size(cache_bytes)
        .set_check_integrity_on_open(true)
        .create_with_backend(Backend(file.clone()))
        .map_err(io::Error::other)?;
    file.mark_checked();
    // A start needs no room unless there is something to change.
    if read(&database, ROWS).is_err() || read(&database, INCOMING).is_ok() {
        write(&database, |transaction| {
            transaction.delete_table(INCOMING)?;
            transaction.open_table(ROWS)?;
            Ok(())
        })?;
    }
    Ok(database)
}

/// Streams every row, a page at a time. The pages are read on blocking threads.
pub fn pages(rows: Rows, host: Arc<dyn Host>) -> BoxStream<'static, io::Result<Vec<SnapshotRow>>> {
    let rows = Arc::new(rows);
    let next = move |last: Option<Bytes>| {
        let rows = rows.clone();
        let host = host.clone();
        async move {
            let page = host.blocking(move || rows.page_after(last.as_ref())).await?;
            let Some(last) = page.last() else { return Ok(None) };
            let last_key = last.key.clone();
            Ok(Some((page, Some(last_key))))
        }
    };
    stream::try_unfold(None, next).boxed()
}

fn insert_all(table: &mut redb::Table<&'static [u8], &'static [u8]>, rows: &[SnapshotRow]) -> WriteResult {
    for row in rows {
        table.insert(&row.key[..], &row.value[..])?;
    }
    Ok(())
}

fn copy_all(table: &mut redb::Table<&'static [u8], &'static [u8]>, rows: &Rows) -> WriteResult {
    let mut page = rows.page_after(None)?;
    while let Some(last) = page.last() {
        insert_all(table, &page)?;
        page = rows.page_after(Some(&last.key))?;
    }
    Ok(())
}

fn read(database: &Database, table: Definition) -> io::Result<Table> {
    database.begin_read().map_err(io::Error::other)?.open_table(table).map_err(io::Error::other)
}

fn write(database: &Database, change: impl FnOnce(&WriteTransaction) -> WriteResult) -> io::Result<()> {
    let mut transaction = database.begin_write().map_err(io::Error::other)?;
    // Without it, redb takes damage to the last commit for a crash, and goes back to the one before.
    transaction.set_two_phase_commit(true);
    change(&transaction).map_err(io::Error::other)?;
    transaction.commit().map_err(io::Error::other)
}
