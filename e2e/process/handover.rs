//! Mounts that pass from one client to the next.

use std::fs::{self, File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::thread;

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use rustix::process::Signal;

use crate::harness::{Cluster, KeptMount, Mount, assert_holds, noise, refusal, wait_until};
use crate::posix::pages::with_first_byte;
use crate::posix::{errno, open, volume_used_bytes, with_first_byte_stored};

/// Ends the workers, even if they are waiting for a client that will never come.
struct Stopper<'a>(&'a AtomicBool, &'a Path);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
        if thread::panicking() {
            Mount::abort(self.1);
        }
    }
}

impl KeptMount {
    /// Each worker does numbered rounds while clients come and go. Returns how many each did.
    fn replace_under(&mut self, cluster: &Cluster, signal: Signal, workers: &[Worker]) -> Vec<u32> {
        let stop = &AtomicBool::new(false);
        let root = &self.mount.to_path_buf();
        let rounds: Vec<_> = workers.iter().map(|_| AtomicU32::new(0)).collect();
        thread::scope(|scope| {
            let _stopper = Stopper(stop, root);
            let run = |(work, rounds): (&Worker, &AtomicU32)| {
                while !stop.load(Ordering::Relaxed) {
                    work(root, rounds.load(Ordering::Relaxed));
                    rounds.fetch_add(1, Ordering::Relaxed);
                }
            };
            let threads: Vec<_> =
                workers.iter().zip(&rounds).map(|worker| scope.spawn(move || run(worker))).collect();
            for _ in 0..if std::env::var_os("CPFS_SOAK").is_some() { 200 } else { 12 } {
                for (rounds, thread) in rounds.iter().zip(&threads) {
                    let before = rounds.load(Ordering::Relaxed);
                    wait_until("a round", || rounds.load(Ordering::Relaxed) > before || thread.is_finished());
                }
                self.replace(cluster, signal);
            }
        });
        rounds.into_iter().map(AtomicU32::into_inner).collect()
    }
}

type Worker<'a> = &'a (dyn Fn(&Path, u32) + Sync);

fn is_locked(path: &Path) -> bool {
    flock(open(path), FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK)
}

fn append(path: PathBuf) -> File {
    OpenOptions::new().append(true).create(true).open(path).unwrap()
}

/// Every step fails if it is taken twice.
fn change_names(root: &Path, round: u32) {
    let folder = root.join(format!("folder-{round}"));
    fs::create_dir(&folder).unwrap();
    File::create_new(folder.join("a")).unwrap();
    fs::hard_link(folder.join("a"), folder.join("b")).unwrap();
    fs::rename(folder.join("a"), folder.join("c")).unwrap();
    symlink("c", folder.join("d")).unwrap();
    assert_eq!(fs::metadata(folder.join("d")).unwrap().nlink(), 2);
    for name in ["b", "c", "d"].iter() {
        fs::remove_file(folder.join(name)).unwrap();
    }
    fs::remove_dir(folder).unwrap();
}

#[test]
fn open_files_locks_and_orphans_pass_to_each_successor() {
    let cluster = Cluster::start(&["--meta-replicas", "3"]);
    let mut kept = KeptMount::new(&cluster);
    let root = kept.mount.to_path_buf();
    let bytes = noise(1, 8 << 20);
    let locked = open(&root.join("locked"));
    let orphan = open(&root.join("orphan"));
    symlink("locked", root.join("link")).unwrap();
    fs::remove_file(root.join("orphan")).unwrap();
    flock(&locked, FlockOperation::LockExclusive).unwrap();
    for (round, signal) in [Signal::KILL, Signal::TERM, Signal::KILL].into_iter().enumerate() {
        orphan.write_all_at(&bytes, 0).unwrap();
        locked.write_all_at(&bytes[..1000], round as u64 * 1000).unwrap();
        for file in [&orphan, &locked].iter() {
            file.sync_all().unwrap();
        }
        let active = cluster.active_meta();
        kept.end(signal);
        // The next active server knows only what the successor tells it.
        if round == 2 {
            cluster.kill(&active);
        }
        kept.start_successor(&cluster);
        assert_eq!(fs::metadata(cluster.root.join("locked")).unwrap().len(), (round as u64 + 1) * 1000);
        assert!(is_locked(&cluster.root.join("locked")));
        assert_holds(&root.join("link"), &bytes[..1000].repeat(round + 1));
        let mut read = vec![0; bytes.len()];
        orphan.read_exact_at(&mut read, 0).unwrap();
        assert!(read == bytes);
    }
    drop((locked, orphan));
    wait_until("the lock to be freed", || !is_locked(&cluster.root.join("locked")));
    wait_until("the orphan's space to return", || volume_used_bytes(&cluster.root) < 1 << 20);
    kept.mount.detach();
    kept.mount.client.wait_for_success();
}

