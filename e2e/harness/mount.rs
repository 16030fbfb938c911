//! A client process and its mount.

use std::fs;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::{UnmountFlags, unmount};

use super::process::Process;
use super::scratch::Scratch;

/// Stands for the path of its root. When it goes, the client is killed and the mount detached.
pub struct Mount {
    path: PathBuf,
    pub client: Process,
}

impl Mount {
    /// Runs a `cpfs mount` command, which lacks only its path, and waits until it has mounted.
    pub fn new(command: &mut Command, scratch: &Scratch) -> Self {
        let path = scratch.unique("mount");
        fs::create_dir(&path).unwrap();
        let mut client = Process::spawn(command.arg(&path), scratch);
        client.wait_for("the mount", |_| mount_type(&path));
        Self { path, client }
    }

    /// Stops the client with SIGTERM, and insists that it unmounts.
    #[track_caller]
    pub fn stop(mut self) {
        self.client.stop();
        assert_eq!(mount_type(&self), None);
    }

    /// Fails every call that is waiting on it.
    pub fn abort(path: &Path) {
        abort_all_under(path);
    }

    /// Unmounts from outside, as `umount -l` does.
    pub fn detach(&self) {
        unmount_all_under(self, UnmountFlags::DETACH);
    }
}

impl Deref for Mount {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        abort_all_under(self);
    }
}

/// The filesystem type, if something is mounted exactly here. It never touches the mount itself.
pub fn mount_type(path: &Path) -> Option<String> {
    mount_table().into_iter().rfind(|(point, _)| point == path).map(|(_, kind)| kind)
}

/// Also fails the calls that are waiting on them, which a client that was killed may never do.
pub fn abort_all_under(root: &Path) {
    unmount_all_under(root, UnmountFlags::DETACH | UnmountFlags::FORCE);
}

fn unmount_all_under(root: &Path, flags: UnmountFlags) {
    for (point, _) in mount_table().iter().rev().filter(|(point, _)| point.starts_with(root)) {
        // Only root may unmount for itself.
        if unmount(point, flags).is_err() {
            let _ = Command::new("fusermount3").arg("-uzq").arg(point).status();
        }
    }
}

fn mount_table() -> Vec<(PathBuf, String)> {
    let entry = |line: &str| {
        let mut fields = line.split(' ').skip(1);
        Some((fields.next()?.replace("\\040", " ").into(), fields.next()?.to_owned()))
    };
    String::from_utf8_lossy(&fs::read("/proc/self/mounts").unwrap()).lines().filter_map(entry).collect()
}
