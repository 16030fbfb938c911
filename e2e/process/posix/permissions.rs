//! ACLs, supplementary groups and the setuid and setgid bits, as users other than root meet them.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::process::Command;

use super::two_mounts;
use crate::harness::succeed;

const USER: u32 = 60_001;
const TEAM: u32 = 60_002;

/// Whether a shell script succeeds for a user who is in these further groups.
fn may(folder: &Path, groups: &[u32], script: &str) -> bool {
    let groups: Vec<_> = groups.iter().chain([&USER]).map(u32::to_string).collect();
    let mut command = Command::new("setpriv");
    command.args([
        format!("--reuid={USER}"),
        format!("--regid={USER}"),
        format!("--groups={}", groups.join(",")),
    ]);
    command.args(["sh", "-c", script]).current_dir(folder).output().unwrap().status.success()
}

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o7777
}

#[test]
fn an_acl_grants_follows_chmod_and_is_inherited_in_place_of_the_umask() {
    let (other, cluster) = two_mounts();
    let setfacl =
        |arguments: &[&str]| succeed(Command::new("setfacl").args(arguments).current_dir(&cluster.root));
    fs::write(cluster.root.join("file"), "secret").unwrap();
    chmod(&cluster.root.join("file"), 0o600);
    assert!(!may(&other, &[], "cat file"));
    setfacl(&["-m", &format!("u:{USER}:r"), "file"]);
    assert_eq!(mode(&other.join("file")), 0o640);
    assert!(may(&other, &[], "cat file") && !may(&other, &[], "echo >> file"));
    chmod(&cluster.root.join("file"), 0o600);
    assert!(!may(&other, &[], "cat file"));

    setfacl(&["-m", &format!("g:{TEAM}:rwx,d:g:{TEAM}:rwx,d:o::-"), "."]);
    assert!(!may(&other, &[], "mkdir made"));
    assert!(may(&other, &[TEAM], "umask 077; mkdir made && touch made/file"));
    assert_eq!([mode(&cluster.root.join("made")), mode(&cluster.root.join("made/file"))], [0o770, 0o660]);
    let acl = succeed(Command::new("getfacl").args(["--numeric", "made/file"]).current_dir(&cluster.root));
    assert!(acl.contains(&format!("group:{TEAM}:rwx\t#effective:rw-")), "{acl}");
}

#[test]
fn a_setgid_directory_passes_on_its_group_to_a_supplementary_member() {
    let (other, cluster) = two_mounts();
    chown(&cluster.root, None, Some(TEAM)).unwrap();
    chmod(&cluster.root, 0o2775);
    assert!(!may(&other, &[], "touch file"));
    assert!(may(&other, &[TEAM], "umask 022; touch file && mkdir folder"));
    assert_eq!(fs::metadata(cluster.root.join("file")).unwrap().gid(), TEAM);
    assert_eq!([mode(&cluster.root.join("file")), mode(&cluster.root.join("folder"))], [0o644, 0o2755]);
}

#[test]
fn every_way_of_writing_clears_setuid_and_setgid() {
    let (other, cluster) = two_mounts();
    fs::write(cluster.root.join("tool"), "code").unwrap();
    for script in
        ["echo >> tool", "echo 1<> tool", "echo > tool", "truncate -s 2 tool", "fallocate -l 9 tool"]
    {
        chmod(&cluster.root.join("tool"), 0o6777);
        assert!(may(&other, &[], script), "{script}");
        assert_eq!([mode(&other.join("tool")), mode(&cluster.root.join("tool"))], [0o777; 2], "{script}");
    }
}

#[test]
fn a_chown_that_changes_nothing_leaves_another_users_setuid_alone() {
    let (other, cluster) = two_mounts();
    fs::write(cluster.root.join("tool"), "code").unwrap();
    chmod(&cluster.root.join("tool"), 0o6755);
    may(&other, &[], "chown : tool");
    assert_eq!(mode(&other.join("tool")), 0o6755);
}
