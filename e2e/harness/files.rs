//! Making files, and checking them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::command::succeed;

/// The same bytes for the same seed, with no pattern that would hide a misplaced segment.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    let mut bytes = Vec::with_capacity(length + size_of::<u64>());
    while bytes.len() < length {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        bytes.extend_from_slice(&state.to_le_bytes());
    }
    bytes.truncate(length);
    bytes
}

/// Unlike `fs::write`, this hears of an error in a deferred write.
#[track_caller]
pub fn write_durably(path: &Path, bytes: &[u8]) {
    let mut file = File::create(path).unwrap();
    file.write_all(bytes).unwrap();
    file.sync_all().unwrap();
}

/// Says where the first difference is, rather than print megabytes.
#[track_caller]
pub fn assert_holds(path: &Path, expected: &[u8]) {
    let found = fs::read(path).unwrap();
    assert_eq!(found.len(), expected.len(), "the length of {path:?}");
    let first_difference = || found.iter().zip(expected).take_while(|(left, right)| left == right).count();
    assert!(found == expected, "{path:?} differs at byte {}", first_difference());
}

/// Compares names, contents, link targets, permissions and modification times.
#[track_caller]
pub fn assert_same_tree(original: &Path, copy: &Path) {
    succeed(Command::new("diff").args(["--recursive", "--brief", "--no-dereference"]).args([original, copy]));
    let attributes = |root| {
        let listing = succeed(Command::new("find").arg(root).args(["-printf", "%P %y %m %T@\n"]));
        let mut lines: Vec<_> = listing.lines().map(str::to_owned).collect();
        lines.sort();
        lines
    };
    for (expected, found) in attributes(original).into_iter().zip(attributes(copy)) {
        assert_eq!(found, expected, "in {copy:?}");
    }
}

/// Every path under a small directory, with the contents of the files.
pub fn snapshot(root: &Path) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    let listing = succeed(Command::new("find").arg(root));
    listing.lines().map(|path| (path.into(), fs::read(path).ok())).collect()
}
