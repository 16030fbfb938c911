//! A rolling upgrade, the way back, and the upgrade again, under work that must see no error.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, ScopedJoinHandle};

use cpfs_layout::levels::NEWEST;
use rustix::mount::{UnmountFlags, unmount};
use rustix::process::Signal;

use super::servers::Servers;
use super::{OLD_LEVEL, RELEASED, holding_back, start_released};
use crate::chaos::workload::{fsx_until, take_turns_until};
use crate::harness::{Cluster, KeptMount, Mount, assert_holds, noise, program, run, succeed, wait_until};

const SHARDS: u32 = 2;
const FILES_PER_FOLDER: u64 = 12;

fn content(round: u64, file: u64) -> Vec<u8> {
    noise(round * FILES_PER_FOLDER + file, 1 + 3000 * file as usize)
}

/// Makes a folder, which may be on any shard and is large enough to split, and checks it through the other
/// mount. Every eighth is kept.
fn churn_names(mounts: [&Path; 2], round: u64) {
    let here = mounts[round as usize % 2];
    let there = mounts[1 - round as usize % 2];
    let name = format!("kept/{round}");
    fs::create_dir(here.join("new")).unwrap();
    for file in 0..FILES_PER_FOLDER {
        fs::write(here.join(format!("new/{file}")), content(round, file)).unwrap();
    }
    fs::rename(here.join("new"), here.join(&name)).unwrap();
    check_folder(&there.join(&name), round);
    if !round.is_multiple_of(8) {
        fs::remove_dir_all(there.join(name)).unwrap();
    }
}

fn check_folder(folder: &Path, round: u64) {
    assert_eq!(fs::read_dir(folder).unwrap().count() as u64, FILES_PER_FOLDER);
    for file in 0..FILES_PER_FOLDER {
        assert_holds(&folder.join(file.to_string()), &content(round, file));
    }
}

/// The cluster as an administrator replaces its programs.
struct Rollout<'a> {
    cluster: &'a Cluster,
    servers: Servers<'a>,
    mounts: [KeptMount; 2],
    rounds: &'a AtomicU64,
    workers: &'a [ScopedJoinHandle<'a, ()>],
}

impl Rollout<'_> {
    /// Waits for a whole round of work that began after now.
    fn let_work(&self) {
        let before = self.rounds.load(Ordering::Relaxed);
        wait_until("the work to go on", || {
            assert!(!self.workers.iter().any(ScopedJoinHandle::is_finished), "a worker has failed");
            self.rounds.load(Ordering::Relaxed) > before + 1
        });
    }

    fn replace(&mut self, server: &str, program: &str) {
        self.servers.replace(server, program);
        self.let_work();
    }

    fn hand_over(&mut self, mount: usize, program: &str) {
        self.mounts[mount].choose_program(program, self.cluster);
        self.mounts[mount].replace(self.cluster, Signal::TERM);
        self.let_work();
    }

    /// Kills the shard's active server, and starts it as it was, until one of this build has taken over.
    fn fail_over(&mut self, shard: u32, program: &str) {
        loop {
            let active = self.cluster.active_meta_of(shard);
            self.servers.stop(&active, Signal::KILL);
            self.let_work();
            self.servers.start(&active, &self.servers.program_of(&active));
            self.let_work();
            if self.servers.program_of(&self.cluster.active_meta_of(shard)) == program {
                return;
            }
        }
    }

    /// Replaces every server and client. Each shard fails over onto `program` while every kind is mixed.
    fn roll_to(&mut self, program: &str) {
        let data = self.servers.names("data-");
        for server in &data[..2] {
            self.replace(server, program);
        }
        self.hand_over(0, program);
        let mut last = data[2..].to_vec();
        for shard in 0..SHARDS {
            let active = self.cluster.active_meta_of(shard);
            for server in self.servers.names(&format!("meta-{shard}-")).iter().filter(|name| **name != active)
            {
                self.replace(server, program);
            }
            self.fail_over(shard, program);
            last.push(active);
        }
        for server in last {
            self.replace(&server, program);
        }
        self.hand_over(1, program);
        assert_eq!(self.cluster.status()["featureLevel"], OLD_LEVEL);
    }

    /// The directories that this build makes must suit the release too.
    fn replace_disks(&mut self) {
        for server in ["meta-0-1", "data-0-3"] {
            self.servers.stop(server, Signal::KILL);
            fs::remove_dir_all(self.cluster.dir.join(server)).unwrap();
            self.servers.start(server, &program());
            self.let_work();
        }
    }
}

