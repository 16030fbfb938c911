//! A worker that makes runs of small files, which is what makes a client defer its creates.

use bytes::Bytes;
use cpfs_client::{Access, Create, Errno, FileKind, Position};
use tokio::time::Instant;

use crate::chance::{below, one_in, pause};
use crate::cluster::{Cluster, POOLS};
use crate::mounts::{Mount, Mounts};
use crate::system::next_random;
use crate::trees::Visit;
use crate::verdict::CHECKER_NODE;

pub const PREFIX: &str = "fill-";

/// A directory that was filled with small files, and what they must hold.
pub struct Filled {
    name: Bytes,
    closed: Vec<(Bytes, Vec<u8>)>,
    /// If not, its client was lost and the active server may have been too, so a closed file may be absent.
    is_certain: bool,
}

pub async fn fill(mounts: &Mounts) -> Vec<Filled> {
    let mut all = Vec::new();
    while !mounts.is_over.get() {
        pause(0..4000).await;
        let mut filled = Filled::new(all.len());
        let began = Instant::now();
        let maker = mounts.any().await;
        let watcher = mounts.any().await;
        let made = filled.make(mounts, &maker, Some(&watcher)).await;
        match async { mounts.call(&maker, maker.client.sync_names(made?)).await }.await {
            Ok(()) => filled.is_certain = true,
            Err(errno) => {
                // A file whose create was undone is stale.
                let errno = if errno == Errno::STALE { Errno::IO } else { errno };
                let is_excused = [&maker, &watcher].iter().any(|mount| mounts.excuses(mount, began, errno));
                assert!(is_excused, "a call in {:?} failed: {errno}", filled.name);
            }
        }
        all.push(filled);
    }
    all
}

/// With the servers left in peace, a client dies just after its last close.
pub async fn fill_and_die(cluster: &Cluster, round: usize) -> Filled {
    let mount = Mount::connect(&cluster.network, CHECKER_NODE, POOLS[0]).await;
    let mut filled = Filled::new(round);
    filled.make(&Mounts::default(), &mount, None).await.expect("a run of files");
    mount.dead.cancel();
    mount.client.abandon();
    Filled { is_certain: true, ..filled }
}

pub async fn check_filled(cluster: &Cluster, all: &[Filled]) {
    let mount = Mount::connect(&cluster.network, CHECKER_NODE, POOLS[0]).await;
    let mounts = Mounts::default();
    for Filled { name: top, closed, is_certain } in all.iter().filter(|filled| !filled.closed.is_empty()) {
        for (name, bytes) in closed {
            match read(&mounts, &mount, top, name).await {
                Err(Errno::NOENT) if !is_certain => {}
                Err(errno) => panic!("{name:?} in {top:?} was closed, and now gives {errno}"),
                Ok(found) => assert!(found == *bytes, "{name:?} in {top:?} has other bytes"),
            }
        }
    }
    mount.client.close().await.expect("nothing was written");
}

async fn read(mounts: &Mounts, mount: &Mount, top: &Bytes, name: &Bytes) -> Result<Bytes, Errno> {
    let client = &mount.client;
    let visit = Visit::new(mount, mounts);
    let directory = visit.hold(client.lookup(client.root(), top.clone())).await?.inode;
    let inode = visit.hold(client.lookup(directory, name.clone())).await?.inode;
    let handle = client.open(inode, Access { read: true, write: false })?.handle;
    let read = mounts.call(mount, client.read(handle, 0, 1 << 20)).await;
    mounts.call(mount, client.release(handle)).await.and(read)
}

impl Filled {
    fn new(round: usize) -> Self {
        Self { name: format!("{PREFIX}{round}").into(), closed: Vec::new(), is_certain: false }
    }

    /// Returns the directory.
    async fn make(&mut self, mounts: &Mounts, maker: &Mount, watcher: Option<&Mount>) -> Result<u64, Errno> {
        let client = &maker.client;
        let visit = Visit::new(maker, mounts);
        let top = Create { mode: FileKind::Directory as u32, name: self.name.clone(), ..Create::default() };
        let directory = mounts.call(maker, client.create(Create { directory: client.root(), ..top })).await?;
        let directory = directory.attributes.inode;
        for number in 0..6 + below(14) {
            let name = Bytes::from(number.to_string());
            let bytes = next_random().to_le_bytes().repeat(below(700));
            // As a kernel does.
            match visit.hold(client.lookup(directory, name.clone())).await {
                Err(Errno::NOENT) => {}
                found => panic!("{name:?} in {:?} is {:?} before it is made", self.name, found?),
            }
            mounts.activity.notify_waiters();
            let create = Create {
                directory,
                name: name.clone(),
                mode: FileKind::File as u32,
                write: true,
                ..Create::default()
            };
            let inode = visit.hold(client.create(create)).await?.inode;
            let handle = client.open(inode, Access { read: false, write: true })?.handle;
            let write = async {
                client.write(handle, Position::At(0), bytes[..].into()).await?;
                client.flush(handle).await
            };
            mounts.call(maker, write).await.and(mounts.call(maker, client.release(handle)).await)?;
            self.closed.push((name.clone(), bytes.clone()));
            let Some(watcher) = watcher.filter(|_| one_in(10)) else { continue };
            match read(mounts, watcher, &self.name, &name).await {
                Err(Errno::NOENT) => {
                    mounts.call(maker, client.sync_names(directory)).await?;
                    panic!("{name:?} in {:?} was not found after its close", self.name);
                }
                found => assert!(found? == bytes, "{name:?} in {:?} has other bytes", self.name),
            }
        }
        Ok(directory)
    }
}
