//! git, with each step on the other mount from the last.

use std::fs;
use std::path::Path;

use super::form::short_or_long;
use super::tool::tool;
use super::tree::{file_name, write_files};
use crate::harness::{Cluster, succeed};

#[track_caller]
fn git(folder: &Path, arguments: &[&str]) -> String {
    let mut git = tool("git");
    git.env("GIT_CONFIG_NOSYSTEM", "1").arg("-C").arg(folder);
    // Maintenance that git starts for itself would outlive the command.
    for setting in ["user.name=Test", "user.email=test@example.com", "gc.auto=0", "maintenance.auto=false"] {
        git.args(["-c", setting]);
    }
    succeed(git.args(arguments))
}

fn commit_edition(repository: &Path, files: usize, edition: usize) {
    write_files(repository, (edition..files).step_by(7), edition);
    fs::remove_file(repository.join(file_name(edition - 1))).unwrap();
    git(repository, &["add", "--all"]);
    git(repository, &["commit", "--message", &format!("Edition {edition}")]);
}

#[test]
fn a_clone_is_changed_collected_and_checked_from_either_mount() {
    let (files, editions) = short_or_long((120, 2), (4000, 10));
    let cluster = Cluster::start(&[]);
    let other = cluster.mount(&[]);
    let origin = cluster.scratch.join("origin");
    write_files(&origin, 0..files, 0);
    git(&origin, &["init"]);
    git(&origin, &["add", "--all"]);
    git(&origin, &["commit", "--message", "Begin"]);

    git(&cluster.root, &["clone", "--no-local", origin.to_str().unwrap(), "clone"]);
    let views = [cluster.root.join("clone"), other.join("clone")];
    assert_eq!(git(&views[1], &["status", "--porcelain"]), "");

    for edition in 1..=editions {
        let here = &views[edition % 2];
        let there = &views[1 - edition % 2];
        commit_edition(&origin, files, edition);
        commit_edition(here, files, edition);
        assert_eq!(git(there, &["status", "--porcelain"]), "");
        git(there, &["gc", "--prune=now"]);
        assert_eq!(git(here, &["fsck", "--full", "--strict"]), "");
        assert!(git(here, &["count-objects"]).starts_with("0 objects"), "gc left loose objects");
        assert_eq!(git(here, &["rev-parse", "HEAD^{tree}"]), git(&origin, &["rev-parse", "HEAD^{tree}"]));
    }
    for view in &views {
        succeed(tool("diff").args(["--recursive", "--brief", "--exclude=.git"]).args([&origin, view]));
    }
}
