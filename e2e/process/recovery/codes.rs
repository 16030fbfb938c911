//! Groups with other codes than 4+1: several servers out, and losses and damage that two parities can tell.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::io::Errno;

use super::{SEGMENT, findings, replace_disk, server, take_out};
use crate::harness::{
    Cluster, Location, Shape, Store, assert_holds, full_inode_number, noise, refusal, wait_until,
    write_durably,
};
use crate::programs::parity::stop_and_assert_parity;

const FOUR_PLUS_TWO: Shape = Shape { data: 4, parity: 2 };

/// Where a 4+2 file's first block at a position of its first stripe is, and on which server.
fn first_block(cluster: &Cluster, name: &str, position: u64) -> (String, Location) {
    let inode = full_inode_number(&cluster.root.join(name));
    let server = server(FOUR_PLUS_TWO.role(inode, 0, position));
    let location = Store::blocks_of(&cluster.dir.join(&server), inode)[&0].clone();
    (server, location)
}

/// Writes by both paths, and cuts, while the group goes down to its last k servers. They then come back.
fn work_with_all_out_that_may_be(code: &str, data: u64, parity: u64) {
    let mut cluster = Cluster::start(&["--code", code]);
    let path = cluster.root.join("file");
    let mut bytes = noise(1, 60 * SEGMENT + 77);
    write_durably(&path, &bytes);
    assert_eq!(cluster.wait_for_status("/groups/0/tolerates", parity)["groups"][0]["code"], code);

    for role in 0..parity {
        take_out(&cluster, &server(role));
        let status = cluster.wait_for_status("/groups/0/tolerates", parity - role - 1);
        assert_eq!(status["groups"][0]["phase"], "Degraded");
        let file = File::options().write(true).open(&path).unwrap();
        for (offset, length) in [(5, 9000), (3 * SEGMENT - 1, 17 * SEGMENT), (bytes.len(), 40 * SEGMENT)] {
            bytes.resize(bytes.len().max(offset + length), 0);
            bytes[offset..][..length].copy_from_slice(&noise(role + offset as u64, length));
            file.write_all_at(&bytes[offset..][..length], offset as u64).unwrap();
        }
        bytes.truncate(bytes.len() - 5 * SEGMENT - 3);
        file.set_len(bytes.len() as u64).unwrap();
        file.sync_all().unwrap();
    }
    let other = cluster.mount(&[]);
    assert_holds(&other.join("file"), &bytes);
    other.stop();

    cluster.kill(&server(data + parity - 1));
    assert_eq!(cluster.wait_for_status("/groups/0/phase", "Pending")["groups"][0]["tolerates"], 0);
    fs::remove_dir_all(cluster.dir.join(server(0))).unwrap();
    for role in (0..parity).chain([data + parity - 1]) {
        cluster.start_server(&server(role));
    }
    cluster.wait_for_status("/phase", "Ready");
    assert!(cluster.run(&["scrub"]).contains("repaired 0 blocks"));
    let other = cluster.mount(&[]);
    assert_holds(&other.join("file"), &bytes);
    other.stop();
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn the_widest_code_works_with_three_servers_out() {
    work_with_all_out_that_may_be("12+3", 12, 3);
}

#[test]
fn a_mirror_works_with_one_server_left() {
    work_with_all_out_that_may_be("1+2", 1, 2);
}

#[test]
fn a_rebuild_gets_past_a_bad_block_and_then_past_the_loss_of_a_second_disk() {
    let mut cluster = Cluster::start(&["--code", "4+2"]);
    let bytes = noise(1, 1200 * SEGMENT);
    write_durably(&cluster.root.join("file"), &bytes);
    let (first, _) = first_block(&cluster, "file", 0);
    let (_, bad) = first_block(&cluster, "file", 1);
    let (second, _) = first_block(&cluster, "file", 4);
    bad.flip(5);
    replace_disk(&cluster, &first);
    cluster.wait_for_status("/groups/0/tolerates", 1);
    cluster.wait_for_status("/phase", "Ready");
    cluster.run(&["scrub"]);

    cluster.run(&["config", "set", "rebuild-rate", "64Ki"]);
    replace_disk(&cluster, &first);
    wait_until("the rebuild to begin", || cluster.run(&["status"]).contains("is rebuilding"));
    replace_disk(&cluster, &second);
    cluster.wait_for_status("/groups/0/tolerates", 0);
    cluster.run(&["config", "set", "rebuild-rate", "0"]);
    cluster.wait_for_status("/phase", "Ready");
    let other = cluster.mount(&[]);
    assert_holds(&other.join("file"), &bytes);
    other.stop();
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn a_scrub_names_the_server_whose_block_is_wrong_though_its_checksum_agrees() {
    let cluster = Cluster::start(&["--code", "4+2"]);
    let mut expected = Vec::new();
    for (name, position, length) in
        [("data", 2, 40 * SEGMENT), ("second-parity", 5, 40 * SEGMENT), ("small", 5, 9)]
    {
        write_durably(&cluster.root.join(name), &noise(position, length));
        let (server, location) = first_block(&cluster, name, position);
        location.change_behind_checksum();
        expected.push((name, server, location.read(), location));
    }
    let report = findings(&mut cluster.cpfs(&["scrub"]));
    for (name, server, block, location) in expected {
        let line = report.lines().find(|line| line.starts_with(&format!("default:/{name} is damaged")));
        assert!(
            line.is_some_and(|line| line.contains(&format!("the wrong block is on {server} in 1"))),
            "{name}: {report}"
        );
        assert!(location.read() == block, "the evidence is left");
    }
}

#[test]
fn a_loss_is_accepted_only_past_the_parities_and_spares_what_is_on_other_servers() {
    let mut cluster = Cluster::start(&["--code", "4+2"]);
    write_durably(&cluster.root.join("large"), &noise(1, 40 * SEGMENT));
    write_durably(&cluster.root.join("small"), b"on three servers");
    let inode = full_inode_number(&cluster.root.join("small"));
    let other = cluster.mount(&[]);
    assert_holds(&other.join("small"), b"on three servers");
    assert_holds(&other.join("large"), &noise(1, 40 * SEGMENT));
    other.stop();

    // The small file keeps its second parity, and the three empty segments beside its data.
    let lost = [0, 4, 1].map(|position| server(FOUR_PLUS_TWO.role(inode, 0, position)));
    refusal(&mut cluster.cpfs(&["group", "accept-loss", "0"]), &["lost nothing"]);
    for server in &lost {
        cluster.kill(server);
        fs::remove_dir_all(cluster.dir.join(server)).unwrap();
    }
    for server in &lost {
        cluster.start_server(server);
    }
    wait_until("the hint", || cluster.run(&["status"]).contains("cpfs group accept-loss 0"));
    let report = findings(&mut cluster.cpfs(&["group", "accept-loss", "0"]));
    assert!(report.contains("default:/large") && !report.contains("default:/small"), "{report}");
    assert_eq!(cluster.status()["groups"][0]["tolerates"], 2);

    let other = cluster.mount(&[]);
    assert_holds(&other.join("small"), b"on three servers");
    assert_eq!(Errno::from_io_error(&fs::read(other.join("large")).unwrap_err()), Some(Errno::IO));
    write_durably(&other.join("large"), b"restored");
    other.stop();
    stop_and_assert_parity(&mut cluster);
}
