//! A folder of the kubelet's that we may mount on. Nothing here looks inside it, and the only
//! thing that is ever deleted is an empty folder.

use std::fs;
use std::io::ErrorKind;
use std::path::{Component, Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::mount::{MountFlags, UnmountFlags, mount_bind, mount_remount, unmount};
use tokio::task::block_in_place;

use crate::error::Error;
use crate::mount_options::MountOptions;
use crate::mount_table::{self, Mount};

/// A path at which the kubelet wants a volume.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct MountPoint(PathBuf);

impl MountPoint {
    pub fn new(path: &Path, root: &Path) -> Result<Self, Error> {
        let outside = || Error::OutsideKubeletDir { path: path.to_owned(), root: root.to_owned() };
        let (parent, name) = path.parent().zip(path.file_name()).ok_or_else(outside)?;
        if !parent.starts_with(root) || path.components().any(|part| part == Component::ParentDir) {
            return Err(outside());
        }
        // The last part is left alone, since it may be a dead mount.
        let parent = match parent.canonicalize() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self(path.to_owned())),
            resolved => resolved.map_err(Error::system("resolve", parent))?,
        };
        let root = root.canonicalize().map_err(Error::system("resolve", root))?;
        if parent.starts_with(root) { Ok(Self(parent.join(name))) } else { Err(outside()) }
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn mount(&self) -> Result<Option<Mount>, Error> {
        mount_table::at(&self.0)
    }

    /// Unmounts our mounts here, live or dead. Whoever still has a file open keeps it.
    pub fn detach(&self) -> Result<(), Error> {
        while let Some(mount) = self.mount()? {
            if !mount.is_fuse {
                return Err(Error::Occupied(self.0.clone()));
            }
            detach(&self.0)?;
        }
        Ok(())
    }

    /// Leaves a real folder here, with nothing mounted on it.
    pub fn prepare(&self) -> Result<(), Error> {
        self.detach()?;
        let is_folder = fs::symlink_metadata(&self.0).is_ok_and(|file| file.is_dir());
        if is_folder { Ok(()) } else { fs::create_dir(&self.0).map_err(Error::system("create", &self.0)) }
    }

    pub fn remove(&self) -> Result<(), Error> {
        match fs::remove_dir(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.map_err(Error::system("remove", &self.0)),
        }
    }

    /// Binds `source` here. A new mount propagates to the host but a change of its flags does not,
    /// so the flags are set on a private bind under `scratch`, and that is bound in turn.
    pub fn bind(&self, source: &Self, options: MountOptions, scratch: &Path) -> Result<(), Error> {
        static BINDS: AtomicU64 = AtomicU64::new(0);
        let private = scratch.join(format!("bind-{}", BINDS.fetch_add(1, Ordering::Relaxed)));
        let flags = MountFlags::BIND | options.flags();

        fs::create_dir_all(&private).map_err(Error::system("create", &private))?;
        let bound =
            mount_bind(&source.0, &private).map_err(Error::system("bind", &source.0)).and_then(|()| {
                let bound = self.bind_with_flags(&private, flags);
                detach(&private).and(bound)
            });
        bound.and(Self(private).remove())
    }

    fn bind_with_flags(&self, private: &Path, flags: MountFlags) -> Result<(), Error> {
        // If the client has just unmounted, we have bound the empty folder beneath its mount.
        let private = private.canonicalize().map_err(Error::system("resolve", private))?;
        if !mount_table::at(&private)?.is_some_and(|mount| mount.is_fuse) {
            return Err(Error::system("bind a client onto", &self.0)(ErrorKind::NotConnected));
        }
        mount_remount(&private, flags, "").map_err(Error::system("set the flags of", &private))?;
        mount_bind(&private, &self.0).map_err(Error::system("bind onto", &self.0))
    }
}

fn detach(path: &Path) -> Result<(), Error> {
    // Dropping the last mount of a filesystem waits for its dirty pages.
    block_in_place(|| unmount(path, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW))
        .map_err(Error::system("unmount", path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_cannot_leave_the_kubelets_folder() {
        let root = tempfile::tempdir().unwrap();
        let elsewhere = tempfile::tempdir().unwrap();
        let root = root.path();
        std::os::unix::fs::symlink(elsewhere.path(), root.join("link")).unwrap();
        let outside = [root.to_owned(), root.join("a/../../b"), root.join("link/a"), "relative/a".into()];
        for path in outside {
            assert!(matches!(MountPoint::new(&path, root), Err(Error::OutsideKubeletDir { .. })), "{path:?}");
        }
    }

    #[test]
    fn removal_can_be_repeated_and_never_deletes_a_file() {
        let root = tempfile::tempdir().unwrap();
        let point = MountPoint::new(&root.path().join("mount"), root.path()).unwrap();
        point.prepare().unwrap();
        let file = point.path().join("file");
        fs::write(&file, "kept").unwrap();
        assert!(point.remove().is_err());
        fs::remove_file(file).unwrap();
        point.remove().unwrap();
        point.remove().unwrap();
        assert!(!point.path().exists());
    }

    #[test]
    fn a_link_is_not_mounted_on() {
        let root = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink(root.path(), root.path().join("link")).unwrap();
        assert!(MountPoint::new(&root.path().join("link"), root.path()).unwrap().prepare().is_err());
    }
}
