//! Backups of the metadata, and starting again from one.
//!
//! A backup is a series of chunks. Each is `CPB`, the format's version, its length and its CRC32C as
//! little-endian `u32`s, and a `BackupChunk`. The checksum covers the chunk's position too, and only
//! the last chunk names the cluster, so a file that is cut short or pieced together is refused.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use cpfs_disk::{Directory, DirectoryError, Seat};
use cpfs_layout::checksum::crc32c;
use cpfs_net::Host;
use cpfs_proto::{BackupChunk, RaftLogId, RaftMembership, RaftProgress, RaftVoters, SnapshotRow};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use prost::Message;

use crate::raft::{RaftLog, node_of};
use crate::state;
use crate::store::{Rows, pages};

const MAGIC: &[u8; 3] = b"CPB";
const VERSION: u8 = 1;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use the backup {0:?}: {1}")]
    Backup(PathBuf, io::Error),
    #[error(transparent)]
    Directory(#[from] DirectoryError),
    #[error("{0:?} holds metadata already; move it aside, or choose an empty directory")]
    Occupied(PathBuf),
    #[error("cannot restore into {0:?}: {1}; mend that, and run this again")]
    Disk(PathBuf, io::Error),
}

pub(crate) fn chunks(
    rows: Rows,
    host: Arc<dyn Host>,
    cluster: String,
) -> impl Stream<Item = io::Result<Bytes>> {
    let last = BackupChunk { rows: Vec::new(), cluster };
    let chunks = pages(rows, host).map_ok(|rows| BackupChunk { rows, cluster: String::new() });
    chunks.chain(stream::iter([Ok(last)])).enumerate().map(|(position, chunk)| {
        let body = chunk?.encode_to_vec();
        let (length, sum) =
            ((body.len() as u32).to_le_bytes(), (crc32c(&body) ^ position as u32).to_le_bytes());
        Ok([&MAGIC[..], &[VERSION], &length, &sum, &body].concat().into())
    })
}

/// Hands over each chunk's rows, and returns the cluster's UUID.
fn read(path: &Path, mut take: impl FnMut(&[SnapshotRow]) -> Result<(), Error>) -> Result<String, Error> {
    let failed = |error| Error::Backup(path.to_owned(), error);
    let (mut file, mut position) = (BufReader::new(File::open(path).map_err(failed)?), 0);
    loop {
        let chunk = read_chunk(&mut file, position).map_err(failed)?;
        if !chunk.cluster.is_empty() {
            return Ok(chunk.cluster);
        }
        take(&chunk.rows)?;
        position += 1;
    }
}

fn read_chunk(file: &mut impl Read, position: u32) -> io::Result<BackupChunk> {
    let refuse = |reason: &str| Err(io::Error::other(reason));
    let (mut header, mut body) = (Vec::new(), Vec::new());
    file.take(12).read_to_end(&mut header)?;
    let ([[magic @ .., version], length, sum], []) = header.as_chunks::<4>() else {
        return refuse("it is cut short; use another");
    };
    if magic != MAGIC {
        return refuse("it is damaged, or not a backup; name a file that `cpfs backup` wrote");
    }
    if *version != VERSION {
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
    read(backup, |_| Ok(()))
}

/// Makes the directory of a replica 0 that is its shard's only voter. The others join it with empty ones.
pub fn restore(backup: &Path, dir: &Path) -> Result<String, Error> {
    let cluster = verify(backup)?;
    let mut directory =
        Directory::claim(dir, Seat::Meta { shard: 0, replica: 0 }, uuid::Uuid::new_v4().to_string())?;
    if !directory.identity.cluster.is_empty() {
        return Err(Error::Occupied(dir.to_owned()));
    }
    let failed = |error| Error::Disk(dir.to_owned(), error);
    let store = crate::open_store(&directory).map_err(failed)?;
    read(backup, |rows| store.receive(false, rows).map(drop).map_err(failed))?;

    let node = node_of(&directory.identity, 0);
    let last = RaftLogId { term: 1, node, index: 1 };
    let membership = RaftMembership { configs: vec![RaftVoters { nodes: vec![node] }], nodes: vec![node] };
    let progress =
        RaftProgress { applied: Some(last), membership_id: Some(last), membership: Some(membership) };
    let install = || {
        store.install(&progress, &store.receive(false, &[])?)?;
        state::restore(&mut store.rows.write(), rand::random())?;
        store.flush()?;
        RaftLog::begin_after(directory.disk.clone(), last)
    };
    install().map_err(failed)?;
    directory.identity.cluster.clone_from(&cluster);
    directory.save()?;
    Ok(cluster)
}
