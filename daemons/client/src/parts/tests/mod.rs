//! The specification of each part, as tables of rules. No test here needs a server, a kernel or a runtime.
//!
//! A *rule* has a sentence, an expression and the expression's expected value. Most expressions take a new
//! part through some *steps* with `after`, and then ask the part a question. No test sleeps: a part is told
//! that it is later than it is.
//!
//! The few tests that need a part's private fields are beside those fields.

// A list of one range is often the expected value.
#![allow(clippy::single_range_in_vec_init)]

/// Checks a table, each of whose rows is `"the rule": steps => expected value;`.
macro_rules! rules {
    ($($rule:literal: $steps:expr => $expected:expr;)+) => {$(
        crate::parts::tests::check($rule, || $steps, $expected);
    )+};
}

mod append_sizes;
mod cache;
mod deferred;
mod evictions;
mod handles;
mod handover;
mod locks;
mod pages;
mod prefetch;
mod quota;
mod read_ahead;
mod sessions;
mod write_back;

use std::fmt::Debug;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_proto::{Entry, Time};
use futures::FutureExt;
use rustix::io::Errno;
use tempfile::TempDir;

use crate::current_call::CallNumber;
use crate::failure::Fallible;
use crate::parts::handover::HandoverLog;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

const ROOT: InodeNumber = inode(0, 0, 1);
const DIRECTORY: InodeNumber = inode(7, 0, 2);
const OTHER_DIRECTORY: InodeNumber = inode(8, 0, 3);
const FILE: InodeNumber = inode(7, 0, 10);
const OTHER_FILE: InodeNumber = inode(7, 0, 11);
/// A file on shard 1. The other inodes are on shard 0.
const REMOTE_FILE: InodeNumber = inode(7, 1, 12);

const SESSION: SessionNumber = SessionNumber(5);
const OTHER_SESSION: SessionNumber = SessionNumber(6);

#[track_caller]
fn check<T: PartialEq + Debug>(rule: &str, steps: impl FnOnce() -> T, expected: T) {
    // If a step panics, the last line of output names its rule.
    println!("{rule}");
    assert_eq!(steps(), expected, "{rule}");
}

/// The result of `work` from a run that took under 10 ms.
///
/// Some parts read the clock. So that a busy machine cannot fail a test, a slower run does not count, and
/// a rule that something is not yet due stays 10 ms short of the bound.
fn instantly<T>(work: impl Fn() -> T) -> T {
    for _ in 0..1000 {
        let began = Instant::now();
        let result = work();
        if began.elapsed() < Duration::from_millis(10) {
            return result;
        }
    }
    panic!("these steps are too slow for a rule about time");
}

/// The moment that is so many milliseconds from now.
fn in_ms(milliseconds: u64) -> Instant {
    Instant::now() + Duration::from_millis(milliseconds)
}

/// Runs `work` as the kernel's call of this number.
fn in_call<T>(call: u64, work: impl FnOnce() -> T) -> T {
    CallNumber(call).scope(async { work() }).now_or_never().unwrap()
}

/// The errno of a failure, or `None` for a success.
fn errno<T>(result: Fallible<T>) -> Option<Errno> {
    result.err().map(|failure| failure.errno())
}

const fn inode(bucket: u64, shard: u64, counter: u64) -> InodeNumber {
    InodeNumber(bucket << 52 | shard << 44 | counter)
}

/// A name in `DIRECTORY`.
fn entry(name: &'static str, inode: InodeNumber) -> Entry {
    Entry { directory: DIRECTORY.0, name: Bytes::from(name), inode: inode.0 }
}

fn time(seconds: i64) -> Time {
    Time { seconds, nanoseconds: 0 }
}

/// A handover log in a temporary folder.
struct Scratch {
    log: HandoverLog,
    path: PathBuf,
    _folder: TempDir,
}

impl Scratch {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        Self { log: HandoverLog::new(path.clone()), path, _folder: folder }
    }

    /// The log that a successor would find if this process died now. There is no file before the first row.
    fn inherited(&self) -> HandoverLog {
        if self.path.exists() {
            HandoverLog::load(self.path.clone()).unwrap()
        } else {
            HandoverLog::default()
        }
    }
}
