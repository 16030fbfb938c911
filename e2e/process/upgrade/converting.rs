//! A released cluster's data is converted to format 2 while it is in use, and while its servers are killed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;

use super::start_released;
use crate::chaos::workload::fsx_until;
use crate::harness::{Cluster, Mount, assert_holds, noise, program, succeed, wait_until};
use crate::programs::parity::stop_and_assert_parity;

/// Enough for each server's conversion to take several checkpoints.
const SMALL_FILES: u64 = 1500;
const FOLDERS: u64 = 6;
const LARGE_BYTES: usize = 5_000_000;

fn name_of(number: u64) -> String {
    format!("{}/{number}", number % FOLDERS)
}

fn content(number: u64, version: u64) -> Vec<u8> {
    let length =
        if number.is_multiple_of(250) { LARGE_BYTES } else { 1 + (number as usize * 7919) % 100_000 };
    noise(2 * number + version, length)
}

/// The sidecars in a directory, each of which is an object that is not yet wholly converted.
fn sidecars(dir: &Path) -> usize {
    succeed(Command::new("find").arg(dir).args(["-ignore_readdir_race", "-name", "*.s"])).lines().count()
}

/// Kills a server as soon as it has begun an index, and again once it has removed its first sidecar.
fn kill_while_converting(cluster: &Cluster, role: u32, before: usize) -> u32 {
    let server = format!("data-0-{role}");
    let dir = cluster.dir.join(&server);
    let moments: [&dyn Fn() -> bool; 2] = [&|| dir.join("index").exists(), &|| sidecars(&dir) < before];
    let mut kills_in_time = 0;
    for has_come in moments {
        wait_until("the conversion to go on", has_come);
        cluster.kill(&server);
        kills_in_time += u32::from(sidecars(&dir) > 0);
        cluster.start_server(&server);
    }
    kills_in_time
}

/// Ends the workers, even if they are waiting for a cluster that has failed.
struct Stopper<'a>(&'a AtomicBool, &'a PathBuf);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
        if thread::panicking() {
            Mount::abort(self.1);
        }
    }
}

#[test]
fn a_released_cluster_is_converted_under_load_and_through_kills() {
    let mut cluster = start_released(&[]);
    for folder in 0..FOLDERS {
        fs::create_dir(cluster.root.join(folder.to_string())).unwrap();
    }
    for number in 0..SMALL_FILES {
        fs::write(cluster.root.join(name_of(number)), content(number, 0)).unwrap();
    }
    cluster.dev_up.stop();
    cluster.start_again_of(&program(), &[]);
    let before = [0, 1, 2, 3, 4].map(|role| sidecars(&cluster.dir.join(format!("data-0-{role}"))));
    let is_over = AtomicBool::new(false);
    let rewritten = AtomicU64::new(0);

    thread::scope(|scope| {
        let cluster = &cluster;
        let _stopper = Stopper(&is_over, &cluster.root);
        scope.spawn(|| fsx_until(&is_over, &cluster.root, &cluster.scratch));
        scope.spawn(|| {
            for number in (0..SMALL_FILES / 2).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                let path = cluster.root.join(name_of(number));
                assert_holds(&path, &content(number, 0));
                fs::write(&path, content(number, 1)).unwrap();
                rewritten.store(number + 1, Ordering::Relaxed);
            }
        });
        let killers = [0, 1, 2, 3, 4]
            .map(|role| scope.spawn(move || kill_while_converting(cluster, role, before[role as usize])));
        cluster.run(&["upgrade", "finalize"]);
        let kills_in_time: u32 = killers.into_iter().map(|killer| killer.join().unwrap()).sum();
        assert!(kills_in_time >= 3, "only {kills_in_time} kills came before the conversion's end");
        wait_until("the conversion's end", || sidecars(&cluster.dir) == 0);
        cluster.wait_for_status("/phase", "Ready");
    });

    let fresh = cluster.mount(&[]);
    for number in 0..SMALL_FILES {
        let version = u64::from(number < rewritten.load(Ordering::Relaxed));
        assert_holds(&fresh.join(name_of(number)), &content(number, version));
    }
    fresh.stop();
    assert!(!cluster.run(&["status"]).contains("converting"));
    assert!(cluster.run(&["scrub"]).contains("repaired 0 blocks"));
    cluster.run(&["fsck"]);
    let local_files =
        succeed(Command::new("find").arg(&cluster.dir).args(["-name", "*.[dc]"])).lines().count();
    assert!(local_files < 200, "{local_files} files are not packed");
    stop_and_assert_parity(&mut cluster);
}
