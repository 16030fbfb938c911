//! The birth time that `statx` gives.

use std::fs::{self, File, FileTimes};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::{open, two_mounts};
use crate::harness::write_durably;

#[track_caller]
fn birth_time(path: &Path) -> SystemTime {
    fs::symlink_metadata(path).unwrap().created().unwrap()
}

#[test]
fn a_birth_time_is_when_the_file_was_made_and_never_changes() {
    let (other, cluster) = two_mounts();
    // Each name, with the times just before and just after it was made.
    let mut made = Vec::new();
    let mut make = |name: &str, create: fn(&Path)| {
        let before = SystemTime::now();
        create(&cluster.root.join(name));
        made.push((name.to_owned(), before..=SystemTime::now()));
    };
    make("folder", |path| fs::create_dir(path).unwrap());
    make("link", |path| symlink("target", path).unwrap());
    // Most of these are a run of creates, which is committed later.
    for index in 0..20 {
        make(&format!("file-{index}"), |path| drop(open(path)));
    }

    let mut births = Vec::new();
    for (name, span) in made.into_iter().rev() {
        let birth = birth_time(&cluster.root.join(&name));
        assert!(span.contains(&birth), "{name} was born at {birth:?}, and not in {span:?}");
        births.push((name, birth));
    }
    for (name, birth) in &births {
        assert_eq!(birth_time(&other.join(name)), *birth, "{name}");
    }

    let long_ago = SystemTime::UNIX_EPOCH + Duration::from_secs(1000);
    let times = FileTimes::new().set_accessed(long_ago).set_modified(long_ago);
    for (name, _) in &births {
        let path = other.join(name);
        if path.is_file() {
            write_durably(&path, b"changed");
        }
        if !path.is_symlink() {
            File::open(&path).unwrap().set_times(times).unwrap();
        }
        fs::rename(&path, path.with_extension("renamed")).unwrap();
    }
    let fresh = cluster.mount(&[]);
    for mount in [&*cluster.root, &*other, &*fresh] {
        for (name, birth) in &births {
            assert_eq!(birth_time(&mount.join(name).with_extension("renamed")), *birth, "{name}");
        }
    }
}
