//! Replacing, adding and restoring metadata servers.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use rustix::process::{Signal, kill_process};

use cpfs_layout::GroupId;
use cpfs_net::pki::Credential;
use cpfs_net::striping::DataLinks;
use cpfs_net::transport::LocalHost;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Fence, GroupRoute, RemoveFiles};

use super::{Place, STRIPE, findings, replace_disk, take_out};
use crate::harness::{
    Cluster, Process, Store, assert_holds, cpfs, noise, refusal, succeed, wait_until, write_durably,
};
use crate::programs::parity::stop_and_assert_parity;

#[test]
fn one_replica_grows_to_three_and_then_each_is_wiped_in_turn() {
    let mut cluster = Cluster::start(&[]);
    write_durably(&cluster.root.join("file"), b"from the first");
    cluster.dev_up.stop();
    cluster.start_again(&["--meta-replicas", "3"]);
    for server in ["meta-0-0", "meta-0-1", "meta-0-2"] {
        fs::create_dir(cluster.root.join(server)).unwrap();
        replace_disk(&cluster, server);
        // Only a vote of its own lets the next be wiped.
        let log = cluster.dir.join(format!("logs/{server}.log"));
        wait_until("its vote", || {
            fs::read_to_string(&log).unwrap().rsplit("server started").next().unwrap().contains("has a vote")
        });
        cluster.wait_for_status("/phase", "Ready");
    }
    let other = cluster.mount(&[]);
    assert_holds(&other.join("file"), b"from the first");
    assert_eq!(fs::read_dir(&*other).unwrap().count(), 4);
}

#[test]
fn a_planned_stop_hands_over_with_open_files_and_locks() {
    let cluster = Cluster::start(&["--meta-replicas", "3"]);
    let active = cluster.active_meta();
    let other = cluster.mount(&[]);
    let mut file = File::create(cluster.root.join("file")).unwrap();
    flock(&file, FlockOperation::LockExclusive).unwrap();
    file.write_all(b"before ").unwrap();
    kill_process(cluster.pid(&active), Signal::TERM).unwrap();
    let log = cluster.dir.join(format!("logs/{active}.log"));
    wait_until("the handover", || fs::read_to_string(&log).unwrap().contains("handed_over=true"));
    file.write_all(b"after").unwrap();
    assert_eq!(
        flock(File::open(other.join("file")).unwrap(), FlockOperation::NonBlockingLockShared),
        Err(Errno::AGAIN)
    );
    drop(file);
    assert_holds(&other.join("file"), b"before after");
}

#[test]
fn fsck_finds_data_without_a_file_and_a_file_without_data() {
    let cluster = Cluster::start(&[]);
    write_durably(&cluster.root.join("file"), b"data");
    let place = Place::of(&cluster.root.join("file"));
    assert_holds(&cluster.mount(&[]).join("file"), b"data");
    assert_eq!(cluster.run(&["fsck"]), "checked 2 inodes, and repaired 0 problems\n");
    let stray = place.0 - 1;
    ask_first_group(&cluster, Operation::Remove(RemoveFiles { inodes: vec![place.0] }));
    ask_first_group(
        &cluster,
        Operation::Fence(Fence { inode: stray, lease_generation: 1, ..Fence::default() }),
    );
    let has_stray = || Store::read(&cluster.dir.join("data-0-0")).objects.contains_key(&stray);
    wait_until("the stray to be stored", has_stray);
    let report = findings(&mut cluster.cpfs(&["fsck"]));
    assert!(
        report.contains("default:/file has no data") && report.contains("no record") && has_stray(),
        "{report}"
    );
    findings(&mut cluster.cpfs(&["fsck", "--repair"]));
    wait_until("the stray to go", || !has_stray());
    assert!(fs::read(cluster.mount(&[]).join("file")).is_err());
}

