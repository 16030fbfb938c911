//! Bytes that change on a disk.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::io::Errno;

use super::{Place, SEGMENT, STRIPE, findings};
use crate::harness::{Cluster, assert_holds, noise, refusal, wait_until, write_durably};
use crate::programs::parity::stop_and_assert_parity;

fn spoil(path: &Path, offset: u64) {
    File::options().write(true).open(path).unwrap().write_all_at(b"rot", offset).unwrap();
}

fn stored(cluster: &Cluster, name: &str, bytes: &[u8]) -> Place {
    write_durably(&cluster.root.join(name), bytes);
    Place::of(&cluster.root.join(name))
}

#[test]
fn a_read_repairs_a_block_its_checksum_and_a_header() {
    let mut cluster = Cluster::start(&[]);
    let bytes = noise(1, 3 * STRIPE);
    let place = stored(&cluster, "file", &bytes);
    spoil(&place.local(&cluster, 0, 'd'), 100);
    spoil(&place.local(&cluster, 1, 's'), 64 + 4);
    spoil(&place.local(&cluster, 2, 's'), 10);
    assert_holds(&cluster.mount(&[]).join("file"), &bytes);
    assert!(cluster.run(&["scrub"]).contains("repaired 0 blocks"));
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn a_scrub_repairs_parity_that_is_rotten_or_out_of_date_and_names_what_it_cannot() {
    let cluster = Cluster::start(&[]);
    let mut bytes = noise(1, STRIPE);
    fs::create_dir(cluster.root.join("folder")).unwrap();
    let [rotten, outdated, lost] =
        ["rotten", "outdated", "folder/lost"].map(|name| stored(&cluster, name, &bytes));
    spoil(&rotten.local(&cluster, 4, 'c'), 9000);
    for turn in [0, 1] {
        spoil(&lost.local(&cluster, turn, 'd'), 5000);
    }

    // As if a disk had acknowledged writes and dropped them: the old parity has its old checksums.
    let old = ['c', 's']
        .map(|suffix| outdated.local(&cluster, 4, suffix))
        .map(|path| (fs::read(&path).unwrap(), path));
    File::options().write(true).open(cluster.root.join("outdated")).unwrap().write_all_at(b"new", 0).unwrap();
    bytes[..3].copy_from_slice(b"new");
    // A server answers once its journal has a change, and writes its files afterwards.
    wait_until("the new parity to be in place", || {
        old.iter().all(|(content, path)| fs::read(path).unwrap() != *content)
    });
    for (content, path) in old.iter() {
        fs::write(path, content).unwrap();
    }

    let report = findings(&mut cluster.cpfs(&["scrub"]));
    let lines: Vec<_> = report.lines().collect();
    assert_eq!(
        lines,
        [
            "default:/folder/lost is damaged: 1 of its stripes cannot be repaired",
            "scrubbed 5 inodes, and repaired 2 blocks"
        ]
    );

    let other = cluster.mount(&[]);
    let damaged = File::open(other.join("folder/lost")).unwrap();
    let mut block = [0; 4096];
    assert_eq!(Errno::from_io_error(&damaged.read_exact_at(&mut block, 4096).unwrap_err()), Some(Errno::IO));
    damaged.read_exact_at(&mut block, 2 * SEGMENT as u64).unwrap();
    assert!(block == bytes[2 * SEGMENT..][..4096]);
    drop(damaged);
    fs::remove_file(other.join("folder/lost")).unwrap();
    assert!(cluster.run(&["scrub"]).contains("repaired 0 blocks"));
    cluster.kill(&outdated.server(0));
    assert_holds(&other.join("outdated"), &bytes);
}

#[test]
fn a_scrub_runs_on_its_schedule() {
    let cluster = Cluster::start(&[]);
    let parity = stored(&cluster, "file", &noise(1, STRIPE)).local(&cluster, 4, 'c');
    let sound = fs::read(&parity).unwrap();
    spoil(&parity, 0);
    assert_eq!(cluster.run(&["config", "get", "scrub-interval"]), "7d\n");
    refusal(&mut cluster.cpfs(&["config", "set", "scrub-interval", "weekly"]), &["weekly", "7d"]);
    cluster.run(&["config", "set", "scrub-interval", "1s"]);
    cluster.wait_for_status("/lastScrub/problems", 0);
    wait_until("the parity to be repaired", || fs::read(&parity).unwrap() == sound);
}
