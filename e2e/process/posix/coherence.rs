//! What one mount has cached never hides what another has done.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use rustix::io::Errno;

use super::{errno, names, open, two_mounts};
use crate::harness::{assert_holds, http_get, noise, wait_until};

#[test]
fn every_kind_of_change_is_seen_at_once_through_warm_caches() {
    let (other, cluster) = two_mounts();
    for round in 0..20u32 {
        let (writer, reader) =
            if round % 2 == 0 { (&*cluster.root, &*other) } else { (&*other, &*cluster.root) };
        assert_eq!(errno(fs::metadata(reader.join("a"))), Errno::NOENT);
        assert!(names(reader).is_empty());

        for (seed, length) in (u64::from(round) * 3..).zip([200_000, 200_000, 10]) {
            let bytes = noise(seed, length);
            fs::write(writer.join("a"), &bytes).unwrap();
            assert_eq!(fs::metadata(reader.join("a")).unwrap().len(), length as u64);
            assert_holds(&reader.join("a"), &bytes);
            open(&writer.join("a")).write_all_at(b"patch", 3).unwrap();
            assert_eq!(&fs::read(reader.join("a")).unwrap()[3..8], b"patch");
        }
        assert_eq!(names(reader), ["a"]);

        let mtime = UNIX_EPOCH + Duration::new(round.into(), 123_456_789);
        fs::set_permissions(writer.join("a"), Permissions::from_mode(0o600 + round)).unwrap();
        File::open(writer.join("a")).unwrap().set_modified(mtime).unwrap();
        fs::hard_link(writer.join("a"), writer.join("b")).unwrap();
        let seen = fs::metadata(reader.join("a")).unwrap();
        assert_eq!((seen.mode() & 0o777, seen.modified().unwrap(), seen.nlink()), (0o600 + round, mtime, 2));

        fs::write(writer.join("c"), "new").unwrap();
        fs::rename(writer.join("c"), writer.join("a")).unwrap();
        assert_holds(&reader.join("a"), b"new");
        assert_eq!(names(reader), ["a", "b"]);
        for name in ["a", "b"] {
            fs::remove_file(writer.join(name)).unwrap();
        }
    }
}

#[test]
fn a_warm_stat_and_a_second_read_ask_no_server() {
    let (other, cluster) = two_mounts();
    let path = other.join("folder/file");
    let bytes = noise(1, 1 << 20);
    fs::create_dir(cluster.root.join("folder")).unwrap();
    fs::write(cluster.root.join("folder/file"), &bytes).unwrap();
    let look = || {
        assert_holds(&path, &bytes);
        assert_eq!(fs::metadata(&path).unwrap().len(), 1 << 20);
        assert_eq!(names(&other.join("folder")), ["file"]);
        assert_eq!(errno(fs::metadata(other.join("folder/absent"))), Errno::NOENT);
    };
    let requests = || {
        let servers = ["meta-0-0", "data-0-0", "data-0-1", "data-0-2", "data-0-3", "data-0-4"];
        let pages =
            servers.map(|server| http_get(&cluster.address(server, "metrics"), "/metrics").unwrap().1);
        let is_count = |line: &&str| {
            line.starts_with("cpfs_meta_requests_total")
                || line.starts_with("cpfs_data_request_seconds_count")
        };
        pages
            .concat()
            .lines()
            .filter(is_count)
            .map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
            .sum::<u64>()
    };
    // The first look must ask, and the writer's last requests may fall among the next ones.
    let cold = requests();
    wait_until("ten looks that cause no request", || {
        let before = requests();
        for _ in 0..10 {
            look();
        }
        before > cold && requests() == before
    });
}