/// Ends the workers, even if they are waiting for a cluster that has failed.
struct Stopper<'a>(&'a AtomicBool, &'a [PathBuf]);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
        if thread::panicking() {
            for path in self.1 {
                Mount::abort(path);
            }
        }
    }
}

#[test]
fn no_call_fails_in_an_upgrade_a_rollback_and_the_upgrade_again() {
    let cluster = start_released(&["--meta-replicas", "3", "--meta-shards", &SHARDS.to_string()]);
    cluster.run(&["config", "set", "split-threshold", "8"]);
    fs::write(cluster.root.join("counter"), [0; 8]).unwrap();
    fs::create_dir(cluster.root.join("kept")).unwrap();
    // It cannot be handed over.
    unmount(&cluster.root, UnmountFlags::DETACH).unwrap();
    let mounts = [(); 2].map(|()| KeptMount::of(&RELEASED, &cluster));
    let paths = [0, 1].map(|index| mounts[index].mount.to_path_buf());
    let roots = [&*paths[0], &*paths[1]];
    let is_over = AtomicBool::new(false);
    let rounds = AtomicU64::new(0);
    let turns = AtomicU64::new(0);

    thread::scope(|scope| {
        let workers = [
            scope.spawn(|| _ = fsx_until(&is_over, roots[0], &cluster.scratch)),
            scope.spawn(|| turns.store(take_turns_until(&is_over, roots, 0).0, Ordering::Relaxed)),
            scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) {
                    churn_names(roots, rounds.load(Ordering::Relaxed));
                    rounds.fetch_add(1, Ordering::Relaxed);
                }
            }),
        ];
        let servers = Servers::of(&cluster);
        let mut rollout = Rollout { cluster: &cluster, servers, mounts, rounds: &rounds, workers: &workers };
        let stopper = Stopper(&is_over, &paths);

        rollout.roll_to(&program());
        rollout.replace_disks();
        wait_until("every program to be new", || holding_back(&cluster).is_empty());
        rollout.roll_to(&RELEASED);
        succeed(&mut cluster.cpfs_of(&RELEASED, &["status"]));
        rollout.roll_to(&program());
        wait_until("every program to be new", || holding_back(&cluster).is_empty());
        cluster.run(&["upgrade", "finalize"]);
        assert_eq!(cluster.status()["featureLevel"], NEWEST);
        for shard in 0..SHARDS {
            rollout.fail_over(shard, &program());
        }

        drop(stopper);
        wait_until("the workers to end", || workers.iter().all(ScopedJoinHandle::is_finished));
        check_all(&cluster, rounds.load(Ordering::Relaxed), turns.load(Ordering::Relaxed));
    });
}

fn check_all(cluster: &Cluster, rounds: u64, turns: u64) {
    let fresh = cluster.mount(&[]);
    assert_holds(&fresh.join("counter"), &turns.to_le_bytes());
    assert_eq!(fs::read_dir(fresh.join("kept")).unwrap().count() as u64, rounds.div_ceil(8));
    for round in (0..rounds).step_by(8) {
        check_folder(&fresh.join(format!("kept/{round}")), round);
    }
    assert!(cluster.run(&["scrub"]).contains("repaired 0 blocks"));
    // Both builds have applied parts of each replica's log, and must have made the same rows of it.
    let fsck = run(&mut cluster.cpfs(&["fsck"]));
    // A note on standard error would say that some replica was not compared.
    assert!(fsck.status.success() && !String::from_utf8_lossy(&fsck.stderr).contains("cpfs: "), "{fsck:?}");
    assert!(!String::from_utf8_lossy(&fsck.stdout).contains("differs"), "{fsck:?}");
    let logs = fs::read_dir(&*cluster.scratch).unwrap().map(|entry| entry.unwrap().path());
    for log in logs.filter(|path| path.extension().is_some_and(|extension| extension == "log")) {
        assert!(!fs::read_to_string(&log).unwrap().contains("differs from the majority"), "{log:?}");
    }
}
