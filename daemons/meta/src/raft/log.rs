//! The Raft log: read from memory, and made durable in the background, in groups.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io;
use std::ops::RangeBounds;
use std::sync::Arc;

use cpfs_disk::{Disk, Log};
use cpfs_net::Host;
use cpfs_proto::{RaftEntry, RaftLogId, RaftLogRecord, RaftVote};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::oneshot;

use super::Types;
use super::codec::{Coded, Entry, LogId, Vote};

pub const FOLDER: &str = "log";
const BYTES_PER_APPEND: usize = 1 << 20;

#[derive(Default)]
struct Contents {
    vote: Option<RaftVote>,
    purged: Option<RaftLogId>,
    entries: BTreeMap<u64, RaftEntry>,
}

impl Contents {
    fn apply(&mut self, record: RaftLogRecord) {
        self.vote = record.vote.or(self.vote);
        if let Some(index) = record.truncate_from {
            self.entries.split_off(&index);
        }
        if let Some(purged) = record.purged {
            self.entries = self.entries.split_off(&(purged.index + 1));
            self.purged = Some(purged);
        }
        self.entries
            .extend(record.entries.into_iter().map(|entry| (entry.id.unwrap_or_default().index, entry)));
    }
}

struct Write {
    record: Vec<u8>,
    /// The record restates the whole log, so earlier ones can go.
    is_whole: bool,
    done: Box<dyn FnOnce(io::Result<()>) + Send>,
}

struct Queue {
    writes: Vec<Write>,
    /// Taken while writes are being committed, and for good once one has failed.
    log: Option<Log>,
    has_failed: bool,
}

#[derive(Clone)]
pub struct RaftLog {
    contents: Arc<Mutex<Contents>>,
    queue: Arc<Mutex<Queue>>,
    host: Arc<dyn Host>,
}

impl RaftLog {
    pub fn open(disk: Arc<dyn Disk>, host: Arc<dyn Host>) -> io::Result<Self> {
        let (log, commits) = Log::open(disk, FOLDER)?;
        let mut contents = Contents::default();
        for mut commit in commits {
            while !commit.is_empty() {
                contents.apply(RaftLogRecord::decode_length_delimited(&mut commit)?);
            }
        }
        let queue = Arc::new(Mutex::new(Queue { writes: Vec::new(), log: Some(log), has_failed: false }));
        Ok(Self { contents: Arc::new(Mutex::new(contents)), queue, host })
    }

    /// Begins a log for a store that already has the effect of all entries up to this one.
    pub fn begin_after(disk: Arc<dyn Disk>, last: RaftLogId) -> io::Result<()> {
        let vote = Some(RaftVote { term: last.term, node: last.node, committed: false });
        let record = RaftLogRecord { vote, truncate_from: Some(0), purged: Some(last), entries: Vec::new() };
        Log::open(disk, FOLDER)?.0.append(&record.encode_length_delimited_to_vec())
    }

