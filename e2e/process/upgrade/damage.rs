//! Damage that this build finds before the level has been raised.

use std::fs;

use rustix::process::Signal;

use super::servers::Servers;
use super::start_released;
use crate::harness::{assert_holds, program, refusal, snapshot, write_durably};

#[test]
fn a_damaged_replica_is_rebuilt_from_peers_of_the_last_release() {
    let cluster = start_released(&["--meta-replicas", "3"]);
    write_durably(&cluster.root.join("file"), b"kept");
    let mut servers = Servers::of(&cluster);
    servers.stop("meta-0-2", Signal::TERM);
    fs::write(cluster.dir.join("meta-0-2/state.redb"), [7; 5000]).unwrap();
    servers.start("meta-0-2", &program());
    // For a moment after a standby stops, the release's status still counts it.
    servers.await_log("meta-0-2", "has a vote");
    servers.stop("meta-0-0", Signal::TERM);
    assert_holds(&cluster.mount(&[]).join("file"), b"kept");
}

#[test]
fn a_data_server_with_a_damaged_journal_stops_and_keeps_its_files() {
    let cluster = start_released(&[]);
    write_durably(&cluster.root.join("file"), b"kept");
    let mut servers = Servers::of(&cluster);
    servers.stop("data-0-1", Signal::KILL);
    let dir = cluster.dir.join("data-0-1");
    let segment =
        fs::read_dir(dir.join("journal")).unwrap().map(|entry| entry.unwrap().path()).min().unwrap();
    let mut bytes = fs::read(&segment).unwrap();
    bytes[13] ^= 1;
    fs::write(&segment, bytes).unwrap();
    let before = snapshot(&dir);
    refusal(&mut servers.command("data-0-1", &program()), &["is damaged at byte 0"]);
    assert_eq!(snapshot(&dir), before);
}
