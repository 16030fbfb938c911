//! The Raft log, which is read from memory and made durable in the background.
//!
//! On disk it is a series of *records*. Each is one change: a vote, new entries, a truncation or a purge. To
//! *truncate* is to drop entries from the end, and to *purge* is to drop from the front those that the store
//! has.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io;
use std::ops::RangeBounds;
use std::sync::Arc;
use std::time::Instant;

use cpfs_disk::{Disk, Log};
use cpfs_layout::checksum::crc32c;
use cpfs_net::transport::Host;
use cpfs_proto::raft_entry::Payload;
use cpfs_proto::{RaftEntry, RaftLogId, RaftLogRecord, RaftMembership, RaftVote};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::oneshot;

use super::Types;
use super::codec::{Coded, Entry, LogId, Vote};
use super::log_end::{self, FOLDER, LogEnd, Mark};
use super::log_writer::{LogWriter, Write};
use super::machine::apply_entry;
use crate::replicated::directory::SharedDirectory;
use crate::replicated::store::Rows;
use crate::replicated::trouble::Alarm;

const BYTES_PER_APPEND: usize = 1 << 20;

/// What the log's records add up to, including those that are not yet durable.
#[derive(Default)]
struct Contents {
    vote: Option<RaftVote>,
    /// The last entry that has been dropped from the front.
    purged: Option<RaftLogId>,
    /// The entries after that, by index.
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
        for entry in record.entries {
            self.entries.insert(entry.id.unwrap_or_default().index, entry);
        }
    }

    fn last(&self) -> Option<RaftLogId> {
        self.entries.last_key_value().and_then(|(_, entry)| entry.id).or(self.purged)
    }

    /// One record that stands for all the records so far.
    fn restate(&self) -> RaftLogRecord {
        let entries = self.entries.values().cloned().collect();
        RaftLogRecord { vote: self.vote, truncate_from: Some(0), purged: self.purged, entries }
    }

    /// The record that fits the log to a store that ends at the committed entry `last`.
    ///
    /// The rule is Raft's own for a snapshot: later entries stay only if the log has that one.
    fn record_to_continue_after(&self, last: RaftLogId) -> RaftLogRecord {
        let mut record = RaftLogRecord { purged: Some(last), ..RaftLogRecord::default() };
        let own = self.entries.get(&last.index).and_then(|entry| entry.id).or(self.purged);
        if own != Some(last) {
            record.truncate_from = Some(0);
        }
        // A log may not be ahead of its vote. The entry's leader was elected, so a vote for it changes
        // nothing.
        if self.vote.is_none_or(|vote| (vote.term, vote.node) < (last.term, last.node)) {
            record.vote = Some(vote_for_leader_of(last));
        }
        record
    }
}

fn vote_for_leader_of(entry: RaftLogId) -> RaftVote {
    RaftVote { term: entry.term, node: entry.node, committed: false }
}

/// A handle on a replica's Raft log and its vote.
///
/// The order of locks is `contents`, then the writer's queue.
#[derive(Clone)]
pub struct RaftLog {
    /// It stays locked until a record is queued, so that records reach the disk in the order that they
    /// changed it.
    contents: Arc<Mutex<Contents>>,
    writer: LogWriter,
}

impl RaftLog {
    /// The error has a `Trouble`. A damaged log is left as it is.
    pub fn open(directory: SharedDirectory, host: Arc<dyn Host>) -> io::Result<Self> {
        let disk = directory.disk();
        log_end::verify_closed(&**disk)?;
        let (log, commits) = Log::open(disk.clone(), FOLDER)?;
        let mark = Mark {
            segment: log_end::segments(&**disk)?.last().map_or(0, |newest| newest.number),
            offset: log.segment_bytes(),
            record_checksum: commits.last().map_or(0, |record| crc32c(record)),
        };
        let mut contents = Contents::default();
        for mut commit in commits {
            while !commit.is_empty() {
                contents.apply(RaftLogRecord::decode_length_delimited(&mut commit)?);
            }
        }
        let writer = LogWriter::new(log, mark, directory, host);
        Ok(Self { contents: Arc::new(Mutex::new(contents)), writer })
    }

    /// The alarm that a failed write raises.
    pub fn alarm(&self) -> &Alarm {
        self.writer.alarm()
    }

    /// Where the durable records end. Its methods block.
    pub fn end(&self) -> &LogEnd {
        self.writer.end()
    }

    /// When the write that is under way began.
    pub fn busy_since(&self) -> Option<Instant> {
        self.writer.busy_since()
    }

    pub fn vote(&self) -> Option<RaftVote> {
        self.contents.lock().vote
    }

    /// The last entry, whether or not it has been purged.
    pub fn last(&self) -> Option<RaftLogId> {
        self.contents.lock().last()
    }

    /// The latest members that an entry names.
    pub fn last_membership(&self) -> Option<RaftMembership> {
        self.contents.lock().entries.values().rev().find_map(|entry| match &entry.payload {
            Some(Payload::Membership(membership)) => Some(membership.clone()),
            _ => None,
        })
    }

