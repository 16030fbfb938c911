//! What is fetched ahead of a reader. Offsets are in KiB: a stripe is 128 and a chunk is 1024.

use std::ops::Range;
use std::sync::Arc;

use futures::FutureExt;
use tokio::sync::Semaphore;

use self::Step::*;
use super::{KIB, MIB};
use crate::parts::read_ahead::{Fetch, ReadAhead, allowance};

/// A read, or a change in what the next reads meet.
enum Step {
    Read(u64, u64),
    Size(u64),
    Version(Option<u64>),
    Permits(usize),
}

/// What the last read did.
#[derive(Default)]
struct LastRead {
    /// The fetches that it began.
    fetched: Vec<Range<u64>>,
    /// The fetches that it takes its bytes from.
    served_by: Vec<Range<u64>>,
    /// How many of the mount's permits were free afterwards. There are 32 at first.
    free_permits: usize,
}

fn after(steps: &[Step]) -> LastRead {
    let in_kib = |range: &Range<u64>| range.start / KIB..range.end / KIB;
    let mut window = ReadAhead::default();
    let mut permits = Arc::new(Semaphore::new(32));
    let mut size = u64::MAX;
    let mut version = Some(1);
    let mut last = LastRead::default();
    for step in steps {
        match *step {
            Size(kib) => size = kib * KIB,
            Version(new) => version = new,
            Permits(count) => permits = Arc::new(Semaphore::new(count)),
            Read(start, end) => {
                let mut fetched = Vec::new();
                let needed = window.advance(&(start * KIB..end * KIB), size, version, &permits, |range| {
                    fetched.push(in_kib(&range));
                    Fetch { range, bytes: std::future::pending().boxed().shared() }
                });
                let served_by = needed.iter().map(|fetch| in_kib(&fetch.range)).collect();
                last = LastRead { fetched, served_by, free_permits: permits.available_permits() };
            }
        }
    }
    last
}

#[test]
fn the_window() {
    rules! {
        "A first read fetches nothing ahead":
            after(&[Read(0, 4096)]).fetched => vec![];
        "Nothing is fetched ahead while the window is less than a stripe":
            after(&[Read(0, 63), Read(63, 128)]).fetched => vec![];
        "A fetch goes on to the end of its chunk":
            after(&[Read(0, 64), Read(64, 128)]).fetched => vec![64..1024];
        "The window is twice what was read before":
            after(&[Read(0, 1024), Read(1024, 2048)]).fetched => vec![1024..2048, 2048..3072, 3072..4096];
        "The window is at most eight chunks past the read":
            after(&[Read(0, 16_384), Read(16_384, 17_408)]).fetched.pop() => Some(24_576..25_600);
        "Nothing is fetched twice":
            after(&[Read(0, 64), Read(64, 128), Read(128, 512), Read(512, 1024)]).fetched => vec![1024..2048];
        "Nothing is fetched past the end of the file":
            after(&[Size(1500), Read(0, 1024), Read(1024, 1152)]).fetched => vec![1024..1500];
        "A run may begin anywhere in the file":
            after(&[Read(5120, 5184), Read(5184, 5248)]).fetched => vec![5184..6144];
    }
}

#[test]
fn what_serves_a_read() {
    rules! {
        "A read takes its bytes from the fetches that it overlaps":
            after(&[Read(0, 512), Read(512, 1000), Read(1000, 1100)]).served_by
            => vec![512..1024, 1024..2048];
        "A read that is a little out of order keeps the window":
            after(&[Read(0, 64), Read(64, 128), Read(256, 320)]).served_by => vec![64..1024];
        "A read that is a chunk away is still in the run":
            after(&[Read(0, 64), Read(64, 128), Read(1152, 1216)]).served_by => vec![1152..2048];
        "A read that is further away begins a new run":
            after(&[Read(0, 64), Read(64, 128), Read(1153, 1216)]).served_by => vec![];
        "Before there is a window, any gap begins a new run":
            after(&[Read(0, 64), Read(65, 128)]).served_by => vec![];
        "A read that begins before the window gets nothing from it":
            after(&[Read(0, 64), Read(64, 128), Read(32, 96)]).served_by => vec![];
        "What was fetched before the file changed is not used":
            after(&[Read(0, 64), Read(64, 128), Version(Some(2)), Read(128, 192)]).served_by => vec![];
        "Nothing is read ahead in a file that may not be cached":
            after(&[Version(None), Read(0, 1024), Read(1024, 2048)]).served_by => vec![];
    }
}

#[test]
fn the_mounts_allowance() {
    rules! {
        "Half of the buffer is for reading ahead":
            allowance(64 * MIB).available_permits() => 32;
        "The smallest buffer allows two chunks":
            allowance(0).available_permits() => 2;
        "The largest buffer allows 65,536 chunks":
            allowance(u64::MAX).available_permits() => 65_536;
        "The window stops short when the permits run out":
            after(&[Permits(2), Read(0, 1024), Read(1024, 2048)]).fetched => vec![1024..2048, 2048..3072];
        "A chunk keeps its permit until it has been read to its end":
            after(&[Read(0, 1024), Read(1024, 2048)]).free_permits => 30;
        "A jump gives back every permit":
            after(&[Read(0, 1024), Read(1024, 2048), Read(50_000, 50_064)]).free_permits => 32;
    }
}
