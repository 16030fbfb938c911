//! Calls wait out the loss of a metadata server.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use crate::harness::{Cluster, Process, assert_holds, noise, refusal, wait_until, write_durably};

fn role_pointer(server: &str) -> String {
    format!("/meta/{}/role", server.strip_prefix("meta-0-").unwrap())
}

#[test]
fn work_goes_on_and_takes_effect_once_when_the_active_metadata_server_is_killed() {
    const FILES: usize = 120;
    let cluster = Cluster::start(&["--meta-replicas", "3"]);
    let active = cluster.active_meta();
    let done = AtomicUsize::new(0);
    let content = |number: usize| noise(number as u64, 5000);
    let mut held = File::create(cluster.root.join("held")).unwrap();
    held.write_all(b"before ").unwrap();

    thread::scope(|scope| {
        // Each of these calls would fail if a retry applied it twice.
        let worker = scope.spawn(|| {
            for number in 0..FILES {
                let folder = cluster.root.join(number.to_string());
                fs::create_dir(&folder).unwrap();
                File::create_new(folder.join("draft")).unwrap().write_all(&content(number)).unwrap();
                fs::rename(folder.join("draft"), folder.join("file")).unwrap();
                done.store(number, Ordering::Relaxed);
            }
        });
        wait_until("work to be under way", || done.load(Ordering::Relaxed) > 0 || worker.is_finished());
        cluster.kill(&active);
    });
    held.write_all(b"after").unwrap();
    held.sync_all().unwrap();
    drop(held);

    assert_eq!(cluster.wait_for_status(&role_pointer(&active), "down")["phase"], "Degraded");
    cluster.start_server(&active);
    cluster.wait_for_status("/phase", "Ready");

    // With another one gone, there is a majority only if the returned server has caught up.
    let others = ["meta-0-0", "meta-0-1", "meta-0-2"].into_iter().filter(|server| *server != active);
    let successor = cluster.active_meta();
    cluster.kill(others.max_by_key(|server| *server == successor).unwrap());
    let second = cluster.mount(&[]);
    assert_eq!(fs::read_dir(&*second).unwrap().count(), FILES + 1);
    assert_holds(&second.join("held"), b"before after");
    for number in 0..FILES {
        assert_holds(&second.join(format!("{number}/file")), &content(number));
    }
}

#[test]
fn a_frozen_active_server_is_replaced_and_comes_back_as_a_standby() {
    let cluster = Cluster::start(&["--meta-replicas", "3"]);
    let active = cluster.active_meta();
    cluster.freeze(&active);
    write_durably(&cluster.root.join("file"), b"written meanwhile");
    assert_ne!(cluster.active_meta(), active);
    cluster.thaw(&active);
    cluster.wait_for_status("/phase", "Ready");
    assert_holds(&cluster.mount(&[]).join("file"), b"written meanwhile");
}

#[test]
fn without_a_majority_administration_says_so_and_the_mount_waits() {
    let cluster = Cluster::start(&["--meta-replicas", "3"]);
    let servers = ["meta-0-0", "meta-0-1", "meta-0-2"];
    for server in servers.iter() {
        cluster.kill(server);
    }
    let mut waiter = Process::spawn(Command::new("mkdir").arg(cluster.root.join("late")), &cluster.scratch);
    cluster.start_server(servers[0]);
    refusal(&mut cluster.cpfs(&["status"]), &["no metadata server is active", "majority"]);
    assert!(waiter.is_running());
    cluster.start_server(servers[1]);
    waiter.wait_for_success();
    assert!(cluster.mount(&[]).join("late").is_dir());
}