#[test]
fn a_file_that_is_already_open_follows_a_writer_that_never_closes() {
    let (other, cluster) = two_mounts();
    let mut writer = open(&cluster.root.join("log"));
    let reader = File::open(other.join("log")).unwrap();
    for round in 1..=30u8 {
        writer.write_all(&[round; 1000]).unwrap();
        writer.write_all_at(&[round], 0).unwrap();
        let size = u64::from(round) * 1000;
        let own = writer.metadata().unwrap();
        let seen = reader.metadata().unwrap();
        assert_eq!((seen.len(), seen.modified().unwrap()), (size, own.modified().unwrap()));
        wait_until("the reader to see the bytes", || {
            let mut bytes = vec![0; size as usize];
            reader.read_exact_at(&mut bytes, 0).unwrap();
            bytes[0] == round && bytes[bytes.len() - 1] == round
        });
    }
}

#[test]
fn a_file_that_is_replaced_over_and_over_is_always_whole_and_never_older_than_the_last_rename() {
    let (other, cluster) = two_mounts();
    let replace = |version: u32| {
        fs::write(cluster.root.join("draft"), version.to_le_bytes().repeat(2000)).unwrap();
        fs::rename(cluster.root.join("draft"), cluster.root.join("current")).unwrap();
    };
    let read = || {
        let bytes = fs::read(other.join("current")).unwrap();
        assert_eq!(bytes, bytes[..4].repeat(2000));
        u32::from_le_bytes(*bytes.first_chunk().unwrap())
    };
    replace(0);
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        // It keeps the reader's kernel busy in the directory, which is when evictions have to wait.
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                fs::write(other.join("busy"), "x").unwrap();
                fs::remove_file(other.join("busy")).unwrap();
                read();
            }
        });
        let seen = scope
            .spawn(|| (1..=150).inspect(|version| replace(*version)).map(|_| read()).collect::<Vec<_>>())
            .join();
        done.store(true, Ordering::Relaxed);
        assert_eq!(seen.unwrap(), (1..=150).collect::<Vec<_>>());
    });
}

#[test]
fn a_listing_neither_skips_nor_repeats_while_another_mount_changes_the_directory() {
    let (other, cluster) = two_mounts();
    let make = |name: String| fs::create_dir(cluster.root.join(name)).unwrap();
    for number in 0..1500 {
        make(format!("stays-{number}"));
    }
    let mut listed = Vec::new();
    for (index, entry) in fs::read_dir(&*other).unwrap().enumerate() {
        listed.push(entry.unwrap().file_name().into_string().unwrap());
        if index % 10 == 0 {
            make(format!("comes-{index}"));
        } else if index % 20 == 1 {
            fs::remove_dir(cluster.root.join(format!("comes-{}", index - 1))).unwrap();
        }
    }
    listed.sort();
    assert!(listed.windows(2).all(|pair| pair[0] != pair[1]));
    assert_eq!(listed.iter().filter(|name| name.starts_with("stays")).count(), 1500);
    assert_eq!(fs::metadata(&*other).unwrap().nlink(), 2 + names(&cluster.root).len() as u64);
}

#[test]
fn a_rename_that_races_with_another_mounts_leaves_both_with_the_same_files() {
    let (other, cluster) = two_mounts();
    let contents = |mount: &std::path::Path| ["x", "y"].map(|name| fs::read(mount.join(name)).ok());
    for round in 0..60 {
        fs::write(cluster.root.join("x"), format!("old {round}")).unwrap();
        fs::write(other.join("draft"), format!("new {round}")).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| fs::rename(other.join("draft"), other.join("x")).unwrap());
            fs::rename(cluster.root.join("x"), cluster.root.join("y")).unwrap();
        });
        assert_eq!(contents(&cluster.root), contents(&other), "round {round}");
    }
}

#[test]
fn creating_a_name_that_other_mounts_create_and_remove_never_fails() {
    let (second, cluster) = two_mounts();
    let third = cluster.mount(&[]);
    thread::scope(|scope| {
        for mount in [&*cluster.root, &*second, &*third] {
            scope.spawn(move || {
                for _ in 0..150 {
                    drop(open(&mount.join("lock")));
                    let removed = fs::remove_file(mount.join("lock"));
                    assert!(removed.is_ok() || errno(removed) == Errno::NOENT);
                }
            });
        }
    });
}
