//! Where a file or directory lives, as its mount tells it.

use std::path::Path;

use rustix::fs::getxattr;
use serde_json::Value;

/// What `cpfs layout --json` prints, without the cost of a process.
#[track_caller]
pub fn layout(path: &Path) -> Value {
    let mut value = vec![0; 1 << 16];
    let length = getxattr(path, "system.cpfs.layout", &mut value[..]).unwrap();
    serde_json::from_slice(&value[..length]).unwrap()
}

/// The number by which the servers know a file or directory. `st_ino` has only its low bits.
#[track_caller]
pub fn full_inode_number(path: &Path) -> u64 {
    layout(path)["inode"].as_u64().unwrap()
}
