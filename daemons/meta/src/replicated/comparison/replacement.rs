//! Steps 3 to 5: a replica that differs takes the state of one that does not.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use cpfs_disk::{Disk, replace_file};
use cpfs_layout::checksum::crc32c;
use cpfs_proto::{RaftLogId, Verdict};
use prost::Message;
use tokio::time::{sleep, timeout};

use super::Replica;
use crate::failure::Failure;
use crate::replicated::raft::{CHUNK_TIMEOUT, Peers, RaftLog, Received, Receiver};
use crate::replicated::store::{Rows, Store};
use crate::replicated::trouble::Trouble;
use crate::replicated::{backup, metrics};

/// The file that holds the verdict, and then its CRC32C.
const FILE: &str = "diverged";
const DRAFT: &str = "diverged.new";
const OLD_ROWS_PREFIX: &str = "replaced-";
const OLD_ROWS_DRAFT: &str = "replaced.new";
const FILE_BYTES: usize = 4096;
const PAUSE: Duration = Duration::from_secs(1);

/// The verdict that an earlier run of the server did not finish acting on.
pub fn stored_verdict(disk: &dyn Disk) -> io::Result<Option<Verdict>> {
    let Some(file) = disk.open(FILE)? else { return Ok(None) };
    let bytes = file.read(0, FILE_BYTES).unwrap_or_default();
    match bytes.split_last_chunk() {
        Some((verdict, checksum)) if !verdict.is_empty() && crc32c(verdict).to_le_bytes() == *checksum => {
            Ok(Some(Verdict::decode(verdict)?))
        }
        _ => Err(Trouble::Damaged(format!("its file `{FILE}` is damaged")).into()),
    }
}

/// Makes the verdict durable, whole or not at all.
pub fn store_verdict(disk: &dyn Disk, verdict: &Verdict) -> io::Result<()> {
    let mut bytes = verdict.encode_to_vec();
    bytes.extend(crc32c(&bytes).to_le_bytes());
    replace_file(disk, DRAFT, FILE, |file| file.write(0, &bytes))
}

/// Durably removes the verdict, if there is one.
pub fn remove_verdict(disk: &dyn Disk) -> io::Result<()> {
    disk.remove(FILE)?;
    disk.sync_folder("")
}

/// Replaces this replica's rows with the majority's.
///
/// Raft must be stopped, and the verdict stored. It waits for as long as no sound replica answers.
pub async fn replace(
    replica: &Replica,
    verdict: &Verdict,
    peers: &Peers,
    receiver: &Receiver,
    store: &Arc<Store>,
    log: &RaftLog,
) -> io::Result<()> {
    tracing::error!(
        verdict.index,
        "this replica differs from the majority; it serves nothing until it is replaced"
    );
    let disk = peers.disk();
    let keep = {
        let disk = disk.clone();
        let rows = store.rows.read().clone();
        let verdict = verdict.clone();
        let cluster = peers.cluster().unwrap_or_default().to_owned();
        move || keep_old_rows(&*disk, &rows, &verdict, &cluster)
    };
    let explain = |error: io::Error| {
        let reason = format!("cannot keep a copy of the state that is to be replaced: {error}");
        if cpfs_disk::is_full(&error) {
            Trouble::Full(format!("{reason}; enlarge the disk")).into()
        } else {
            error
        }
    };
    peers.host.blocking(keep).await.map_err(explain)?;

    let Received { rows, progress, .. } = fetch_from_majority(verdict, peers, receiver, store, log).await?;
    let last = progress.applied.unwrap_or_default();
    let store = store.clone();
    peers.host.blocking(move || store.install(&progress, &rows)).await?;
    log.continue_after(last).await?;

    peers.host.blocking(move || remove_verdict(&*disk)).await?;
    replica.mark_replaced();
    metrics::count_replacement();
    tracing::info!(last.index, "this replica has been replaced from the majority");
    Ok(())
}

/// Asks each sound replica in turn, until one sends its rows or the store here fails.
async fn fetch_from_majority(
    verdict: &Verdict,
    peers: &Peers,
    receiver: &Receiver,
    store: &Store,
    log: &RaftLog,
) -> io::Result<Received> {
    loop {
        for source in &verdict.sound_replicas {
            tracing::debug!(source, "fetching a sound state");
            match fetch(peers, receiver, *source as usize, log.purged()).await {
                Ok(received) => return Ok(received),
                Err(failure) => tracing::warn!(source, "cannot fetch a sound state: {failure}"),
            }
            store.alarm().check()?;
        }
        sleep(PAUSE).await;
    }
}

/// Rows from before the entry `least` would be of no use, since the log no longer has the entries after them.
async fn fetch(
    peers: &Peers,
    receiver: &Receiver,
    source: usize,
    least: Option<RaftLogId>,
) -> Result<Received, Failure> {
    let begin = async {
        let mut chunks = peers.read_state(source, least).await?;
        match chunks.message().await? {
            Some(first) => Ok((first.level, chunks)),
            None => Err(Failure::Interrupted("it sent nothing".to_owned())),
        }
    };
    let Ok(begun) = timeout(CHUNK_TIMEOUT, begin).await else {
        return Err(Failure::TimedOut("it does not answer".to_owned()));
    };
    let (level, chunks) = begun?;
    receiver.receive(level, chunks).await
}

/// Saves the rows that are about to be replaced, as a backup of this shard, in place of any earlier such
/// file.
///
/// The majority may be the ones that are wrong: a replica that was sent a snapshot is no witness of its own.
fn keep_old_rows(disk: &dyn Disk, rows: &Rows, verdict: &Verdict, cluster: &str) -> io::Result<()> {
    let name = format!("{OLD_ROWS_PREFIX}{}.backup", verdict.index);
    // After a restart, the store may have the new rows already.
    if disk.open(&name)?.is_none() {
        replace_file(disk, OLD_ROWS_DRAFT, &name, |file| backup::write_shard(file, rows, cluster))?;
    }
    for earlier in disk.list("")? {
        if earlier.starts_with(OLD_ROWS_PREFIX) && earlier != name {
            disk.remove(&earlier)?;
        }
    }
    Ok(())
}
