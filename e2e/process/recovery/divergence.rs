//! Metadata replicas whose states differ.

use std::fs;
use std::path::Path;

use redb::{Database, ReadableTable, TableDefinition};
use rustix::fs::{XattrFlags, setxattr};
use rustix::process::{Signal, kill_process};

use super::findings;
use crate::harness::{
    Cluster, assert_holds, cpfs, full_inode_number, is_alive, run, succeed, wait_until, write_durably,
};

const ROWS: TableDefinition<'static, &[u8], &[u8]> = TableDefinition::new("rows");
const NAMES: [&str; 3] = ["name-one", "name-two", "name-three"];

/// Three replicas, each with `NAMES` in its store and no longer only in its log.
fn start() -> Cluster {
    let cluster = Cluster::start(&["--meta-replicas", "3"]);
    for name in NAMES {
        write_durably(&cluster.root.join(name), name.as_bytes());
    }
    let is_flushed = |replica| {
        let store = fs::read(cluster.dir.join(format!("meta-0-{replica}/state.redb"))).unwrap();
        store.windows(NAMES[2].len()).any(|bytes| bytes == NAMES[2].as_bytes())
    };
    // Each change to an inode rewrites its extended attributes, and 8 MiB of changes bring a flush.
    wait_until("a flush", || {
        for number in 0..50 {
            setxattr(cluster.root.join(NAMES[0]), "user.filler", &[number; 30_000], XattrFlags::empty())
                .unwrap();
        }
        (0..3).all(is_flushed)
    });
    // They have now agreed, so the schedule leaves them alone for a day.
    cluster.run(&["fsck"]);
    cluster
}

fn stop(cluster: &Cluster, server: &str) {
    let pid = cluster.pid(server);
    kill_process(pid, Signal::TERM).unwrap();
    wait_until("the server to go", || !is_alive(pid));
}

/// Removes a directory entry from the store of a server that is down.
fn lose_name(dir: &Path, name: &str) {
    lose_row(dir, b'E', name.as_bytes());
}