    fn write(
        &self,
        record: RaftLogRecord,
        done: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<()> {
        let (mut contents, is_whole) = (self.contents.lock(), record.purged.is_some());
        let mut encoded = record.encode_length_delimited_to_vec();
        contents.apply(record);
        if is_whole {
            let (vote, purged, entries) =
                (contents.vote, contents.purged, contents.entries.values().cloned().collect());
            encoded = RaftLogRecord { vote, truncate_from: Some(0), purged, entries }
                .encode_length_delimited_to_vec();
        }
        let mut queue = self.queue.lock();
        if queue.has_failed {
            return Err(stopped());
        }
        queue.writes.push(Write { record: encoded, is_whole, done: Box::new(done) });
        if let Some(log) = queue.log.take() {
            let queue = self.queue.clone();
            self.host.offload(Box::new(move || commit_all(log, &queue)));
        }
        Ok(())
    }

    async fn write_and_wait(&self, record: RaftLogRecord) -> io::Result<()> {
        let (done, result) = oneshot::channel();
        self.write(record, |result| drop(done.send(result)))?;
        result.await.map_err(|_| stopped())?
    }
}

fn stopped() -> io::Error {
    io::Error::other("an earlier write to the log failed")
}

fn commit_all(mut log: Log, queue: &Mutex<Queue>) {
    loop {
        let batch = {
            let mut queue = queue.lock();
            if queue.writes.is_empty() {
                queue.log = Some(log);
                return;
            }
            std::mem::take(&mut queue.writes)
        };
        let records = batch.iter().map(|write| &write.record[..]).collect::<Vec<_>>().concat();
        let result = if batch.iter().any(|write| write.is_whole) {
            log.rotate(&records).and_then(|segment| log.discard_before(segment))
        } else {
            log.append(&records)
        };
        for write in batch {
            (write.done)(
                result.as_ref().copied().map_err(|error| io::Error::new(error.kind(), error.to_string())),
            );
        }
        if result.is_err() {
            let mut queue = queue.lock();
            queue.has_failed = true;
            queue.writes.drain(..).for_each(|write| (write.done)(Err(stopped())));
            return;
        }
    }
}

impl RaftLogReader<Types> for RaftLog {
    async fn try_get_log_entries<Bounds: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: Bounds,
    ) -> io::Result<Vec<Entry>> {
        Ok(self.contents.lock().entries.range(range).map(|(_, entry)| Entry::decode(entry.clone())).collect())
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let (contents, mut bytes) = (self.contents.lock(), 0);
        let entries = contents.entries.range(start..end.max(start)).map_while(|(_, entry)| {
            let fits = bytes < BYTES_PER_APPEND;
            bytes += entry.encoded_len();
            fits.then(|| Entry::decode(entry.clone()))
        });
        Ok(entries.collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(Coded::decode(self.contents.lock().vote))
    }
}

impl RaftLogStorage<Types> for RaftLog {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let contents = self.contents.lock();
        let last = contents.entries.last_key_value().and_then(|(_, entry)| entry.id).or(contents.purged);
        Ok(LogState { last_purged_log_id: Coded::decode(contents.purged), last_log_id: Coded::decode(last) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.write_and_wait(RaftLogRecord { vote: Some(vote.encode()), ..RaftLogRecord::default() }).await
    }

    async fn append<Entries>(&mut self, entries: Entries, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        Entries: IntoIterator<Item = Entry, IntoIter: Send> + Send,
    {
        let entries = entries.into_iter().map(|entry| entry.encode()).collect();
        self.write(RaftLogRecord { entries, ..RaftLogRecord::default() }, |result| {
            flushed.io_completed(result)
        })
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let truncate_from = Some(last.map_or(0, |last| last.index + 1));
        self.write_and_wait(RaftLogRecord { truncate_from, ..RaftLogRecord::default() }).await
    }

    async fn purge(&mut self, upto: LogId) -> io::Result<()> {
        self.write_and_wait(RaftLogRecord { purged: Some(upto.encode()), ..RaftLogRecord::default() }).await
    }
}

#[cfg(test)]
mod tests {
    use crate::raft::test_host;
    use cpfs_disk::MemoryDisk;
    use openraft::storage::RaftLogStorageExt;

    use super::*;

    #[tokio::test]
    async fn what_was_acknowledged_survives_a_power_cut() {
        let id = |index| RaftLogId { term: 1, node: 0, index };
        let entry = |index| Entry::decode(RaftEntry { id: Some(id(index)), payload: None });
        let (disk, vote) = (Arc::new(MemoryDisk::default()), Vote::new(3, 1));
        let mut log = RaftLog::open(disk.clone(), test_host()).unwrap();
        log.save_vote(&vote).await.unwrap();
        log.blocking_append((0..10).map(entry)).await.unwrap();
        log.purge(LogId::decode(id(3))).await.unwrap();
        log.truncate_after(Some(LogId::decode(id(7)))).await.unwrap();

        let mut log = RaftLog::open(Arc::new(disk.after_power_loss(&mut rand::rng())), test_host()).unwrap();
        let kept = log.try_get_log_entries(..).await.unwrap();
        assert_eq!(kept.iter().map(|entry| entry.log_id.index).collect::<Vec<_>>(), [4, 5, 6, 7]);
        assert_eq!(log.read_vote().await.unwrap(), Some(vote));
        assert_eq!(log.get_log_state().await.unwrap().last_purged_log_id, Some(LogId::decode(id(3))));
    }
}