    /// Writes the whole log again from memory, in place of files that are damaged.
    pub fn rewrite(&self) -> io::Result<()> {
        let contents = self.contents.lock();
        let record = contents.restate().encode_length_delimited_to_vec();
        self.writer.submit(Write {
            record,
            restates_log: true,
            has_vote: true,
            level: 0,
            done: Box::new(drop),
        })
    }

    /// Begins a log for a store that already has the effect of all entries up to this one.
    pub fn begin_after(disk: Arc<dyn Disk>, last: RaftLogId) -> io::Result<()> {
        let vote = Some(vote_for_leader_of(last));
        let record = RaftLogRecord { vote, truncate_from: Some(0), purged: Some(last), entries: Vec::new() };
        let (mut log, _) = Log::open(disk, FOLDER)?;
        log.append(&record.encode_length_delimited_to_vec())
    }

    /// The last entry that has been dropped from the front. The store must be at least there.
    pub fn purged(&self) -> Option<RaftLogId> {
        self.contents.lock().purged
    }

    /// Applies to a copy of the store's rows what they lack, up to an entry that is known to be committed.
    ///
    /// After a restart the store is behind the log, and Raft applies nothing until there is a leader.
    pub fn bring_forward(&self, rows: &mut Rows, committed: RaftLogId) -> io::Result<()> {
        let first = rows.progress.applied.map_or(0, |id| id.index + 1);
        if first > committed.index {
            return Ok(());
        }
        let entries: Vec<_> = self
            .contents
            .lock()
            .entries
            .range(first..=committed.index)
            .map(|(_, entry)| entry.clone())
            .collect();
        let has_first = entries.first().and_then(|entry| entry.id).is_some_and(|id| id.index == first);
        let has_last = entries.last().and_then(|entry| entry.id) == Some(committed);
        if !has_first || !has_last {
            return Err(io::Error::other("it is catching up"));
        }
        for entry in entries {
            apply_entry(rows, &Entry::decode(entry))?;
        }
        Ok(())
    }

    /// Fits the log to a store that was replaced, while Raft was stopped, by one that ends at this committed
    /// entry.
    pub async fn continue_after(&self, last: RaftLogId) -> io::Result<()> {
        let record = self.contents.lock().record_to_continue_after(last);
        self.write_and_wait(record).await
    }

    /// Readers see the record at once, and `done` is called when it is durable.
    fn write(
        &self,
        record: RaftLogRecord,
        done: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<()> {
        let mut contents = self.contents.lock();
        let restates_log = record.purged.is_some();
        let has_vote = record.vote.is_some();
        let level = level_raised_in(&record.entries);
        let mut encoded = record.encode_length_delimited_to_vec();
        contents.apply(record);
        if restates_log {
            encoded = contents.restate().encode_length_delimited_to_vec();
        }
        self.writer.submit(Write { record: encoded, restates_log, has_vote, level, done: Box::new(done) })
    }

    async fn write_and_wait(&self, record: RaftLogRecord) -> io::Result<()> {
        let (done, result) = oneshot::channel();
        self.write(record, |result| drop(done.send(result)))?;
        result.await.map_err(|_| io::Error::other("the log has been closed"))?
    }
}

/// The newest feature level that any of these entries raises the shard to, or 0.
pub fn level_raised_in(entries: &[RaftEntry]) -> u32 {
    entries.iter().map(|entry| entry.raises_level_to).max().unwrap_or(0)
}

impl RaftLogReader<Types> for RaftLog {
    async fn try_get_log_entries<Bounds: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: Bounds,
    ) -> io::Result<Vec<Entry>> {
        Ok(self.contents.lock().entries.range(range).map(|(_, entry)| Entry::decode(entry.clone())).collect())
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let contents = self.contents.lock();
        let mut bytes = 0;
        let mut entries = Vec::new();
        for (_, entry) in contents.entries.range(start..end.max(start)) {
            if bytes >= BYTES_PER_APPEND {
                break;
            }
            bytes += entry.encoded_len();
            entries.push(Entry::decode(entry.clone()));
        }
        Ok(entries)
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(Coded::decode(self.contents.lock().vote))
    }
}

impl RaftLogStorage<Types> for RaftLog {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let contents = self.contents.lock();
        let last = contents.last();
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
    use cpfs_disk::MemoryDisk;
    use cpfs_proto::command::Kind;
    use openraft::storage::RaftLogStorageExt;

    use super::*;
    use crate::replicated::raft::{Proposal, test_directory, test_host};
    use crate::replicated::trouble::Trouble;

    fn id(index: u64) -> RaftLogId {
        RaftLogId { term: 1, node: 0, index }
    }

    fn entry(index: u64) -> Entry {
        Entry::decode(RaftEntry { id: Some(id(index)), ..RaftEntry::default() })
    }

    fn open(disk: Arc<MemoryDisk>) -> RaftLog {
        RaftLog::open(test_directory(disk), test_host()).unwrap()
    }

