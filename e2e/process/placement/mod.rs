//! What docs/placement.md promises: which groups a file gets, and how it moves.

mod codes;
mod copies;
mod free_space;
mod hash;
mod moves;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rustix::fs::{XattrFlags, setxattr};
use rustix::io::Errno;
use serde_json::Value;

use crate::harness::{self, Cluster, Location, Store, full_inode_number, layout, succeed};

const PLACEMENT: &str = "user.CPFS.placement";

pub fn set(path: &Path, name: &str, value: &str) -> Result<(), Errno> {
    setxattr(path, name, value.as_bytes(), XattrFlags::empty())
}

/// Makes a folder whose files all go to one group.
pub fn pinned_folder(parent: &Path, name: &str, group: u64) -> PathBuf {
    let folder = parent.join(name);
    fs::create_dir(&folder).unwrap();
    set(&folder, PLACEMENT, "hash").unwrap();
    set(&folder, "user.CPFS.ranges", &format!("0-ffffffff={group}")).unwrap();
    folder
}

fn copies_of(path: &Path) -> Vec<Vec<u64>> {
    let layout = layout(path);
    let mut copies: Vec<Vec<u64>> = serde_json::from_value(layout["copies"].clone()).unwrap();
    copies.sort();
    copies
}

/// Of a file with one copy.
fn groups_of(path: &Path) -> Vec<u64> {
    let [groups] = copies_of(path).try_into().unwrap();
    groups
}

fn add_group(cluster: &Cluster, flags: &[&str]) {
    succeed(cluster.dev("add-group").args(flags));
}

fn servers(group: u64) -> impl Iterator<Item = String> {
    (0..5).map(move |role| format!("data-{group}-{role}"))
}

#[track_caller]
fn rebalance(cluster: &Cluster, flags: &[&str]) -> Value {
    harness::json(cluster.cpfs(&["rebalance"]).args(flags))
}

/// Where each of a group's servers has its blocks of a file, by band.
#[track_caller]
fn locations(cluster: &Cluster, group: u64, path: &Path) -> Vec<BTreeMap<u64, Location>> {
    let inode = full_inode_number(path);
    servers(group).map(|server| Store::blocks_of(&cluster.dir.join(server), inode)).collect()
}

/// What is in those, with the band of each, but for blocks of zeros.
#[track_caller]
fn stored(cluster: &Cluster, group: u64, path: &Path) -> Vec<Vec<(u64, Vec<u8>)>> {
    let read = |blocks: BTreeMap<u64, Location>| {
        let blocks = blocks.into_iter().map(|(band, location)| (band, location.read()));
        blocks.filter(|(_, block)| block.iter().any(|byte| *byte != 0)).collect()
    };
    locations(cluster, group, path).into_iter().map(read).collect()
}

#[track_caller]
fn assert_identical(cluster: &Cluster, path: &Path) {
    let copies: Vec<_> = copies_of(path).iter().map(|groups| stored(cluster, groups[0], path)).collect();
    assert!(
        copies.len() > 1 && copies[0].iter().any(|bytes| !bytes.is_empty()),
        "{path:?} has nothing to compare"
    );
    assert!(copies.iter().all(|copy| *copy == copies[0]), "the copies of {path:?} differ");
}
