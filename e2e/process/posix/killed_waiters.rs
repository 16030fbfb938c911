//! Requests for locks that are granted after their caller has been killed.

use std::fs::File;
use std::sync::Arc;

use cpfs_client::{Access, Client, HandleId, Lock, LockKind, NoKernel, Position};
use futures::FutureExt;
use futures::future::join;
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use tokio::runtime::Runtime;

use super::{library_client, open};
use crate::harness::Cluster;

const READ_ONLY: Access = Access { read: true, write: false };

/// Always with the same owner, as when the kernel gives a closed file's number to the next.
async fn lock(client: &Arc<Client>, handle: HandleId) {
    let kind = LockKind::Exclusive.into();
    let lock = Lock { owner: 7, last: i64::MAX as u64, kind, ..Lock::default() };
    client.set_lock(handle, lock, true).await.unwrap();
}

/// Runs `work` with a client and a file's inode. Returns the answer to another mount's try for its lock.
fn try_lock_after(cluster: &Cluster, work: impl AsyncFnOnce(&Arc<Client>, u64)) -> Result<(), Errno> {
    let path = cluster.root.join("file");
    File::create(&path).unwrap();
    let runtime = Runtime::new().unwrap();
    let client = runtime.block_on(library_client(cluster, Arc::new(NoKernel)));
    runtime.block_on(async {
        let inode = client.lookup(client.root(), "file".into()).await.unwrap().attributes.inode;
        work(&client, inode).await;
    });
    flock(open(&path), FlockOperation::NonBlockingLockExclusive)
}

#[test]
fn undoing_a_killed_callers_lock_leaves_that_of_the_next_with_its_owner_number() {
    let cluster = Cluster::start(&[]);
    let tried = try_lock_after(&cluster, async |client, inode| {
        let killed = client.open(inode, READ_ONLY).unwrap().handle;
        let next = client.open(inode, READ_ONLY).unwrap().handle;
        let mut orphaned = Box::pin(client.clone().finish_unobserved(inode, false, lock(client, killed)));
        cluster.freeze("meta-0-0");
        assert!((&mut orphaned).now_or_never().is_none());
        client.release(killed).await.unwrap();
        let mut wanted = Box::pin(lock(client, next));
        assert!((&mut wanted).now_or_never().is_none());
        cluster.thaw("meta-0-0");
        join(orphaned, wanted).await;
    });
    assert_eq!(tried, Err(Errno::AGAIN));
}

#[test]
fn a_lock_that_is_granted_while_its_file_is_being_released_is_undone() {
    let cluster = Cluster::start(&[]);
    let tried = try_lock_after(&cluster, async |client, inode| {
        let killed = client.open(inode, Access { read: true, write: true }).unwrap().handle;
        // An append has the file to itself, so it is buffered.
        client.write(killed, Position::End, "unsent".into()).await.unwrap();
        let mut orphaned = Box::pin(client.clone().finish_unobserved(inode, false, lock(client, killed)));
        cluster.freeze("meta-0-0");
        assert!((&mut orphaned).now_or_never().is_none());
        // The release waits for the bytes to be sent.
        let mut release = Box::pin(client.release(killed));
        assert!((&mut release).now_or_never().is_none());
        cluster.thaw("meta-0-0");
        orphaned.await;
        release.await.unwrap();
    });
    assert_eq!(tried, Ok(()));
}
