//! Going through a directory's files, which are fetched ahead and whose unlinks are deferred.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::io::Errno;

use super::{errno, names, open, two_mounts};
use crate::harness::{Cluster, assert_holds, http_get, noise, wait_until};

const FILES: u64 = 150;

fn fill(folder: &Path) {
    fs::create_dir(folder).unwrap();
    (0..FILES).for_each(|number| fs::write(folder.join(number.to_string()), noise(number, 5000)).unwrap());
}

fn commands(cluster: &Cluster) -> u64 {
    let page = http_get(&cluster.address("meta-0-0", "metrics"), "/metrics").unwrap().1;
    page.lines().find_map(|line| line.strip_prefix("cpfs_meta_commands_total ")?.parse().ok()).unwrap()
}

#[test]
fn a_file_that_changes_after_its_neighbours_were_read_is_read_as_it_is() {
    let (other, cluster) = two_mounts();
    fill(&cluster.root.join("folder"));
    // Reading ends the write leases, under which nothing is fetched ahead.
    assert!(
        fs::read_dir(cluster.mount(&[]).join("folder"))
            .unwrap()
            .all(|it| fs::read(it.unwrap().path()).is_ok())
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
    (0..FILES).for_each(|number| assert_holds(&path(&other, number), &noise(number, 5000)));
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
        (0..FILES).for_each(|number| fs::remove_file(folder.join(number.to_string())).unwrap());
        File::open(folder).unwrap().sync_all().unwrap();
        commands(&cluster) - before < FILES / 2
    });
    other.client.kill();
    assert!(names(&cluster.root.join(round.to_string())).is_empty());
}
