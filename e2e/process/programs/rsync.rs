//! rsync -aHAX, which copies everything that a file has and can tell what a copy lacks.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::path::Path;

use rustix::fs::{CWD, FileType, Mode, XattrFlags, makedev, mknodat, setxattr};

use super::form::short_or_long;
use super::tool::{require_root, tool};
use super::tree::{file_name, write_files};
use crate::harness::{Cluster, noise, succeed};

/// Lists what it had to change. Times count to the nanosecond, and contents are compared as well.
#[track_caller]
fn rsync(from: &Path, to: &Path) -> String {
    let flags = ["-aHAX", "--sparse", "--delete", "--checksum", "--modify-window=-1", "--itemize-changes"];
    succeed(tool("rsync").args(flags).arg(from.join("")).arg(to))
}

fn add_oddities(root: &Path) {
    fs::write(root.join(OsStr::from_bytes(b"not \xff\xfe UTF-8\n")), "odd").unwrap();
    fs::write(root.join("n".repeat(255)), "long").unwrap();
    File::create(root.join("sparse")).unwrap().write_all_at(b"end", 3 << 20).unwrap();
    symlink(file_name(1), root.join("symlink")).unwrap();
    symlink("nowhere", root.join("dangling")).unwrap();
    lchown(root.join("dangling"), Some(1234), Some(5678)).unwrap();
    mknodat(CWD, root.join("fifo"), FileType::Fifo, Mode::RUSR, 0).unwrap();
    mknodat(CWD, root.join("null"), FileType::CharacterDevice, Mode::RUSR, makedev(1, 3)).unwrap();
    fs::create_dir(root.join("shared")).unwrap();
    fs::set_permissions(root.join("shared"), Permissions::from_mode(0o3775)).unwrap();
    succeed(tool("setfacl").args(["--modify", "default:group:5678:rwx"]).arg(root.join("shared")));
    fs::write(root.join("shared/heir"), "inherits an ACL").unwrap();
}

/// Gives files owners, second names, extended attributes and ACLs, which differ with the edition.
fn adorn(root: &Path, files: usize, edition: usize) {
    let every = |step| (edition..files).step_by(step).map(|number| (number, root.join(file_name(number))));
    for (number, path) in every(4) {
        lchown(path, Some(1000 + number as u32), Some(2000 + edition as u32)).unwrap();
    }
    for (number, path) in every(9) {
        fs::hard_link(path, root.join(format!("link-{edition}-{number}"))).unwrap();
    }
    for (number, path) in every(3) {
        let value = noise(number as u64, number % 500);
        setxattr(&path, "user.noise", &value, XattrFlags::empty()).unwrap();
        setxattr(path.parent().unwrap(), "trusted.edition", &[edition as u8], XattrFlags::empty()).unwrap();
    }
    let entries = format!("user:{}:rw,group:77:r", 3000 + edition);
    succeed(tool("setfacl").args(["--modify", &entries]).args(every(5).map(|(_, path)| path)));
}

#[test]
fn a_tree_copied_to_one_mount_leaves_nothing_for_a_pass_over_the_other() {
    require_root("give files away and make a device");
    let files = short_or_long(150, 8000);
    let cluster = Cluster::start(&[]);
    let other = cluster.mount(&[]);
    let source = cluster.scratch.join("source");
    let here = cluster.root.join("copy");
    let there = other.join("copy");
    write_files(&source, 0..files, 0);
    add_oddities(&source);
    adorn(&source, files, 0);

    assert!(rsync(&source, &here).lines().count() > files);
    assert_eq!(rsync(&source, &there), "");
    let [first, second] =
        [file_name(9), "link-0-9".into()].map(|name| fs::metadata(there.join(name)).unwrap());
    assert_eq!((first.ino(), first.nlink()), (second.ino(), 2));

    // Both mounts now have the whole tree cached, so the next pass shows anything that is stale.
    write_files(&source, (0..files).step_by(6), 1);
    adorn(&source, files, 1);
    fs::remove_dir_all(source.join("branch-2")).unwrap();
    assert!(rsync(&source, &there).contains("*deleting"));
    assert_eq!(rsync(&source, &here), "");

    let back = cluster.scratch.join("back");
    rsync(&here, &back);
    assert_eq!(rsync(&source, &back), "");
}
