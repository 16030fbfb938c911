//! Writes and mappings that meet on the same bytes.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::thread;

use bytes::Bytes;
use cpfs_client::{Access, Client, Kernel, Options, Position, Route};
use cpfs_net::LocalHost;
use cpfs_net::config::Config;
use futures::FutureExt;
use futures::future::{BoxFuture, pending};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::{open, two_mounts};
use crate::harness::{Cluster, assert_holds};

const WRITTEN: u8 = 1;
const STORED: u8 = 2;

/// Maps a file's first byte for as long as `work` runs.
#[allow(unsafe_code)]
fn with_first_byte(file: &File, work: impl FnOnce(&AtomicU8)) {
    // SAFETY: the mapping is new, the file is not truncated, and the byte is used only atomically.
    unsafe {
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        let page = mmap(std::ptr::null_mut(), 1, protection, MapFlags::SHARED, file, 0).unwrap();
        work(AtomicU8::from_ptr(page.cast()));
        munmap(page, 1).unwrap();
    }
}

#[test]
fn a_store_over_a_write_that_it_has_seen_stands() {
    let (other, cluster) = two_mounts();
    let path = cluster.root.join("mailbox");
    let mapped = open(&path);
    mapped.set_len(1).unwrap();
    let write_only = File::options().write(true).open(&path).unwrap();
    // With this open, the mount cannot tell when the kernel drops pages.
    let _appending = File::options().append(true).open(&path).unwrap();
    with_first_byte(&mapped, |byte| {
        for writer in [&mapped, &write_only] {
            for round in 0..150 {
                thread::scope(|scope| {
                    let writing = scope.spawn(|| writer.write_all_at(&[WRITTEN], 0).unwrap());
                    while byte.load(Ordering::SeqCst) != WRITTEN && !writing.is_finished() {
                        thread::yield_now();
                    }
                    byte.store(STORED, Ordering::SeqCst);
                });
                assert_eq!(byte.load(Ordering::SeqCst), STORED, "in round {round}");
            }
        }
    });
    mapped.sync_all().unwrap();
    assert_holds(&other.join("mailbox"), &[STORED]);
}

/// A kernel whose evictions never end, as when they wait for the answer to the write that asked for them.
struct StuckKernel;

impl Kernel for StuckKernel {
    fn forget_attributes(&self, _: u64) {}

    fn evict_pages(&self, _: u64, _: Range<u64>) -> BoxFuture<'static, ()> {
        pending().boxed()
    }

    fn evict_name(&self, _: u64, _: Bytes) -> BoxFuture<'static, ()> {
        pending().boxed()
    }
}

#[test]
fn a_direct_write_is_answered_though_its_eviction_is_stuck_and_outlasts_a_stale_page() {
    let cluster = Cluster::start(&[]);
    std::fs::write(cluster.root.join("file"), "oooo").unwrap();
    let Config { meta, credential, .. } = Config::load(&cluster.dir.join("client.yaml")).unwrap();
    let options = Options { meta, volume: "default".to_owned(), buffer_bytes: 4 << 20, zone: None };
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let client =
            Client::connect(LocalHost::with(credential), options, Arc::new(StuckKernel)).await.unwrap();
        let inode = client.lookup(client.root(), "file".into()).await.unwrap().attributes.inode;
        let handle = client.open(inode, Access { read: true, write: true }).unwrap().handle;
        assert_eq!(client.read(handle, 0, 4).await.unwrap(), "oooo");
        for (route, offset, bytes) in
            [(Route::Direct, 1, "dd"), (Route::Cached, 2, "c"), (Route::Mapping, 0, "moco")]
        {
            client.write_by(route, handle, Position::At(offset), bytes.into()).await.unwrap();
        }
        assert_eq!(client.read_direct(handle, 0, 4).await.unwrap(), "mdco");
    });
}
