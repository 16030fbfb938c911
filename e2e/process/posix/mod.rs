//! The promises of docs/semantics.md, on real mounts. Each mount is a client of its own.

mod birth_times;
mod coherence;
mod dead_clients;
mod file_handles;
mod files;
mod freed_space;
mod holes;
mod idmapped;
pub mod inode_numbers;
mod killed_waiters;
mod limits;
mod locks;
mod many_files;
mod memory;
mod offsets;
pub mod pages;
mod permissions;
mod setgid;
mod sharing;
mod signals;
mod space;
mod stale_names;

use std::fs::{self, File, OpenOptions};
use std::io;
use std::path::Path;
use std::sync::Arc;

use cpfs_client::{Client, Kernel, Options};
use cpfs_net::config::Config;
use cpfs_net::transport::LocalHost;
use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use crate::harness::{Cluster, Mount};

/// The second mount comes first, so that it goes before the cluster does.
fn two_mounts() -> (Mount, Cluster) {
    let cluster = Cluster::start(&[]);
    (cluster.mount(&[]), cluster)
}

/// A client with no mount, for a test that plays the kernel's part to choose the order of calls.
async fn library_client(cluster: &Cluster, kernel: Arc<dyn Kernel>) -> Arc<Client> {
    let Config { meta, credential, .. } = Config::load(&cluster.dir.join("client.yaml")).unwrap();
    let options = Options { meta, volume: "default".to_owned(), buffer_bytes: 4 << 20, zone: None };
    Client::connect(LocalHost::with(credential), options, kernel).await.unwrap()
}

/// For reading and writing, made if need be.
#[track_caller]
pub fn open(path: &Path) -> File {
    OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

#[track_caller]
pub fn errno<T: std::fmt::Debug>(result: io::Result<T>) -> Errno {
    Errno::from_io_error(&result.unwrap_err()).unwrap()
}

pub fn names(directory: &Path) -> Vec<String> {
    let name = |entry: io::Result<fs::DirEntry>| entry.unwrap().file_name().to_string_lossy().into_owned();
    let mut names: Vec<_> = fs::read_dir(directory).unwrap().map(name).collect();
    names.sort();
    names
}

pub fn volume_used_bytes(path: &Path) -> u64 {
    let space = rustix::fs::statvfs(path).unwrap();
    (space.f_blocks - space.f_bfree) * space.f_frsize
}

/// Stores through a shared mapping, which lasts until `then` has returned.
pub fn with_first_byte_stored(file: &File, value: u8, then: &mut dyn FnMut()) {
    let protection = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the mapping is new, the file is not truncated, and only its first byte is touched.
    #[allow(unsafe_code)]
    unsafe {
        let page = mmap(std::ptr::null_mut(), 4096, protection, MapFlags::SHARED, file, 0).unwrap();
        page.cast::<u8>().write_volatile(value);
        then();
        munmap(page, 4096).unwrap();
    }
}
