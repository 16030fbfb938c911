//! Backups of the metadata, and starting again from one.
//!
//! A backup is a series of chunks. Each is `CPB`, the format's version, its length and its CRC32C as
//! little-endian `u32`s, and a `BackupChunk`. The checksum covers the chunk's position too, and only
//! the last chunk names the cluster, so a file that is cut short or pieced together is refused.
//!
//! The version is the cluster's feature level, so any release that could have run the cluster can restore it.
//! The restored cluster is at that level again.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use cpfs_disk::{Directory, DirectoryError, DiskFile, Slot};
use cpfs_layout::checksum::crc32c;
use cpfs_layout::levels;
use cpfs_proto::{BackupChunk, RaftLogId, RaftMembership, RaftProgress, RaftVoters};
use prost::Message;

use super::raft::{RaftLog, log_end, node_of};
use super::state;
use super::store::{self, Rows, Store};

const MAGIC: &[u8; 3] = b"CPB";
const HEADER_BYTES: u64 = 12;

/// Why a backup cannot be checked or restored.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use the backup {0:?}: {1}")]
    Backup(PathBuf, io::Error),
    #[error("there is no shard {0} among the backup's {1}; shards count from 0")]
    NoShard(u8, u32),
    #[error(transparent)]
    Directory(#[from] DirectoryError),
    #[error("{0:?} holds metadata already; move it aside, or choose an empty directory")]
    Occupied(PathBuf),
    #[error("cannot restore into {0:?}: {1}; mend that, and run this again")]
    Disk(PathBuf, io::Error),
}

/// A chunk as the file has it. `position` counts the chunks before it, and `level` is the format's version.
pub fn frame(chunk: &BackupChunk, position: u32, level: u32) -> Vec<u8> {
    let body = chunk.encode_to_vec();
    let length = (body.len() as u32).to_le_bytes();
    let sum = (crc32c(&body) ^ position).to_le_bytes();
    [&MAGIC[..], &[level as u8], &length, &sum, &body].concat()
}

/// Writes a backup that has one shard's rows alone. It ends early, cut short, at rows that cannot be read.
///
/// `own_uuid` stands in for the cluster's if the rows lack that.
pub(crate) fn write_shard(file: &dyn DiskFile, rows: &Rows, own_uuid: &str) -> io::Result<()> {
    let mut offset = 0;
    let mut position = 0;
    let mut write = |chunk: &BackupChunk| {
        let bytes = frame(chunk, position, levels::NEWEST);
        file.write(offset, &bytes)?;
        offset += bytes.len() as u64;
        position += 1;
        io::Result::Ok(())
    };
    let mut last_key = None;
    loop {
        let Ok(page) = rows.page_after(last_key.as_ref()) else { return Ok(()) };
        let Some(last) = page.last() else { break };
        last_key = Some(last.key.clone());
        write(&BackupChunk { rows: page, shard: rows.shard.into(), ..BackupChunk::default() })?;
    }
    let record = rows.cluster().unwrap_or_default();
    let shards = record.shard_count();
    let cluster = if record.uuid.is_empty() { own_uuid.to_owned() } else { record.uuid };
    write(&BackupChunk { cluster, shards, lineage: rand::random(), ..BackupChunk::default() })
}

/// Hands over each chunk but the last, and returns that.
fn read(path: &Path, mut take: impl FnMut(&BackupChunk) -> Result<(), Error>) -> Result<BackupChunk, Error> {
    let failed = |error| Error::Backup(path.to_owned(), error);
    let mut file = BufReader::new(File::open(path).map_err(failed)?);
    let mut position = 0;
    loop {
        let chunk = read_chunk(&mut file, position).map_err(failed)?;
        if !chunk.cluster.is_empty() {
            return Ok(chunk);
        }
        take(&chunk)?;
        position += 1;
    }
}

