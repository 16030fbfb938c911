//! One shard has a full disk, and the others have room.

use std::fs;
use std::process::Command;

use super::{make_files, partitions, shard_of};
use crate::harness::{Cluster, Process, Scratch, give_time_to_go_wrong, wait_until};
use crate::recovery::own_disks::mount_tmpfs;

const FULL: &str = "meta-1-0";

#[test]
fn new_directories_avoid_a_full_shard_and_one_that_would_split_to_it_can_be_removed() {
    let scratch = Scratch::new();
    mount_tmpfs(&scratch, FULL, c"size=16m");
    let cluster = Cluster::start_in(scratch, &["--meta-shards", "2"]);
    cluster.run(&["config", "set", "split-threshold", "40"]);
    wait_until("the reserve", || cluster.dir.join(FULL).join("reserve/15").exists());
    assert!(fs::write(cluster.dir.join(FULL).join("filler"), vec![1; 16 << 20]).is_err());
    wait_until("the status to say so", || cluster.run(&["status"]).contains("meta-1-0 has a full disk"));

    for number in 0..20 {
        let directory = cluster.root.join(number.to_string());
        fs::create_dir(&directory).unwrap();
        assert_eq!(shard_of(&directory), 0);
    }

    let directory = cluster.root.join("0");
    make_files(&directory, "file", 100);
    give_time_to_go_wrong();
    assert_eq!(partitions(&directory), [100]);
    Process::spawn(Command::new("rm").arg("-r").arg(&directory), &cluster.scratch).wait_for_success();
}
