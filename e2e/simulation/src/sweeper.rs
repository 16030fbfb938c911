//! A worker that fills a directory with small files, reads them as listed, and unlinks them in a run.
//!
//! That is what makes a client fetch ahead and defer.

use bytes::Bytes;
use cpfs_client::{Access, Create, Errno, FileKind, Position};
use tokio::time::Instant;

use crate::chance::{below, one_in, pause};
use crate::cluster::{Cluster, POOLS};
use crate::mounts::{Mount, Mounts};
use crate::system::next_random;
use crate::trees::Visit;
use crate::verdict::CHECKER_NODE;

pub const PREFIX: &str = "sweep-";

/// Returns the directories that must stay empty.
pub async fn sweep(mounts: &Mounts) -> Vec<Bytes> {
    let mut emptied = Vec::new();
    let mut round = 0;
    while !mounts.is_over.get() {
        pause(0..2000).await;
        round += 1;
        let name = Bytes::from(format!("{PREFIX}{round}"));
        let began = Instant::now();
        let sweep = Sweep { mounts, name: name.clone(), pair: [mounts.any().await, mounts.any().await] };
        match sweep.run().await {
            Ok(()) => emptied.push(name),
            Err(errno) => assert!(
                sweep.pair.iter().any(|mount| mounts.excuses(mount, began, errno)),
                "a call in {name:?} failed: {errno}"
            ),
        }
    }
    emptied
}

pub async fn check_emptied(cluster: &Cluster, emptied: &[Bytes]) {
    let mount = Mount::connect(&cluster.network, CHECKER_NODE, POOLS[0]).await;
    let mounts = Mounts::default();
    for name in emptied {
        let found = mount.client.lookup(mount.client.root(), name.clone()).await.expect("a directory");
        let left = Visit::new(&mount, &mounts).list(found.attributes.inode).await.expect("a listing");
        assert!(left.is_empty(), "{name:?} has {left:?} again");
    }
    mount.client.close().await.expect("nothing was written");
}

/// One directory that is read as listed, and then emptied.
struct Sweep<'a> {
    mounts: &'a Mounts,
    name: Bytes,
    /// One that changes things, and one that looks on. They may be the same.
    pair: [Mount; 2],
}

impl Sweep<'_> {
    async fn run(&self) -> Result<(), Errno> {
        let [changer, watcher] = &self.pair;
        let mounts = self.mounts;
        let changing = Visit::new(changer, mounts);
        let watching = Visit::new(watcher, mounts);
        let directory =
            changing.create(changer.client.root(), self.name.clone(), FileKind::Directory).await?;
        let mut files = Vec::new();
        for letter in (b'a'..).take(5 + below(6)) {
            let name = Bytes::from(vec![letter]);
            let mode = FileKind::File as u32;
            let create = Create { directory, name: name.clone(), mode, ..Create::default() };
            let inode = changing.hold(changer.client.create(create)).await?.inode;
            files.push((name, inode, self.rewrite(inode).await?));
        }
        // Nothing is fetched ahead of a file that still has a write lease.
        pause(0..1500).await;
        watching.hold(watcher.client.lookup(watcher.client.root(), self.name.clone())).await?;
        assert_eq!(watching.list(directory).await?.len(), files.len());
        for (name, inode, bytes) in &mut files {
            if one_in(4) {
                *bytes = self.rewrite(*inode).await?;
            }
            assert_eq!(watching.hold(watcher.client.lookup(directory, name.clone())).await?.inode, *inode);
            let handle = watcher.client.open(*inode, Access { read: true, write: false })?.handle;
            let read = mounts.call(watcher, watcher.client.read(handle, 0, 1 << 20)).await;
            mounts.call(watcher, watcher.client.release(handle)).await?;
            assert!(read? == *bytes, "{inode:016x} has old bytes");
        }
        pause(0..1500).await;
        for (name, ..) in &files {
            mounts.activity.notify_waiters();
            mounts.call(changer, changer.client.remove(directory, name.clone(), false)).await?;
            pause(0..if one_in(8) { 300 } else { 1 }).await;
            if one_in(4) {
                self.require_gone(&watching, directory, name).await?;
            }
        }
        mounts.call(changer, changer.client.sync_names(directory)).await
    }

    async fn rewrite(&self, inode: u64) -> Result<Vec<u8>, Errno> {
        let mount = &self.pair[0];
        let bytes = next_random().to_le_bytes().repeat(600);
        let handle = mount.client.open(inode, Access { read: false, write: true })?.handle;
        let write = async {
            mount.client.write(handle, Position::At(0), bytes[..].into()).await?;
            mount.client.flush(handle).await
        };
        let written = self.mounts.call(mount, write).await;
        written.and(self.mounts.call(mount, mount.client.release(handle)).await).map(|()| bytes)
    }

    /// The unlink is undone only if its client has lost its session.
    async fn require_gone(&self, watching: &Visit<'_>, directory: u64, name: &Bytes) -> Result<(), Errno> {
        match watching.hold(self.pair[1].client.lookup(directory, name.clone())).await {
            Err(Errno::NOENT) => Ok(()),
            Err(errno) => Err(errno),
            Ok(_) => {
                let synced = self.mounts.call(&self.pair[0], self.pair[0].client.sync_names(directory)).await;
                assert!(synced.is_err(), "{name:?} in {:?} was found after its unlink", self.name);
                synced
            }
        }
    }
}
