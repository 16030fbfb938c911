//! A bad flag, config or directory gets one line and a non-zero exit, and nothing is changed.

use std::fs;
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use rustix::fs::{CWD, RenameFlags};

use crate::harness::{Cluster, Scratch, cpfs, is_alive, make_credentials, refusal, snapshot};

/// An address of the test's own, on which nothing answers.
fn silent_address() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

fn data(credential: &Path, dir: &Path, meta: &str, role: &str) -> Command {
    let mut command = cpfs(&["data", "--listen=127.0.0.1:0", "--group=0", "--role", role, "--meta", meta]);
    command.arg("--dir").arg(dir).arg("--credential").arg(credential);
    command
}

fn meta(credential: &Path, dir: &Path, peers: &str) -> Command {
    let mut command = cpfs(&["meta", "--listen=127.0.0.1:0", "--replica=0", "--peers", peers]);
    command.arg("--dir").arg(dir).arg("--credential").arg(credential);
    command
}

#[test]
fn bad_flags_create_nothing() {
    let scratch = Scratch::new();
    let (_listener, taken) = silent_address();
    let keys = Scratch::new();
    make_credentials(&keys, &taken);
    let cases: [(&str, &[&str]); 25] = [
        ("stauts", &["stauts", "status"]),
        ("status --jsno", &["--jsno", "cpfs status --help"]),
        ("status", &["--config", "CPFS_CONFIG"]),
        ("volume resize photos", &["--quota", "cpfs volume resize --help"]),
        ("volume create photos --quota 10GB", &["10GB", "10Gi"]),
        ("group remove first", &["first"]),
        ("dev up dir --groups 0", &["--groups"]),
        ("dev up dir --meta-replicas 2", &["1, 3 or 5"]),
        ("dev up dir --meta-shards 3", &["power of two"]),
        ("dev up dir --certificate-lifetime 90", &["90d"]),
        ("authority create KEYS/ca", &["exists"]),
        ("authority server KEYS/server.pem new", &["cpfs authority create"]),
        ("authority server KEYS/ca KEYS/ca", &["would be lost"]),
        (
            "data --dir dir --meta TAKEN --group 0 --role 0 --listen 127.0.0.1:0 --credential KEYS/ca",
            &["cpfs authority server"],
        ),
        ("meta --dir dir --peers TAKEN --replica 0 --listen 127.0.0.1:0 --authority absent", &["absent"]),
        ("dev add-group dir", &["cpfs dev up"]),
        ("data --dir dir", &["--meta", "--group", "--role", "--listen"]),
        ("data --dir dir --meta TAKEN --group 0 --role 15 --listen 127.0.0.1:0", &["no role 15"]),
        ("data --dir dir --meta localhost --group 0 --role 0 --listen 127.0.0.1:0", &["HOST:PORT"]),
        ("data --dir dir --meta TAKEN --group 0 --role 0 --listen 7400", &["--listen", "127.0.0.1:7400"]),
        ("data --dir dir --meta TAKEN --group 0 --role 0 --listen TAKEN", &["in use"]),
        ("meta --dir dir --peers TAKEN --replica 0 --listen TAKEN", &["in use"]),
        ("meta --dir dir --peers TAKEN --replica 0 --listen 127.0.0.1:0 --metrics-listen TAKEN", &["in use"]),
        ("meta --dir dir --peers TAKEN --replica 1 --listen 127.0.0.1:0", &["replica"]),
        ("meta --dir dir --peers TAKEN,TAKEN --replica 0 --listen 127.0.0.1:0", &["1, 3 or 5"]),
    ];
    for (line, words) in cases {
        let line = line.replace("TAKEN", &taken).replace("KEYS", keys.to_str().unwrap());
        refusal(
            cpfs(&[])
                .args(line.split(' '))
                .env("CPFS_CREDENTIAL", keys.join("server.pem"))
                .current_dir(&*scratch),
            words,
        );
        assert_eq!(fs::read_dir(&*scratch).unwrap().count(), 0, "{line}");
    }
}

