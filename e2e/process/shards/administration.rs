//! Volumes, groups and backups, when their files are on several shards.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::{make_files, partitions, shard_of, sharded, wait_for_partitions};
use crate::harness::{
    Cluster, Process, assert_holds, cpfs, json, noise, refusal, succeed, wait_until, write_durably,
};
use crate::placement::set;
use crate::posix::{errno, names, volume_used_bytes};

const MIB: usize = 1 << 20;

/// Returns files of some shard each, which hold the noise of their positions.
fn scatter(root: &Path, count: usize, bytes: usize) -> Vec<PathBuf> {
    let write = |index: usize| {
        let path = root.join(format!("{index}/file"));
        fs::create_dir(path.parent().unwrap()).unwrap();
        write_durably(&path, &noise(index as u64, bytes));
        path
    };
    (0..count).map(write).collect()
}

#[track_caller]
fn assert_whole(files: &[PathBuf], bytes: usize) {
    for (path, index) in files.iter().zip(0..) {
        assert_holds(path, &noise(index, bytes));
    }
}

fn finish_restore(cluster: &mut Cluster, shards: u8) {
    cluster.dev_up = Process::spawn(cluster.dev("up").arg("--mount").arg(&cluster.root), &cluster.scratch);
    cluster.wait_for_status("/groups/0/phase", "Ready");
    for shard in 1..shards {
        cluster.wait_for_status(&format!("/meta/{shard}/role"), "active");
    }
    cluster.run(&["fsck", "--repair"]);
    cluster
        .dev_up
        .wait_for("`ready`", |process| process.output().lines().any(|line| line == "ready").then_some(()));
}

#[test]
fn shards_are_added_to_a_cluster_that_has_files_and_never_removed() {
    let mut cluster = Cluster::start(&[]);
    cluster.run(&["config", "set", "split-threshold", "8"]);
    let mut expected = make_files(&cluster.root, "early", 100);
    assert_eq!(partitions(&cluster.root), [100]);
    cluster.dev_up.stop();
    cluster.start_again(&["--meta-shards", "4"]);
    expected.extend(make_files(&cluster.root, "late", 100));
    wait_for_partitions(&cluster.root, 4);
    assert_eq!(names(&cluster.root), expected);
    // These are in partitions on other shards than their inodes by now.
    for name in expected.iter().take(50) {
        fs::remove_file(cluster.root.join(name)).unwrap();
    }
    cluster.run(&["fsck"]);

    let [one, two, three] = [1, 2, 3].map(|shard| cluster.address(&format!("meta-{shard}-0"), "listen"));
    refusal(&mut cluster.cpfs(&["shards", &one]), &["none can be removed"]);
    refusal(&mut cluster.cpfs(&["shards", &one, &two]), &["power of two"]);
    refusal(&mut cluster.cpfs(&["shards", &one, &two, "no port"]), &["no port"]);
    cluster.run(&["shards", &one, &two, &three]);

    cluster.kill("meta-2-0");
    let status = cluster.wait_for_status("/phase", "Pending");
    assert_eq!((&status["shards"], &status["meta"][2]["role"]), (&4.into(), &"down".into()));
    cluster.start_server("meta-2-0");
    cluster.wait_for_status("/phase", "Ready");
    cluster.dev_up.stop();
    refusal(cluster.dev("up").args(["--meta-shards", "2"]), &["already has --meta-shards 4"]);
}

#[test]
fn a_quota_counts_every_shard_and_a_deleted_volume_leaves_each() {
    let cluster = sharded(&[]);
    cluster.run(&["volume", "create", "small", "--quota", "16Mi"]);
    let mount = cluster.mount(&["--volume", "small"]);
    let files = scatter(&mount, 16, MIB);
    assert!(files.iter().map(|path| shard_of(path)).collect::<BTreeSet<_>>().len() > 1);
    wait_until("df to count the files", || volume_used_bytes(&mount) == 16 << 20);
    let more = || {
        File::create(mount.join("0/more"))
            .and_then(|mut file| file.write_all(b"x").and_then(|()| file.sync_all()))
    };
    assert_eq!(errno(more()), Errno::DQUOT);
    fs::remove_file(files.iter().find(|path| shard_of(path) != 0).unwrap()).unwrap();
    more().unwrap();
    mount.stop();
    cluster.run(&["volume", "delete", "small"]);
    cluster.wait_for_status("/groups/0/files", 0);
    cluster.run(&["fsck"]);
}

