//! Opening a replica's files, unless one is missing or damaged, or they do not fit each other.

use std::io;
use std::sync::Arc;

use cpfs_disk::Disk;
use cpfs_net::transport::Host;
use cpfs_proto::Verdict;

use super::directory::SharedDirectory;
use super::raft::{RaftLog, log_end};
use super::store::{self, Store};
use super::trouble::Trouble;
use super::{comparison, rebuild};

/// A replica's files, open and checked.
pub struct Files {
    pub store: Arc<Store>,
    pub log: RaftLog,
    /// The verdict that an earlier run did not finish acting on.
    pub verdict: Option<Verdict>,
}

/// Blocks while it reads the whole store and log. The error has a [`Trouble`].
pub fn open(
    directory: &SharedDirectory,
    shard: u8,
    cache_pages: usize,
    host: Arc<dyn Host>,
) -> io::Result<Files> {
    let disk = directory.disk();
    if rebuild::is_outdated(&**disk)? {
        return Err(damaged("it has been found to lack entries that it acknowledged"));
    }
    if directory.identity().cluster.is_empty() {
        // Nothing is logged before the identity names a cluster.
        if has_records(&**disk)? {
            return Err(damaged("it has a log, and its identity names no cluster"));
        }
        // Whatever is there was left by a first start that did not finish.
        store::remove(&**disk)?;
    } else if log_end::segments(&**disk)?.is_empty() {
        return Err(damaged("its log is missing"));
    } else if length_of(&**disk, store::FILE)? == 0 {
        return Err(damaged(&format!("its {} is missing", store::FILE)));
    }
    let verdict = comparison::stored_verdict(&**disk)?;
    // The store is opened first: opening the log syncs the directory that holds both.
    let store = Arc::new(Store::open_caching(disk.clone(), shard, cache_pages)?);
    let log = RaftLog::open(directory.clone(), host)?;
    // A replacement installs the rows first, and then fits the log to them.
    if verdict.is_none() {
        require_fit(&store, &log)?;
    }
    make_room(directory, &store)?;
    if directory.is_guarded() {
        log.end().sync()?;
    }
    Ok(Files { store, log, verdict })
}

/// Allocates the reserve, if need be from the store's free pages. Fails if there is no room to run in.
fn make_room(directory: &SharedDirectory, store: &Store) -> io::Result<()> {
    let space = directory.space();
    let refill = || if directory.is_guarded() { space.refill_reserve() } else { space.measure() };
    space.note_reusable(0);
    refill()?;
    if space.figures().is_short(0) {
        store.release_free_pages()?;
        refill()?;
    }
    if space.figures().is_exhausted() {
        return Err(Trouble::Full("there is no room for the log".to_owned()).into());
    }
    Ok(())
}

/// Fails if the store or the log, though sound in itself, is older than the other allows.
fn require_fit(store: &Store, log: &RaftLog) -> io::Result<()> {
    let applied = store.rows.read().progress.applied;
    if applied.map(|id| id.index) < log.purged().map(|id| id.index) {
        return Err(damaged(&format!("its {} is older than its log", store::FILE)));
    }
    if log.vote().map(|vote| vote.term) < applied.map(|id| id.term) {
        return Err(damaged(&format!("its log is older than its {}", store::FILE)));
    }
    Ok(())
}

fn damaged(reason: &str) -> io::Error {
    Trouble::Damaged(reason.to_owned()).into()
}

fn has_records(disk: &dyn Disk) -> io::Result<bool> {
    for segment in log_end::segments(disk)? {
        if length_of(disk, &segment.name)? > 0 {
            return Ok(true);
        }
    }
    Ok(false)
}

/// A file that is missing has a length of 0.
fn length_of(disk: &dyn Disk, name: &str) -> io::Result<u64> {
    disk.open(name)?.map_or(Ok(0), |file| file.length())
}
