//! The caches above the client, which it must empty when a lease ends.

use std::ops::Range;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};

/// Whoever caches above the client. No method may block, or call the client.
///
/// An eviction begins when it is asked for. Those of one file or directory finish in order.
pub trait Kernel: Send + Sync {
    fn forget_attributes(&self, inode: u64);
    /// Pages that were changed through a mapping are written first.
    fn evict_pages(&self, inode: u64, range: Range<u64>) -> BoxFuture<'static, ()>;
    fn evict_name(&self, directory: u64, name: Bytes) -> BoxFuture<'static, ()>;

    /// Has the kernel ask for these files' sizes now, since it does not before an append.
    fn refresh_sizes(&self, _inodes: Vec<u64>) -> BoxFuture<'static, ()> {
        ready(()).boxed()
    }

    /// Asks the kernel to forget those of the inodes that are not in use. If `is_urgent`, others may go too.
    fn shed(&self, _inodes: Vec<u64>, _is_urgent: bool) {}
}

/// The [`Kernel`] of a caller that caches nothing.
pub struct NoKernel;

impl Kernel for NoKernel {
    fn forget_attributes(&self, _: u64) {}

    fn evict_pages(&self, _: u64, _: Range<u64>) -> BoxFuture<'static, ()> {
        ready(()).boxed()
    }

    fn evict_name(&self, _: u64, _: Bytes) -> BoxFuture<'static, ()> {
        ready(()).boxed()
    }
}
