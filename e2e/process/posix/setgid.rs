//! The setgid bit of a file that its group may not execute. Only an outsider's change clears it.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;

use rustix::fs::{FallocateFlags, Mode, OFlags, copy_file_range, fallocate, sendfile};

use super::two_mounts;
use crate::harness::User;

const TEAM: u32 = 60_002;
const OUTSIDER: User = User::new(60_001);

/// Each user, with the mode that a change by that user leaves.
const USERS: [(User, u32); 4] = [
    (OUTSIDER, 0o666),
    (User { gid: TEAM, ..OUTSIDER }, 0o2666),
    (User { groups: &[TEAM], ..OUTSIDER }, 0o2666),
    (User::new(0), 0o2666),
];

/// A page of bytes, aligned as O_DIRECT may need.
#[repr(align(4096))]
struct Page([u8; 4096]);

/// A way to change a file through a descriptor.
#[derive(Clone, Copy, Debug)]
enum Change {
    /// The flags of the `open` have done it.
    None,
    Write,
    Truncate,
    Allocate,
    Punch,
    CopyRange,
    Splice,
}

const CHANGES: [(OFlags, Change); 13] = [
    (OFlags::WRONLY, Change::Write),
    (OFlags::RDWR, Change::Write),
    (OFlags::WRONLY.union(OFlags::APPEND), Change::Write),
    (OFlags::RDWR.union(OFlags::APPEND), Change::Write),
    (OFlags::RDWR.union(OFlags::DIRECT), Change::Write),
    (OFlags::WRONLY.union(OFlags::SYNC), Change::Write),
    (OFlags::WRONLY.union(OFlags::TRUNC), Change::None),
    (OFlags::WRONLY, Change::Truncate),
    (OFlags::RDWR, Change::Truncate),
    (OFlags::WRONLY, Change::Allocate),
    (OFlags::RDWR, Change::Punch),
    (OFlags::WRONLY, Change::CopyRange),
    (OFlags::WRONLY, Change::Splice),
];

impl Change {
    fn apply(self, mut file: &File, source: &Path) {
        let source = File::open(source).unwrap();
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match self {
            Self::None => {}
            Self::Write => file.write_all(&Page([1; 4096]).0).unwrap(),
            Self::Truncate => file.set_len(2).unwrap(),
            Self::Allocate => fallocate(file, FallocateFlags::empty(), 0, 10_000).unwrap(),
            Self::Punch => fallocate(file, punch, 0, 2).unwrap(),
            Self::CopyRange => assert_eq!(copy_file_range(source, None, file, None, 2), Ok(2)),
            Self::Splice => assert_eq!(sendfile(file, source, None, 2), Ok(2)),
        }
    }
}

fn set_the_bit(path: &Path) {
    chown(path, None, Some(TEAM)).unwrap();
    fs::set_permissions(path, Permissions::from_mode(0o2666)).unwrap();
}

#[test]
fn an_outsiders_change_clears_setgid_and_that_of_a_member_or_root_does_not() {
    let (other, cluster) = two_mounts();
    let path = cluster.root.join("file");
    let source = cluster.root.join("source");
    fs::write(&source, "bytes").unwrap();
    fs::set_permissions(&source, Permissions::from_mode(0o644)).unwrap();
    let open = |flags| File::from(rustix::fs::open(&path, flags | OFlags::CLOEXEC, Mode::empty()).unwrap());

    let mut faults = Vec::new();
    let mut check = |case: String, expected: u32| {
        for mount in [&*cluster.root, &*other] {
            let mode = fs::metadata(mount.join("file")).unwrap().mode() & 0o7777;
            if mode != expected {
                faults.push(format!("{case} left {mode:o} on {mount:?}"));
            }
        }
    };
    for (user, expected) in USERS {
        for (flags, change) in CHANGES {
            fs::write(&path, [0; 4096]).unwrap();
            set_the_bit(&path);
            user.act(|| change.apply(&open(flags), &source));
            check(format!("{change:?} with {flags:?} by {user:?}"), expected);
        }
        // What counts is who writes and what the mode is by then, and not how things were at the `open`.
        for flags in [OFlags::WRONLY, OFlags::RDWR] {
            fs::set_permissions(&path, Permissions::from_mode(0o666)).unwrap();
            let file = open(flags);
            Change::Write.apply(&file, &source);
            set_the_bit(&other.join("file"));
            user.act(|| Change::Write.apply(&file, &source));
            check(format!("a later write with {flags:?} by {user:?}"), expected);
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}
