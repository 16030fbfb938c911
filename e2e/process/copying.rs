//! What goes in comes out: through another mount, and after a restart.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::harness::{
    Cluster, assert_holds, assert_same_tree, mount_type, noise, succeed, wait_until, write_durably,
};

/// Hundreds of files, on any machine that can link a program.
const TREE: &str = "/usr/include/linux";
/// More than a client buffers, and not a whole number of segments.
const LARGE_BYTES: usize = (80 << 20) + 12_345;

#[test]
fn a_tree_and_a_large_file_are_the_same_through_a_second_mount_and_after_a_restart() {
    let mut cluster = Cluster::start(&[]);
    let large = noise(1, LARGE_BYTES);
    succeed(
        Command::new("cp").args(["-R", "--preserve=mode,timestamps", TREE]).arg(cluster.root.join("tree")),
    );
    fs::write(cluster.root.join("large"), &large).unwrap();
    let compare = |root: &Path| {
        assert_same_tree(Path::new(TREE), &root.join("tree"));
        assert_holds(&root.join("large"), &large);
    };

    let second = cluster.mount(&[]);
    compare(&second);
    second.stop();

    cluster.dev_up.stop();
    assert_eq!(mount_type(&cluster.root), None);
    cluster.start_again(&[]);
    compare(&cluster.root);
}

#[test]
fn synced_files_survive_the_killing_of_every_process() {
    let mut cluster = Cluster::start(&[]);
    let files = [("small", noise(1, 100)), ("striped", noise(2, 3_000_000))];
    for (name, bytes) in &files {
        write_durably(&cluster.root.join(name), bytes);
    }
    cluster.dev_up.kill();
    cluster.start_again(&[]);
    for (name, bytes) in &files {
        assert_holds(&cluster.root.join(name), bytes);
    }
}

#[test]
fn deleting_files_gives_their_space_back() {
    let cluster = Cluster::start(&[]);
    let path = cluster.root.join("file");
    let length = 4 << 20;
    write_durably(&path, &noise(1, length));
    wait_until("the data and its parity to be counted", || {
        cluster.status()["groups"][0]["usedBytes"].as_u64().unwrap() >= length as u64 * 5 / 4
    });
    fs::remove_file(path).unwrap();
    cluster.wait_for_status("/groups/0/usedBytes", 0);
}