fn read_chunk(file: &mut impl Read, position: u32) -> io::Result<BackupChunk> {
    let refuse = |reason: &str| Err(io::Error::other(reason));
    let mut header = Vec::new();
    let mut body = Vec::new();
    file.take(HEADER_BYTES).read_to_end(&mut header)?;
    let ([[magic @ .., version], length, sum], []) = header.as_chunks::<4>() else {
        return refuse("it is cut short; use another");
    };
    if magic != MAGIC {
        return refuse("it is damaged, or not a backup; name a file that `cpfs backup` wrote");
    }
    if *version == 0 {
        return refuse("it is damaged; use another");
    }
    if u32::from(*version) > levels::NEWEST {
        return refuse("it has a newer format; upgrade CPFS");
    }
    file.take(u32::from_le_bytes(*length).into()).read_to_end(&mut body)?;
    if crc32c(&body) ^ position != u32::from_le_bytes(*sum) {
        return refuse("it is damaged or cut short; use another");
    }
    Ok(BackupChunk::decode(Bytes::from(body))?)
}

/// Returns the UUID of the cluster that a whole and sound backup is of.
pub fn verify(backup: &Path) -> Result<String, Error> {
    Ok(read(backup, |_| Ok(()))?.cluster)
}

/// Makes the directory of a replica 0 that is its shard's only voter. The others join it with empty ones.
/// Returns the cluster's UUID, and how many shards it has.
pub fn restore(backup: &Path, dir: &Path, shard: u8) -> Result<(String, u32), Error> {
    let BackupChunk { cluster, shards, lineage, .. } = check_shards(backup, shard)?;
    let mut directory = Directory::claim(
        dir,
        Slot::Meta { shard: shard.into(), replica: 0 },
        uuid::Uuid::new_v4().to_string(),
    )?;
    if !directory.identity.cluster.is_empty() {
        return Err(Error::Occupied(dir.to_owned()));
    }
    let failed = |error| Error::Disk(dir.to_owned(), error);
    // Whatever is there was left by a first start or a restore that did not finish.
    store::remove(&*directory.disk).map_err(failed)?;
    log_end::remove(&*directory.disk).map_err(failed)?;
    let store = Store::open(directory.disk.clone(), shard).map_err(failed)?;
    read(backup, |chunk| {
        if chunk.shard == u32::from(shard) {
            store.receive_more(&chunk.rows).map_err(failed)?;
        }
        Ok(())
    })?;

    let node = node_of(&directory.identity, 0);
    let last = RaftLogId { term: 1, node, index: 1 };
    let membership = RaftMembership { configs: vec![RaftVoters { nodes: vec![node] }], nodes: vec![node] };
    let progress =
        RaftProgress { applied: Some(last), membership_id: Some(last), membership: Some(membership) };
    let received = store.receive_more(&[]).map_err(failed)?;
    // Until the identity names a cluster, any release takes the store for the remains of a first start.
    directory.raise_level(received.level().map_err(failed)?)?;
    let install = || {
        store.install(&progress, &received)?;
        state::restore(&mut store.rows.write(), lineage, rand::random())?;
        store.flush()?;
        RaftLog::begin_after(directory.disk.clone(), last)
    };
    install().map_err(failed)?;
    // Each of the other shards' Raft groups has a UUID of its own.
    directory.identity.cluster = if shard == 0 { cluster.clone() } else { uuid::Uuid::new_v4().to_string() };
    directory.save()?;
    Ok((cluster, shards))
}

/// Checks that a backup has rows of each of its shards, and that `shard` is one of them. Returns its last
/// chunk.
fn check_shards(backup: &Path, shard: u8) -> Result<BackupChunk, Error> {
    let mut held = BTreeSet::new();
    let last = read(backup, |chunk| {
        if !chunk.rows.is_empty() {
            held.insert(chunk.shard);
        }
        Ok(())
    })?;
    if u32::from(shard) >= last.shards {
        return Err(Error::NoShard(shard, last.shards));
    }
    if let Some(lacking) = (0..last.shards).find(|shard| !held.contains(shard)) {
        let reason = format!("it has nothing of shard {lacking}; name a file that `cpfs backup` wrote");
        return Err(Error::Backup(backup.to_owned(), io::Error::other(reason)));
    }
    Ok(last)
}
