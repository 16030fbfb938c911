//! Users' text and users' files, where they could be taken for something more.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::fs::{CWD, FileType, makedev, mknodat};
use rustix::io::Errno;

use crate::harness::{Cluster, Process, cpfs, refusal, succeed, wait_until};
use crate::posix::errno;

#[test]
fn a_name_that_could_be_a_path_an_option_or_a_label_names_no_volume() {
    let cluster = Cluster::start(&[]);
    for name in ["..", "../up", "a/b", "a,suid", "a\"} 1\nb", "a\x1b[2J", "a b", "\u{202e}a"] {
        refusal(&mut cluster.cpfs(&["volume", "create", name]), &["name"]);
    }
    assert_eq!(cluster.run(&["volume", "list"]).lines().count(), 2);
}

#[test]
fn a_path_cannot_forge_a_line_of_the_log() {
    let cluster = Cluster::start(&[]);
    let path = cluster.scratch.join("a\nERROR forged \x1b[2J");
    fs::create_dir(&path).unwrap();
    let mut client = Process::spawn(cluster.cpfs(&["mount"]).arg(&path), &cluster.scratch);
    wait_until("the mount to be logged", || client.output().contains("forged"));
    client.stop();
    assert!(
        client.output().contains(r"a\nERROR forged") && !client.output().contains('\x1b'),
        "{}",
        client.output()
    );
}

#[test]
fn setuid_bits_and_device_nodes_do_nothing_unless_the_mount_allows_them() {
    let cluster = Cluster::start(&[]);
    let trusting = cluster.mount(&["--allow-suid", "--allow-devices"]);
    fs::copy("/usr/bin/id", cluster.root.join("id")).unwrap();
    std::os::unix::fs::chown(cluster.root.join("id"), Some(1234), None).unwrap();
    fs::set_permissions(cluster.root.join("id"), Permissions::from_mode(0o4755)).unwrap();
    mknodat(CWD, cluster.root.join("null"), FileType::CharacterDevice, 0o666.into(), makedev(1, 3)).unwrap();
    assert_eq!(
        [&*cluster.root, &trusting].map(|root| succeed(Command::new(root.join("id")).arg("-u"))),
        ["0\n", "1234\n"]
    );
    assert_eq!(errno(fs::read(cluster.root.join("null"))), Errno::ACCESS);
    assert_eq!(fs::read(trusting.join("null")).unwrap(), b"");
}

#[test]
fn a_config_that_a_windows_editor_saved_works_and_a_misspelt_key_is_named() {
    let cluster = Cluster::start(&[]);
    let path = cluster.scratch.join("saved.yaml");
    let text = fs::read_to_string(cluster.dir.join("client.yaml")).unwrap();
    let saved = format!("\u{feff}# production\n{text}").replace('\n', "\r\n");
    fs::write(&path, saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    succeed(cpfs(&["status", "--config"]).arg(&path));
    fs::write(&path, saved.replace("meta:", "mtea:")).unwrap();
    refusal(cpfs(&["status", "--config"]).arg(&path), &["line 3", "did you mean `meta`?"]);
    refusal(&mut cluster.cpfs(&["config", "get", "rebuild_rate"]), &["did you mean `rebuild-rate`?"]);
}
