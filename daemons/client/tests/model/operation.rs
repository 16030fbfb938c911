//! What the tests ask of a filesystem. Names and offsets are few, so that operations collide.

use cpfs_client::{LockKind, RenameMode};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

/// Each name is one letter.
pub type Path = Vec<u8>;
/// A client, and what it does.
pub type Step = (usize, Operation);

/// A `handle` counts round the client's open files.
#[derive(Clone, Debug)]
pub enum Operation {
    /// Creates the file if there is none.
    Open(Path),
    MakeDirectory(Path),
    Symlink(Path),
    Link(Path, Path),
    Remove(Path, bool),
    Rename(Path, Path, RenameMode),
    Chmod(Path, u32),
    SetXattr(Path, Option<u8>),
    Inspect(Path),
    Write {
        handle: usize,
        offset: Option<u64>,
        length: usize,
    },
    Read {
        handle: usize,
        offset: u64,
        length: u32,
    },
    Truncate {
        handle: usize,
        size: u64,
    },
    Zero {
        handle: usize,
        offset: u64,
        length: u64,
        grow: bool,
    },
    Lock {
        handle: usize,
        first: u64,
        length: u64,
        kind: LockKind,
    },
    Fsync {
        handle: usize,
    },
    Close {
        handle: usize,
    },
    Restart(usize),
}

fn path() -> impl Strategy<Value = Path> {
    prop_oneof![4 => vec(0..4u8, 1), 2 => vec(0..3u8, 2), 1 => vec(0..2u8, 3)]
}

/// Mostly on or beside the edge of a block, a segment or a stripe.
fn offset() -> impl Strategy<Value = u64> {
    let edge = (select(vec![4u64 << 10, 32 << 10, 128 << 10]), 0..12u64, select(vec![0i64, 0, -1, 1]));
    prop_oneof![2 => edge.prop_map(|(unit, count, nudge)| (unit * count).saturating_add_signed(nudge)), 1 => 0..1_500_000u64]
}

fn length() -> impl Strategy<Value = u64> {
    prop_oneof![2 => 1..6000u64, 1 => offset().prop_map(|length| 1 + length % (1 << 20))]
}

pub fn step(clients: usize, restarts: bool) -> impl Strategy<Value = Step> {
    use Operation::*;
    let handle = || 0..4usize;
    let modes = vec![RenameMode::Replace, RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange];
    let kinds = vec![LockKind::Shared, LockKind::Exclusive, LockKind::Unlock];
    let names = prop_oneof![
        6 => path().prop_map(Open),
        2 => path().prop_map(MakeDirectory),
        1 => path().prop_map(Symlink),
        2 => (path(), path()).prop_map(|(from, to)| Link(from, to)),
        4 => (path(), any::<bool>()).prop_map(|(path, is_directory)| Remove(path, is_directory)),
        4 => (path(), path(), select(modes)).prop_map(|(from, to, mode)| Rename(from, to, mode)),
        1 => (path(), 0..0o1000u32).prop_map(|(path, mode)| Chmod(path, mode)),
        1 => (path(), any::<Option<u8>>()).prop_map(|(path, value)| SetXattr(path, value)),
        8 => prop_oneof![path(), Just(Path::new())].prop_map(Inspect),
    ];
    let data = prop_oneof![
        12 => (handle(), option::weighted(0.8, offset()), length())
            .prop_map(|(handle, offset, length)| Write { handle, offset, length: length as usize }),
        8 => (handle(), offset(), length()).prop_map(|(handle, offset, length)| Read { handle, offset, length: length as u32 }),
        2 => (handle(), offset()).prop_map(|(handle, size)| Truncate { handle, size }),
        2 => (handle(), offset(), length(), any::<bool>()).prop_map(|(handle, offset, length, grow)| Zero { handle, offset, length, grow }),
        3 => (handle(), 0..8u64, 1..8u64, select(kinds)).prop_map(|(handle, first, length, kind)| Lock { handle, first, length, kind }),
        1 => handle().prop_map(|handle| Fsync { handle }),
        3 => handle().prop_map(|handle| Close { handle }),
    ];
    let calls = prop_oneof![names, data].boxed();
    let restart = prop_oneof![Just(0), 1..11usize].prop_map(Restart);
    (0..clients, if restarts { prop_oneof![200 => calls, 1 => restart].boxed() } else { calls })
}
