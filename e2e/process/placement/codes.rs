//! Groups of different erasure codes in one cluster, and files that move between them.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::{PLACEMENT, add_group, copies_of, groups_of, pinned_folder, rebalance, set};
use crate::harness::{Cluster, assert_holds, noise, refusal, run, write_durably};
use crate::programs::fsx;
use crate::programs::parity::stop_and_assert_parity;

#[test]
fn a_drain_recodes_files_while_they_are_written_and_keeps_their_holes() {
    let cluster = Cluster::start(&[]);
    let files = [0, 1, 5000, 131_072, 3_000_001]
        .map(|length| (cluster.root.join(length.to_string()), noise(9, length)));
    for (path, bytes) in &files {
        write_durably(path, bytes);
    }
    let sparse = File::create_new(cluster.root.join("sparse")).unwrap();
    sparse.write_all_at(b"far", (1 << 40) + 131_072).unwrap();
    sparse.sync_all().unwrap();

    for (group, code) in [(1, "3+2"), (2, "5+2")] {
        add_group(&cluster, &["--code", code]);
        let is_over = AtomicBool::new(false);
        let busy = cluster.root.join("busy");
        thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) {
                    fsx::run(&busy, &cluster.scratch, 150, group);
                }
            });
            let drained = run(&mut cluster.cpfs(&["group", "drain", &(group - 1).to_string()]));
            is_over.store(true, Ordering::Relaxed);
            assert!(drained.status.success(), "{drained:?}");
        });
        let other = cluster.mount(&[]);
        for (path, bytes) in &files {
            assert_eq!(groups_of(path), [group]);
            assert_holds(&other.join(path.file_name().unwrap().to_str().unwrap()), bytes);
        }
        let mut found = [0; 3];
        File::open(other.join("sparse")).unwrap().read_exact_at(&mut found, (1 << 40) + 131_072).unwrap();
        assert_eq!(&found, b"far");
        assert!(sparse.metadata().unwrap().blocks() <= 8);
        other.stop();
    }
    assert!(cluster.run(&["scrub"]).contains("repaired 0 blocks"));
    cluster.run(&["fsck"]);
}

#[test]
fn only_a_drain_takes_files_to_fewer_parities_and_it_says_so() {
    let cluster = Cluster::start(&["--code", "2+2"]);
    set(&cluster.root, PLACEMENT, "hash").unwrap();
    let paths: Vec<_> = (0..30).map(|number| cluster.root.join(number.to_string())).collect();
    for path in &paths {
        write_durably(path, b"safe");
    }
    add_group(&cluster, &["--code", "2+1"]);
    assert_eq!(rebalance(&cluster, &[])["movedFiles"], 0);
    assert!(paths.iter().all(|path| groups_of(path) == [0]));

    let drained = run(&mut cluster.cpfs(&["group", "drain", "0"]));
    let warning = String::from_utf8_lossy(&drained.stderr);
    assert!(drained.status.success() && warning.contains("go from 2+2 to 2+1"), "{drained:?}");
    assert!(paths.iter().all(|path| groups_of(path) == [1] && fs::read(path).unwrap() == b"safe"));
}

#[test]
fn two_copies_with_different_stripes_both_keep_every_byte() {
    let mut cluster = Cluster::start(&["--code", "2+1"]);
    add_group(&cluster, &["--code", "3+2"]);
    set(&cluster.root, PLACEMENT, "balanced=default:2").unwrap();
    let [large, random] = ["large", "random"].map(|name| cluster.root.join(name));
    write_durably(&large, &noise(1, 9_000_000));
    fsx::run(&random, &cluster.scratch, 800, 2);
    let expected = fs::read(&random).unwrap();
    assert_eq!(copies_of(&large).len(), 2);

    // Another mount's read ends the writer's lease, which would otherwise outdate the copy that goes down.
    let other = cluster.mount(&[]);
    assert_holds(&other.join("random"), &expected);
    assert_holds(&other.join("large"), &noise(1, 9_000_000));
    other.stop();

    for group in [0, 1] {
        assert_eq!(cluster.status()["filesBehind"], 0);
        let servers = [0, 1, 2].map(|role| format!("data-{group}-{role}"));
        for server in &servers {
            cluster.kill(server);
        }
        cluster.wait_for_status(&format!("/groups/{group}/phase"), "Pending");
        let other = cluster.mount(&[]);
        assert_holds(&other.join("large"), &noise(1, 9_000_000));
        assert_holds(&other.join("random"), &expected);
        other.stop();
        for server in &servers {
            cluster.start_server(server);
        }
        cluster.wait_for_status("/phase", "Ready");
    }
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn a_narrow_code_has_a_shorter_longest_file_and_takes_none_that_is_longer() {
    const MOST: u64 = 8 << 40;
    let cluster = Cluster::start(&[]);
    add_group(&cluster, &["--code", "1+1"]);
    let [wide, narrow] =
        [0, 1].map(|group| pinned_folder(&cluster.root, &group.to_string(), group).join("file"));
    let file = File::create_new(&narrow).unwrap();
    assert_eq!(file.write_at(b"ab", MOST - 1).unwrap(), 1);
    file.sync_all().unwrap();
    let errno = |error: std::io::Error| Errno::from_io_error(&error);
    assert_eq!(errno(file.write_at(b"b", MOST).unwrap_err()), Some(Errno::FBIG));
    assert_eq!(errno(file.set_len(MOST + 1).unwrap_err()), Some(Errno::FBIG));
    assert_eq!(fallocate(&file, FallocateFlags::empty(), MOST, 1), Err(Errno::FBIG));
    let other = cluster.mount(&[]);
    let mut last = [0];
    File::open(other.join("1/file")).unwrap().read_exact_at(&mut last, MOST - 1).unwrap();
    assert_eq!(&last, b"a");

    let long = File::create_new(&wide).unwrap();
    long.write_all_at(b"z", MOST).unwrap();
    long.sync_all().unwrap();
    refusal(&mut cluster.cpfs(&["group", "drain", "0"]), &["still has 1 files"]);
    assert_eq!(groups_of(&wide), [0]);
}

#[test]
fn a_bad_code_and_a_change_of_code_are_refused() {
    let cluster = Cluster::start(&["--code", "1+1"]);
    for code in ["4+4", "13+1", "0+1", "42"] {
        let output = run(cluster.dev("add-group").args(["--code", code]));
        assert!(
            !output.status.success()
                && String::from_utf8_lossy(&output.stderr).contains("is not an erasure code")
        );
    }
    refusal(
        &mut cluster.cpfs(&["group", "add", "dev-0", "--code", "4+2"]),
        &["has the code 1+1", "cannot change"],
    );
    refusal(&mut cluster.cpfs(&["group", "set-domains", "0", "a"]), &["needs 2 failure domains"]);
    assert_eq!(cluster.status()["groups"].as_array().unwrap().len(), 1);
}
