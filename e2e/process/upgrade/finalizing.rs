//! What holds the feature level back, and what is refused on either side of raising it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use cpfs_layout::levels::NEWEST;
use rustix::process::Signal;

use super::servers::Servers;
use super::{OLD_LEVEL, RELEASED, holding_back, start_released, upgrade_status};
use crate::harness::{
    Cluster, KeptMount, Mount, Process, assert_holds, program, refusal, run, snapshot, succeed, wait_until,
    write_durably,
};

#[track_caller]
fn assert_held_back_by(cluster: &Cluster, name: &str, why: &str) {
    // If an old server is elected, the rest state nothing. So it is the reason that must be this one's alone.
    wait_until("one program to be named", || {
        let status = cluster.run(&["upgrade", "status"]);
        let named: Vec<_> = status.lines().filter(|line| line.ends_with(why)).collect();
        named.len() == 1 && named[0].contains(name)
    });
    assert!(holding_back(cluster).iter().any(|held| held.contains(name)));
    refusal(&mut cluster.cpfs(&["upgrade", "finalize"]), &[name, why]);
    assert_eq!(upgrade_status(cluster)["featureLevel"], OLD_LEVEL);
}

#[test]
fn any_one_program_that_is_old_or_down_holds_the_level_back_and_is_named() {
    let flags = ["--meta-replicas", "3", "--meta-shards", "2"];
    let mut cluster = start_released(&flags);
    let is_old = format!("supports only level {OLD_LEVEL}");
    refusal(&mut cluster.cpfs(&["upgrade", "finalize"]), &[&cluster.active_meta(), &is_old]);

    // `dev up` does not raise it.
    cluster.dev_up.stop();
    cluster.start_again(&flags);
    wait_until("every program to be new", || upgrade_status(&cluster)["canFinalize"] == true);
    assert!(cluster.run(&["status"]).contains("cpfs upgrade status"));
    refusal(
        &mut cluster.cpfs(&["group", "add", "wide", "--code", "4+2"]),
        &["erasure code", "cpfs upgrade finalize"],
    );
    let needs_level = [&format!("needs feature level {NEWEST}"), "cpfs upgrade finalize"];
    refusal(&mut cluster.cpfs(&["config", "set", "compare-interval", "1h"]), &needs_level);
    let fsck = run(&mut cluster.cpfs(&["fsck"]));
    assert!(
        fsck.status.success() && String::from_utf8_lossy(&fsck.stderr).contains(needs_level[1]),
        "{fsck:?}"
    );

    let mount = Mount::new(&mut cluster.cpfs_of(&RELEASED, &["mount"]), &cluster.scratch);
    assert_held_back_by(&cluster, "of default at 127.0.0.1", &is_old);
    mount.stop();
    let mut servers = Servers::of(&cluster);
    for name in ["meta-0-1", "meta-1-2", "data-0-4"] {
        wait_until("every program to be new", || upgrade_status(&cluster)["canFinalize"] == true);
        servers.stop(name, Signal::TERM);
        assert_held_back_by(&cluster, name, "has not stated its levels");
        servers.start(name, &RELEASED);
        assert_held_back_by(&cluster, name, &is_old);
        servers.replace(name, &program());
    }

    assert_eq!(
        cluster.run(&["upgrade", "finalize"]),
        format!("the cluster is now at feature level {NEWEST}\n")
    );
    assert!(cluster.run(&["upgrade", "finalize"]).contains("already"));
    cluster.run(&["config", "set", "compare-interval", "1h"]);
    assert_eq!(cluster.run(&["config", "get", "compare-interval"]), "1h\n");

    // Straight away, the release refuses every directory.
    for name in servers.names("") {
        servers.stop(&name, Signal::KILL);
        let before = snapshot(&cluster.dir.join(&name));
        refusal(&mut servers.command(&name, &RELEASED), &[&name, "upgrade CPFS"]);
        assert_eq!(snapshot(&cluster.dir.join(&name)), before);
    }
}

#[test]
fn a_mount_sends_redo_records_only_once_the_level_is_raised() {
    let mut cluster = start_released(&[]);
    cluster.dev_up.stop();
    cluster.start_again(&[]);
    let file = File::create(cluster.root.join("file")).unwrap();
    let sync_and_count_records = || -> u64 {
        for offset in 0..4 {
            file.write_all_at(b"x", offset).unwrap();
            file.sync_data().unwrap();
        }
        let name = r#"cpfs_data_request_seconds_count{operation="keep_redo"}"#;
        (0..5).filter_map(|role| cluster.metric(&format!("data-0-{role}"), name)).sum()
    };
    assert_eq!(sync_and_count_records(), 0);

    wait_until("every program to be new", || upgrade_status(&cluster)["canFinalize"] == true);
    cluster.run(&["upgrade", "finalize"]);
    wait_until("a redo record", || sync_and_count_records() > 0);
}

