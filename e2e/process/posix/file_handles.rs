//! The handles of `name_to_handle_at`, by which an NFS server opens files.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::CWD;
use rustix::io::Errno;
use rustix::mount::{FsPickFlags, fsconfig_reconfigure, fspick};
use rustix::process::Signal;

use super::errno;
use crate::harness::{Cluster, KeptMount, with_own_descriptors, write_durably};
use crate::shards::sharded;

const DEEP: &str = "a/b/c/d/e/f";
const HANDLE_BYTES: usize = 128;

/// The kernel's `struct file_handle`, with room for the longest handle.
#[repr(C)]
struct Handle {
    length: u32,
    kind: i32,
    bytes: [u8; HANDLE_BYTES],
}

#[allow(unsafe_code)]
impl Handle {
    fn of(path: &Path) -> Self {
        let name = CString::new(path.as_os_str().as_bytes()).unwrap();
        let mut handle = Self { length: HANDLE_BYTES as u32, kind: 0, bytes: [0; HANDLE_BYTES] };
        let mut mount_id = 0;
        // SAFETY: the pointers outlive the call, and the handle has the room that it states.
        let result = unsafe {
            let call = libc::SYS_name_to_handle_at;
            libc::syscall(call, libc::AT_FDCWD, name.as_ptr(), &raw mut handle, &raw mut mount_id, 0)
        };
        assert_eq!(result, 0, "{path:?}: {}", io::Error::last_os_error());
        handle
    }

    fn open(&self, mount: &Path) -> io::Result<File> {
        let root = File::open(mount).unwrap();
        let flags = libc::O_RDONLY | libc::O_CLOEXEC;
        // SAFETY: the handle outlives the call, and nothing else owns the descriptor that it returns.
        unsafe {
            match libc::syscall(libc::SYS_open_by_handle_at, root.as_raw_fd(), &raw const *self, flags) {
                -1 => Err(io::Error::last_os_error()),
                descriptor => Ok(File::from_raw_fd(descriptor as i32)),
            }
        }
    }
}

/// Has the kernel drop the unused names and inodes of this mount, and of no other.
fn evict(mount: &Path) {
    fsconfig_reconfigure(fspick(CWD, mount, FsPickFlags::FSPICK_CLOEXEC).unwrap()).unwrap();
}

/// The handles of a deep folder and of the files in it. Each file holds its own name.
struct Handles {
    folder: Handle,
    files: Vec<Handle>,
}

impl Handles {
    fn make(mount: &Path) -> Self {
        let folder = mount.join(DEEP);
        fs::create_dir_all(&folder).unwrap();
        let mut files = Vec::new();
        // With shards, this many split their folder.
        for index in 0..12 {
            let path = folder.join(index.to_string());
            fs::write(&path, index.to_string()).unwrap();
            files.push(Handle::of(&path));
        }
        // A folder's parent can then be one that is split.
        fs::create_dir(folder.join("last")).unwrap();
        Self { folder: Handle::of(&folder.join("last")), files }
    }

    /// Opens each one on a mount whose kernel does not know it. The files' folder is now at `place`.
    #[track_caller]
    fn assert_open(&self, mount: &Path, place: &str) {
        evict(mount);
        let mut numbers = Vec::new();
        for (index, handle) in self.files.iter().enumerate() {
            let file = handle.open(mount).unwrap();
            numbers.push(file.metadata().unwrap().ino());
            assert_eq!(io::read_to_string(file).unwrap(), index.to_string());
        }
        let folder = self.folder.open(mount).unwrap();
        let found = fs::read_link(format!("/proc/thread-self/fd/{}", folder.as_raw_fd())).unwrap();
        assert_eq!(found, mount.join(place).join("last"));
        for (index, number) in numbers.into_iter().enumerate() {
            assert_eq!(fs::metadata(mount.join(place).join(index.to_string())).unwrap().ino(), number);
        }
    }

    #[track_caller]
    fn assert_stale(&self, mount: &Path) {
        for handle in self.files.iter().chain([&self.folder]) {
            assert_eq!(errno(handle.open(mount)), Errno::STALE, "on {mount:?}");
        }
    }
}

fn check_handles(cluster: &Cluster) {
    let mut kept = KeptMount::new(cluster);
    let root = kept.mount.to_path_buf();
    let handles = Handles::make(&root);
    let assert_open = |mount: &Path, place: &str| with_own_descriptors(|| handles.assert_open(mount, place));
    assert_open(&root, DEEP);
    assert_open(&cluster.root, DEEP);
    for signal in [Signal::TERM, Signal::KILL] {
        kept.replace(cluster, signal);
        assert_open(&root, DEEP);
    }
    fs::rename(cluster.root.join("a/b/c"), cluster.root.join("moved")).unwrap();
    assert_open(&root, "moved/d/e/f");

    cluster.run(&["volume", "create", "second"]);
    let second = cluster.mount(&["--volume", "second"]);
    write_durably(&second.join("file"), b"of another volume");
    handles.assert_stale(&second);
    assert_eq!(errno(Handle::of(&second.join("file")).open(&root)), Errno::STALE);

    fs::remove_dir_all(cluster.root.join("moved")).unwrap();
    for mount in [&*cluster.root, &*root, &*cluster.mount(&[])] {
        handles.assert_stale(mount);
        evict(mount);
        handles.assert_stale(mount);
    }
}

#[test]
fn a_handle_opens_its_file_on_any_mount_of_its_volume_until_the_file_is_gone() {
    check_handles(&Cluster::start(&[]));
}

#[test]
fn so_does_one_with_several_shards() {
    check_handles(&sharded(&[]));
}
