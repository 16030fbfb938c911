//! Quotas, full clusters, and the space of deleted files.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::{errno, names, open, two_mounts, volume_used_bytes};
use crate::harness::{Cluster, assert_holds, noise, wait_until, write_durably};
use crate::programs::parity::stop_and_assert_parity;

const MIB: usize = 1 << 20;

/// Writes and syncs a mebibyte at a time, up to a bound. Returns how many went in, and the error.
fn fill(path: &Path, most: usize) -> (usize, io::Result<()>) {
    let mut file = File::create(path).unwrap();
    let mut synced = 0;
    let mut result = Ok(());
    while synced < most && result.is_ok() {
        result = file.write_all(&noise(synced as u64, MIB)).and_then(|()| file.sync_all());
        if result.is_ok() {
            synced += 1;
        }
    }
    (synced, result)
}

#[track_caller]
fn assert_filled(path: &Path, count: usize) {
    let file = File::open(path).unwrap();
    let mut found = vec![0; MIB];
    for index in 0..count {
        file.read_exact_at(&mut found, (index * MIB) as u64).unwrap();
        assert!(found == noise(index as u64, MIB), "mebibyte {index}");
    }
}

#[test]
fn a_quota_binds_all_mounts_together_and_deletion_or_resizing_makes_room() {
    let cluster = Cluster::start(&[]);
    cluster.run(&["volume", "create", "small", "--quota", "16Mi"]);
    let [one, two] = [(); 2].map(|()| cluster.mount(&["--volume", "small"]));
    write_durably(&one.join("first"), &noise(1, 6 * MIB));
    wait_until("df to count the file", || volume_used_bytes(&two) == 6 << 20);
    wait_until("the first mount to return its reservation", || {
        let (count, result) = fill(&two.join("second"), 20);
        assert_eq!(errno(result), Errno::DQUOT);
        assert!(count <= 10, "{count}");
        count == 10
    });
    assert_filled(&one.join("second"), 10);
    assert_eq!(errno(fs::write(one.join("third"), "x")), Errno::DQUOT);
    assert_eq!(fallocate(open(&one.join("third")), FallocateFlags::empty(), 0, 4096), Err(Errno::DQUOT));
    open(&one.join("first")).write_all_at(b"an overwrite needs no room", 0).unwrap();

    fs::remove_file(one.join("first")).unwrap();
    write_durably(&one.join("third"), &noise(2, 6 * MIB));
    cluster.run(&["volume", "resize", "small", "--quota", "20Mi"]);
    write_durably(&two.join("fourth"), &noise(3, 3 * MIB));
}

#[test]
fn the_counts_of_statfs_fit_32_bits_and_still_give_the_size() {
    let cluster = Cluster::start(&[]);
    let size = |mount: &Path| {
        let space = rustix::fs::statvfs(mount).unwrap();
        for count in [space.f_blocks, space.f_bfree, space.f_bavail, space.f_files, space.f_ffree] {
            assert!(u32::try_from(count).is_ok(), "{count} in a volume of {} blocks", space.f_blocks);
        }
        assert_eq!(space.f_bsize, space.f_frsize);
        assert!(space.f_bavail > 0 && space.f_bavail <= space.f_blocks);
        assert!(space.f_ffree > 0 && space.f_ffree <= space.f_files);
        space.f_blocks * space.f_frsize
    };
    assert!(size(&cluster.root) > 0);
    // 16 TiB is the least size whose count of 4 KiB blocks does not fit.
    for quota in [1u64 << 30, 1 << 44, 1 << 50] {
        let name = quota.to_string();
        cluster.run(&["volume", "create", &name, "--quota", &name]);
        assert_eq!(size(&cluster.mount(&["--volume", &name])), quota);
    }
}

#[test]
fn a_full_cluster_refuses_writes_damages_nothing_and_lets_files_be_deleted() {
    let mut cluster = Cluster::start(&[]);
    cluster.dev_up.stop();
    let plan = cluster.dir.join("dev.json");
    let mut capped: serde_json::Value = serde_json::from_slice(&fs::read(&plan).unwrap()).unwrap();
    // A server keeps 64 MiB back, so that a full one can still delete.
    capped["groups"][0]["capacityBytes"] = (72 * MIB).into();
    fs::write(&plan, capped.to_string()).unwrap();
    cluster.start_again(&[]);
    let mount = cluster.mount(&[]);
    let kept = noise(99, 3 * MIB);
    write_durably(&mount.join("kept"), &kept);
    let (count, result) = fill(&mount.join("filler"), 64);
    assert_eq!(errno(result), Errno::NOSPC);
    assert!(count > 20, "{count}");
    assert_filled(&cluster.root.join("filler"), count);

    // A child's close must not use up the error of a deferred write.
    let appender = open(&mount.join("filler"));
    appender.write_all_at(&noise(98, MIB / 2), 100 << 20).unwrap();
    drop(appender.try_clone().unwrap());
    assert_eq!(errno(appender.sync_all()), Errno::NOSPC);
    drop(appender);

    assert_holds(&cluster.root.join("kept"), &kept);
    open(&mount.join("kept")).set_len(1_000_000).unwrap();

    fs::remove_file(mount.join("filler")).unwrap();
    // This write must wait for the space that is being freed.
    fill(&mount.join("next"), 8).1.unwrap();
    assert_filled(&cluster.root.join("next"), 8);
    assert_holds(&cluster.root.join("kept"), &kept[..1_000_000]);
    mount.stop();
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn a_file_unlinked_elsewhere_stays_usable_until_its_last_close() {
    let (other, cluster) = two_mounts();
    let bytes = noise(1, 2 * MIB);
    write_durably(&cluster.root.join("file"), &bytes);
    let file = open(&other.join("file"));
    fs::remove_file(cluster.root.join("file")).unwrap();
    assert!(names(&other).is_empty());

    // Whatever is going to be reaped has been by the time that this one is, also by a new leader.
    cluster.kill("meta-0-0");
    cluster.start_server("meta-0-0");
    write_durably(&cluster.root.join("marker"), &bytes);
    wait_until("both files to be counted", || volume_used_bytes(&other) == 4 << 20);
    fs::remove_file(cluster.root.join("marker")).unwrap();
    wait_until("the marker to go", || volume_used_bytes(&other) == 2 << 20);

    file.write_all_at(b"more", bytes.len() as u64).unwrap();
    let mut found = vec![0; bytes.len() + 4];
    file.read_exact_at(&mut found, 0).unwrap();
    assert!(found == [&bytes[..], b"more"].concat());
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    drop(file);
    cluster.wait_for_status("/groups/0/usedBytes", 0);
    wait_until("df to show an empty volume", || volume_used_bytes(&other) == 0);
}
