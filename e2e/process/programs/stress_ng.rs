//! stress-ng's filesystem stressors, each on two mounts at once.
//!
//! Some of that class are left out. `bind-mount`, `binderfs`, `dup`, `eventfd`, `fanotify`, `fstat`,
//! `getdent`, `handle`, `io`, `iomix`, `ioprio` and `procfs` work on the machine, not in a folder.
//! `chattr`, `fiemap`, `inode-flags` and `verity` need ioctls that CPFS does not have.

use std::fs;
use std::path::Path;

use super::form::short_or_long;
use super::tool::{on_both, tool};
use crate::harness::{Cluster, Scratch, succeed};

/// A name, a number of operations for the short form, and options that bound what it makes.
const STRESSORS: [(&str, u64, &[&str]); 28] = [
    ("access", 10, &[]),
    ("chdir", 2, &["--chdir-dirs=64"]),
    ("chmod", 2, &[]),
    ("chown", 10, &[]),
    ("copy-file", 10, &["--copy-file-bytes=128M"]),
    ("dentry", 64, &["--dentries=32"]),
    ("dir", 100, &["--dir-dirs=64"]),
    ("dirdeep", 30, &[]),
    ("dirmany", 100, &[]),
    ("dnotify", 3, &[]),
    ("fallocate", 2, &["--fallocate-bytes=4M"]),
    ("fcntl", 20, &[]),
    ("file-ioctl", 5, &[]),
    ("filename", 10, &[]),
    ("flock", 100, &[]),
    ("fsize", 2, &[]),
    ("hdd", 200, &["--hdd-bytes=4M"]),
    ("inotify", 1, &[]),
    ("lease", 20, &[]),
    ("locka", 100, &[]),
    ("lockf", 100, &[]),
    ("lockofd", 100, &[]),
    ("mknod", 20, &[]),
    ("open", 100, &["--open-max=64"]),
    ("rename", 50, &[]),
    ("sync-file", 2, &["--sync-file-bytes=4M"]),
    ("touch", 50, &[]),
    ("utime", 20, &[]),
];
/// One operation of these is thousands of changes, which only the long form has time for.
const SLOW_STRESSORS: [&str; 3] = ["link", "symlink", "xattr"];

#[track_caller]
fn stress(mount: &Path, scratch: &Scratch, name: &str, operations: u64, options: &[&str]) {
    // A stressor that gives up, for want of a feature, still counts as a success.
    let done = attempt(mount, scratch, name, operations, options);
    assert!(done >= Some(operations), "{name} did {done:?} of {operations} operations");
}

/// fpunch sleeps until its timeout however soon the work is done, so it is given as little as will do.
fn punch(mount: &Path, scratch: &Scratch) {
    let operations = short_or_long(1, 20);
    let mut timeouts = (0..5).map(|round| 10 * 3_u32.pow(round));
    assert!(timeouts.any(|seconds| {
        attempt(mount, scratch, "fpunch", operations, &[&format!("--timeout={seconds}s")]) >= Some(operations)
    }));
}

/// Returns how many operations it did, all of which must succeed.
#[track_caller]
fn attempt(mount: &Path, scratch: &Scratch, name: &str, operations: u64, options: &[&str]) -> Option<u64> {
    let report = scratch.unique(name);
    let mut stress_ng = tool("stress-ng");
    stress_ng.current_dir(mount).arg("--temp-path").arg(mount).args([
        "--verify",
        "--metrics",
        "--timeout=50m",
    ]);
    stress_ng.args([format!("--{name}=1"), format!("--{name}-ops={operations}")]).args(options);
    succeed(stress_ng.arg("--yaml").arg(&report));
    let report = fs::read_to_string(report).unwrap();
    report.lines().find_map(|line| line.trim().strip_prefix("bogo-ops: ")?.parse().ok())
}

/// Each test has a cluster of its own, so that none comes near the harness's limit on a cluster's life.
fn on_two_mounts(work: impl Fn([&Path; 2], &Scratch)) {
    let cluster = Cluster::start(&[]);
    let other = cluster.mount(&[]);
    let mounts = [&cluster.root, &*other];
    work(mounts, &cluster.scratch);
    for mount in mounts {
        assert_eq!(succeed(tool("find").arg(mount).args(["-mindepth", "1"])), "");
    }
}

fn stress_each(stressors: &[(&str, u64, &[&str])]) {
    on_two_mounts(|mounts, scratch| {
        for (name, operations, options) in stressors {
            let operations = operations * short_or_long(1, 20);
            on_both(mounts, |_, mount| stress(mount, scratch, name, operations, options));
        }
    });
}

#[test]
fn the_stressors_up_to_copy_file_verify_their_work_and_can_clear_it_away() {
    stress_each(&STRESSORS[..5]);
}

#[test]
fn so_do_the_rest() {
    stress_each(&STRESSORS[5..]);
}

#[test]
fn so_do_those_that_take_long() {
    on_two_mounts(|mounts, scratch| {
        on_both(mounts, |_, mount| punch(mount, scratch));
        for name in short_or_long(&[][..], &SLOW_STRESSORS) {
            on_both(mounts, |_, mount| stress(mount, scratch, name, 1, &[]));
        }
    });
}
