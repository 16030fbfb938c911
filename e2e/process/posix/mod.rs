//! The promises of docs/semantics.md, on real mounts. Each mount is a client of its own.

mod coherence;
mod dead_clients;
mod files;
mod limits;
mod locks;
mod permissions;
mod sharing;
mod space;

use std::fs::{self, File, OpenOptions};
use std::io;
use std::path::Path;

use rustix::io::Errno;

use crate::harness::{Cluster, Mount};

/// The second mount comes first, so that it goes before the cluster does.
fn two_mounts() -> (Mount, Cluster) {
    let cluster = Cluster::start(&[]);
    (cluster.mount(&[]), cluster)
}

/// For reading and writing, made if need be.
#[track_caller]
fn open(path: &Path) -> File {
    OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

#[track_caller]
fn errno<T: std::fmt::Debug>(result: io::Result<T>) -> Errno {
    Errno::from_io_error(&result.unwrap_err()).unwrap()
}

fn names(directory: &Path) -> Vec<String> {
    let name = |entry: io::Result<fs::DirEntry>| entry.unwrap().file_name().to_string_lossy().into_owned();
    let mut names: Vec<_> = fs::read_dir(directory).unwrap().map(name).collect();
    names.sort();
    names
}

fn volume_used_bytes(path: &Path) -> u64 {
    let space = rustix::fs::statvfs(path).unwrap();
    (space.f_blocks - space.f_bfree) * space.f_frsize
}
