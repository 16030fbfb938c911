//! Writes and mappings that meet on the same bytes.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::thread;
use std::time::Instant;

use bytes::Bytes;
use cpfs_client::{Access, Client, HandleId, Kernel, Position, Route, SetAttributes};
use futures::FutureExt;
use futures::future::{BoxFuture, pending};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::{library_client, open, two_mounts};
use crate::harness::{Cluster, assert_holds};

const WRITTEN: u8 = 1;
const STORED: u8 = 2;

/// Maps a file's first byte for as long as `work` runs.
#[allow(unsafe_code)]
pub fn with_first_byte(file: &File, work: impl FnOnce(&AtomicU8)) {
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

/// A file that holds `oooo` and has been read, on a client whose kernel is stuck.
struct StuckFile {
    client: Arc<Client>,
    inode: u64,
    handle: HandleId,
}

impl StuckFile {
    fn check(work: impl AsyncFnOnce(Self)) {
        let cluster = Cluster::start(&[]);
        std::fs::write(cluster.root.join("file"), "oooo").unwrap();
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let client = library_client(&cluster, Arc::new(StuckKernel)).await;
            let inode = client.lookup(client.root(), "file".into()).await.unwrap().attributes.inode;
            let handle = client.open(inode, Access { read: true, write: true }).unwrap().handle;
            let file = Self { client, inode, handle };
            assert_eq!(file.fetch_page().await, "oooo");
            work(file).await;
        });
    }

    async fn fetch_page(&self) -> Bytes {
        self.client.read(self.handle, 0, 4).await.unwrap()
    }

    async fn write(&self, route: Route, offset: u64, bytes: &str) {
        self.write_from(Instant::now(), route, offset, bytes).await;
    }

    async fn write_from(&self, came_at: Instant, route: Route, offset: u64, bytes: &str) {
        self.client.write_by(route, came_at, self.handle, Position::At(offset), bytes.into()).await.unwrap();
    }

    async fn content(&self) -> Bytes {
        self.client.read_direct(self.handle, 0, 4).await.unwrap()
    }
}

#[test]
fn a_direct_write_is_answered_though_its_eviction_is_stuck_and_outlasts_a_stale_page() {
    StuckFile::check(async |file| {
        file.write(Route::Direct, 1, "dd").await;
        file.write(Route::Cached, 2, "c").await;
        file.write(Route::Mapping, 0, "moco").await;
        assert_eq!(file.content().await, "mdco");
    });
}

#[test]
fn a_store_stands_in_a_page_that_was_fetched_after_two_writes() {
    StuckFile::check(async |file| {
        file.write(Route::Direct, 0, "aaaa").await;
        file.write(Route::Direct, 0, "bb").await;
        assert_eq!(file.fetch_page().await, "bbaa");
        file.write(Route::Mapping, 0, "bbam").await;
        assert_eq!(file.content().await, "bbam");
    });
}

#[test]
fn a_page_that_is_written_back_does_not_bring_back_a_write_that_was_cut_off() {
    StuckFile::check(async |file| {
        file.write(Route::Direct, 0, "aaaa").await;
        for size in [Some(2), Some(4)] {
            let resize = SetAttributes { inode: file.inode, size, ..SetAttributes::default() };
            file.client.set_attributes(resize).await.unwrap();
        }
        file.write(Route::Mapping, 0, "oo\0m").await;
        assert_eq!(file.content().await, "aa\0m");
    });
}

#[test]
fn a_write_outlasts_a_page_that_was_fetched_while_it_waited_to_be_taken() {
    StuckFile::check(async |file| {
        // The kernel may now drop pages unasked.
        file.client.note_append(file.inode);
        let came_at = Instant::now();
        assert_eq!(file.fetch_page().await, "oooo");
        file.write_from(came_at, Route::Cached, 1, "c").await;
        file.write(Route::Mapping, 0, "mooo").await;
        assert_eq!(file.content().await, "mcoo");
    });
}

#[test]
fn a_client_that_is_leaving_still_takes_the_stale_page_of_a_write_that_it_has_answered() {
    StuckFile::check(async |file| {
        file.write(Route::Direct, 1, "dd").await;
        let stop_calls = || panic!("the successor would take the page, and know nothing of the write");
        let mut leaving = Box::pin(file.client.leave(stop_calls, || ()));
        assert!((&mut leaving).now_or_never().is_none());
        file.write(Route::Mapping, 0, "mooo").await;
        assert_eq!(file.content().await, "mddo");
    });
}
