//! Inode numbers and birth times, on either side of an upgrade.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;
use std::time::SystemTime;

use rustix::process::Signal;

use super::{RELEASED, holding_back, start_released};
use crate::harness::{Cluster, KeptMount, full_inode_number, program, wait_until};
use crate::posix::inode_numbers::{assert_short_numbers, walk};

/// Makes a folder with a run of files in it.
fn make_folder(folder: &Path) {
    fs::create_dir(folder).unwrap();
    for index in 0..6 {
        File::create(folder.join(index.to_string())).unwrap();
    }
}

#[track_caller]
fn assert_full_numbers(root: &Path) {
    // The kernel takes a root for inode 1 until it has asked.
    fs::metadata(root).unwrap();
    for (name, number) in walk(root) {
        let path = root.join(name);
        assert_eq!(number, full_inode_number(&path), "{path:?}");
    }
}

/// Hands each mount to a client of this build, and checks old files and new ones.
fn hand_over(cluster: &Cluster, mounts: &mut [KeptMount], program: &str, signal: Signal) {
    for kept in mounts {
        kept.choose_program(program, cluster);
        kept.replace(cluster, signal);
        let name = cluster.scratch.unique("folder");
        make_folder(&kept.mount.join(name.file_name().unwrap()));
        assert_full_numbers(&kept.mount);
    }
}

#[test]
fn a_lasting_mount_from_before_finalizing_keeps_its_full_numbers_and_old_files_have_no_birth_time() {
    let mut cluster = start_released(&[]);
    make_folder(&cluster.root.join("first"));
    let mut mounts = [KeptMount::of(&RELEASED, &cluster), KeptMount::new(&cluster)];
    for kept in &mounts {
        assert_full_numbers(&kept.mount);
    }
    // No older client can ever take this one over.
    let plain = cluster.mount(&[]);
    assert_short_numbers(&plain);

    hand_over(&cluster, &mut mounts, &program(), Signal::TERM);
    hand_over(&cluster, &mut mounts, &RELEASED, Signal::TERM);
    cluster.dev_up.stop();
    cluster.start_again(&[]);
    hand_over(&cluster, &mut mounts, &program(), Signal::KILL);
    let old_files = assert_short_numbers(&plain);

    wait_until("every program to be new", || holding_back(&cluster).is_empty());
    cluster.run(&["upgrade", "finalize"]);
    for signal in [Signal::TERM, Signal::KILL] {
        hand_over(&cluster, &mut mounts, &program(), signal);
    }
    let later = KeptMount::new(&cluster);
    assert_eq!(assert_short_numbers(&later.mount), assert_short_numbers(&plain));

    fs::write(later.mount.join("first/0"), "a write gives it none").unwrap();
    let before = SystemTime::now();
    File::create(later.mount.join("young")).unwrap();
    for root in [&*later.mount, &*plain] {
        assert!(fs::metadata(root.join("young")).unwrap().created().unwrap() >= before);
        for name in old_files.keys() {
            let birth = fs::metadata(root.join(name)).unwrap().created();
            assert_eq!(birth.map_err(|error| error.kind()), Err(ErrorKind::Unsupported), "{name:?}");
        }
    }
}
