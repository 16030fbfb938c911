//! Filesystems for single servers, which a test can fill or freeze.

use std::ffi::CStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::{MountFlags, mount};

use crate::harness::{Scratch, succeed};

/// Mounts a tmpfs where a server of a cluster that is yet to start will have its directory.
pub fn mount_tmpfs(scratch: &Scratch, server: &str, options: &CStr) {
    mount("tmpfs", make_directory(scratch, server), "tmpfs", MountFlags::empty(), options).unwrap();
}

/// The same with an ext4, which can be frozen. Returns the directory.
pub fn mount_ext4(scratch: &Scratch, server: &str) -> PathBuf {
    let dir = make_directory(scratch, server);
    let image = scratch.join("image");
    File::create(&image).unwrap().set_len(200 << 20).unwrap();
    succeed(Command::new("mkfs.ext4").arg("-q").arg(&image));
    succeed(Command::new("mount").args(["-o", "loop"]).args([&image, &dir]));
    fs::remove_dir(dir.join("lost+found")).unwrap();
    dir
}

fn make_directory(scratch: &Scratch, server: &str) -> PathBuf {
    let dir = scratch.join("cluster").join(server);
    fs::create_dir_all(&dir).unwrap();
    dir
}

/// A filesystem that takes no writes until this is dropped.
///
/// It is thawed even if the test fails, or nothing could end its server.
pub struct Frozen<'a>(&'a Path);

impl<'a> Frozen<'a> {
    pub fn new(dir: &'a Path) -> Self {
        succeed(Command::new("fsfreeze").arg("--freeze").arg(dir));
        Self(dir)
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        succeed(Command::new("fsfreeze").arg("--unfreeze").arg(self.0));
    }
}
