//! Writes that need the space of a file that was deleted just before.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use rustix::fs::{FallocateFlags, Mode, OFlags, fallocate};
use rustix::io::Errno;

use super::{errno, open, volume_used_bytes};
use crate::harness::{Cluster, succeed, wait_until, with_own_descriptors};
use crate::placement::pinned_folder;
use crate::shards::sharded;

/// The quota has room for one such file, and not for two.
const FILE_BYTES: usize = 3 << 20;
const QUOTA: &str = "4Mi";
/// Long enough for a closed file's write lease to end, and for every shard to hear of its size.
const SETTLE_TIME: Duration = Duration::from_secs(2);

/// Returns the file, still open.
fn write_file(path: &Path) -> io::Result<File> {
    let mut file = File::create(path)?;
    file.write_all(&vec![1; FILE_BYTES])?;
    file.sync_all()?;
    Ok(file)
}

/// Writes and deletes files on `mount`, in several ways. `other` is another mount of the same volume.
fn write_and_delete(mount: &Path, other: &Path) {
    // With shards, folders are spread over them. One shard then frees what another needs.
    let mut names = Vec::new();
    for index in 0..6 {
        let folder = PathBuf::from(index.to_string());
        fs::create_dir(mount.join(&folder)).unwrap();
        names.push(folder.join("file"));
    }

    for name in &names {
        drop(write_file(&mount.join(name)).expect("after a delete"));
        fs::remove_file(mount.join(name)).unwrap();
    }
    for name in &names {
        let file = write_file(&mount.join(name)).expect("after the last close of a deleted file");
        fs::remove_file(mount.join(name)).unwrap();
        drop(file);
    }
    for name in &names {
        drop(write_file(&mount.join(name)).expect("after deleting what another mount has read"));
        assert_eq!(fs::read(other.join(name)).unwrap().len(), FILE_BYTES);
        fs::remove_file(mount.join(name)).unwrap();
    }
    for name in &names {
        let allocated = fallocate(open(&mount.join(name)), FallocateFlags::empty(), 0, FILE_BYTES as u64);
        assert_eq!(allocated, Ok(()));
        drop(write_file(&mount.join(name)).expect("after fallocate"));
        fs::remove_file(mount.join(name)).unwrap();
    }

    // These are deleted too, but cannot be freed. They must not hold up the files that can.
    let mut temporary_files = Vec::new();
    let flags = OFlags::TMPFILE | OFlags::RDWR;
    for _ in 0..600 {
        temporary_files.push(rustix::fs::open(mount, flags, Mode::RWXU).unwrap());
    }
    for name in names.iter().chain(&names) {
        drop(write_file(&mount.join(name)).expect("with many temporary files open"));
        fs::remove_file(mount.join(name)).unwrap();
    }
}

/// No space is on its way back while a file has a name, or is open.
fn overfill(mount: &Path) {
    let kept = write_file(&mount.join("kept")).unwrap();
    assert_eq!(errno(write_file(&mount.join("extra"))), Errno::DQUOT);
    fs::remove_file(mount.join("kept")).unwrap();
    assert_eq!(errno(write_file(&mount.join("extra"))), Errno::DQUOT);
    drop(kept);
    write_file(&mount.join("extra")).unwrap();
}

fn check_quota(cluster: &Cluster) {
    cluster.run(&["volume", "create", "small", "--quota", QUOTA]);
    let mount = cluster.mount(&["--volume", "small"]);
    let other = cluster.mount(&["--volume", "small"]);
    with_own_descriptors(|| {
        write_and_delete(&mount, &other);
        overfill(&mount);
    });
}

#[test]
fn a_write_gets_edquot_only_if_no_space_is_being_freed() {
    check_quota(&Cluster::start(&[]));
}

#[test]
fn so_does_one_with_several_shards() {
    check_quota(&sharded(&[]));
}

#[test]
fn a_call_that_waits_for_space_holds_up_no_write_that_fits() {
    let cluster = Cluster::start(&[]);
    cluster.run(&["volume", "create", "small", "--quota", QUOTA]);
    let mount = cluster.mount(&["--volume", "small"]);
    let other = cluster.mount(&["--volume", "small"]);
    drop(write_file(&other.join("kept")).unwrap());
    let large = open(&mount.join("large"));
    thread::scope(|scope| {
        // Some space is always being freed, and never enough.
        let churn = || {
            fs::write(other.join("churn"), "garbage").unwrap();
            fs::remove_file(other.join("churn")).unwrap();
        };
        churn();
        let waiter = scope.spawn(|| fallocate(&large, FallocateFlags::empty(), 0, FILE_BYTES as u64));
        for index in 0..40 {
            churn();
            let mut small = File::create(mount.join(index.to_string())).unwrap();
            small.write_all(b"fits").unwrap();
            small.sync_all().unwrap();
        }
        assert!(!waiter.is_finished());
        fs::remove_file(other.join("kept")).unwrap();
        assert_eq!(waiter.join().unwrap(), Ok(()));
    });
}

/// Each file is counted before it is deleted, so the server itself refuses the next `fallocate` at first.
fn allocate_after_deletes(mount: &Path, copies: u64) {
    for index in 0..6 {
        let folder = mount.join(index.to_string());
        fs::create_dir(&folder).unwrap();
        let path = folder.join("file");
        assert_eq!(fallocate(open(&path), FallocateFlags::empty(), 0, FILE_BYTES as u64), Ok(()));
        drop(write_file(&path).unwrap());
        thread::sleep(SETTLE_TIME);
        wait_until("the file to be counted", || volume_used_bytes(mount) == copies * FILE_BYTES as u64);
        fs::remove_file(path).unwrap();
    }
}

#[test]
fn fallocate_waits_for_room_for_every_copy() {
    let cluster = Cluster::start(&[]);
    succeed(cluster.dev("add-group").args(["--pool", "west"]));
    cluster.run(&["volume", "create", "small", "--quota", "10Mi", "--placement", "balanced=default,west"]);
    let mount = cluster.mount(&["--volume", "small"]);
    with_own_descriptors(|| allocate_after_deletes(&mount, 2));
}

#[test]
fn fallocate_waits_for_what_another_shard_frees() {
    let cluster = sharded(&[]);
    cluster.run(&["volume", "create", "small", "--quota", QUOTA]);
    let mount = cluster.mount(&["--volume", "small"]);
    with_own_descriptors(|| allocate_after_deletes(&mount, 1));
}

#[test]
fn a_write_gets_the_space_of_very_many_small_files_though_some_are_on_a_group_that_is_down() {
    // More than the server lists as garbage. Together they leave no room for a large file.
    const FILES_PER_GROUP: u64 = 300;
    let cluster = Cluster::start(&["--groups", "3"]);
    cluster.run(&["volume", "create", "small", "--quota", QUOTA]);
    let mount = cluster.mount(&["--volume", "small"]);
    let kept = pinned_folder(&mount, "kept", 0);
    let deleted = mount.join("deleted");
    fs::create_dir(&deleted).unwrap();
    for group in 0..3 {
        let folder = pinned_folder(&deleted, &group.to_string(), group);
        for index in 0..FILES_PER_GROUP {
            fs::write(folder.join(index.to_string()), "data").unwrap();
        }
    }
    thread::sleep(SETTLE_TIME);
    wait_until("the files to be counted", || volume_used_bytes(&mount) == 3 * FILES_PER_GROUP * 4096);
    cluster.kill("data-2-0");
    cluster.kill("data-2-1");
    cluster.wait_for_status("/groups/2/phase", "Pending");

    fs::remove_dir_all(deleted).unwrap();
    write_file(&kept.join("large")).unwrap();
}
