//! Metadata servers whose files are damaged, or whose disks are full or hang.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::net::TcpListener;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{XattrFlags, setxattr};
use rustix::mount::{MountFlags, mount_remount};

use super::own_disks::{Frozen, mount_ext4, mount_tmpfs};
use crate::harness::{
    Cluster, Process, Scratch, assert_holds, give_time_to_go_wrong, is_alive, noise, program, refusal,
    snapshot, succeed, wait_until, write_durably,
};
use crate::upgrade::servers::Servers;

const SERVERS: [&str; 3] = ["meta-0-0", "meta-0-1", "meta-0-2"];
const THREE_REPLICAS: [&str; 2] = ["--meta-replicas", "3"];

fn newest_segment(dir: &Path) -> PathBuf {
    fs::read_dir(dir.join("log")).unwrap().map(|entry| entry.unwrap().path()).max().unwrap()
}

/// Flips a bit in the last byte that is not zero.
fn flip_last(path: &Path) {
    let bytes = fs::read(path).unwrap();
    let offset = bytes.iter().rposition(|byte| *byte != 0).unwrap();
    File::options()
        .write(true)
        .open(path)
        .unwrap()
        .write_all_at(&[bytes[offset] ^ 1], offset as u64)
        .unwrap();
}

fn cut_in_half(path: &Path) {
    let file = File::options().write(true).open(path).unwrap();
    file.set_len(file.metadata().unwrap().len() / 2).unwrap();
}

/// Waits until a server has erased itself, and is a standby again.
fn await_rebuild(cluster: &Cluster, server: &str) {
    wait_until("its rebuild", || cluster.metric(server, "cpfs_meta_rebuilds_total") == Some(1));
    let log = cluster.dir.join(format!("logs/{server}.log"));
    wait_until("its vote", || {
        fs::read_to_string(&log).unwrap().rsplit("as a new node").next().unwrap().contains("has a vote")
    });
    cluster.wait_for_status(&format!("/meta/{}/role", &server[server.len() - 1..]), "standby");
}

#[test]
fn each_replica_in_turn_is_damaged_and_rebuilt_from_the_others() {
    let cluster = Cluster::start(&THREE_REPLICAS);
    write_durably(&cluster.root.join("file"), b"kept");
    let [first, second, third] = SERVERS.map(|server| cluster.dir.join(server));

    // It is the active server, and goes on running.
    cut_in_half(&first.join("state.redb"));
    await_rebuild(&cluster, SERVERS[0]);

    cluster.kill(SERVERS[1]);
    flip_last(&newest_segment(&second));
    fs::remove_file(second.join("identity.json")).unwrap();
    cluster.start_server(SERVERS[1]);
    await_rebuild(&cluster, SERVERS[1]);

    cluster.kill(SERVERS[2]);
    fs::remove_file(third.join("state.redb")).unwrap();
    cluster.start_server(SERVERS[2]);
    await_rebuild(&cluster, SERVERS[2]);
    assert_holds(&cluster.mount(&[]).join("file"), b"kept");
}

#[test]
fn a_damaged_replica_keeps_its_files_until_the_others_have_a_majority() {
    let cluster = Cluster::start(&THREE_REPLICAS);
    let dir = cluster.dir.join(SERVERS[0]);
    cluster.kill(SERVERS[1]);
    cut_in_half(&dir.join("state.redb"));
    wait_until("it to notice", || cluster.metric(SERVERS[0], "cpfs_meta_damaged") == Some(1));
    let before = snapshot(&dir);
    give_time_to_go_wrong();
    assert_eq!(snapshot(&dir), before);
    cluster.start_server(SERVERS[1]);
    await_rebuild(&cluster, SERVERS[0]);
}

/// Copies the directory of a server that is down.
fn copy_of(cluster: &Cluster, server: &str) -> PathBuf {
    let copy = cluster.scratch.join("copy");
    succeed(Command::new("cp").arg("-a").arg(cluster.dir.join(server)).arg(&copy));
    copy
}

fn roll_back(cluster: &Cluster, server: &str, copy: &Path) {
    fs::remove_dir_all(cluster.dir.join(server)).unwrap();
    fs::rename(copy, cluster.dir.join(server)).unwrap();
}

#[test]
fn a_replica_that_has_been_shown_to_be_an_old_copy_still_knows_it_after_a_restart() {
    let cluster = Cluster::start(&THREE_REPLICAS);
    let [leader, absent, victim] = SERVERS;
    assert_eq!(cluster.active_meta(), leader);
    let mut command = Servers::of(&cluster).command(victim, &program());
    cluster.kill(victim);
    let copy = copy_of(&cluster, victim);
    cluster.start_server(victim);
    cluster.wait_for_status("/phase", "Ready");
    cluster.kill(absent);
    write_durably(&cluster.root.join("file"), b"only the leader has this");
    cluster.kill(victim);
    roll_back(&cluster, victim, &copy);
    // `dev start` would wait for it to be ready, which it is for a moment at most.
    let mut old_copy = Process::spawn(&mut command, &cluster.scratch);
    wait_until("it to be told", || cluster.metric(victim, "cpfs_meta_damaged") == Some(1));

    cluster.kill(leader);
    old_copy.kill();
    cluster.start_server(victim);
    wait_until("it to remember", || cluster.metric(victim, "cpfs_meta_damaged") == Some(1));
    cluster.start_server(absent);
    cluster.start_server(leader);
    await_rebuild(&cluster, victim);
    assert_holds(&cluster.mount(&[]).join("file"), b"only the leader has this");
}

