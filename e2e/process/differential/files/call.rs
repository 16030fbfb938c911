//! What a worker is asked to do, and what it answers.
//!
//! A worker keeps its descriptors and its mappings in numbered slots, which `fd` and `map` name. To fill
//! a slot closes or unmaps what was in it. `at` is an offset in the file, also for a mapping.

use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub const PAGE: u64 = 4 << 10;
pub const SEGMENT: u64 = 32 << 10;
pub const STRIPE: u64 = 128 << 10;

/// The number of files that a program uses.
pub const FILES: usize = 2;

pub fn path_of(directory: &Path, file: usize) -> PathBuf {
    directory.join(format!("file-{file}"))
}

/// One system call, or one access to a mapping.
///
/// `Read` and `Write` use the descriptor's offset if they have no `at`. The bytes to write or to store are
/// the noise of the seed `fill`.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub enum Call {
    Open { fd: usize, file: usize, mode: Mode },
    Dup { fd: usize, to: usize },
    Close { fd: usize },
    SetAppend { fd: usize, append: bool },
    Read { fd: usize, at: Option<u64>, length: u64 },
    Write { fd: usize, at: Option<u64>, length: u64, fill: u64 },
    SpliceIn { fd: usize, at: u64, length: u64, fill: u64 },
    Copy { by: Copier, from: Place, to: Place, length: u64 },
    Truncate { fd: usize, size: u64 },
    Allocate { fd: usize, how: Allocation, at: u64, length: u64 },
    Seek { fd: usize, to: Target },
    FindData { fd: usize, from: u64 },
    Size { fd: usize },
    Sync { fd: usize, data_only: bool },
    Flock { fd: usize, kind: LockKind },
    Lock { fd: usize, owner: LockOwner, kind: LockKind, at: u64, length: u64 },
    TestLock { fd: usize, kind: LockKind, at: u64, length: u64 },
    Map { map: usize, fd: usize, view: View },
    Load { map: usize, at: u64, length: u64 },
    Store { map: usize, at: u64, length: u64, fill: u64 },
    SyncMap { map: usize },
    Unmap { map: usize },
}

impl Call {
    /// The descriptor whose offset is reported after the call.
    pub fn descriptor(self) -> Option<usize> {
        match self {
            Self::Open { fd, .. }
            | Self::Dup { fd, .. }
            | Self::SetAppend { fd, .. }
            | Self::Read { fd, .. }
            | Self::Write { fd, .. }
            | Self::SpliceIn { fd, .. }
            | Self::Copy { to: Place { fd, .. }, .. }
            | Self::Truncate { fd, .. }
            | Self::Allocate { fd, .. }
            | Self::Seek { fd, .. } => Some(fd),
            _ => None,
        }
    }
}

/// The flags of an `open`.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Mode {
    pub access: Access,
    pub extra: Option<Extra>,
}

/// What a descriptor may do.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub enum Access {
    ReadOnly,
    WriteOnly,
    ReadWrite,
}

/// A further flag of an `open`: `O_APPEND`, `O_DIRECT`, `O_TRUNC` or `O_SYNC`.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub enum Extra {
    Append,
    Direct,
    Truncate,
    Sync,
}

/// One end of a copy.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Place {
    pub fd: usize,
    pub at: u64,
}

/// A system call that copies between files.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub enum Copier {
    Splice,
    Sendfile,
    CopyFileRange,
}

/// A mode of `fallocate`.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub enum Allocation {
    Grow,
    KeepSize,
    Punch,
    Zero,
    ZeroKeepSize,
}

/// Where an `lseek` goes.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub enum Target {
    Start(u64),
    Current(i64),
    End(i64),
}

/// The state that a lock call asks for.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub enum LockKind {
    Shared,
    Exclusive,
    Unlocked,
}

/// The holder of an `fcntl` lock.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub enum LockOwner {
    Process,
    Description,
}

/// The part of a file that a mapping shows, and how.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct View {
    pub at: u64,
    pub length: u64,
    pub shared: bool,
    pub writable: bool,
}

/// What came of a call.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Outcome {
    pub summary: Summary,
    /// The answer to `FindData`, on which two filesystems need not agree.
    pub data_ranges: Vec<Range<u64>>,
    /// What was read or loaded. It is sent after the JSON, which would be slow for so much.
    #[serde(skip)]
    pub bytes: Vec<u8>,
}

/// The small results of a call, which must be equal on both sides.
#[derive(Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Summary {
    pub error: Option<String>,
    /// A count of bytes, a size or an offset.
    pub value: u64,
    /// The descriptor's offset afterwards.
    pub offset: Option<u64>,
    /// The lock that `TestLock` found in the way.
    pub conflict: Option<String>,
}
