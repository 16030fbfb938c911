//! The phases of groups and of the cluster.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::harness::{
    Cluster, Process, Scratch, assert_holds, cpfs, json, make_credentials, refusal, succeed, wait_until,
    write_durably,
};

/// A data server that no `dev up` knows of.
fn data_server(scratch: &Scratch, credential: &Path, meta: &str, group: u32, role: u32) -> Process {
    let mut command = cpfs(&["data", "--listen=127.0.0.1:0", "--meta", meta]);
    command.env("CPFS_CREDENTIAL", credential).args([format!("--group={group}"), format!("--role={role}")]);
    Process::spawn(command.arg("--dir").arg(scratch.join(format!("disk-{role}"))), scratch)
}

/// The cluster's phase, and then each group's.
fn phases(status: &Value) -> Vec<&str> {
    let groups = status["groups"].as_array().unwrap();
    [status].into_iter().chain(groups).map(|part| part["phase"].as_str().unwrap()).collect()
}

#[test]
fn a_new_cluster_is_creating_until_its_first_group_is_created() {
    let scratch = Scratch::new();
    // Bound but not listening, which keeps the port from others and lets the server have it.
    let port = tokio::net::TcpSocket::new_v4().unwrap();
    port.set_reuseaddr(true).unwrap();
    port.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = port.local_addr().unwrap().to_string();
    let config = scratch.join("client.yaml");
    make_credentials(&scratch, &address);
    let credential = scratch.join("server.pem");
    let mut command = cpfs(&["meta", "--replica=0", "--peers", &address, "--listen", &address, "--dir"]);
    let _meta =
        Process::spawn(command.arg(scratch.join("meta")).env("CPFS_CREDENTIAL", &credential), &scratch);
    let status = || json(cpfs(&["status", "--config"]).arg(&config));
    assert_eq!(phases(&status()), ["Creating", "Creating"]);

    let _servers: Vec<_> = (0..5).map(|role| data_server(&scratch, &credential, &address, 0, role)).collect();
    wait_until("the cluster to be Ready", || phases(&status()) == ["Ready", "Ready"]);
}

#[test]
fn a_group_goes_through_all_four_phases_and_stays_created() {
    let cluster = Cluster::start(&[]);
    cluster.run(&["config", "set", "groups", "2"]);
    let start = |role| {
        data_server(
            &cluster.scratch,
            &cluster.server_credential(),
            &cluster.address("meta-0-0", "listen"),
            1,
            role,
        )
    };
    let mut servers: Vec<_> = (0..4).map(start).collect();
    for role in 0..4 {
        cluster.wait_for_status(&format!("/groups/1/servers/{role}/up"), true);
    }
    assert_eq!(phases(&cluster.status()), ["Ready", "Ready", "Creating"]);

    servers.push(start(4));
    assert_eq!(cluster.wait_for_status("/groups/1/phase", "Ready")["phase"], "Ready");

    servers[0].kill();
    assert_eq!(cluster.wait_for_status("/groups/1/phase", "Degraded")["phase"], "Degraded");
    assert!(cluster.run(&["status"]).contains("4/5  data-1-0"));

    servers[1].kill();
    assert_eq!(cluster.wait_for_status("/groups/1/phase", "Pending")["phase"], "Pending");

    servers.clear();
    cluster.kill("meta-0-0");
    cluster.start_server("meta-0-0");
    assert_eq!(phases(&cluster.wait_for_status("/groups/0/phase", "Ready")), ["Pending", "Ready", "Pending"]);
    refusal(&mut cluster.cpfs(&["group", "remove", "1"]), &["group 1"]);
    refusal(&mut cluster.cpfs(&["config", "set", "groups", "1"]), &["group 1"]);

    servers.extend((0..5).map(start));
    cluster.wait_for_status("/phase", "Ready");
}