#[test]
fn an_upgrade_under_load_loses_nothing() {
    let cluster = Cluster::start(&[]);
    let mut kept = KeptMount::new(&cluster);
    let log = append(kept.mount.join("log"));
    let large = open(&kept.mount.join("large"));
    let workers: [Worker; 3] = [
        &|_, round| (&log).write_all(&round.to_le_bytes()).unwrap(),
        &|_, round| {
            large.write_all_at(&noise(round.into(), 100_000), u64::from(round % 100) * 100_000).unwrap()
        },
        &change_names,
    ];
    let rounds = kept.replace_under(&cluster, Signal::TERM, &workers);
    for file in [log, large].iter() {
        file.sync_all().unwrap();
    }
    assert_holds(&cluster.root.join("log"), &(0..rounds[0]).flat_map(u32::to_le_bytes).collect::<Vec<_>>());
    let mut last: Vec<_> = (rounds[1].saturating_sub(100)..rounds[1]).collect();
    last.sort_by_key(|round| round % 100);
    let expected: Vec<_> = last.into_iter().flat_map(|round| noise(round.into(), 100_000)).collect();
    assert_holds(&cluster.root.join("large"), &expected);
}

#[test]
fn an_upgrade_loses_no_write_to_a_page_that_a_mapping_is_changing() {
    let cluster = Cluster::start(&[]);
    let mut kept = KeptMount::new(&cluster);
    let path = kept.mount.join("page");
    let mapped = open(&path);
    mapped.set_len(4096).unwrap();
    let write_only = File::options().write(true).open(&path).unwrap();
    let lost = AtomicU32::new(0);
    with_first_byte(&mapped, |byte| {
        let write_and_check = |_: &Path, round: u32| {
            write_only.write_all_at(&round.to_le_bytes(), 100).unwrap();
            let mut found = [0; 4];
            mapped.read_exact_at(&mut found, 100).unwrap();
            // A panic would end the mount, and so give the other worker SIGBUS.
            lost.fetch_add((u32::from_le_bytes(found) != round).into(), Ordering::Relaxed);
        };
        let store = |_: &Path, round: u32| {
            byte.store(round as u8, Ordering::SeqCst);
            thread::yield_now();
        };
        kept.replace_under(&cluster, Signal::TERM, &[&write_and_check, &store]);
    });
    assert_eq!(lost.into_inner(), 0);
}

#[test]
fn calls_that_a_kill_interrupts_apply_once_and_no_write_is_lost_in_silence() {
    kill_under_load(Cluster::start(&[]));
}

#[test]
fn so_do_those_that_span_shards() {
    kill_under_load(crate::shards::sharded(&[]));
}

fn kill_under_load(cluster: Cluster) {
    let mut kept = KeptMount::new(&cluster);
    let acknowledged = std::sync::Mutex::new(Vec::new());
    let log = |root: &Path, round: u32| {
        let mut log = append(root.join("log"));
        match log.write_all(&round.to_le_bytes()).and_then(|()| log.sync_all()) {
            Ok(()) => acknowledged.lock().unwrap().push(round),
            failed => assert_eq!(errno(failed), Errno::IO),
        }
    };
    // Its changes keep the dying client busy with invalidations.
    let neighbour = |_: &Path, round: u32| {
        fs::write(cluster.root.join("new"), round.to_le_bytes()).unwrap();
        fs::rename(cluster.root.join("new"), cluster.root.join("shared")).unwrap();
    };
    neighbour(&cluster.root, 0);
    let list =
        |root: &Path, _| assert!(fs::read_dir(root).unwrap().count() > 0 && root.join("shared").exists());
    kept.replace_under(&cluster, Signal::KILL, &[&change_names, &log, &neighbour, &list]);

    let found = fs::read(cluster.root.join("log")).unwrap();
    let found: Vec<_> = found.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
    assert!(found.is_sorted_by(|one, next| one < next), "{found:?}");
    assert!(acknowledged.lock().unwrap().iter().all(|round| found.contains(round)));
    cluster.run(&["fsck"]);
}

