//! The inode numbers that programs see.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

use cpfs_layout::InodeNumber;
use rustix::fs::{AtFlags, CWD, Dir, StatxFlags, statx};
use rustix::process::Signal;

use crate::harness::{Cluster, KeptMount, full_inode_number};
use crate::shards::sharded;

/// The inode number of each path under a mount's root. The root's path is empty.
pub type Numbers = BTreeMap<PathBuf, u64>;

/// The `st_ino` of a path. Insists that the kernel has the same number in its cache.
#[track_caller]
fn number_of(path: &Path) -> u64 {
    let stat = |flags| statx(CWD, path, flags | AtFlags::SYMLINK_NOFOLLOW, StatxFlags::INO).unwrap().stx_ino;
    let cached = stat(AtFlags::STATX_DONT_SYNC);
    assert_eq!(fs::symlink_metadata(path).unwrap().ino(), cached, "{path:?}");
    assert_eq!(stat(AtFlags::STATX_FORCE_SYNC), cached, "{path:?}");
    cached
}

/// Walks a mount. Insists that every `d_ino` is its file's `st_ino`, also for `.` and `..`.
pub fn walk(root: &Path) -> Numbers {
    let mut numbers = Numbers::from([(PathBuf::new(), number_of(root))]);
    let mut folders = vec![PathBuf::new()];
    while let Some(folder) = folders.pop() {
        let mut dots = 0;
        for entry in Dir::new(File::open(root.join(&folder)).unwrap()).unwrap() {
            let entry = entry.unwrap();
            let name = entry.file_name().to_str().unwrap();
            let path = match name {
                "." => folder.clone(),
                ".." => folder.parent().unwrap_or(&folder).to_owned(),
                _ => folder.join(name),
            };
            let number = number_of(&root.join(&path));
            assert_eq!(entry.ino(), number, "the d_ino of {name} in {folder:?}");
            if name == "." || name == ".." {
                dots += 1;
                continue;
            }
            if entry.file_type().is_dir() {
                folders.push(path.clone());
            }
            numbers.insert(path, number);
        }
        assert_eq!(dots, 2, "{folder:?}");
    }
    numbers
}

/// Walks a mount, and insists that it shows the low 52 bits of each full number, and 1 for its root.
#[track_caller]
pub fn assert_short_numbers(root: &Path) -> Numbers {
    let numbers = walk(root);
    for (name, number) in &numbers {
        let path = root.join(name);
        if path == root {
            assert_eq!(*number, 1);
        } else if path.is_symlink() {
            // It has no layout to give the full number.
            assert!(*number < 1 << 52, "{path:?} has {number:x}");
        } else {
            assert_eq!(*number, full_inode_number(&path) % (1 << 52), "{path:?}");
        }
    }
    assert_eq!(numbers.values().collect::<BTreeSet<_>>().len(), numbers.len(), "{numbers:x?}");
    numbers
}

/// Fills a folder with every kind of file. Returns the number that each had when it was new.
fn make_tree(root: &Path) -> Numbers {
    let mut numbers = Numbers::from([(PathBuf::new(), number_of(root))]);
    let mut record = |name: String| numbers.insert(PathBuf::from(&name), number_of(&root.join(name)));
    // There are enough to split the root, and to make a run of creates.
    for index in 0..12 {
        fs::create_dir(root.join(format!("folder-{index}"))).unwrap();
        record(format!("folder-{index}"));
        fs::create_dir(root.join(format!("folder-{index}/inner"))).unwrap();
        record(format!("folder-{index}/inner"));
        symlink("target", root.join(format!("folder-{index}/link"))).unwrap();
        record(format!("folder-{index}/link"));
    }
    for index in 0..12 {
        File::create(root.join(format!("file-{index}"))).unwrap();
        record(format!("file-{index}"));
    }
    numbers
}

#[test]
fn inode_numbers_are_short_unique_and_the_same_on_every_mount_and_after_a_handover() {
    let cluster = sharded(&[]);
    let mut kept = KeptMount::new(&cluster);
    let root = kept.mount.to_path_buf();
    let numbers = make_tree(&root);
    let shards: BTreeSet<_> = numbers.values().map(|number| InodeNumber(*number).shard()).collect();
    assert!(shards.len() > 1, "{shards:?}");
    assert_eq!(assert_short_numbers(&root), numbers);

    // One mount meets each file in a listing, and another by its name.
    assert_eq!(walk(&cluster.root), numbers);
    let fresh = cluster.mount(&[]);
    for (name, number) in &numbers {
        assert_eq!(number_of(&fresh.join(name)), *number, "{name:?}");
    }

    let held = File::open(root.join("file-0")).unwrap();
    for signal in [Signal::TERM, Signal::KILL] {
        kept.replace(&cluster, signal);
        assert_eq!(held.metadata().unwrap().ino(), numbers[Path::new("file-0")]);
        assert_eq!(walk(&root), numbers);
    }

    // A folder that moves has another `..`, and a second name has the first one's number.
    fs::rename(root.join("folder-0/inner"), root.join("folder-1/inner/moved")).unwrap();
    fs::hard_link(root.join("file-0"), root.join("folder-2/second")).unwrap();
    let changed = walk(&root);
    assert_eq!(changed[Path::new("folder-1/inner/moved")], numbers[Path::new("folder-0/inner")]);
    assert_eq!(changed[Path::new("folder-2/second")], numbers[Path::new("file-0")]);
    assert_eq!(walk(&cluster.root), changed);
}

#[test]
fn the_root_of_any_volume_is_inode_1() {
    let cluster = Cluster::start(&[]);
    cluster.run(&["volume", "create", "second"]);
    let mount = cluster.mount(&["--volume", "second"]);
    let numbers = make_tree(&mount);
    assert_eq!(assert_short_numbers(&mount), numbers);
}
