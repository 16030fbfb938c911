//! Opening a replica's store, unless a part of its directory is missing.

use std::io;

use cpfs_disk::{Directory, Disk, Log};

use super::raft;
use super::store::{self, Store};

pub fn open_store(Directory { disk, identity, .. }: &Directory, shard: u8) -> io::Result<Store> {
    if identity.cluster.is_empty() {
        // Whatever is there was left by a first start that did not finish.
        disk.remove(store::FILE)?;
    } else if !Log::exists(&**disk, raft::LOG_FOLDER)? || !has_store(&**disk)? {
        return Err(io::Error::other(format!("its log or its {} is missing", store::FILE)));
    }
    Store::open(disk.clone(), shard)
}

fn has_store(disk: &dyn Disk) -> io::Result<bool> {
    match disk.open(store::FILE)? {
        Some(file) => Ok(file.length()? > 0),
        None => Ok(false),
    }
}
