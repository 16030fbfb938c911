//! What docs/placement.md promises: which groups a file gets, and how it moves.

mod copies;
mod free_space;
mod hash;
mod moves;

use std::fs;
use std::path::{Path, PathBuf};

use rustix::fs::{XattrFlags, setxattr};
use rustix::io::Errno;
use serde_json::Value;

use crate::harness::{self, Cluster, full_inode_number, layout, succeed};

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

/// The `.d` and then the `.c` file that each of a group's servers would have of a file.
fn local_files(cluster: &Cluster, group: u64, path: &Path) -> Vec<PathBuf> {
    let name = format!("{:016x}", full_inode_number(path));
    let both =
        |server| ['d', 'c'].map(|part| cluster.dir.join(format!("{server}/{}/{name}.{part}", &name[..3])));
    servers(group).flat_map(both).collect()
}

/// What is in those, without zeros at the end.
fn stored(cluster: &Cluster, group: u64, path: &Path) -> Vec<Vec<u8>> {
    let trimmed = |path| {
        let mut bytes = fs::read(path).unwrap_or_default();
        bytes.truncate(bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1));
        bytes
    };
    local_files(cluster, group, path).into_iter().map(trimmed).collect()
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