#[test]
fn a_new_cluster_starts_at_the_newest_level_and_shuts_the_release_out() {
    let cluster = Cluster::start(&["--meta-replicas", "3"]);
    assert_eq!(cluster.status()["featureLevel"], NEWEST);
    write_durably(&cluster.root.join("file"), b"kept");
    let remedy = [&format!("at feature level {NEWEST}"), "upgrade it"];
    fs::create_dir(cluster.scratch.join("refused")).unwrap();
    refusal(cluster.cpfs_of(&RELEASED, &["mount"]).arg(cluster.scratch.join("refused")), &remedy);
    // Its administration commands still work.
    for command in [&["status", "--json"][..], &["volume", "list"], &["fsck"]] {
        succeed(&mut cluster.cpfs_of(&RELEASED, command));
    }

    // An empty directory says nothing of the level, so it is the cluster that must refuse.
    let mut servers = Servers::of(&cluster);
    let empty = |servers: &mut Servers, name: &str| {
        servers.stop(name, Signal::KILL);
        fs::remove_dir_all(cluster.dir.join(name)).unwrap();
    };
    empty(&mut servers, "data-0-2");
    refusal(&mut servers.command("data-0-2", &RELEASED), &remedy);
    servers.start("data-0-2", &program());
    empty(&mut servers, "meta-0-2");
    let mut replica = Process::spawn(&mut servers.command("meta-0-2", &RELEASED), &cluster.scratch);
    replica.wait_for("the remedy", |replica| replica.output().contains(remedy[1]).then_some(()));
    assert_eq!(cluster.status()["meta"][2]["role"], "down");
    replica.stop();
    servers.start("meta-0-2", &program());
    assert_holds(&cluster.root.join("file"), b"kept");
}

#[test]
fn a_replica_that_missed_the_raise_is_sent_nothing_while_it_runs_the_release() {
    let mut cluster = start_released(&["--meta-replicas", "3"]);
    cluster.dev_up.stop();
    cluster.start_again(&[]);
    let mut servers = Servers::of(&cluster);
    let name = servers.names("meta-").into_iter().find(|name| *name != cluster.active_meta()).unwrap();
    let dir = cluster.dir.join(&name);
    let copy = cluster.scratch.join("copy");
    servers.stop(&name, Signal::TERM);
    succeed(std::process::Command::new("cp").arg("-a").args([&dir, &copy]));
    servers.start(&name, &program());
    cluster.run(&["upgrade", "finalize"]);
    // As if it had been stopped just after the leader last heard from it.
    servers.stop(&name, Signal::KILL);
    fs::remove_dir_all(&dir).unwrap();
    fs::rename(&copy, &dir).unwrap();

    let mut replica = Process::spawn(&mut servers.command(&name, &RELEASED), &cluster.scratch);
    replica.wait_for("its start", |replica| replica.output().contains("server started").then_some(()));
    let log = snapshot(&dir.join("log"));
    replica.wait_for("the remedy", |replica| {
        write_durably(&cluster.root.join("file"), b"new");
        replica.output().contains("upgrade it").then_some(())
    });
    replica.stop();
    assert_eq!(snapshot(&dir.join("log")), log);
    assert_eq!(upgrade_status(&cluster)["switching"][0], name);
}

#[test]
fn a_mount_that_was_handed_to_too_old_a_client_waits_for_a_newer_one() {
    let cluster = Cluster::start(&[]);
    let mut kept = KeptMount::new(&cluster);
    write_durably(&kept.mount.join("file"), b"kept");
    let mut released = cluster.cpfs_of(&RELEASED, &["mount", "--state-dir"]);
    released.arg(kept.dir.path()).arg(&*kept.mount);
    kept.end(Signal::TERM);
    let mut old = Process::spawn(&mut released, &cluster.scratch);
    old.wait_for("the remedy", |old| old.output().contains("upgrade it").then_some(()));
    old.stop();
    kept.start_successor(&cluster);
    assert_holds(&kept.mount.join("file"), b"kept");
    File::create(kept.mount.join("new")).unwrap();
}
