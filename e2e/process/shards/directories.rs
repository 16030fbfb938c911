//! Directories that split, and names that cross shards.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, SystemTime};

use rustix::io::Errno;

use super::{make_files, partitions, shard_of, sharded, wait_for_partitions};
use crate::harness::{Cluster, assert_holds, wait_until};
use crate::placement::set;
use crate::posix::{errno, names};

const PARTITIONS: &str = "user.CPFS.partitions";

#[test]
fn a_listing_during_splits_creates_and_failovers_has_each_lasting_name_once() {
    let cluster = Cluster::start(&["--meta-shards", "4", "--meta-replicas", "3"]);
    let other = cluster.mount(&[]);
    let folder = cluster.root.join("folder");
    fs::create_dir(&folder).unwrap();
    let lasting = make_files(&folder, "lasting", 2500);
    let is_over = AtomicBool::new(false);
    let check = |mut listed: Vec<String>| {
        listed.sort();
        assert!(listed.is_sorted_by(|one, next| one < next), "a name is listed twice");
        assert!(listed.iter().filter(|name| name.starts_with("lasting")).eq(&lasting), "a name is missing");
    };
    let name = |entry: std::io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string().unwrap();
    // This one begins before the first split, and ends after the last.
    let mut slow = fs::read_dir(other.join("folder")).unwrap().map(name);
    let mut listed: Vec<_> = slow.by_ref().take(100).collect();
    let repeat = |work: &dyn Fn(usize)| {
        for round in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
            work(round);
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| repeat(&|_| check(names(&other.join("folder")))));
        scope.spawn(|| {
            repeat(&|round| {
                make_files(&folder, &format!("passing{round}-"), 2);
                fs::remove_file(folder.join(format!("passing{round}-00000"))).unwrap();
            });
        });
        let faults = scope.spawn(|| {
            for (threshold, count, shard) in [("2000", 2, shard_of(&folder)), ("8", 4, shard_of(&folder) ^ 1)]
            {
                let status = cluster.wait_for_status("/phase", "Ready");
                let is_victim =
                    |server: &&serde_json::Value| server["shard"] == shard && server["role"] == "active";
                let victim = status["meta"].as_array().unwrap().iter().find(is_victim).unwrap()["name"]
                    .as_str()
                    .unwrap();
                cluster.run(&["config", "set", "split-threshold", threshold]);
                cluster.kill(victim);
                listed.extend(slow.by_ref().take(1000));
                wait_until("the splits", || partitions(&folder).len() >= count);
                cluster.start_server(victim);
            }
        });
        let ended = faults.join();
        is_over.store(true, Ordering::Relaxed);
        ended.unwrap();
    });
    check(listed.into_iter().chain(slow).collect());
    assert_eq!(partitions(&folder).iter().sum::<u64>(), names(&folder).len() as u64);
    cluster.run(&["fsck"]);
}

#[test]
fn a_split_directory_is_one_directory_to_every_mount() {
    let cluster = sharded(&[]);
    let other = cluster.mount(&[]);
    let here = cluster.root.join("folder");
    let there = other.join("folder");
    fs::create_dir(&here).unwrap();
    assert_eq!(set(&here, PARTITIONS, "3"), Err(Errno::INVAL));
    set(&here, PARTITIONS, "4").unwrap();
    wait_for_partitions(&there, 4);
    let modified = || fs::metadata(&there).unwrap().modified().unwrap();
    let folders: Vec<_> = (0..40).map(|index| format!("{index:02}")).collect();
    for (name, links) in folders.iter().zip(3..) {
        let before = modified();
        assert!(!there.join(name).exists());
        fs::create_dir(here.join(name)).unwrap();
        assert!(there.join(name).is_dir() && modified() > before);
        assert_eq!([&here, &there].map(|path| fs::metadata(path).unwrap().nlink()), [links; 2]);
    }
    assert_eq!(names(&there), folders);
    assert!(folders.iter().map(|name| shard_of(&there.join(name))).collect::<BTreeSet<_>>().len() > 2);
    wait_for_partitions(&there.join("00"), 4);

    let long_ago = SystemTime::UNIX_EPOCH + Duration::from_secs(1000);
    File::open(&here).unwrap().set_modified(long_ago).unwrap();
    assert_eq!(modified(), long_ago);
    std::os::unix::fs::chown(&here, None, Some(4321)).unwrap();
    fs::set_permissions(&here, Permissions::from_mode(0o2755)).unwrap();
    for name in make_files(&there, "file", 20) {
        assert_eq!(fs::metadata(here.join(&name)).unwrap().gid(), 4321);
        fs::remove_file(here.join(name)).unwrap();
    }
    for name in &folders {
        fs::remove_dir(there.join(name)).unwrap();
        // The last entry is in any partition, so all must be asked.
        if name != "39" {
            assert_eq!(errno(fs::remove_dir(&here)), Errno::NOTEMPTY);
        }
    }
    let held = File::open(&there).unwrap();
    fs::remove_dir(&here).unwrap();
    assert_eq!(held.metadata().unwrap().nlink(), 0);
    for name in &folders {
        assert_eq!(rustix::fs::mkdirat(&held, name, 0o755.into()), Err(Errno::NOENT));
    }
    drop(held);
    cluster.run(&["fsck"]);
}