#[test]
fn unlinks_that_were_deferred_outlive_their_client() {
    let cluster = Cluster::start(&[]);
    let mut kept = KeptMount::new(&cluster);
    let sweep = |root: &Path, round: u32| {
        let paths: Vec<_> = (0..40).map(|number| root.join(format!("{round}-{number}"))).collect();
        for path in paths.iter() {
            symlink("target", path).unwrap();
        }
        for path in paths.iter() {
            fs::remove_file(path).unwrap();
        }
    };
    for round in 0..4 {
        sweep(&kept.mount, u32::MAX - round);
        kept.replace(&cluster, Signal::KILL);
        assert_eq!(fs::read_dir(&cluster.root).unwrap().count(), 0);
    }
    kept.replace_under(&cluster, Signal::KILL, &[&sweep]);
    assert_eq!(fs::read_dir(&cluster.root).unwrap().count(), 0);
}

#[test]
fn so_do_creates_and_one_that_is_interrupted_is_made_once() {
    let cluster = Cluster::start(&[]);
    let mut kept = KeptMount::new(&cluster);
    let fill = |root: &Path, round: u32| {
        for number in 0..40 {
            File::create_new(root.join(format!("{round}-{number}"))).unwrap();
        }
    };
    let rounds = kept.replace_under(&cluster, Signal::KILL, &[&fill])[0] as usize;
    assert_eq!(fs::read_dir(&cluster.root).unwrap().count(), 40 * rounds);
    // Not even a file that is still open is lost.
    let open: Vec<_> =
        (0..12).map(|number| File::create_new(kept.mount.join(number.to_string())).unwrap()).collect();
    kept.replace(&cluster, Signal::KILL);
    for (number, mut file) in open.into_iter().enumerate() {
        file.write_all(b"later").unwrap();
        assert_holds(&cluster.root.join(number.to_string()), b"later");
    }
    cluster.run(&["fsck"]);
}

#[test]
fn bytes_that_die_with_a_client_fail_their_own_file_and_no_other() {
    let cluster = Cluster::start(&[]);
    let mut kept = KeptMount::new(&cluster);
    let mut doomed = open(&kept.mount.join("doomed"));
    let mut spared = open(&kept.mount.join("spared"));
    for file in [&mut spared, &mut doomed] {
        file.write_all(b"synced").and_then(|()| file.sync_all()).unwrap();
    }
    let mut reader = File::open(kept.mount.join("doomed")).unwrap();
    let servers: Vec<_> = (0..5).map(|role| format!("data-0-{role}")).collect();
    for server in servers.iter() {
        cluster.freeze(server);
    }
    doomed.write_all(b" and lost").unwrap();
    kept.end(Signal::KILL);
    for server in servers.iter() {
        cluster.thaw(server);
    }
    kept.start_successor(&cluster);

    assert_eq!(errno(doomed.sync_all()), Errno::IO);
    assert_eq!(errno(doomed.write_all(b"more")), Errno::IO);
    let mut text = String::new();
    reader.read_to_string(&mut text).unwrap();
    assert!(text.starts_with("synced"), "{text}");
    spared.write_all(b" and more").and_then(|()| spared.sync_all()).unwrap();
    assert_holds(&cluster.root.join("spared"), b"synced and more");
}

#[test]
fn a_successor_that_comes_too_late_fails_the_handles_that_lost_a_lock() {
    let cluster = Cluster::start(&[]);
    let mut kept = KeptMount::new(&cluster);
    refusal(kept.client(&cluster).arg(&*kept.mount), &["is its client"]);
    let mut locked = open(&kept.mount.join("locked"));
    let mut idle = open(&kept.mount.join("idle"));
    flock(&locked, FlockOperation::LockExclusive).unwrap();
    kept.end(Signal::KILL);
    flock(open(&cluster.root.join("locked")), FlockOperation::LockExclusive).unwrap();
    kept.start_successor(&cluster);

    assert_eq!(errno(locked.write_all(b"stale")), Errno::IO);
    idle.write_all(b"fine").unwrap();
    assert_holds(&cluster.root.join("idle"), b"fine");
}

#[test]
fn a_store_through_a_mapping_that_was_unlocked_is_published_or_reported() {
    let cluster = Cluster::start(&[]);
    let mut kept = KeptMount::new(&cluster);
    for (name, signal) in [("left", Signal::TERM), ("killed", Signal::KILL)] {
        let mut file = open(&kept.mount.join(name));
        file.write_all(b"old").unwrap();
        flock(&file, FlockOperation::LockExclusive).unwrap();
        let mut is_published = false;
        with_first_byte_stored(&file, b'b', &mut || {
            flock(&file, FlockOperation::Unlock).unwrap();
            kept.end(signal);
            kept.cue_successor();
            is_published = fs::read(cluster.root.join(name)).unwrap() == b"bld";
        });
        kept.start_successor(&cluster);
        assert!(is_published || (signal == Signal::KILL && errno(file.sync_all()) == Errno::IO), "{name}");
    }
}
