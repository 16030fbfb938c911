//! The bound on the inodes that a mount holds.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::process::Command;

use rustix::mount::{MountFlags, mount};

use super::{names, open};
use crate::daemons::{ANY_PORT, metrics_address};
use crate::harness::{
    Cluster, Process, assert_holds, give_time_to_go_wrong, http_get, mount_type, succeed, wait_until,
};

/// A mount holds an inode for each KiB of its buffer.
const BUFFER: &str = "1Mi";
const MOST_INODES: usize = 1024;
const FOLDERS: usize = 8;
const FILES_IN_A_FOLDER: usize = 500;

fn inodes_held(metrics_address: &str) -> usize {
    let (_, metrics) = http_get(metrics_address, "/metrics").unwrap();
    let value = metrics.lines().find_map(|line| line.strip_prefix("cpfs_mount_inodes "));
    value.expect("the metric cpfs_mount_inodes").parse().unwrap()
}

#[test]
fn after_a_walk_a_mount_lets_go_of_inodes_but_not_of_those_in_use() {
    let cluster = Cluster::start(&[]);
    for folder in 0..FOLDERS {
        let folder = cluster.root.join(format!("tree/{folder}"));
        fs::create_dir_all(&folder).unwrap();
        for file in 0..FILES_IN_A_FOLDER {
            File::create(folder.join(file.to_string())).unwrap();
        }
    }
    let mut small = cluster.mount(&[&["--buffer", BUFFER][..], &ANY_PORT].concat());
    let address = metrics_address(&mut small.client);

    // These are used before the walk, which makes them the first that the mount would drop.
    let held_path = small.join("open/inner/file");
    let working_directory = small.join("working/inner");
    let nested = small.join("nested/inner");
    for folder in [held_path.parent().unwrap(), &working_directory, &nested] {
        fs::create_dir_all(folder).unwrap();
    }
    let held = open(&held_path);
    held.write_all_at(b"before", 0).unwrap();
    let resident =
        Process::spawn(Command::new("sleep").arg("600").current_dir(&working_directory), &cluster.scratch);
    mount("tmpfs", &nested, "tmpfs", MountFlags::empty(), None).unwrap();
    fs::write(nested.join("file"), "nested").unwrap();

    let walk = |folder: &str| {
        let sizes =
            succeed(Command::new("find").arg(small.join(folder)).args(["-type", "f", "-printf", "%s\n"]));
        sizes.lines().count()
    };
    // Below the bound, all that was seen is kept.
    assert_eq!(walk("tree/0"), FILES_IN_A_FOLDER);
    wait_until("the gauge to count them", || inodes_held(&address) >= FILES_IN_A_FOLDER);
    // The second walk meets the files that the first one made the mount drop.
    for _ in 0..2 {
        assert_eq!(walk("tree"), FOLDERS * FILES_IN_A_FOLDER);
        // The gauge is a sample, which may still be from before the walk.
        give_time_to_go_wrong();
        wait_until("the mount to let go of inodes", || inodes_held(&address) <= MOST_INODES);
    }

    held.write_all_at(b" and after", 6).unwrap();
    assert_holds(&cluster.root.join("open/inner/file"), b"before and after");
    // The kernel would add " (deleted)" to a name that it had been told to forget.
    assert_eq!(fs::read_link(format!("/proc/self/fd/{}", held.as_raw_fd())).unwrap(), held_path);
    let link = format!("/proc/{}/cwd", resident.pid().as_raw_pid());
    assert_eq!(fs::read_link(&link).unwrap(), working_directory);
    File::create(format!("{link}/new")).unwrap();
    assert_eq!(names(&cluster.root.join("working/inner")), ["new"]);
    assert_eq!(mount_type(&nested).as_deref(), Some("tmpfs"));
    assert_holds(&nested.join("file"), b"nested");
}
