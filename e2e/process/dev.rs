//! `cpfs dev`: its directory, its ports, and its processes.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpListener;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{
    Cluster, Process, Scratch, assert_holds, cpfs, is_alive, mount_type, refusal, succeed, wait_until,
    write_durably,
};

const SERVERS: [&str; 6] = ["meta-0-0", "data-0-0", "data-0-1", "data-0-2", "data-0-3", "data-0-4"];

fn pids(cluster: &Cluster) -> [Pid; 6] {
    SERVERS.map(|server| cluster.pid(server))
}

#[test]
fn an_interrupt_flushes_unmounts_and_stops_every_server_even_a_frozen_one() {
    let mut cluster = Cluster::start(&[]);
    let pids = pids(&cluster);
    assert!(SERVERS.iter().all(|server| cluster.dir.join(server).is_dir()) && pids.into_iter().all(is_alive));
    let mut file = File::create(cluster.root.join("open")).unwrap();
    file.write_all(b"never closed").unwrap();
    cluster.freeze("data-0-1");

    cluster.dev_up.signal(Signal::INT);
    cluster.dev_up.wait_for_success();
    assert_eq!(mount_type(&cluster.root), None);
    assert!(!pids.into_iter().any(is_alive));
    assert!(!cluster.dir.join("meta-0-0.pid").exists());
    refusal(cluster.dev("start").arg("data-0-0"), &["cpfs dev up"]);

    cluster.start_again(&[]);
    assert_holds(&cluster.root.join("open"), b"never closed");
}

#[test]
fn it_stops_cleanly_with_its_metadata_server_dead() {
    let mut cluster = Cluster::start(&[]);
    write_durably(&cluster.root.join("file"), b"data");
    let pids = pids(&cluster);
    cluster.kill("meta-0-0");
    cluster.dev_up.stop();
    assert_eq!(mount_type(&cluster.root), None);
    assert!(!pids.into_iter().any(is_alive));
}

#[test]
fn killing_it_kills_its_servers() {
    let mut cluster = Cluster::start(&[]);
    let pids = pids(&cluster);
    cluster.dev_up.kill();
    wait_until("the servers to follow", || !pids.into_iter().any(is_alive));
}

#[test]
fn a_restart_keeps_its_ports_and_moves_those_that_are_taken() {
    let mut cluster = Cluster::start(&[]);
    let writer = cluster.mount(&[]);
    write_durably(&writer.join("file"), b"data");
    writer.stop();
    let addresses = |cluster: &Cluster| SERVERS.map(|server| cluster.address(server, "listen"));
    let before = addresses(&cluster);
    // Taken while `dev up` still holds them, so that no other test can get in first.
    let squat = |server| {
        cluster.kill(server);
        TcpListener::bind(cluster.address(server, "listen")).unwrap()
    };
    let _squatters = [squat("meta-0-0"), squat("data-0-0")];
    refusal(cluster.dev("start").arg("data-0-0"), &["data-0-0", "cannot listen"]);
    // Bound as `dev up` binds them, these keep the kernel from giving the rest away during the restart.
    let keep = |server: &str| {
        cluster.kill(server);
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind(cluster.address(server, "listen").parse().unwrap()).unwrap();
        socket
    };
    let _kept: Vec<_> = SERVERS[2..].iter().copied().map(keep).collect();
    cluster.dev_up.stop();

    cluster.start_again(&[]);
    let after = addresses(&cluster);
    assert!(after[0] != before[0] && after[1] != before[1]);
    assert_eq!(after[2..], before[2..]);
    assert_holds(&cluster.mount(&[]).join("file"), b"data");
}

#[test]
fn a_restart_runs_what_the_directory_holds_and_can_only_add_groups() {
    let mut cluster = Cluster::start(&["--meta-replicas", "3"]);
    succeed(cluster.dev("add-group").args(["--pool", "fast", "--capacity", "1Gi"]));
    refusal(&mut cluster.dev("up"), &["already running"]);
    let before = cluster.status();
    cluster.dev_up.stop();
    refusal(cluster.dev("up").args(["--meta-replicas", "1"]), &["--meta-replicas 3"]);
    refusal(cluster.dev("up").args(["--groups", "1"]), &["2 groups"]);

    cluster.start_again(&["--groups", "3"]);
    let after = cluster.status();
    assert_eq!(
        (&after["uuid"], &after["groups"][1]["uuid"]),
        (&before["uuid"], &before["groups"][1]["uuid"])
    );
    assert_eq!(after["meta"].as_array().unwrap().len(), 3);
    assert_eq!([0, 1, 2].map(|group| &after["groups"][group]["pool"]), ["default", "fast", "default"]);
    assert!((1..=4 << 30).contains(&after["groups"][1]["freeBytes"].as_u64().unwrap()), "{after:#}");
}

#[test]
fn start_revives_only_a_server_that_is_down() {
    let cluster = Cluster::start(&[]);
    refusal(cluster.dev("start").arg("data-0-3"), &["already running"]);
    refusal(cluster.dev("start").arg("data-7-0"), &["data-7-0", "data-0-4"]);
    let old = cluster.pid("data-0-3");
    // Unlike `Cluster::kill`, a script does not wait for the server to go.
    kill_process(old, Signal::KILL).unwrap();
    cluster.start_server("data-0-3");
    assert!(!is_alive(old) && is_alive(cluster.pid("data-0-3")));
}

#[test]
fn a_long_path_and_closed_output_are_no_obstacle() {
    let scratch = Scratch::new();
    let dir = scratch.join("a long name ".repeat(12));
    fs::create_dir_all(dir.join("mount")).unwrap();
    let mut dev_up =
        Process::spawn_unheard(cpfs(&["dev", "up"]).arg(&dir).arg("--mount").arg(dir.join("mount")));
    dev_up.wait_for("the mount", |_| mount_type(&dir.join("mount")));
    Process::spawn_unheard(cpfs(&["dev", "add-group"]).arg(&dir)).wait_for_success();
    for arguments in [&["status"][..], &["status", "--watch"], &["volume", "list"], &["--help"]] {
        Process::spawn_unheard(cpfs(arguments).env("CPFS_CONFIG", dir.join("client.yaml")))
            .wait_for_success();
    }
    assert_eq!(Process::spawn_unheard(&mut cpfs(&["status"])).wait().code(), Some(1));
    dev_up.stop();
}