fn lose_row(dir: &Path, letter: u8, ending: &[u8]) {
    let database = Database::open(dir.join("state.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    {
        let mut rows = transaction.open_table(ROWS).unwrap();
        let mut keys = rows.iter().unwrap().map(|row| row.unwrap().0.value().to_vec());
        let key = keys.find(|key| key[0] == letter && key.ends_with(ending)).unwrap();
        drop(keys);
        rows.remove(&key[..]).unwrap();
    }
    transaction.commit().unwrap();
}

fn spoil(cluster: &Cluster, server: &str, name: &str) {
    stop(cluster, server);
    lose_name(&cluster.dir.join(server), name);
    cluster.start_server(server);
    cluster.wait_for_status("/phase", "Ready");
}

/// Kills active servers until this one is elected.
fn elect(cluster: &Cluster, server: &str) {
    while cluster.active_meta() != server {
        let active = cluster.active_meta();
        cluster.kill(&active);
        cluster.active_meta();
        cluster.start_server(&active);
        cluster.wait_for_status("/phase", "Ready");
    }
}

fn replacements(cluster: &Cluster, server: &str) -> u64 {
    cluster.metric(server, "cpfs_meta_replacements_total").unwrap()
}

fn assert_whole(cluster: &Cluster) {
    cluster.wait_for_status("/phase", "Ready");
    assert_eq!(cluster.run(&["fsck"]), "checked 4 inodes, and repaired 0 problems\n");
    let mount = cluster.mount(&[]);
    for name in NAMES {
        assert_holds(&mount.join(name), name.as_bytes());
    }
    mount.stop();
}

#[test]
fn fsck_finds_a_standby_that_differs_and_it_is_replaced() {
    let cluster = start();
    spoil(&cluster, "meta-0-1", NAMES[1]);
    let report = cluster.run(&["fsck"]);
    assert!(report.starts_with("meta-0-1 differs") && report.contains("(repaired)"), "{report}");
    assert_eq!(replacements(&cluster, "meta-0-1"), 1);
    // Its old rows are kept, in case it was the majority that was wrong.
    let mut files = fs::read_dir(cluster.dir.join("meta-0-1")).unwrap().map(|entry| entry.unwrap().path());
    let kept = files.find(|path| path.extension().is_some_and(|extension| extension == "backup")).unwrap();
    let restored = cluster.scratch.join("restored");
    succeed(cpfs(&["restore", "--dir"]).args([&restored, &kept]));
    let store = fs::read(restored.join("state.redb")).unwrap();
    assert!(store.windows(NAMES[2].len()).any(|bytes| bytes == NAMES[2].as_bytes()));
    cluster.wait_for_status("/phase", "Ready");
    elect(&cluster, "meta-0-1");
    assert_whole(&cluster);
}

#[test]
fn an_active_server_that_differs_stops_serving_and_is_replaced() {
    let cluster = start();
    spoil(&cluster, "meta-0-2", NAMES[1]);
    elect(&cluster, "meta-0-2");
    let mount = cluster.mount(&[]);
    assert!(!mount.join(NAMES[1]).exists());
    mount.stop();
    let report = findings(&mut cluster.cpfs(&["fsck"]));
    assert!(report.starts_with("meta-0-2 differs"), "{report}");
    wait_until("its replacement", || replacements(&cluster, "meta-0-2") == 1);
    assert_whole(&cluster);
}

#[test]
fn the_schedule_finds_a_replica_that_differs() {
    let cluster = start();
    spoil(&cluster, "meta-0-0", NAMES[2]);
    cluster.run(&["config", "set", "compare-interval", "2s"]);
    wait_until("its replacement", || replacements(&cluster, "meta-0-0") == 1);
    assert_whole(&cluster);
}

#[test]
fn without_a_majority_that_agrees_nobody_is_replaced_and_the_cluster_is_not_ready() {
    let cluster = start();
    spoil(&cluster, "meta-0-0", NAMES[0]);
    stop(&cluster, "meta-0-2");
    let report = findings(&mut cluster.cpfs(&["fsck"]));
    assert!(report.contains("no majority agrees; bring back"), "{report}");
    assert_eq!(["meta-0-0", "meta-0-1"].map(|server| replacements(&cluster, server)), [0, 0]);

    lose_name(&cluster.dir.join("meta-0-2"), NAMES[2]);
    cluster.start_server("meta-0-2");
    wait_until("all three to be compared", || {
        String::from_utf8_lossy(&run(&mut cluster.cpfs(&["fsck"])).stdout).contains("restore a backup")
    });
    let status = cluster.status();
    assert_eq!(status["phase"], "Degraded");
    assert!(status["shardProblems"][0].as_str().unwrap().contains("no majority agrees"), "{status}");
}

#[test]
fn a_replica_that_missed_a_comparison_is_compared_when_it_returns() {
    let cluster = start();
    stop(&cluster, "meta-0-1");
    lose_name(&cluster.dir.join("meta-0-1"), NAMES[1]);
    cluster.wait_for_status("/meta/1/role", "down");
    let fsck = run(&mut cluster.cpfs(&["fsck"]));
    assert!(fsck.status.success(), "{fsck:?}");
    assert!(String::from_utf8_lossy(&fsck.stderr).contains("meta-0-1 was not compared"), "{fsck:?}");
    cluster.start_server("meta-0-1");
    wait_until("its replacement", || replacements(&cluster, "meta-0-1") == 1);
    assert_whole(&cluster);
}

#[test]
fn fsck_deletes_no_data_on_the_word_of_an_active_server_that_is_disputed() {
    let cluster = start();
    let inode = full_inode_number(&cluster.root.join(NAMES[1]));
    stop(&cluster, "meta-0-0");
    lose_row(&cluster.dir.join("meta-0-0"), b'I', &inode.to_be_bytes());
    cluster.start_server("meta-0-0");
    cluster.wait_for_status("/phase", "Ready");
    elect(&cluster, "meta-0-0");
    stop(&cluster, "meta-0-2");
    let report = findings(&mut cluster.cpfs(&["fsck", "--repair"]));
    assert!(report.contains("no record") && !report.contains("(repaired)"), "{report}");

    cluster.start_server("meta-0-2");
    wait_until("its replacement", || {
        run(&mut cluster.cpfs(&["fsck"]));
        replacements(&cluster, "meta-0-0") == 1
    });
    assert_whole(&cluster);
}
