//! Clients that die, or stay away past their lease.

use std::fs;
use std::io::Write;

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use rustix::process::Signal;

use super::{errno, open, two_mounts, volume_used_bytes};
use crate::harness::{assert_holds, noise, wait_until};

#[test]
fn a_dead_clients_locks_and_orphans_are_freed_and_what_it_synced_is_kept() {
    let (mut victim, cluster) = two_mounts();
    let bytes = noise(1, 3_000_000);
    let mut file = open(&victim.join("file"));
    let mut orphan = open(&victim.join("orphan"));
    orphan.write_all(&noise(2, 8 << 20)).unwrap();
    orphan.sync_all().unwrap();
    fs::remove_file(victim.join("orphan")).unwrap();
    flock(&file, FlockOperation::LockExclusive).unwrap();
    file.write_all(&bytes[..1_000_000]).unwrap();
    file.sync_all().unwrap();
    file.write_all(&bytes[1_000_000..]).unwrap();
    victim.client.kill();

    flock(open(&cluster.root.join("file")), FlockOperation::LockExclusive).unwrap();
    let size = fs::metadata(cluster.root.join("file")).unwrap().len() as usize;
    assert!((1_000_000..=bytes.len()).contains(&size), "{size}");
    assert_holds(&cluster.root.join("file"), &bytes[..size]);
    wait_until("the orphan's space to return", || volume_used_bytes(&cluster.root) < 4 << 20);
}

#[test]
fn a_client_that_outstays_its_lease_fails_the_handles_that_lost_something_and_recovers() {
    let (mut sleeper, cluster) = two_mounts();
    fs::write(cluster.root.join("read"), "before").unwrap();
    let mut locked = open(&sleeper.join("locked"));
    let idle = open(&sleeper.join("idle"));
    assert_holds(&sleeper.join("read"), b"before");
    flock(&locked, FlockOperation::LockExclusive).unwrap();
    sleeper.client.signal(Signal::STOP);

    let usurper = open(&cluster.root.join("locked"));
    flock(&usurper, FlockOperation::LockExclusive).unwrap();
    fs::write(cluster.root.join("read"), "after!").unwrap();
    sleeper.client.signal(Signal::CONT);

    assert_holds(&sleeper.join("read"), b"after!");
    for _ in 0..2 {
        assert_eq!(errno(locked.write_all(b"stale")), Errno::IO);
    }
    (&idle).write_all(b"fine").unwrap();
    assert_holds(&cluster.root.join("idle"), b"fine");
    assert_holds(&cluster.root.join("locked"), b"");
}