#[test]
fn a_copy_from_when_a_replica_was_the_only_one_does_not_elect_itself() {
    let mut cluster = Cluster::start(&[]);
    cluster.dev_up.stop();
    let copy = copy_of(&cluster, SERVERS[0]);
    cluster.start_again(&THREE_REPLICAS);
    cluster.wait_for_status("/phase", "Ready");
    write_durably(&cluster.root.join("file"), b"later");
    cluster.dev_up.stop();
    roll_back(&cluster, SERVERS[0], &copy);
    cluster.start_again(&THREE_REPLICAS);
    assert_holds(&cluster.root.join("file"), b"later");
    await_rebuild(&cluster, SERVERS[0]);
}

#[test]
fn a_sole_replica_mends_what_it_has_open_and_otherwise_stops_and_keeps_its_files() {
    let cluster = Cluster::start(&[]);
    let dir = cluster.dir.join(SERVERS[0]);
    write_durably(&cluster.root.join("file"), b"kept");
    fs::remove_file(dir.join("state.redb")).unwrap();
    fs::remove_dir_all(dir.join("log")).unwrap();
    wait_until("its files to be back", || dir.join("state.redb").exists() && dir.join("log").exists());
    fs::create_dir(cluster.root.join("after")).unwrap();
    cluster.kill(SERVERS[0]);
    cluster.start_server(SERVERS[0]);
    assert_holds(&cluster.mount(&[]).join("file"), b"kept");

    cluster.kill(SERVERS[0]);
    // A kill can leave the last record unacknowledged, so the one before it is lost too.
    let segment = newest_segment(&dir);
    File::options().write(true).open(&segment).unwrap().set_len(20).unwrap();
    let before = fs::read(&segment).unwrap();
    refusal(cluster.dev("start").arg(SERVERS[0]), &["is damaged", "restore a backup"]);
    assert_eq!(fs::read(&segment).unwrap(), before);
}

#[test]
fn a_sole_voter_whose_store_is_removed_from_a_full_disk_keeps_it_open_until_there_is_room() {
    let scratch = Scratch::new();
    mount_tmpfs(&scratch, SERVERS[0], c"size=16m");
    let cluster = Cluster::start_in(scratch, &[]);
    write_durably(&cluster.root.join("file"), b"kept");

    // The shard is about to grow, and its new replicas do not answer yet.
    let silent = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [second, third] = silent.each_ref().map(|listener| listener.local_addr().unwrap());
    let alone = Servers::of(&cluster).command(SERVERS[0], &program());
    let widen = |word: &str| {
        if word.starts_with("--peers") { format!("{word},{second},{third}") } else { word.into() }
    };
    let mut growing = Command::new(program());
    growing.args(alone.get_args().map(|word| widen(word.to_str().unwrap())));
    cluster.kill(SERVERS[0]);
    let mut server = Process::spawn(&mut growing, &cluster.scratch);
    server.wait_for("its term", |server| server.output().contains("now the active one").then_some(()));

    let dir = cluster.dir.join(SERVERS[0]);
    assert!(fs::write(dir.join("filler"), vec![1; 16 << 20]).is_err());
    fs::remove_file(dir.join("state.redb")).unwrap();
    server.wait_for("its warning", |server| server.output().contains("do not stop").then_some(()));
    give_time_to_go_wrong();
    fs::remove_file(dir.join("filler")).unwrap();
    wait_until("its store to be back", || dir.join("state.redb").exists());
    server.kill();
    cluster.start_server(SERVERS[0]);
    assert_holds(&cluster.mount(&[]).join("file"), b"kept");
}

/// Three replicas, each on a tmpfs with these options.
fn start_on_tmpfs(options: &std::ffi::CStr) -> Cluster {
    let scratch = Scratch::new();
    for server in SERVERS {
        mount_tmpfs(&scratch, server, options);
    }
    Cluster::start_in(scratch, &THREE_REPLICAS)
}

fn await_full(cluster: &Cluster) {
    for server in SERVERS {
        wait_until("a full disk", || cluster.metric(server, "cpfs_meta_disk_full") == Some(1));
    }
    wait_until("the status to say so", || cluster.run(&["status"]).contains("meta-0-2 has a full disk"));
    assert_eq!(cluster.status()["phase"], "Degraded");
    assert_eq!(fs::create_dir(cluster.root.join("refused")).unwrap_err().kind(), ErrorKind::StorageFull);
}

/// Makes files that each take 64 KiB of a metadata store, and waits whenever one is refused for want of room.
fn make_large_inodes(cluster: &Cluster, numbers: Range<u64>) {
    for number in numbers {
        wait_until("room", || make_large_inode(cluster, number));
    }
}

