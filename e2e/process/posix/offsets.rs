//! The offset that an append leaves, by which a writer indexes its record.

use std::fs::{File, OpenOptions};
use std::io::{Seek, Write};

use rustix::fs::{FlockOperation, fcntl_lock, flock};

use super::{open, two_mounts};
use crate::harness::with_own_descriptors;

const RECORD: &[u8] = b"0123456789";

/// A way to lock a file.
type Lock = fn(&File, FlockOperation) -> rustix::io::Result<()>;

/// Has two mounts append in turn, each under a lock. Now and then one also truncates.
fn take_turns(logs: &[File; 2], lock_files: &[File; 2], lock: Lock, case: &str) {
    let mut size = 0;
    for turn in 0..12 {
        let mut log = &logs[turn % 2];
        let lock_file = &lock_files[turn % 2];
        lock(lock_file, FlockOperation::LockExclusive).unwrap();
        log.write_all(RECORD).unwrap();
        size += RECORD.len() as u64;
        assert_eq!(log.stream_position().unwrap(), size, "turn {turn} of {case}");
        if turn == 5 || turn == 8 {
            size = 3;
            log.set_len(size).unwrap();
        }
        lock(lock_file, FlockOperation::Unlock).unwrap();
    }
}

#[test]
fn under_a_lock_the_offset_after_an_append_follows_what_other_mounts_did() {
    let (other, cluster) = two_mounts();
    let mounts = [&*cluster.root, &*other];
    let locks: [(&str, Lock); 2] =
        [("flock", |file, how| flock(file, how)), ("fcntl", |file, how| fcntl_lock(file, how))];
    for (kind, lock) in locks {
        for is_readable in [false, true] {
            let mut options = OpenOptions::new();
            options.read(is_readable).append(true).create(true);

            let name = format!("{kind}-{is_readable}-on-itself");
            let logs = mounts.map(|mount| options.open(mount.join(&name)).unwrap());
            take_turns(&logs, &logs, lock, &name);

            let name = format!("{kind}-{is_readable}-on-a-lock-file");
            let logs = mounts.map(|mount| options.open(mount.join(&name)).unwrap());
            let lock_files = mounts.map(|mount| open(&mount.join("lock")));
            take_turns(&logs, &lock_files, lock, &name);
        }
    }
}

#[test]
fn a_file_whose_other_writer_has_died_does_not_spoil_the_offsets_in_another() {
    let (other, cluster) = two_mounts();
    let mut dying = cluster.mount(&[]);
    with_own_descriptors(|| {
        let mut options = OpenOptions::new();
        options.append(true).create(true);
        let _stuck = options.open(cluster.root.join("stuck")).unwrap();
        let logs = [&*cluster.root, &*other].map(|mount| options.open(mount.join("log")).unwrap());
        let mut last_written = options.open(dying.join("stuck")).unwrap();
        last_written.write_all(RECORD).unwrap();
        dying.client.kill();
        take_turns(&logs, &logs, |file, how| flock(file, how), "a log beside a stuck one");
    });
}
