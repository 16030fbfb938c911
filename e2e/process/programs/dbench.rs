//! dbench, which replays the calls of a file server and checks the result of each.

use std::fs;

use super::form::short_or_long;
use super::tool::{on_both, tool};
use crate::harness::{Cluster, assert_same_tree, succeed};

#[test]
fn a_load_on_each_mount_meets_no_error_and_leaves_a_tree_that_both_agree_on() {
    let (seconds, clients) = short_or_long(("5", "2"), ("240", "4"));
    let cluster = Cluster::start(&[]);
    let other = cluster.mount(&[]);

    on_both([&cluster.root, &other], |node, mount| {
        // Every dbench gives its clients' folders the same names.
        let folder = mount.join(format!("node-{node}"));
        fs::create_dir(&folder).unwrap();
        let flags = ["--xattr", "--skip-cleanup", "--timelimit", seconds, clients];
        let output = succeed(tool("dbench").arg("--directory").arg(&folder).args(flags));
        // It carries on after most errors, and reports them by their line in its script.
        let complaints = output.lines().filter(|line| line.starts_with(['[', '(']) || line.contains("ERROR"));
        assert!(complaints.count() == 0 && output.contains("Throughput"), "{output}");
        assert!(folder.join("clients/client0").is_dir(), "{output}");
    });
    assert_same_tree(&cluster.root, &other);
}
