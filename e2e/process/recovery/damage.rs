//! Bytes that change on a disk.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::io::Errno;

use super::{Place, SEGMENT, STRIPE, findings};
use crate::harness::{Cluster, assert_holds, noise, refusal, wait_until, write_durably};
use crate::programs::parity::stop_and_assert_parity;

fn stored(cluster: &Cluster, name: &str, bytes: &[u8]) -> Place {
    write_durably(&cluster.root.join(name), bytes);
    Place::of(&cluster.root.join(name))
}

#[test]
fn a_read_repairs_blocks_in_a_pack_and_in_a_large_file() {
    let mut cluster = Cluster::start(&[]);
    let files = [("small", noise(1, 3 * STRIPE)), ("large", noise(2, 9 * STRIPE))];
    for place in files.each_ref().map(|(name, bytes)| stored(&cluster, name, bytes)) {
        place.block(&cluster, 0, 0).flip(100);
        place.block(&cluster, 1, 1).flip(4095);
    }
    let other = cluster.mount(&[]);
    for (name, bytes) in &files {
        assert_holds(&other.join(name), bytes);
    }
    other.stop();
    assert!(cluster.run(&["scrub"]).contains("repaired 0 blocks"));
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn a_scrub_repairs_parity_that_is_rotten_or_out_of_date_and_names_what_it_cannot() {
    let cluster = Cluster::start(&[]);
    let mut bytes = noise(1, 9 * STRIPE);
    fs::create_dir(cluster.root.join("folder")).unwrap();
    let [rotten, outdated, lost] =
        ["rotten", "outdated", "folder/lost"].map(|name| stored(&cluster, name, &bytes));

    // As if a disk had acknowledged a write and dropped it.
    let parity = outdated.block(&cluster, 4, 0);
    let old_parity = parity.read();
    File::options().write(true).open(cluster.root.join("outdated")).unwrap().write_all_at(b"new", 0).unwrap();
    bytes[..3].copy_from_slice(b"new");
    assert!(outdated.block(&cluster, 4, 0).read() != old_parity);
    parity.write(0, &old_parity);
    rotten.block(&cluster, 4, 2).flip(808);
    for turn in [0, 1] {
        lost.block(&cluster, turn, 1).flip(904);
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
fn a_scrub_reports_a_wrong_block_whose_checksum_agrees() {
    let cluster = Cluster::start(&[]);
    stored(&cluster, "file", &noise(1, 9 * STRIPE)).block(&cluster, 0, 0).change_behind_checksum();
    let report = findings(&mut cluster.cpfs(&["scrub"]));
    assert!(
        report.contains("1 of its stripes disagree with their parity, and no checksum tells"),
        "{report}"
    );
}

#[test]
fn a_scrub_runs_on_its_schedule() {
    let cluster = Cluster::start(&[]);
    let parity = stored(&cluster, "file", &noise(1, 9 * STRIPE)).block(&cluster, 4, 0);
    let sound = parity.read();
    parity.flip(0);
    assert_eq!(cluster.run(&["config", "get", "scrub-interval"]), "7d\n");
    refusal(&mut cluster.cpfs(&["config", "set", "scrub-interval", "weekly"]), &["weekly", "7d"]);
    cluster.run(&["config", "set", "scrub-interval", "1s"]);
    cluster.wait_for_status("/lastScrub/problems", 0);
    wait_until("the parity to be repaired", || parity.read() == sound);
}