    #[tokio::test]
    async fn the_directory_is_raised_with_the_entry_that_raises_the_level() {
        let directory = test_directory(Arc::default());
        let mut log = RaftLog::open(directory.clone(), test_host()).unwrap();
        log.blocking_append([entry(0)]).await.unwrap();
        assert_eq!(directory.level(), 1);
        let payload = openraft::EntryPayload::Normal(Proposal::new(Kind::RaiseLevel(2)));
        log.blocking_append([Entry { payload, ..entry(1) }]).await.unwrap();
        assert_eq!(directory.level(), 2);
    }

    #[tokio::test]
    async fn after_a_replacement_only_entries_that_follow_the_new_store_are_kept() {
        let rival = RaftLogId { term: 2, ..id(7) };
        for (last, kept) in [(id(3), 6), (id(7), 2), (id(20), 0), (rival, 0)] {
            let mut log = open(Arc::default());
            log.save_vote(&Vote::new_committed(1, 0)).await.unwrap();
            log.blocking_append((0..10).map(entry)).await.unwrap();
            log.purge(LogId::decode(id(3))).await.unwrap();
            log.continue_after(last).await.unwrap();
            assert_eq!(log.try_get_log_entries(..).await.unwrap().len(), kept, "{last:?}");
            assert_eq!(log.purged(), Some(last));
            assert_eq!(log.read_vote().await.unwrap().unwrap().leader_id.term, last.term);
        }
    }

    #[tokio::test]
    async fn rows_are_brought_forward_only_to_an_entry_that_the_log_has() {
        let store = crate::replicated::store::Store::open(Arc::new(MemoryDisk::default()), 0).unwrap();
        let mut log = open(Arc::default());
        let payload = openraft::EntryPayload::Normal(Proposal::new(Kind::RaiseLevel(2)));
        log.blocking_append([entry(0), Entry { payload, ..entry(1) }, entry(2), entry(3)]).await.unwrap();
        let mut rows = store.rows.read().clone();
        for lacking in [id(4), RaftLogId { term: 2, ..id(2) }] {
            assert!(log.bring_forward(&mut rows, lacking).is_err());
        }
        for committed in [id(2), id(1)] {
            log.bring_forward(&mut rows, committed).unwrap();
            assert_eq!((rows.progress.applied, rows.level().unwrap()), (Some(id(2)), 2));
        }
        assert_eq!(store.rows.read().level().unwrap(), 1);
    }

    #[tokio::test]
    async fn a_log_that_has_lost_its_tail_is_refused_and_left_alone() {
        const SEGMENT: &str = "log/0000000000000001.log";
        let disk = Arc::new(MemoryDisk::default());
        let directory = test_directory(disk.clone());
        directory.raise_level(2).unwrap();
        let mut log = RaftLog::open(directory, test_host()).unwrap();
        log.save_vote(&Vote::new(1, 0)).await.unwrap();
        log.blocking_append([entry(0)]).await.unwrap();
        let end = log.end().mark().offset;
        for offset in 0..end {
            for is_cut in [false, true] {
                let disk = Arc::new(disk.after_crash());
                let file = disk.create(SEGMENT).unwrap();
                if is_cut {
                    file.set_length(offset).unwrap();
                } else {
                    file.write(offset, &[file.read(offset, 1).unwrap()[0] ^ 1]).unwrap();
                }
                let before = file.read(0, 4096).unwrap();
                let error = RaftLog::open(test_directory(disk), test_host()).err().unwrap();
                assert!(matches!(Trouble::from(error), Trouble::Damaged(_)), "{offset}");
                assert_eq!(file.read(0, 4096).unwrap(), before);
            }
        }
    }

    #[tokio::test]
    async fn a_log_that_is_removed_while_it_is_open_can_be_written_again() {
        let disk = Arc::new(MemoryDisk::default());
        let mut log = open(disk.clone());
        log.blocking_append((0..3).map(entry)).await.unwrap();
        log_end::remove(&*disk).unwrap();
        assert!(log_end::verify_open(&*disk, log.end().mark()).is_err());
        log.rewrite().unwrap();
        log.blocking_append([entry(3)]).await.unwrap();
        log_end::verify_open(&*disk, log.end().mark()).unwrap();
        assert_eq!(open(Arc::new(disk.after_crash())).try_get_log_entries(..).await.unwrap().len(), 4);
    }

    #[tokio::test]
    async fn what_was_acknowledged_survives_a_power_cut() {
        let disk = Arc::new(MemoryDisk::default());
        let vote = Vote::new(3, 1);
        let mut log = open(disk.clone());
        log.save_vote(&vote).await.unwrap();
        log.blocking_append((0..10).map(entry)).await.unwrap();
        log.purge(LogId::decode(id(3))).await.unwrap();
        log.truncate_after(Some(LogId::decode(id(7)))).await.unwrap();

        let mut log = open(Arc::new(disk.after_power_loss(&mut rand::rng())));
        let kept = log.try_get_log_entries(..).await.unwrap();
        assert_eq!(kept.iter().map(|entry| entry.log_id.index).collect::<Vec<_>>(), [4, 5, 6, 7]);
        assert_eq!(log.read_vote().await.unwrap(), Some(vote));
        assert_eq!(log.get_log_state().await.unwrap().last_purged_log_id, Some(LogId::decode(id(3))));
    }
}
