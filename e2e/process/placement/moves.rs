//! Rebalance and drain.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

use rustix::io::Errno;
use serde_json::json;

use super::{
    PLACEMENT, add_group, copies_of, groups_of, layout, pinned_folder, rebalance, servers, set, stored,
};
use crate::harness::{
    Cluster, Process, assert_holds, cpfs, noise, refusal, run, succeed, wait_until, write_durably,
};
use crate::programs::form::short_or_long;
use crate::programs::fsx;
use crate::programs::parity::stop_and_assert_parity;

fn drain(cluster: &Cluster, group: u64) {
    cluster.run(&["group", "drain", &group.to_string()]);
}

/// Starts a stopped cluster from a backup. It serves nothing until it has been checked.
fn restore(cluster: &mut Cluster, backup: &Path) {
    fs::remove_dir_all(cluster.dir.join("meta-0-0")).unwrap();
    succeed(cpfs(&["restore"]).arg(backup).arg("--dir").arg(cluster.dir.join("meta-0-0")));
    cluster.dev_up = Process::spawn(&mut cluster.dev("up"), &cluster.scratch);
}

#[test]
fn fsx_runs_clean_on_a_file_that_moves_to_and_fro() {
    let mut cluster = Cluster::start(&["--groups", "2"]);
    // Each move then takes several slices.
    cluster.run(&["config", "set", "rebalance-rate", "1Mi"]);
    let file = cluster.root.join("file");
    let mut moves = 0;
    thread::scope(|scope| {
        let running = scope.spawn(|| fsx::run(&file, &cluster.scratch, short_or_long(1500, 50_000), 7));
        wait_until("fsx to begin", || file.exists());
        while !running.is_finished() {
            let group = groups_of(&file)[0];
            drain(&cluster, group);
            assert_eq!(groups_of(&file), [1 - group]);
            cluster.run(&["group", "drain", &group.to_string(), "--cancel"]);
            moves += 1;
        }
        running.join().unwrap();
    });
    assert!(moves >= 2, "the file moved {moves} times");
    assert_holds(&cluster.mount(&[]).join("file"), &fs::read(&file).unwrap());
    cluster.run(&["fsck"]);
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn a_drain_takes_every_kind_of_file_and_changes_nothing_that_programs_see() {
    let cluster = Cluster::start(&["--groups", "2"]);
    let root = &cluster.root;
    let bytes = noise(1, 700_001);
    set(root, "user.CPFS.ndsg", "2").unwrap();
    for policy in ["free-space", "hash", "balanced=default"] {
        fs::create_dir(root.join(policy)).unwrap();
        set(&root.join(policy), PLACEMENT, policy).unwrap();
        write_durably(&root.join(policy).join("wide"), &bytes);
    }
    fs::hard_link(root.join("hash/wide"), root.join("twin")).unwrap();
    File::create(root.join("empty")).unwrap();
    let sparse = File::create(root.join("sparse")).unwrap();
    for offset in [0, 1 << 40] {
        sparse.write_all_at(&bytes[..5000], offset).unwrap();
    }
    let orphan = File::options().read(true).write(true).create_new(true).open(root.join("orphan")).unwrap();
    orphan.write_all_at(&bytes, 0).unwrap();
    fs::remove_file(root.join("orphan")).unwrap();
    let other = cluster.mount(&[]);
    let attributes = || succeed(Command::new("find").arg(&*other).args(["-printf", "%p %i %s %T@ %C@\n"]));
    let before = attributes();

    refusal(&mut cluster.cpfs(&["group", "remove", "0"]), &["cpfs group drain 0"]);
    drain(&cluster, 0);
    assert!(stored(&cluster, 0, &root.join("twin")).concat().is_empty());
    cluster.run(&["group", "remove", "0"]);
    assert_eq!(attributes(), before);
    for name in ["free-space/wide", "hash/wide", "balanced=default/wide", "twin"] {
        assert_eq!(groups_of(&other.join(name)), [1]);
        assert_holds(&other.join(name), &bytes);
    }
    let mut found = vec![0; bytes.len()];
    orphan.read_exact_at(&mut found, 0).unwrap();
    assert!(found == bytes);
    File::open(other.join("sparse")).unwrap().read_exact_at(&mut found[..5000], 1 << 40).unwrap();
    assert!(found == bytes && sparse.metadata().unwrap().blocks() < 1000);
    cluster.run(&["fsck"]);
    cluster.run(&["scrub"]);
    refusal(&mut cluster.cpfs(&["group", "drain", "1"]), &["still has", "cannot move inode", "--cancel"]);
    refusal(&mut cluster.cpfs(&["group", "remove", "1"]), &["still has files"]);
    refusal(&mut cluster.cpfs(&["group", "drain", "9"]), &["no group 9"]);
}

#[test]
fn a_dev_cluster_stops_and_starts_without_a_group_that_was_removed() {
    let mut cluster = Cluster::start(&["--groups", "2"]);
    write_durably(&cluster.root.join("file"), b"kept");
    drain(&cluster, 0);
    cluster.run(&["group", "remove", "0"]);
    cluster.dev_up.stop();
    cluster.start_again(&[]);
    assert_holds(&cluster.root.join("file"), b"kept");
}

#[test]
fn a_drain_says_when_the_rest_has_no_room_and_goes_on_when_it_has() {
    let cluster = Cluster::start(&[]);
    let file = cluster.root.join("file");
    let bytes = noise(1, 6 << 20);
    write_durably(&file, &bytes);
    // A server keeps 64 MiB for itself.
    add_group(&cluster, &["--capacity", "65Mi"]);
    refusal(&mut cluster.cpfs(&["group", "drain", "0"]), &["1 files", "has room"]);
    assert!(cluster.run(&["status"]).contains("Group 0 is being drained, with 1 files to go, but"));
    add_group(&cluster, &[]);
    drain(&cluster, 0);
    assert_eq!(groups_of(&file), [2]);
    assert_holds(&cluster.mount(&[]).join("file"), &bytes);
}

#[test]
fn a_write_does_not_wait_for_room_on_the_group_that_its_file_is_moving_to() {
    let cluster = Cluster::start(&[]);
    let path = cluster.root.join("moving");
    let moving = File::create(&path).unwrap();
    moving.write_all_at(b"the rest of this stripe is a hole", 0).unwrap();
    moving.write_all_at(&noise(1, 1 << 20), 128 << 10).unwrap();
    moving.sync_all().unwrap();
    let mut churned = File::create(cluster.root.join("churned")).unwrap();
    add_group(&cluster, &["--capacity", "66Mi"]);
    let full = pinned_folder(&cluster.root, "full", 1);
    let mut waiting = File::create(full.join("waiting")).unwrap();
    // The move stops after its first stripe. A file with two names is left where it is.
    fs::hard_link(cluster.root.join("churned"), cluster.root.join("twin")).unwrap();
    set(&cluster.root, PLACEMENT, "hash").unwrap();
    set(&cluster.root, "user.CPFS.ranges", "0-ffffffff=1").unwrap();
    cluster.run(&["config", "set", "rebalance-rate", "1"]);
    let _rebalance = Process::spawn(&mut cluster.cpfs(&["rebalance"]), &cluster.scratch);
    wait_until("the first stripe to be copied", || !stored(&cluster, 1, &path).concat().is_empty());

    let mut filler = File::create(full.join("filler")).unwrap();
    let grow = |file: &mut File| file.write_all(&noise(2, 1 << 20)).and_then(|()| file.sync_all());
    assert!((0..64).any(|_| grow(&mut filler).is_err()));
    drop(filler);

    let mut churn = || {
        grow(&mut churned).unwrap();
        churned.set_len(0).unwrap();
        churned.rewind().unwrap();
        thread::sleep(Duration::from_millis(200));
    };
    churn();
    thread::scope(|scope| {
        // Space is being freed all the time, so this write to the full group waits.
        let waiter = scope.spawn(|| grow(&mut waiting));
        churn();
        let writer = scope.spawn(|| moving.write_all_at(b"more", 64 << 10).and_then(|()| moving.sync_all()));
        while !writer.is_finished() {
            churn();
        }
        writer.join().unwrap().unwrap();
        assert!(!waiter.is_finished());
        fs::remove_file(full.join("filler")).unwrap();
        waiter.join().unwrap().unwrap();
    });
}

#[test]
fn a_rebalance_keeps_to_its_rate_outlives_every_server_and_gives_a_new_group_its_share() {
    let cluster = Cluster::start(&[]);
    let paths: Vec<_> = (0..6).map(|number| cluster.root.join(number.to_string())).collect();
    for (seed, path) in (0..).zip(&paths) {
        write_durably(path, &noise(seed, 2 << 20));
    }
    let other = cluster.mount(&[]);
    let verify = || {
        for seed in 0..6 {
            assert_holds(&other.join(seed.to_string()), &noise(seed, 2 << 20));
        }
    };
    verify();
    add_group(&cluster, &[]);
    cluster.run(&["config", "set", "rebalance-rate", "1"]);
    let command = Process::spawn(&mut cluster.cpfs(&["rebalance"]), &cluster.scratch);
    cluster.wait_for_status("/filesMoving", 3);
    assert!(cluster.run(&["status"]).contains("A rebalance is running"));
    assert_eq!(paths.iter().filter(|path| layout(path)["leaving"] == json!([1])).count(), 3);

    let all = || ["meta-0-0".to_owned()].into_iter().chain(servers(0)).chain(servers(1));
    for server in all() {
        cluster.kill(&server);
    }
    for server in all() {
        cluster.start_server(&server);
    }
    assert_eq!(cluster.wait_for_status("/phase", "Ready")["filesMoving"], 3);
    cluster.run(&["config", "set", "rebalance-rate", "0"]);
    wait_until("the summary", || command.output().contains("listed 1 of 1"));
    assert_eq!(paths.iter().filter(|path| groups_of(path) == [1]).count(), 3);
    assert!(paths.iter().all(|path| stored(&cluster, 1 - groups_of(path)[0], path).concat().is_empty()));
    verify();
    assert_eq!(rebalance(&cluster, &[])["listedDirectories"], 0);
}

#[test]
fn a_restore_finds_the_files_that_moved_and_the_copies_that_fell_behind_after_the_backup() {
    let mut cluster = Cluster::start(&["--groups", "2"]);
    let root = cluster.root.clone();
    let backup = cluster.scratch.join("backup");
    let old = noise(1, 500_000);
    let new = noise(2, 600_000);
    for (name, attribute, value) in
        [("wide", "user.CPFS.ndsg", "2"), ("twice", PLACEMENT, "balanced=default:2")]
    {
        fs::create_dir(root.join(name)).unwrap();
        set(&root.join(name), attribute, value).unwrap();
        write_durably(&root.join(name).join("file"), &old);
        assert_holds(&cluster.mount(&[]).join(name).join("file"), &old);
    }
    succeed(cluster.cpfs(&["backup"]).arg(&backup));
    refusal(&mut cluster.cpfs(&["group", "drain", "0"]), &["too few for 2 copies"]);
    assert_eq!(groups_of(&root.join("wide/file")), [1]);
    for server in servers(0) {
        cluster.kill(&server);
    }
    write_durably(&root.join("twice/file"), &new);
    cluster.dev_up.stop();

    restore(&mut cluster, &backup);
    for group in 0..2 {
        cluster.wait_for_status(&format!("/groups/{group}/phase"), "Ready");
    }
    assert!(!run(&mut cluster.cpfs(&["fsck"])).status.success());
    assert!(cluster.run(&["fsck", "--repair"]).contains("/wide/file is on other groups"));
    let other = cluster.mount(&[]);
    assert_holds(&other.join("wide/file"), &old);
    assert_holds(&other.join("twice/file"), &new);
    cluster.wait_for_status("/filesBehind", 0);
    assert_eq!(copies_of(&other.join("twice/file")), [[0], [1]]);
    super::assert_identical(&cluster, &other.join("twice/file"));
    cluster.run(&["fsck"]);
}

#[test]
fn after_a_restore_a_file_that_moved_to_a_group_that_lost_two_disks_gives_errors_and_never_zeros() {
    let mut cluster = Cluster::start(&[]);
    let root = cluster.root.clone();
    let backup = cluster.scratch.join("backup");
    write_durably(&root.join("file"), &noise(1, 1 << 20));
    add_group(&cluster, &[]);
    succeed(cluster.cpfs(&["backup"]).arg(&backup));
    drain(&cluster, 0);
    cluster.run(&["group", "remove", "0"]);
    cluster.dev_up.stop();

    for server in servers(0).chain(servers(1).take(2)) {
        fs::remove_dir_all(cluster.dir.join(server)).unwrap();
    }
    restore(&mut cluster, &backup);
    for group in ["0", "1"] {
        wait_until("the loss to be accepted", || {
            let output = run(&mut cluster.cpfs(&["group", "accept-loss", group])).stdout;
            String::from_utf8_lossy(&output).contains("back in service")
        });
    }
    assert!(cluster.run(&["fsck", "--repair"]).contains("/file is on other groups"));
    let error = fs::read(cluster.mount(&[]).join("file")).unwrap_err();
    assert_eq!(Errno::from_io_error(&error), Some(Errno::IO));
}