/// Sends a request to the five servers of group 0, as a metadata server would.
fn ask_first_group(cluster: &Cluster, operation: Operation) {
    let status = cluster.status();
    let group = &status["groups"][0];
    let address = |server: &serde_json::Value| server["address"].as_str().unwrap().to_owned();
    let addresses = group["servers"].as_array().unwrap().iter().map(address).collect();
    let route = GroupRoute {
        epoch: group["epoch"].as_u64().unwrap(),
        addresses,
        boots: vec![0; 5],
        ..GroupRoute::default()
    };
    let host = LocalHost::with(Credential::load(&cluster.server_credential()).unwrap());
    let links = DataLinks::new(host, status["uuid"].as_str().unwrap().to_owned());
    links.learn(&route);
    tokio::runtime::Runtime::new().unwrap().block_on(links.ask_all(GroupId(0), operation)).unwrap();
}

#[test]
fn a_restore_brings_back_the_names_of_the_backup_with_the_contents_of_today() {
    let mut cluster = Cluster::start(&["--meta-replicas", "3"]);
    let root = cluster.root.clone();
    let backup = cluster.scratch.join("backup");
    let bytes = noise(1, 3 * STRIPE + 9);
    for name in ["kept", "grown", "shrunk", "deleted"] {
        write_durably(&root.join(name), &bytes);
    }
    let deleted = Place::of(&root.join("deleted"));
    let other = cluster.mount(&[]);
    for name in ["kept", "grown", "shrunk", "deleted"] {
        assert_holds(&other.join(name), &bytes);
    }
    other.stop();
    succeed(cluster.cpfs(&["backup"]).arg(&backup));

    // The backup does not know that this server has missed what follows.
    take_out(&cluster, "data-0-1");
    File::options().append(true).open(root.join("grown")).unwrap().write_all(&bytes).unwrap();
    File::options().write(true).open(root.join("shrunk")).unwrap().set_len(1000).unwrap();
    assert_holds(&root.join("shrunk"), &bytes[..1000]);
    write_durably(&root.join("later"), &bytes);
    fs::remove_file(root.join("deleted")).unwrap();
    wait_until("its data to go", || {
        let has_it = |role: &u32| {
            Store::read(&cluster.dir.join(format!("data-0-{role}"))).objects.contains_key(&deleted.0)
        };
        ![0, 2, 3, 4].iter().any(has_it)
    });
    cluster.dev_up.stop();

    let first = cluster.dir.join("meta-0-0");
    let restore = |backup| {
        let mut command = cpfs(&["restore"]);
        command.arg(backup).arg("--dir").arg(&first);
        command
    };
    refusal(&mut restore(&backup), &["holds metadata already"]);
    for replica in 0..3 {
        fs::remove_dir_all(cluster.dir.join(format!("meta-0-{replica}"))).unwrap();
    }
    let whole = fs::read(&backup).unwrap();
    let broken = cluster.scratch.join("broken");
    for content in [&whole[..whole.len() - 1], &whole[..whole.len() - 50], b"no backup at all", b""] {
        fs::write(&broken, content).unwrap();
        refusal(&mut restore(&broken), &["cannot use the backup"]);
        assert!(!first.exists());
    }
    succeed(&mut restore(&backup));

    let mut command: Command = cluster.dev("up");
    cluster.dev_up = Process::spawn(command.arg("--mount").arg(&root), &cluster.scratch);
    assert_eq!(cluster.wait_for_status("/groups/0/phase", "Ready")["serving"], false);
    let report = findings(&mut cluster.cpfs(&["fsck", "--repair"]));
    assert!(
        report.contains("default:/deleted has no data") && report.contains("repaired 3 problems"),
        "{report}"
    );
    cluster
        .dev_up
        .wait_for("`ready`", |process| process.output().lines().any(|line| line == "ready").then_some(()));

    assert_holds(&root.join("kept"), &bytes);
    assert_holds(&root.join("grown"), &bytes.repeat(2));
    assert_holds(&root.join("shrunk"), &bytes[..1000]);
    assert!(fs::read(root.join("deleted")).is_err() && !root.join("later").exists());
    fs::remove_file(root.join("deleted")).unwrap();
    write_durably(&root.join("new"), &bytes);
    cluster.wait_for_status("/phase", "Ready");
    cluster.run(&["fsck"]);
    stop_and_assert_parity(&mut cluster);
}
