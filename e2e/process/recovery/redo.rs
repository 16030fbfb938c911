//! Synced writes that are only in redo records.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::io::Errno;

use super::{Place, SEGMENT, STRIPE, findings, replace_disk};
use crate::harness::{Cluster, assert_holds, noise, wait_until, write_durably};
use crate::programs::parity::stop_and_assert_parity;

#[test]
fn synced_writes_outlive_their_writer_and_then_each_keeper_in_turn() {
    let mut cluster = Cluster::start(&[]);
    let path = cluster.root.join("file");
    let mut expected = noise(1, 2 * SEGMENT + 5000);
    let file = File::create(&path).unwrap();
    let place = Place::of(&path);
    file.write_all_at(&expected, 0).unwrap();
    file.sync_all().unwrap();

    // The keepers have the first two segments. No write to the third can be put in place.
    cluster.freeze(&place.server(2));
    for number in 0..8 {
        let offset = 2 * SEGMENT + 1000 * number;
        let bytes = noise(2 + number as u64, 3000);
        file.write_all_at(&bytes, offset as u64).unwrap();
        file.sync_data().unwrap();
        expected.resize(expected.len().max(offset + 3000), 0);
        expected[offset..][..3000].copy_from_slice(&bytes);
    }
    assert_eq!(cluster.status()["groups"][0]["servers"][(place.0 as usize % 5 + 2) % 5]["stale"], false);
    cluster.dev_up.kill();
    drop(file);

    let keeper = cluster.dir.join(place.server(0));
    wait_until("the first keeper's disk to go", || fs::remove_dir_all(&keeper).is_ok());
    cluster.start_again(&[]);
    cluster.wait_for_status("/phase", "Ready");
    replace_disk(&cluster, &place.server(1));
    assert_holds(&path, &expected);
    cluster.wait_for_status("/phase", "Ready");
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn a_sync_of_any_size_around_the_largest_record_is_answered() {
    let cluster = Cluster::start(&[]);
    let path = cluster.root.join("file");
    let file = File::create(&path).unwrap();
    let mut expected = Vec::new();
    for blocks in 12..=18 {
        let bytes = noise(blocks as u64, blocks * 4096);
        file.write_all_at(&bytes, expected.len() as u64).unwrap();
        file.sync_data().unwrap();
        expected.extend(bytes);
    }
    assert_holds(&cluster.mount(&[]).join("file"), &expected);
}

#[test]
fn a_synced_write_to_a_part_of_a_block_that_is_past_repair_is_reported() {
    let cluster = Cluster::start(&[]);
    let path = cluster.root.join("file");
    write_durably(&path, &noise(1, STRIPE));
    for turn in [0, 1] {
        Place::of(&path).block(&cluster, turn, 0).flip(100);
    }
    let file = File::options().write(true).open(&path).unwrap();
    file.write_all_at(b"sound", 5000).unwrap();
    file.sync_data().unwrap();
    file.write_all_at(b"damaged", 9).unwrap();
    wait_until("the error", || {
        file.sync_data().is_err_and(|error| Errno::from_io_error(&error) == Some(Errno::IO))
    });
}

#[test]
fn accepting_the_loss_of_both_keepers_names_the_file_whose_records_they_had() {
    let cluster = Cluster::start(&[]);
    let path = cluster.root.join("file");
    let file = File::create(&path).unwrap();
    let place = Place::of(&path);
    for _ in 0..2 {
        file.write_all_at(b"synced", 2 * SEGMENT as u64).unwrap();
        file.sync_data().unwrap();
    }
    cluster.kill(&place.server(0));
    replace_disk(&cluster, &place.server(1));
    fs::remove_dir_all(cluster.dir.join(place.server(0))).unwrap();
    cluster.start_server(&place.server(0));
    wait_until("the hint", || cluster.run(&["status"]).contains("cpfs group accept-loss 0"));
    let report = findings(&mut cluster.cpfs(&["group", "accept-loss", "0"]));
    assert!(report.contains("may lack its end or its last synced writes"), "{report}");
}
