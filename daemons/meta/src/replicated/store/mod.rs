//! The replicated state, in one redb table.
//!
//! Commands change rows in memory only, since the Raft log has already made them durable. A flush
//! writes the changes and the log position in one transaction, and the table is then the snapshot.

mod backend;
mod entries;
pub mod keys;
mod records;
mod rows;

use std::io;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use cpfs_disk::Disk;
use cpfs_net::transport::Host;
use cpfs_proto::{RaftProgress, SnapshotRow};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use parking_lot::{Mutex, RwLock};
use prost::Message;
use redb::{Database, ReadableDatabase, TableDefinition, WriteTransaction};

use self::backend::Backend;
pub use self::backend::FILE;
pub use self::rows::Rows;
use self::rows::Table;

const CACHE_BYTES: usize = 16 << 20;

/// The name of a table of rows.
type Definition = TableDefinition<'static, &'static [u8], &'static [u8]>;
/// The result of a change within a write transaction, in which redb's errors are of several types.
type WriteResult = Result<(), Box<dyn std::error::Error + Send + Sync>>;

const ROWS: Definition = TableDefinition::new("rows");
/// A snapshot that is still arriving.
const INCOMING: Definition = TableDefinition::new("incoming");

/// A replica's database, and the current rows on top of it.
///
/// The order of locks is `writing`, then `rows`.
pub struct Store {
    database: Database,
    pub shard: u8,
    pub rows: RwLock<Rows>,
    /// It is held from choosing what to write until `rows` has caught up with it.
    writing: Mutex<()>,
    /// It is set at the first write of a snapshot that fails, and stays.
    failure: OnceLock<String>,
}

impl Store {
    pub fn open(disk: Arc<dyn Disk>, shard: u8) -> io::Result<Self> {
        let backend = Backend::open(disk)?;
        let database = Database::builder()
            .set_cache_size(CACHE_BYTES)
            .create_with_backend(backend)
            .map_err(io::Error::other)?;
        write(&database, |transaction| {
            transaction.delete_table(INCOMING)?;
            transaction.open_table(ROWS)?;
            Ok(())
        })?;
        let rows = RwLock::new(Rows::new(read(&database, ROWS)?, shard)?);
        Ok(Self { database, shard, rows, writing: Mutex::new(()), failure: OnceLock::new() })
    }

    /// Why a snapshot could not be stored. redb takes no write after that, so the server must stop.
    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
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
        let mut rows = self.rows.write();
        debug_assert!(rows.flushed_bytes <= written_bytes, "flushes must not overtake each other");
        rows.unflushed.retain(|_, row| row.written_bytes > written_bytes);
        rows.disk = Arc::new(disk);
        rows.flushed_bytes = written_bytes;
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
        if let Err(error) = write(&self.database, change) {
            self.failure.set(error.to_string()).ok();
            return Err(error);
        }
        Rows::new(read(&self.database, INCOMING)?, self.shard)
    }

    /// Replaces every row, whole or not at all.
    pub fn install(&self, progress: &RaftProgress, snapshot: &Rows) -> io::Result<()> {
        let _writing = self.writing.lock();
        write(&self.database, |transaction| {
            transaction.delete_table(ROWS)?;
            let mut table = transaction.open_table(ROWS)?;
            let mut page = snapshot.page_after(None)?;
            while let Some(last) = page.last() {
                insert_all(&mut table, &page)?;
                page = snapshot.page_after(Some(&last.key))?;
            }
            table.insert(&keys::progress().0[..], &progress.encode_to_vec()[..])?;
            Ok(())
        })?;
        *self.rows.write() = Rows::new(read(&self.database, ROWS)?, self.shard)?;
        Ok(())
    }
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

fn read(database: &Database, table: Definition) -> io::Result<Table> {
    database.begin_read().map_err(io::Error::other)?.open_table(table).map_err(io::Error::other)
}

fn write(database: &Database, change: impl FnOnce(&WriteTransaction) -> WriteResult) -> io::Result<()> {
    let mut transaction = database.begin_write().map_err(io::Error::other)?;
    // Without it, the first start after a crash walks the whole file.
    transaction.set_quick_repair(true);
    change(&transaction).map_err(io::Error::other)?;
    transaction.commit().map_err(io::Error::other)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use cpfs_layout::InodeNumber;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn scans_agree_with_a_map_across_flushes_and_roll_backs() {
        let store = Store::open(Arc::new(cpfs_disk::MemoryDisk::default()), 0).unwrap();
        let mut model = BTreeMap::new();
        let mut random = StdRng::seed_from_u64(1);
        for step in 1..=2000 {
            let mut rows = store.rows.write();
            let number = random.random_range(0..60);
            let kept = random.random_bool(0.8);
            let value = if random.random_bool(0.6) { Some(step) } else { None };
            match value {
                Some(value) => rows.put(keys::orphan(InodeNumber(number)), &value),
                None => rows.remove(keys::orphan(InodeNumber(number))),
            }
            if kept {
                rows.keep();
                model.insert(number, value);
            } else {
                rows.roll_back();
            }
            let found: Vec<_> = rows
                .scan(keys::orphans(number / 2), 9)
                .unwrap()
                .iter()
                .map(|(key, value)| (key.inode().0, *value))
                .collect();
            let expected: Vec<_> = model
                .range(number / 2..)
                .filter_map(|(key, value)| Some((*key, (*value)?)))
                .take(9)
                .collect();
            assert_eq!(found, expected, "step {step}");
            drop(rows);
            if step % 100 == 0 {
                store.flush().unwrap();
            }
        }
    }
}
