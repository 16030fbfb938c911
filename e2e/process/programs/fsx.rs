//! fsx: random reads, writes, mappings, cuts and holes in one file, checked against a copy in memory.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use rustix::fs::{XattrFlags, setxattr};

use super::form::short_or_long;
use super::parity::stop_and_assert_parity;
use super::tool::built_tool;
use crate::harness::{Cluster, Scratch, assert_holds, succeed};

#[track_caller]
pub fn run(file: &Path, scratch: &Scratch, operations: u64, seed: u64) {
    let mut fsx = built_tool("fsx");
    let settings = scratch.join("fsx.toml");
    fs::write(&settings, include_str!("fsx.toml")).unwrap();
    fsx.args(["-N", &operations.to_string(), "-S", &seed.to_string()]);
    let output = succeed(fsx.arg("-f").arg(settings).arg("-P").arg(&**scratch).arg(file));
    assert!(output.contains("All operations completed A-OK!"), "{output}");
}

fn exercise(code: &str, groups: usize, seed: u64) {
    let mut cluster = Cluster::start(&["--code", code, "--groups", &groups.to_string()]);
    setxattr(&cluster.root, "user.CPFS.ndsg", groups.to_string().as_bytes(), XattrFlags::empty()).unwrap();
    let file = cluster.root.join("file");
    run(&file, &cluster.scratch, short_or_long(1500, 100_000), seed);

    let other = cluster.mount(&[]);
    assert_holds(&other.join("file"), &fs::read(&file).unwrap());
    other.stop();
    let used: BTreeSet<_> = stop_and_assert_parity(&mut cluster).iter().map(|stripe| stripe.group).collect();
    assert_eq!(used.len(), groups);
}

#[test]
fn a_file_on_one_group_keeps_its_bytes_and_its_parity() {
    exercise("4+1", 1, 1);
}

#[test]
fn a_file_over_three_groups_keeps_its_bytes_and_its_parity() {
    exercise("4+1", 3, 3);
}

#[test]
fn a_file_under_2_plus_1_keeps_its_bytes_and_its_parity() {
    exercise("2+1", 2, 4);
}

#[test]
fn a_file_under_4_plus_2_keeps_its_bytes_and_its_parity() {
    exercise("4+2", 1, 5);
}

#[test]
fn a_file_under_1_plus_2_keeps_its_bytes_and_its_parity() {
    exercise("1+2", 1, 6);
}
