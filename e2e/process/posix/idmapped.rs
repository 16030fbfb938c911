//! Idmapped mounts, which pods with a user namespace get.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{CWD, FileType, Mode, OFlags, XattrFlags, listxattr, mknodat, setxattr};
use rustix::io::Errno;
use rustix::mount::{MoveMountFlags, OpenTreeFlags, move_mount, open_tree};
use rustix::process::Signal;

use super::{errno, open};
use crate::harness::{Cluster, KeptMount, Process, Scratch, User};

/// What the idmapped mount adds to each id that the volume stores.
const SHIFT: u32 = 100_000;
const OWNER: User = User { uid: SHIFT + 5, gid: SHIFT + 6, groups: &[SHIFT + 7] };
const STRANGER: User = User::new(SHIFT + 9);

/// A user namespace whose ids start at `SHIFT`.
fn shifted_namespace(scratch: &Scratch) -> File {
    let mut command = Command::new("unshare");
    command.args(["--user", "sh", "-c", "echo inside; exec sleep 600"]);
    let mut holder = Process::spawn(&mut command, scratch);
    holder.wait_for("the namespace", |holder| holder.output().contains("inside").then_some(()));
    let process = PathBuf::from(format!("/proc/{}", holder.pid().as_raw_pid()));
    for map in ["uid_map", "gid_map"] {
        fs::write(process.join(map), format!("0 {SHIFT} 65536")).unwrap();
    }
    File::open(process.join("ns/user")).unwrap()
}

/// Mounts `source` again with shifted ids, and returns where.
#[allow(unsafe_code)]
fn mount_idmapped(source: &Path, scratch: &Scratch) -> PathBuf {
    let namespace = shifted_namespace(scratch);
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    let tree = open_tree(CWD, source, flags).unwrap();
    let attributes = libc::mount_attr {
        attr_set: libc::MOUNT_ATTR_IDMAP,
        attr_clr: 0,
        propagation: 0,
        userns_fd: namespace.as_raw_fd() as u64,
    };
    // SAFETY: the pointers outlive the call, and the size is that of the attributes.
    let result = unsafe {
        let call = libc::SYS_mount_setattr;
        let size = size_of_val(&attributes);
        libc::syscall(call, tree.as_raw_fd(), c"".as_ptr(), libc::AT_EMPTY_PATH, &raw const attributes, size)
    };
    assert_eq!(result, 0, "mount_setattr: {}", io::Error::last_os_error());

    let target = scratch.unique("idmapped");
    fs::create_dir(&target).unwrap();
    move_mount(tree, "", CWD, &target, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH).unwrap();
    target
}

#[track_caller]
fn owner(path: &Path) -> [u32; 2] {
    let metadata = fs::symlink_metadata(path).unwrap();
    [metadata.uid(), metadata.gid()]
}

/// `mapped` and `plain` are one empty folder, through the idmapped mount and through another client.
fn check_new_files(mapped: &Path, plain: &Path) {
    OWNER.act(|| {
        fs::create_dir(mapped.join("folder")).unwrap();
        symlink("target", mapped.join("link")).unwrap();
        mknodat(CWD, mapped.join("pipe"), FileType::Fifo, Mode::RWXU, 0).unwrap();
        // These are a run of creates.
        for index in 0..8 {
            fs::write(mapped.join(index.to_string()), "bytes").unwrap();
        }
        let unnamed = rustix::fs::open(mapped, OFlags::TMPFILE | OFlags::RDWR, Mode::RWXU).unwrap();
        assert_eq!(File::from(unnamed).metadata().unwrap().uid(), OWNER.uid);
    });
    for name in ["folder", "link", "pipe", "0", "7"] {
        assert_eq!(owner(&mapped.join(name)), [OWNER.uid, OWNER.gid], "{name}");
        assert_eq!(owner(&plain.join(name)), [5, 6], "{name}");
    }
    // The volume has no id for a user outside the map.
    assert_eq!(errno(User::new(5).act(|| File::create(mapped.join("unmapped")))), Errno::OVERFLOW);
}

fn check_permissions(mapped: &Path, plain: &Path) {
    let path = mapped.join("private");
    OWNER.act(|| {
        fs::write(&path, "secret").unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        fs::rename(mapped.join("0"), mapped.join("renamed")).unwrap();
        fs::hard_link(&path, mapped.join("second")).unwrap();
        open(&path).set_len(3).unwrap();
        assert_eq!(errno(chown(&path, Some(STRANGER.uid), None)), Errno::PERM);
        chown(&path, None, Some(SHIFT + 7)).unwrap();
    });
    assert_eq!(owner(&plain.join("private")), [5, 7]);
    for user in [STRANGER, User::new(5)] {
        assert_eq!(errno(user.act(|| fs::read(&path))), Errno::ACCESS, "{user:?}");
    }
    assert_eq!(errno(STRANGER.act(|| fs::remove_file(&path))), Errno::PERM);

    chown(&path, Some(STRANGER.uid), Some(STRANGER.gid)).unwrap();
    assert_eq!(owner(&plain.join("private")), [9, 9]);
    assert_eq!(STRANGER.act(|| fs::read(&path)).unwrap(), b"sec");
    assert_eq!(errno(OWNER.act(|| fs::read(&path))), Errno::ACCESS);
}

#[test]
fn an_idmapped_mount_maps_owners_and_checks_permissions_also_after_a_handover() {
    let cluster = Cluster::start(&[]);
    let mut kept = KeptMount::new(&cluster);
    let mapped = mount_idmapped(&kept.mount, &cluster.scratch);
    let check = |mapped: &Path, name: &str| {
        let plain = cluster.root.join(name);
        fs::create_dir(&plain).unwrap();
        fs::set_permissions(&plain, Permissions::from_mode(0o1777)).unwrap();
        assert_eq!(owner(&mapped.join(name)), [SHIFT, SHIFT]);
        check_new_files(&mapped.join(name), &plain);
        check_permissions(&mapped.join(name), &plain);
    };
    check(&mapped, "first");
    kept.replace(&cluster, Signal::TERM);
    check(&mapped, "after-a-stop");
    kept.replace(&cluster, Signal::KILL);
    check(&mapped, "after-a-kill");
    check(&mount_idmapped(&kept.mount, &cluster.scratch), "mapped-later");
}

/// A mount that allows idmapping is not told who asks for a list, and has to find out.
#[test]
fn only_root_sees_the_names_of_trusted_attributes() {
    let cluster = Cluster::start(&[]);
    let path = cluster.root.join("file");
    File::create(&path).unwrap();
    for name in ["trusted.secret", "user.open"] {
        setxattr(&path, name, b"value", XattrFlags::empty()).unwrap();
    }
    let list = || {
        let mut buffer = [0; 256];
        let length = listxattr(&path, &mut buffer[..]).unwrap();
        let text = str::from_utf8(&buffer[..length]).unwrap();
        let mut names: Vec<_> = text.split_terminator('\0').map(str::to_owned).collect();
        names.sort();
        names
    };
    assert_eq!(list(), ["trusted.secret", "user.open"]);
    assert_eq!(STRANGER.act(list), ["user.open"]);
}