#[test]
fn a_rebalance_and_a_drain_move_the_files_of_every_shard() {
    let cluster = sharded(&[]);
    set(&cluster.root, "user.CPFS.placement", "hash").unwrap();
    let mut files = scatter(&cluster.root, 20, 5000);
    for index in 20..60 {
        files.push(cluster.root.join(format!("file{index}")));
        write_durably(&files[index], &noise(index as u64, 5000));
    }
    succeed(&mut cluster.dev("add-group"));
    let moved = || json(&mut cluster.cpfs(&["rebalance"]))["movedFiles"].as_u64().unwrap();
    assert!((10..=50).contains(&moved()));
    assert_eq!(moved(), 0);
    cluster.run(&["group", "drain", "0"]);
    cluster.run(&["group", "remove", "0"]);
    cluster.wait_for_status("/groups/0/files", 60);
    assert_whole(&files, 5000);
    cluster.run(&["scrub"]);
    cluster.run(&["fsck"]);
}

#[test]
fn one_backup_restores_every_shard() {
    let mut cluster = sharded(&[]);
    let files = scatter(&cluster.root, 30, 5000);
    let backup = cluster.scratch.join("backup");
    wait_for_partitions(&cluster.root, 4);
    succeed(cluster.cpfs(&["backup"]).arg(&backup));
    fs::create_dir(cluster.root.join("later")).unwrap();
    cluster.dev_up.stop();
    let restore = |shard: u8| {
        let mut command = cpfs(&["restore", "--shard", &shard.to_string(), "--dir"]);
        command.arg(cluster.dir.join(format!("meta-{shard}-0"))).arg(&backup);
        command
    };
    refusal(&mut restore(4), &["no shard 4"]);
    for shard in 0..4 {
        fs::remove_dir_all(cluster.dir.join(format!("meta-{shard}-0"))).unwrap();
        succeed(&mut restore(shard));
    }
    finish_restore(&mut cluster, 4);
    assert_whole(&files, 5000);
    assert_eq!(names(&cluster.root).len(), 30);
    fs::create_dir(cluster.root.join("later")).unwrap();
    cluster.run(&["fsck"]);
}

#[test]
fn a_shard_that_has_lost_its_disk_is_refused_and_mkdir_does_without_it() {
    let cluster = sharded(&[]);
    let files = scatter(&cluster.root, 6, 5000);
    let disk = cluster.dir.join("meta-3-0");
    let saved = cluster.scratch.join("saved");
    cluster.kill("meta-3-0");
    fs::rename(&disk, &saved).unwrap();
    cluster.start_server("meta-3-0");
    wait_until("the shard to be refused", || {
        cluster.run(&["status"]).contains("does not have the metadata that it had")
    });
    cluster.run(&["volume", "create", "other"]);
    cluster.run(&["config", "set", "split-threshold", "1000"]);
    let other = cluster.mount(&["--volume", "other"]);
    assert!(scatter(&other, 20, 1).iter().all(|path| shard_of(path) != 3));

    cluster.kill("meta-3-0");
    fs::remove_dir_all(&disk).unwrap();
    fs::rename(&saved, &disk).unwrap();
    cluster.start_server("meta-3-0");
    assert_whole(&files, 5000);
    cluster.wait_for_status("/phase", "Ready");
    cluster.run(&["fsck"]);
}

#[test]
fn shards_that_are_added_again_after_a_restore_repeat_no_inode_number() {
    let mut cluster = Cluster::start(&[]);
    let backup = cluster.scratch.join("backup");
    set(&cluster.root, "user.CPFS.partitions", "2").unwrap();
    succeed(cluster.cpfs(&["backup"]).arg(&backup));
    let numbers = |root: &Path| {
        make_files(root, "first", 1);
        wait_for_partitions(root, 2);
        let inode = |name: &String| fs::metadata(root.join(name)).unwrap().ino();
        make_files(root, "file", 20).iter().map(inode).collect::<BTreeSet<_>>()
    };
    cluster.dev_up.stop();
    cluster.start_again(&["--meta-shards", "2"]);
    let before = numbers(&cluster.root);
    cluster.dev_up.stop();
    for shard in 0..2 {
        fs::remove_dir_all(cluster.dir.join(format!("meta-{shard}-0"))).unwrap();
    }
    succeed(cpfs(&["restore", "--dir"]).arg(cluster.dir.join("meta-0-0")).arg(&backup));
    finish_restore(&mut cluster, 2);
    assert!(numbers(&cluster.root).is_disjoint(&before));
}