#[test]
fn bad_configs_are_named_with_their_fault() {
    let scratch = Scratch::new();
    let path = scratch.join("client.yaml");
    let refused = |word| refusal(cpfs(&["status", "--config"]).arg(&path), &["client.yaml", word]);
    refused("No such file");
    let cases: [(&[u8], &str); 10] = [
        (b"", "meta"),
        (b"just words", "meta: [HOST:PORT"),
        (b"meta: [unclosed", "not YAML"),
        (b"meta: localhost:1", "meta: [HOST:PORT"),
        (b"meta: []", "at least one"),
        (b"meta: [localhost]", "HOST:PORT"),
        (b"\"me\\nta\": []", "did you mean `meta`?"),
        (b"version: 2\nservers: {}", "upgrade"),
        (b"meta: [localhost:1]", "no `credential`"),
        (b"# fine\n# caf\xe9", "line 2 is not UTF-8"),
    ];
    for (text, word) in cases {
        fs::write(&path, text).unwrap();
        refused(word);
    }
}

#[test]
fn a_directory_with_other_things_in_it_is_left_alone() {
    let scratch = Scratch::new();
    let (_listener, address) = silent_address();
    let keys = Scratch::new();
    make_credentials(&keys, &address);
    let file = scratch.join("thesis.tex");
    let credential = keys.join("server.pem");
    fs::write(&file, "years of work").unwrap();
    let before = snapshot(&scratch);
    for dir in [&*scratch, &file] {
        refusal(&mut data(&credential, dir, &address, "0"), &["thesis.tex"]);
        refusal(&mut meta(&credential, dir, &address), &["thesis.tex"]);
        refusal(cpfs(&["dev", "up"]).arg(dir), &["thesis.tex"]);
    }
    assert_eq!(snapshot(&scratch), before);
}

#[test]
fn dev_up_refuses_a_plan_that_it_cannot_read_and_a_mount_over_itself() {
    let scratch = Scratch::new();
    refusal(cpfs(&["dev", "up", "dir", "--mount", "."]).current_dir(&*scratch), &["would hide"]);
    for (text, word) in [("{", "damaged"), (r#"{"version": 2}"#, "upgrade")] {
        fs::write(scratch.join("dir/dev.json"), text).unwrap();
        let before = snapshot(&scratch);
        refusal(cpfs(&["dev", "up"]).arg(scratch.join("dir")), &["dev.json", word]);
        assert_eq!(snapshot(&scratch), before);
    }
}

#[test]
fn a_disk_serves_only_its_own_role_in_its_own_cluster() {
    let mut owner = Cluster::start(&[]);
    let stranger = Cluster::start(&[]);
    let disk = owner.dir.join("data-0-1");
    let address = stranger.address("meta-0-0", "listen");
    let credential = stranger.server_credential();
    refusal(&mut data(&credential, &disk, &address, "1"), &["in use"]);
    owner.dev_up.stop();

    let before = snapshot(&disk);
    refusal(&mut data(&credential, &disk, &address, "2"), &["belongs to data-0-1, not data-0-2"]);
    refusal(&mut meta(&credential, &disk, &address), &["belongs to data-0-1, not meta-0-0"]);
    assert_eq!(snapshot(&disk), before);
    refusal(&mut data(&credential, &disk, &address, "1"), &["data-0-1", "cluster"]);
    assert_eq!(
        stranger.status()["groups"][0]["servers"][1]["address"],
        stranger.address("data-0-1", "listen")
    );

    owner.start_again(&[]);
    assert_eq!(owner.status()["phase"], "Ready");
}

#[test]
fn dev_reports_a_refused_disk_and_leaves_nothing_running() {
    let mut cluster = Cluster::start(&[]);
    let disk = cluster.dir.join("data-0-2");
    cluster.kill("data-0-2");
    let other = cluster.dir.join("data-0-3");
    cluster.kill("data-0-3");
    let swap = || rustix::fs::renameat_with(CWD, &disk, CWD, &other, RenameFlags::EXCHANGE).unwrap();
    swap();
    refusal(cluster.dev("start").arg("data-0-2"), &["data-0-2 failed", "belongs to data-0-3"]);
    assert!(!is_alive(cluster.pid("data-0-2")));
    cluster.dev_up.stop();
    refusal(&mut cluster.dev("up"), &["failed", "belongs to"]);

    swap();
    cluster.start_again(&[]);
}
