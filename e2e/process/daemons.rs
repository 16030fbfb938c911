//! What every daemon owes to whatever supervises it: metrics, health and a clean stop.

use std::fs::{self, File};
use std::io::Write;

use crate::harness::{
    Cluster, Process, assert_holds, cpfs, http_get, mount_type, noise, wait_until, write_durably,
};

pub const ANY_PORT: [&str; 2] = ["--metrics-listen", "127.0.0.1:0"];

pub fn metrics_address(daemon: &mut Process) -> String {
    daemon.wait_for("the metrics address", |daemon| {
        let log = daemon.output();
        Some(log.split_once("serving metrics and health address=")?.1.split_once('\n')?.0.to_owned())
    })
}

fn probe(address: &str, path: &str) -> Option<u16> {
    http_get(address, path).map(|(code, _)| code)
}

#[test]
fn every_daemon_serves_metrics_and_health() {
    let cluster = Cluster::start(&[]);
    write_durably(&cluster.root.join("file"), &noise(1, 1 << 20));
    for (daemon, prefix) in [("meta-0-0", "cpfs_meta_"), ("data-0-0", "cpfs_data_"), ("mount", "cpfs_")] {
        let address = cluster.address(daemon, "metrics");
        assert_eq!(["/healthz", "/readyz", "/"].map(|path| probe(&address, path).unwrap()), [200, 200, 404]);
        let (_, metrics) = http_get(&address, "/metrics").unwrap();
        let has_counted =
            |line: &str| line.starts_with(prefix) && line.contains("_count") && !line.ends_with(" 0");
        assert!(metrics.lines().any(has_counted), "{daemon} has timed no request:\n{metrics}");
    }
}

#[test]
fn servers_are_alive_at_once_ready_when_they_can_serve_and_stop_on_sigterm() {
    let cluster = Cluster::start(&[]);
    cluster.kill("meta-0-0");
    cluster.kill("data-0-0");
    let address = cluster.address("meta-0-0", "listen");
    let start = |name: &str, arguments: &[&str]| {
        let mut command = cpfs(arguments);
        command.arg("--credential").arg(cluster.server_credential());
        let mut server =
            Process::spawn(command.args(ANY_PORT).arg("--dir").arg(cluster.dir.join(name)), &cluster.scratch);
        (metrics_address(&mut server), server)
    };

    let (data_probes, mut data) =
        start("data-0-0", &["data", "--group=0", "--role=0", "--listen=127.0.0.1:0", "--meta", &address]);
    assert_eq!((probe(&data_probes, "/healthz"), probe(&data_probes, "/readyz")), (Some(200), Some(503)));
    let (meta_probes, mut meta) =
        start("meta-0-0", &["meta", "--replica=0", "--peers", &address, "--listen", &address]);
    for probes in [meta_probes, data_probes] {
        wait_until("a server to be ready", || probe(&probes, "/readyz") == Some(200));
    }
    cluster.wait_for_status("/phase", "Ready");
    write_durably(&cluster.root.join("file"), &noise(1, 1 << 20));
    data.stop();
    meta.stop();
    assert!(data.output().contains(" INFO ") && meta.output().contains(" INFO "));
}

#[test]
fn a_mount_flushes_an_open_file_and_unmounts_on_sigterm() {
    let cluster = Cluster::start(&[]);
    let mount = cluster.mount(&["--buffer", "8Mi"]);
    let bytes = noise(1, 200_000);
    assert_eq!(mount_type(&mount).as_deref(), Some("fuse.cpfs"));
    let mut file = File::create(mount.join("file")).unwrap();
    file.write_all(&bytes).unwrap();
    mount.stop();
    assert_holds(&cluster.root.join("file"), &bytes);
}

#[test]
fn a_mount_exits_when_it_is_unmounted_from_outside() {
    let cluster = Cluster::start(&[]);
    let mut mount = cluster.mount(&[]);
    write_durably(&mount.join("file"), b"data");
    mount.detach();
    mount.client.wait_for_success();
}

#[test]
fn a_mount_that_is_waiting_for_its_cluster_stops_on_sigterm() {
    let cluster = Cluster::start(&[]);
    cluster.kill("meta-0-0");
    let path = cluster.scratch.join("waiting");
    fs::create_dir(&path).unwrap();
    let mut client = Process::spawn(cluster.cpfs(&["mount"]).args(ANY_PORT).arg(&path), &cluster.scratch);
    assert_eq!(probe(&metrics_address(&mut client), "/readyz"), Some(503));
    client.stop();
    assert_eq!(mount_type(&path), None);
}
