//! What docs/scaling.md promises of several metadata shards. The simulation covers a crash at each step.

mod administration;
mod directories;
mod full_disks;

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use cpfs_layout::InodeNumber;

use crate::harness::{Cluster, layout, wait_until};

/// Four shards, and directories that split at 8 entries.
pub fn sharded(flags: &[&str]) -> Cluster {
    let cluster = Cluster::start(&[&["--meta-shards", "4"], flags].concat());
    cluster.run(&["config", "set", "split-threshold", "8"]);
    cluster
}

/// How many entries each partition has.
fn partitions(directory: &Path) -> Vec<u64> {
    let layout = layout(directory);
    layout["partitions"]
        .as_array()
        .unwrap()
        .iter()
        .map(|partition| partition["entries"].as_u64().unwrap())
        .collect()
}

#[track_caller]
fn wait_for_partitions(directory: &Path, count: usize) {
    wait_until("a directory to split", || partitions(directory).len() == count);
}

fn shard_of(path: &Path) -> u8 {
    InodeNumber(fs::metadata(path).unwrap().ino()).shard()
}

/// Returns their names, in order.
fn make_files(directory: &Path, prefix: &str, count: usize) -> Vec<String> {
    let names: Vec<_> = (0..count).map(|index| format!("{prefix}{index:05}")).collect();
    for name in names.iter() {
        File::create(directory.join(name)).unwrap();
    }
    names
}
