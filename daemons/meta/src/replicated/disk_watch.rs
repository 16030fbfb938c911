//! Watching a replica's disk while it runs, so that it is not found wanting only when it is needed.
//!
//! A *check* runs each second, on a blocking thread. It reads back a part of the store and of the log, syncs the
//! log's mark, mends what it can from memory, and measures the room. A disk is *stuck* while a check or a write to
//! the log has been waiting for it for seconds.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_net::transport::Host;
use cpfs_proto::DiskCondition;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::directory::SharedDirectory;
use super::metrics;
use super::raft::RaftLog;
use super::raft::log_end::{self, Mark};
use super::store::Store;
use super::trouble::Trouble;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const STUCK_TIMEOUT: Duration = Duration::from_secs(4);
/// How much of the store each check reads back. The log is read whole, but no faster on average.
const VERIFIED_BYTES: usize = 256 << 10;
/// One check in so many is thorough: it writes to an idle disk too, and looks at the identity and the reserve.
const THOROUGH_CHECKS: u64 = 4;
/// Counting the store's free pages reads them all, so it is followed by a rest so many times as long.
const REST_FACTOR: u32 = 10;

/// A replica's files, as the subject of checks.
pub struct DiskWatch {
    store: Arc<Store>,
    log: RaftLog,
    directory: SharedDirectory,
    /// When the check that is under way began.
    checking_since: Mutex<Option<Instant>>,
}

/// What one check leaves for the next.
#[derive(Clone, Copy, Default)]
struct Progress {
    checks: u64,
    synced: Mark,
    /// How much of the log may be read back by now.
    log_allowance: u64,
}

impl DiskWatch {
    pub fn new(store: Arc<Store>, log: RaftLog, directory: SharedDirectory) -> Self {
        Self { store, log, directory, checking_since: Mutex::new(None) }
    }

    /// Fails once the store or the log has met trouble.
    pub fn require_no_trouble(&self) -> Result<(), Trouble> {
        self.store.alarm().check()?;
        self.log.alarm().check()
    }

    pub fn is_full(&self) -> bool {
        let flush_bytes = self.store.rows.read().flush_bytes();
        self.directory.space().figures().is_full(flush_bytes) || self.store.is_nameless()
    }

    pub fn is_stuck(&self) -> bool {
        let checking_since = *self.checking_since.lock();
        checking_since.into_iter().chain(self.log.busy_since()).any(|since| since.elapsed() > STUCK_TIMEOUT)
    }

    pub fn condition(&self) -> DiskCondition {
        if self.is_stuck() {
            DiskCondition::Stuck
        } else if self.is_full() {
            DiskCondition::Full
        } else {
            DiskCondition::Sound
        }
    }

    /// Checks the disk until that fails, and then raises the store's alarm.
    pub async fn run(self: &Arc<Self>, host: &Arc<dyn Host>) -> Trouble {
        let error = tokio::select! {
            Err(error) = self.check_often(host) => error,
            Err(error) = self.count_reusable_while_short(host) => error,
        };
        self.store.alarm().raise(error)
    }

    async fn check_often(self: &Arc<Self>, host: &Arc<dyn Host>) -> io::Result<()> {
        let mut progress = Progress::default();
        loop {
            *self.checking_since.lock() = Some(Instant::now());
            let watch = self.clone();
            progress = host.blocking(move || watch.check(progress)).await?;
            *self.checking_since.lock() = None;
            metrics::record_disk(&self.directory.space().figures(), self.is_full());
            sleep(CHECK_INTERVAL).await;
        }
    }

    fn check(&self, mut progress: Progress) -> io::Result<Progress> {
        let is_thorough = progress.checks.is_multiple_of(THOROUGH_CHECKS);
        progress.checks += 1;
        self.store.verify_some(VERIFIED_BYTES)?;

        let mark = self.log.end().mark();
        progress.log_allowance += VERIFIED_BYTES as u64;
        if progress.log_allowance >= mark.offset {
            progress.log_allowance = 0;
            self.verify_log(mark)?;
        }
        if is_thorough {
            self.directory.mend_identity()?;
        }
        let space = self.directory.space();
        if self.directory.is_guarded() {
            if is_thorough || mark != progress.synced {
                self.log.end().sync()?;
                progress.synced = mark;
            }
            if is_thorough || !space.is_reserve_whole() {
                space.refill_reserve()?;
            }
        }
        space.measure()?;
        Ok(progress)
    }

    /// The whole log is in memory, so damage to its files needs no help from a peer.
    fn verify_log(&self, mark: Mark) -> io::Result<()> {
        let reason = match log_end::verify_open(&**self.directory.disk(), mark) {
            Err(Trouble::Damaged(reason)) => reason,
            verified => return Ok(verified?),
        };
        // A rotation replaces the files, and may have done so while they were read.
        let is_rotating =
            log_end::segments(&**self.directory.disk())?.iter().any(|new| new.number > mark.segment);
        if is_rotating {
            return Ok(());
        }
        tracing::warn!(reason, "the log's files are damaged; writing them again from memory");
        self.log.rewrite()
    }

    /// Deleting files frees pages within the store, and nothing on the disk. This is how it comes to count.
    async fn count_reusable_while_short(self: &Arc<Self>, host: &Arc<dyn Host>) -> io::Result<()> {
        let mut counted_at = None;
        loop {
            sleep(CHECK_INTERVAL).await;
            let flush_bytes = self.store.rows.read().flush_bytes();
            let index = self.store.rows.read().applied_index();
            if counted_at == Some(index) || !self.directory.space().figures().is_short(flush_bytes) {
                continue;
            }
            let began = Instant::now();
            let watch = self.clone();
            if host.blocking(move || watch.count_reusable()).await? {
                counted_at = Some(index);
            }
            sleep(began.elapsed() * REST_FACTOR).await;
        }
    }

    /// Returns whether the count covers the latest changes.
    fn count_reusable(&self) -> io::Result<bool> {
        let space = self.directory.space();
        let flush_bytes = self.store.rows.read().flush_bytes();
        let flushes = space.figures().allows_flush(flush_bytes);
        if flushes {
            self.store.flush()?;
            self.store.flush()?;
        }
        space.note_reusable(self.store.reusable_bytes()?);
        space.measure()?;
        if space.figures().is_store_hoarding() && !self.store.is_nameless() {
            return Err(
                Trouble::Full("the store must be reopened to give back its free pages".to_owned()).into()
            );
        }
        Ok(flushes)
    }
}