/// Returns false if there is no room.
fn make_large_inode(cluster: &Cluster, number: u64) -> bool {
    let path = cluster.root.join(format!("file-{number}"));
    let set = |_| Ok(setxattr(&path, "user.a", &noise(number, 60_000), XattrFlags::empty())?);
    File::create(&path)
        .and_then(set)
        .inspect_err(|error| assert_eq!(error.kind(), ErrorKind::StorageFull))
        .is_ok()
}

#[test]
fn a_shard_that_outgrows_its_disks_refuses_new_files_until_some_are_deleted() {
    let cluster = start_on_tmpfs(c"size=16m");
    make_large_inodes(&cluster, 0..100);
    let count = (100..300).find(|number| !make_large_inode(&cluster, *number)).unwrap();
    assert!(SERVERS.iter().all(|server| is_alive(cluster.pid(server))));
    for number in 0..count {
        fs::remove_file(cluster.root.join(format!("file-{number}"))).unwrap();
    }
    make_large_inodes(&cluster, 0..100);
}

/// The third replica is down. It will need a snapshot, and a filler leaves it no room for that beside its store.
fn start_with_a_crowded_standby() -> Cluster {
    let cluster = start_on_tmpfs(c"size=16m");
    make_large_inodes(&cluster, 0..80);
    cluster.kill(SERVERS[2]);
    make_large_inodes(&cluster, 80..125);
    for server in &SERVERS[..2] {
        let log_bytes = || fs::metadata(newest_segment(&cluster.dir.join(server))).map(|file| file.len());
        wait_until("what it lacks to leave the log", || log_bytes().is_ok_and(|bytes| bytes < 2 << 20));
    }
    // This leaves room for the new store, and not for both.
    let dir = cluster.dir.join(SERVERS[2]);
    fs::remove_dir_all(dir.join("reserve")).unwrap();
    fs::write(dir.join("filler"), vec![1; 4 << 20]).unwrap();
    cluster
}

#[test]
fn a_standby_with_no_room_for_a_snapshot_beside_its_store_is_rebuilt() {
    let cluster = start_with_a_crowded_standby();
    cluster.start_server(SERVERS[2]);
    await_rebuild(&cluster, SERVERS[2]);
}

#[test]
fn one_that_cannot_be_rebuilt_for_want_of_a_majority_goes_on_once_it_has_room() {
    let cluster = start_with_a_crowded_standby();
    assert_eq!(cluster.active_meta(), SERVERS[0]);
    cluster.kill(SERVERS[1]);
    cluster.start_server(SERVERS[2]);
    wait_until("it to give up", || cluster.metric(SERVERS[2], "cpfs_meta_damaged") == Some(1));
    mount_remount(cluster.dir.join(SERVERS[2]), MountFlags::empty(), c"size=64m").unwrap();
    cluster.wait_for_status("/meta/2/role", "standby");
    assert_eq!(cluster.metric(SERVERS[2], "cpfs_meta_rebuilds_total"), Some(0));
}

#[test]
fn disks_that_others_fill_of_bytes_or_inodes_still_take_deletions_and_restarts() {
    let cluster = start_on_tmpfs(c"size=16m,nr_inodes=200");
    for name in ["kept", "deleted", "truncated"] {
        write_durably(&cluster.root.join(name), b"data");
    }
    let fillers = SERVERS.map(|server| cluster.dir.join(server).join("filler"));
    for filler in &fillers {
        wait_until("the reserve", || filler.with_file_name("reserve/15").exists());
        fs::create_dir(filler).unwrap();
    }
    assert!(fs::write(fillers[0].join("bytes"), vec![1; 16 << 20]).is_err());
    assert!(fs::write(fillers[1].join("bytes"), vec![1; 16 << 20]).is_err());
    for filler in &fillers[1..] {
        assert!((0..200).any(|number| File::create(filler.join(number.to_string())).is_err()));
    }
    await_full(&cluster);
    for server in SERVERS {
        cluster.kill(server);
        cluster.start_server(server);
    }
    fs::remove_file(cluster.root.join("deleted")).unwrap();
    File::options().write(true).open(cluster.root.join("truncated")).unwrap().set_len(1).unwrap();
    assert_holds(&cluster.mount(&[]).join("kept"), b"data");

    for filler in &fillers {
        fs::remove_dir_all(filler).unwrap();
    }
    cluster.wait_for_status("/phase", "Ready");
    wait_until("room", || fs::create_dir(cluster.root.join("taken")).is_ok());
}

#[test]
fn an_active_server_whose_disk_hangs_steps_down() {
    let scratch = Scratch::new();
    let dir = mount_ext4(&scratch, SERVERS[0]);
    let cluster = Cluster::start_in(scratch, &THREE_REPLICAS);
    assert_eq!(cluster.active_meta(), SERVERS[0]);

    let frozen = Frozen::new(&dir);
    cluster.wait_for_status("/meta/0/role", "down");
    cluster.wait_for_status("/meta/0/problem", "has a disk that does not answer");
    fs::create_dir(cluster.root.join("made")).unwrap();
    drop(frozen);
    cluster.wait_for_status("/phase", "Ready");
}
