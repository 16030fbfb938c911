//! Group commit of the Raft log's records: all that queue up during one sync share the next.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use cpfs_disk::Log;
use cpfs_layout::checksum::crc32c;
use cpfs_net::transport::Host;
use parking_lot::Mutex;

use super::log_end::{LogEnd, Mark};
use crate::replicated::directory::SharedDirectory;
use crate::replicated::trouble::Alarm;

/// A record that is waiting to be made durable.
pub struct Write {
    pub record: Vec<u8>,
    /// The record restates the whole log, so earlier ones can go.
    pub restates_log: bool,
    pub has_vote: bool,
    /// The newest feature level that its entries raise the shard to, or 0.
    pub level: u32,
    pub done: Box<dyn FnOnce(io::Result<()>) + Send>,
}

/// The writes that no commit has taken yet.
struct Queue {
    /// It is empty whenever `log` is present, and once a write has failed.
    writes: Vec<Write>,
    /// The committing thread takes this, so there is only one. It is not given back after a failure.
    log: Option<Log>,
    /// When the commit that is under way began.
    busy_since: Option<Instant>,
}

/// A handle on the log's files. It makes records durable in order, on a background thread.
#[derive(Clone)]
pub struct LogWriter(Arc<Shared>);

struct Shared {
    queue: Mutex<Queue>,
    end: LogEnd,
    /// The first write that fails raises it, with the queue locked.
    alarm: Alarm,
    directory: SharedDirectory,
    host: Arc<dyn Host>,
}

impl LogWriter {
    /// `mark` is where the log ends.
    pub fn new(log: Log, mark: Mark, directory: SharedDirectory, host: Arc<dyn Host>) -> Self {
        let queue = Mutex::new(Queue { writes: Vec::new(), log: Some(log), busy_since: None });
        let end = LogEnd::new(directory.disk().clone(), mark);
        directory.space().note_log(mark.offset);
        Self(Arc::new(Shared { queue, end, alarm: Alarm::default(), directory, host }))
    }

    /// Queues a write, and begins a commit unless one is under way. Fails if any earlier write has failed.
    pub fn submit(&self, write: Write) -> io::Result<()> {
        let mut queue = self.0.queue.lock();
        self.0.alarm.check()?;
        debug_assert!(queue.log.is_none() || queue.writes.is_empty(), "a write was left uncommitted");
        queue.writes.push(write);
        if let Some(log) = queue.log.take() {
            queue.busy_since = Some(Instant::now());
            let shared = self.0.clone();
            self.0.host.offload(Box::new(move || shared.commit_all(log)));
        }
        Ok(())
    }

    pub fn alarm(&self) -> &Alarm {
        &self.0.alarm
    }

    pub fn end(&self) -> &LogEnd {
        &self.0.end
    }

    pub fn busy_since(&self) -> Option<Instant> {
        self.0.queue.lock().busy_since
    }
}

impl Shared {
    /// Commits one batch after another, until the queue is empty or a commit fails.
    fn commit_all(&self, mut log: Log) {
        loop {
            let batch = {
                let mut queue = self.queue.lock();
                debug_assert!(queue.log.is_none(), "only one thread may commit");
                if queue.writes.is_empty() {
                    queue.log = Some(log);
                    queue.busy_since = None;
                    return;
                }
                queue.busy_since = Some(Instant::now());
                std::mem::take(&mut queue.writes)
            };
            if let Err(error) = self.commit(&mut log, &batch) {
                let mut queue = self.queue.lock();
                let trouble = self.alarm.raise(error);
                for write in batch.into_iter().chain(queue.writes.drain(..)) {
                    (write.done)(Err(trouble.clone().into()));
                }
                return;
            }
            for write in batch {
                (write.done)(Ok(()));
            }
        }
    }

    fn commit(&self, log: &mut Log, batch: &[Write]) -> io::Result<()> {
        let directory = &self.directory;
        // The directory's level rises first, so that an older release refuses it before it reads these entries.
        let level = batch.iter().map(|write| write.level).max().unwrap_or(0);
        directory.raise_level(level)?;

        let records = batch.iter().map(|write| &write.record[..]).collect::<Vec<_>>().concat();
        let rotates = batch.iter().any(|write| write.restates_log);
        let segment = if rotates {
            let segment = log.rotate(&records)?;
            log.discard_before(segment)?;
            segment
        } else {
            log.append(&records)?;
            self.end.mark().segment
        };
        let offset = log.segment_bytes();
        self.end.advance(Mark { segment, offset, record_checksum: crc32c(&records) })?;
        let must_last = rotates || level > 0 || batch.iter().any(|write| write.has_vote);
        if must_last && directory.is_guarded() {
            self.end.sync()?;
        }
        directory.space().note_log(offset);
        if rotates { directory.space().measure() } else { Ok(()) }
    }
}