#[test]
fn a_creating_group_blocks_nothing_gets_no_files_and_can_be_removed() {
    let mut cluster = Cluster::start(&[]);
    assert_eq!(cluster.run(&["config", "get", "groups"]), "1\n");
    cluster.run(&["config", "set", "groups", "4"]);
    cluster.dev_up.stop();
    cluster.start_again(&[]);
    assert_eq!(phases(&cluster.status()), ["Ready", "Ready", "Creating", "Creating", "Creating"]);
    for number in 0..10 {
        let path = cluster.root.join(number.to_string());
        write_durably(&path, b"data");
        assert_eq!(json(cpfs(&["layout"]).arg(&path))["copies"], serde_json::json!([[0]]));
    }

    cluster.run(&["group", "remove", "3"]);
    refusal(&mut cluster.cpfs(&["group", "remove", "3"]), &["group 3"]);
    assert_eq!(cluster.run(&["config", "get", "groups"]), "3\n");
    cluster.run(&["config", "set", "groups", "2"]);
    assert_eq!(json(&mut cluster.cpfs(&["group", "list"])).as_array().unwrap().len(), 2);

    assert_eq!(succeed(&mut cluster.dev("add-group")), "group 1 is Ready\n");
    assert_eq!(phases(&cluster.status()), ["Ready", "Ready", "Ready"]);
}

#[test]
fn a_cold_start_waits_for_a_pending_group_unless_startup_is_available() {
    let cluster = Cluster::start(&[]);
    write_durably(&cluster.root.join("file"), b"on group 0");
    succeed(&mut cluster.dev("add-group"));
    assert_eq!(cluster.run(&["config", "get", "startup"]), "Complete\n");
    let cold_start = || {
        for server in ["meta-0-0", "data-1-0", "data-1-1"].iter() {
            cluster.kill(server);
        }
        cluster.start_server("meta-0-0");
        let status = cluster.wait_for_status("/groups/0/phase", "Ready");
        assert_eq!(phases(&status), ["Pending", "Ready", "Pending"]);
        assert_eq!(status["serving"], false);
    };
    let make = |name| Process::spawn(Command::new("mkdir").arg(cluster.root.join(name)), &cluster.scratch);

    cold_start();
    let mut waiter = make("first");
    assert!(cluster.run(&["status"]).contains("config set startup Available"));
    cluster.start_server("data-1-0");
    waiter.wait_for_success();
    assert_eq!(cluster.wait_for_status("/phase", "Degraded")["serving"], true);
    cluster.start_server("data-1-1");

    cold_start();
    let mut waiter = make("second");
    assert_eq!(cluster.status()["serving"], false);
    assert!(waiter.is_running());
    cluster.run(&["config", "set", "startup", "Available"]);
    waiter.wait_for_success();
    let second = cluster.mount(&[]);
    assert_holds(&second.join("file"), b"on group 0");
    assert_eq!(fs::read_dir(&*second).unwrap().count(), 3);
    assert_eq!(cluster.wait_for_status("/serving", true)["phase"], "Pending");
}

#[test]
fn watching_reports_each_change_and_outlasts_an_outage() {
    let cluster = Cluster::start(&[]);
    let mut watch = Process::spawn(&mut cluster.cpfs(&["status", "--watch", "--json"]), &cluster.scratch);
    let mut wait_for_line = |what: &str, holds: &dyn Fn(&str) -> bool| {
        watch.wait_for(what, |watch| watch.output().lines().last().is_some_and(holds).then_some(()));
    };
    let shows = |line: &str, expected: &[&str]| {
        serde_json::from_str(line).is_ok_and(|status| phases(&status) == expected)
    };
    wait_for_line("the first status", &|line| shows(line, &["Ready", "Ready"]));
    cluster.kill("meta-0-0");
    wait_for_line("the outage", &|line| line.contains("no metadata server is active"));
    cluster.start_server("meta-0-0");
    cluster.run(&["config", "set", "groups", "2"]);
    wait_for_line("the new group", &|line| shows(line, &["Ready", "Ready", "Creating"]));
}
