//! Group commit of the Raft log's records: all that queue up during one sync share the next.

use std::io;
use std::sync::Arc;

use cpfs_disk::Log;
use cpfs_net::transport::Host;
use parking_lot::Mutex;

use super::SharedDirectory;

/// A record that is waiting to be made durable.
pub struct Write {
    pub record: Vec<u8>,
    /// The record restates the whole log, so earlier ones can go.
    pub restates_log: bool,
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
    has_failed: bool,
}

/// A handle on the log's files. It makes records durable in order, on a background thread.
#[derive(Clone)]
pub struct LogWriter {
    queue: Arc<Mutex<Queue>>,
    directory: SharedDirectory,
    host: Arc<dyn Host>,
}

impl LogWriter {
    pub fn new(log: Log, directory: SharedDirectory, host: Arc<dyn Host>) -> Self {
        let queue = Queue { writes: Vec::new(), log: Some(log), has_failed: false };
        Self { queue: Arc::new(Mutex::new(queue)), directory, host }
    }

    /// Queues a write, and begins a commit unless one is under way. Fails if any earlier write has failed.
    pub fn submit(&self, write: Write) -> io::Result<()> {
        let mut queue = self.queue.lock();
        if queue.has_failed {
            return Err(stopped());
        }
        debug_assert!(queue.log.is_none() || queue.writes.is_empty(), "a write was left uncommitted");
        queue.writes.push(write);
        if let Some(log) = queue.log.take() {
            let queue = self.queue.clone();
            let directory = self.directory.clone();
            self.host.offload(Box::new(move || commit_all(log, &queue, &directory)));
        }
        Ok(())
    }
}

pub fn stopped() -> io::Error {
    io::Error::other("an earlier write to the log failed")
}

/// Commits one batch after another, until the queue is empty or a commit fails.
fn commit_all(mut log: Log, queue: &Mutex<Queue>, directory: &SharedDirectory) {
    loop {
        let batch = {
            let mut queue = queue.lock();
            debug_assert!(queue.log.is_none(), "only one thread may commit");
            if queue.writes.is_empty() {
                queue.log = Some(log);
                return;
            }
            std::mem::take(&mut queue.writes)
        };
        if let Err(error) = commit(&mut log, &batch, directory) {
            for write in batch {
                (write.done)(Err(io::Error::new(error.kind(), error.to_string())));
            }
            let mut queue = queue.lock();
            queue.has_failed = true;
            for write in queue.writes.drain(..) {
                (write.done)(Err(stopped()));
            }
            return;
        }
        for write in batch {
            (write.done)(Ok(()));
        }
    }
}

fn commit(log: &mut Log, batch: &[Write], directory: &SharedDirectory) -> io::Result<()> {
    // The directory's level rises first, so that an older release refuses it before it reads these entries.
    let level = batch.iter().map(|write| write.level).max().unwrap_or(0);
    directory.lock().raise_level(level).map_err(io::Error::other)?;
    let records = batch.iter().map(|write| &write.record[..]).collect::<Vec<_>>().concat();
    if batch.iter().any(|write| write.restates_log) {
        let segment = log.rotate(&records)?;
        log.discard_before(segment)
    } else {
        log.append(&records)
    }
}