#[test]
fn a_file_keeps_its_inode_and_its_readers_through_names_on_other_shards() {
    let cluster = sharded(&[]);
    let other = cluster.mount(&[]);
    let mut folders = (0..)
        .map(|index| cluster.root.join(index.to_string()))
        .inspect(|folder| fs::create_dir(folder).unwrap());
    let first = folders.next().unwrap();
    let second = folders.find(|folder| shard_of(folder) != shard_of(&first)).unwrap();
    let seen = |path: &std::path::Path| other.join(path.strip_prefix(&cluster.root).unwrap());
    let [old, new, link] = [first.join("old"), second.join("new"), second.join("link")];
    fs::write(&old, "moved").unwrap();
    fs::write(&new, "replaced").unwrap();
    let [moved, replaced] = [&old, &new].map(|path| File::open(seen(path)).unwrap());

    fs::rename(&old, &new).unwrap();
    fs::hard_link(&new, &link).unwrap();
    assert!(!seen(&old).exists());
    assert_holds(&seen(&new), b"moved");
    let [by_handle, by_link] = [moved.metadata(), fs::metadata(seen(&link))]
        .map(|found| found.map(|found| (found.ino(), found.nlink())).unwrap());
    assert_eq!((by_handle, by_handle.1), (by_link, 2));
    for path in [&new, &link] {
        fs::remove_file(path).unwrap();
    }
    assert!(!seen(&new).exists() && !seen(&link).exists());
    for (file, expected) in [(moved, b"moved"), (replaced, b"repla")] {
        let mut found = [0; 5];
        file.read_exact_at(&mut found, 0).unwrap();
        assert_eq!((&found, file.metadata().unwrap().nlink()), (expected, 0));
    }
}

#[test]
fn two_mounts_cannot_move_directories_into_each_other() {
    let cluster = sharded(&[]);
    let other = cluster.mount(&[]);
    for round in 0..20 {
        let here = cluster.root.join(round.to_string());
        let there = other.join(round.to_string());
        for name in ["a", "b"].iter() {
            fs::create_dir_all(here.join(name)).unwrap();
        }
        names(&there);
        let moves = thread::scope(|scope| {
            let first = scope.spawn(|| fs::rename(here.join("a"), here.join("b/a")));
            [fs::rename(there.join("b"), there.join("a/b")), first.join().unwrap()]
        });
        assert_eq!(moves.iter().filter(|moved| moved.is_ok()).count(), 1, "{moves:?}");
        assert_eq!(names(&here).len(), 1);
    }
    cluster.run(&["fsck"]);
}

#[test]
fn a_create_in_a_split_directory_is_one_command_on_one_shard() {
    let cluster = sharded(&[]);
    make_files(&cluster.root, "first", 100);
    wait_for_partitions(&cluster.root, 4);
    let count = |metric: &str| -> u64 {
        let of_shard = |shard| cluster.metric(&format!("meta-{shard}-0"), metric).unwrap();
        (0..4).map(of_shard).sum()
    };
    let mut nodes = 0..;
    // What the splits and the first files have left to do is counted too, until it is done.
    wait_until("100 creates to take 100 commands", || {
        let before = count("cpfs_meta_commands_total");
        for name in nodes.by_ref().take(100) {
            let path = cluster.root.join(name.to_string());
            let kind = rustix::fs::FileType::RegularFile;
            rustix::fs::mknodat(rustix::fs::CWD, path, kind, 0o644.into(), 0).unwrap();
        }
        count("cpfs_meta_commands_total") - before == 100
    });
}

#[test]
fn two_mounts_that_rename_one_file_at_once_leave_it_one_name() {
    let cluster = sharded(&[]);
    let other = cluster.mount(&[]);
    for name in make_files(&cluster.root, "job", 150) {
        let claim =
            |root: &std::path::Path| fs::rename(root.join(&name), root.join(format!("{name}.taken"))).is_ok();
        let wins = thread::scope(|scope| {
            let first = scope.spawn(|| claim(&cluster.root));
            [claim(&other), first.join().unwrap()]
        });
        assert_ne!(wins, [false; 2], "{name}");
        assert!(!other.join(&name).exists() && other.join(format!("{name}.taken")).exists());
    }
    cluster.run(&["fsck"]);
}
