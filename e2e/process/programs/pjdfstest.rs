//! pjdfstest: what each system call must do and must refuse, by POSIX.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use super::form::short_or_long;
use super::tool::{built_tool, require_root, tool};
use crate::harness::{Cluster, Scratch, succeed};
use crate::placement::set;
use crate::shards::sharded;

const CASES: usize = 398;
/// The one case that cannot run: the C library knows the limit only for filesystems on its own list.
const LINK_LIMIT: (&str, &str) =
    ("link::link_count_max", "Cannot get value for LINK_MAX: filesystem limit is unknown");
/// These remount read-only, which fails on any filesystem once another case has leaked its
/// descriptor. So they are skipped among the rest, and have a run of their own.
const READ_ONLY_CASES: [&str; 13] = [
    "chmod::erofs_named",
    "chown::erofs_named",
    "chown::lchown::erofs_named",
    "link::erofs_named",
    "mkdir::erofs_new_file",
    "mkfifo::erofs_new_file",
    "open::erofs_named",
    "open::erofs_new_file",
    "rename::erofs_named",
    "rmdir::erofs_named",
    "symlink::erofs_new_file",
    "truncate::erofs_named",
    "unlink::erofs_named",
];
const NO_REMOUNT: &str = "Remounts (allow_remount) are not allowed in the configuration file";

/// A PATH on which `mount` goes straight to the kernel, for the cases that remount read-only.
/// Otherwise it hands a FUSE mount to `mount.fuse`, which cannot remount.
fn path_with_direct_mount(scratch: &Scratch) -> String {
    let folder = scratch.join("bin");
    let real = PathBuf::from(tool("mount").get_program());
    let script = format!("#!/bin/sh\nexec '{}' --internal-only \"$@\"\n", real.display());
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("mount"), script).unwrap();
    fs::set_permissions(folder.join("mount"), Permissions::from_mode(0o755)).unwrap();
    format!("{}:{}", folder.display(), std::env::var("PATH").unwrap())
}

/// A skip is a line with the name of the case, and then a line with the reason.
fn skips(output: &str) -> Vec<(&str, &str)> {
    let pairs = output.lines().zip(output.lines().skip(1));
    let named =
        pairs.filter_map(|(case, reason)| Some((case.strip_suffix(" skipped")?.trim(), reason.trim())));
    let mut skips: Vec<_> = named.collect();
    skips.sort();
    skips
}

fn pjdfstest(cluster: &Cluster, allow_remount: bool) -> Command {
    require_root("act as other users and to remount");
    let settings = cluster.scratch.join("pjdfstest.toml");
    fs::write(&settings, format!("{}allow_remount = {allow_remount}\n", include_str!("pjdfstest.toml")))
        .unwrap();
    let mut command = built_tool("pjdfstest");
    command.arg("--configuration-file").arg(settings);
    command.arg("--path").arg(&cluster.root).arg("--secondary-fs").arg(&*cluster.scratch);
    command
}

#[track_caller]
fn assert_summary(output: &str, total: usize, skipped: usize) {
    let passed = total - skipped;
    let summary =
        format!("Summary: 0 failed, {skipped} skipped, {passed} passed, 0 expected failures, {total} total");
    assert_eq!(output.lines().last(), Some(&*summary));
}

#[test]
fn every_case_passes_but_the_known_skips() {
    run_every_case(&Cluster::start(short_or_long(&[], &["--groups", "3", "--meta-replicas", "3"])));
}

#[test]
fn so_it_does_on_four_shards_with_a_split_threshold_of_8() {
    // Few cases make 8 entries in one directory, so with 4 every directory is split besides.
    for partitions in short_or_long(&["4"][..], &["1", "4"]) {
        let cluster = sharded(&[]);
        set(&cluster.root, "user.CPFS.partitions", partitions).unwrap();
        run_every_case(&cluster);
        cluster.run(&["fsck"]);
    }
}

fn run_every_case(cluster: &Cluster) {
    let output = succeed(&mut pjdfstest(cluster, false));

    let mut expected = Vec::from(READ_ONLY_CASES.map(|case| (case, NO_REMOUNT)));
    expected.push(LINK_LIMIT);
    expected.sort();
    assert_eq!(skips(&output), expected);
    assert_summary(&output, CASES, expected.len());
}

#[test]
fn the_cases_that_remount_read_only_pass_by_themselves() {
    let cluster = Cluster::start(&[]);
    let path = path_with_direct_mount(&cluster.scratch);
    let output = succeed(pjdfstest(&cluster, true).env("PATH", path).arg("::erofs_"));
    assert_summary(&output, READ_ONLY_CASES.len(), 0);
}
