//! Going through a directory's files, which are fetched ahead and whose creates and unlinks are deferred.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, chown};
use std::path::Path;

use rustix::io::Errno;

use super::{errno, names, open, two_mounts};
use crate::harness::{Cluster, assert_holds, noise, wait_until};

const FILES: u64 = 150;

fn fill(folder: &Path) {
    fs::create_dir(folder).unwrap();
    for number in 0..FILES {
        fs::write(folder.join(number.to_string()), noise(number, 5000)).unwrap();
    }
}

fn commands(cluster: &Cluster) -> u64 {
    cluster.metric("meta-0-0", "cpfs_meta_commands_total").unwrap()
}

#[test]
fn a_file_that_changes_after_its_neighbours_were_read_is_read_as_it_is() {
    let (other, cluster) = two_mounts();
    fill(&cluster.root.join("folder"));
    // Reading ends the write leases, under which nothing is fetched ahead.
    assert!(
        fs::read_dir(cluster.mount(&[]).join("folder"))
            .unwrap()
            .all(|entry| fs::read(entry.unwrap().path()).is_ok())
    );
    for (index, entry) in fs::read_dir(other.join("folder")).unwrap().map(Result::unwrap).enumerate() {
        let mut bytes = noise(entry.file_name().to_str().unwrap().parse().unwrap(), 5000);
        if index % 5 == 4 {
            open(&cluster.root.join("folder").join(entry.file_name())).write_all_at(b"new", 0).unwrap();
            bytes[..3].copy_from_slice(b"new");
        }
        assert_holds(&entry.path(), &bytes);
    }
}

#[test]
fn each_of_a_run_of_unlinks_is_seen_at_once_through_warm_caches() {
    let (other, cluster) = two_mounts();
    fill(&cluster.root.join("folder"));
    let path = |mount: &Path, number| mount.join(format!("folder/{number}"));
    for number in 0..FILES {
        assert_holds(&path(&other, number), &noise(number, 5000));
    }
    let kept_open = File::open(path(&other, 7)).unwrap();
    for number in 0..FILES {
        fs::remove_file(path(&cluster.root, number)).unwrap();
        match number % 30 {
            9 => assert_eq!(errno(fs::metadata(path(&other, number))), Errno::NOENT),
            14 => assert_eq!(errno(File::open(path(&other, number))), Errno::NOENT),
            19 => assert_eq!(names(&other.join("folder")).len() as u64, FILES - 1 - number),
            24 => assert_eq!(names(&cluster.root.join("folder")).len() as u64, FILES - 1 - number),
            _ => assert_eq!(errno(fs::metadata(path(&cluster.root, number))), Errno::NOENT),
        }
    }
    fs::remove_dir(other.join("folder")).unwrap();
    let mut bytes = vec![0; 5000];
    kept_open.read_exact_at(&mut bytes, 0).unwrap();
    assert!(bytes == noise(7, 5000));
}

#[test]
fn a_run_of_unlinks_shares_commits_and_is_durable_once_its_directory_is_synced() {
    let (mut other, cluster) = two_mounts();
    let mut round = 0;
    // A busy machine may leave the claim idle, and it is then given up.
    wait_until("a run that takes few commits", || {
        round += 1;
        let folder = other.join(round.to_string());
        fill(&folder);
        let before = commands(&cluster);
        for number in 0..FILES {
            fs::remove_file(folder.join(number.to_string())).unwrap();
        }
        File::open(folder).unwrap().sync_all().unwrap();
        commands(&cluster) - before < FILES / 2
    });
    other.client.kill();
    assert!(names(&cluster.root.join(round.to_string())).is_empty());
}

#[test]
fn each_of_a_run_of_creates_is_seen_at_once_through_warm_caches() {
    let (other, cluster) = two_mounts();
    // Another mount's look ends the run, so each has a mount of its own.
    for (round, count) in (0..5).zip(12..) {
        let maker = cluster.mount(&[]);
        let folder = other.join(round.to_string());
        let own = maker.join(round.to_string());
        let last = (count - 1).to_string();
        fs::create_dir(&own).unwrap();
        assert_eq!((errno(fs::metadata(folder.join(&last))), names(&folder).len()), (Errno::NOENT, 0));
        for number in 0..count {
            fs::write(own.join(number.to_string()), noise(number, 5000)).unwrap();
        }
        let times = |path: &Path| {
            fs::metadata(path)
                .map(|metadata| (metadata.ino(), metadata.nlink(), metadata.modified().unwrap()))
                .unwrap()
        };
        match round {
            0 => assert_eq!(times(&own.join(&last)), times(&folder.join(&last))),
            1 => assert_eq!(names(&folder).len() as u64, count),
            2 => assert_eq!(names(&own).len() as u64, count),
            3 => assert_eq!(errno(File::create_new(folder.join(&last))), Errno::EXIST),
            _ => assert_eq!(times(&own), times(&folder)),
        }
        for number in 0..count {
            assert_holds(&folder.join(number.to_string()), &noise(number, 5000));
        }
    }
}

#[test]
fn each_of_a_run_of_creates_has_its_own_mode_and_its_directorys_group() {
    let (other, cluster) = two_mounts();
    let folder = cluster.root.join("folder");
    fs::create_dir(&folder).unwrap();
    chown(&folder, None, Some(77)).unwrap();
    let expected =
        |number: u64| (if number % 50 < 40 { 0o600 } else { 0o400 }, if number < 70 { 0 } else { 77 });
    for number in 0..FILES {
        if number == 70 {
            fs::set_permissions(&folder, PermissionsExt::from_mode(0o2755)).unwrap();
        }
        let path = folder.join(number.to_string());
        let made = File::options().write(true).create_new(true).mode(expected(number).0).open(path).unwrap();
        assert_eq!(
            made.metadata().map(|metadata| (metadata.mode() & 0o777, metadata.gid())).unwrap(),
            expected(number)
        );
    }
    for number in 0..FILES {
        let found = fs::metadata(other.join(format!("folder/{number}"))).unwrap();
        assert_eq!((found.mode() & 0o777, found.gid()), expected(number));
    }
}

#[test]
fn a_run_of_creates_shares_commits_leaves_no_spare_and_outlives_its_mount() {
    let (mut other, cluster) = two_mounts();
    let mut rounds = 0;
    wait_until("a run that takes few commits", || {
        rounds += 1;
        let before = commands(&cluster);
        fill(&other.join(rounds.to_string()));
        commands(&cluster) - before < FILES / 2
    });
    other.client.kill();
    let folder = cluster.root.join(rounds.to_string());
    for number in 0..FILES {
        assert_holds(&folder.join(number.to_string()), &noise(number, 5000));
    }
    wait_until("the spares to go", || {
        let counts = rustix::fs::statvfs(&cluster.root).unwrap();
        counts.f_files - counts.f_ffree == 1 + rounds * (1 + FILES)
    });
    cluster.run(&["fsck"]);
}
