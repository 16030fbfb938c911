//! flock and fcntl locks between mounts.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

use rustix::fs::{FlockOperation, fcntl_lock, flock};
use rustix::io::Errno;
use rustix::process::Signal;

use super::{open, two_mounts, with_first_byte_stored};
use crate::harness::{Cluster, Process, wait_until, with_own_descriptors};

/// flock(1), once it is blocked in the call.
fn waiter(cluster: &Cluster, path: &Path) -> Process {
    let script = r#"exec 9<"$0"; echo $$; exec flock 9"#;
    let mut process = Process::spawn(Command::new("sh").args(["-c", script]).arg(path), &cluster.scratch);
    process.wait_for("the wait for the lock", |process| {
        let call = fs::read_to_string(format!("/proc/{}/syscall", process.output().trim())).ok()?;
        // The descriptor and LOCK_EX, after a number that differs between architectures.
        call.split_once(' ')?.1.starts_with("0x9 0x2 ").then_some(())
    });
    process
}

/// Calls `fcntl` with a lock on the whole file. Returns the kind of lock that the call reports back.
#[allow(unsafe_code)]
fn lock_whole_file(file: &fs::File, command: i32, kind: i32) -> Result<i32, Errno> {
    let mut lock = libc::flock { l_type: kind as i16, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    // SAFETY: the commands for locks take a pointer to one `flock`, which outlives the call.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
        0 => Ok(lock.l_type.into()),
        _ => Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap()),
    }
}

#[test]
fn a_closed_files_lock_is_gone_at_once_on_its_own_mount() {
    let cluster = Cluster::start(&[]);
    let path = cluster.root.join("file");
    with_own_descriptors(|| {
        let rival = open(&path);
        let lock_and_close = |round: u32, lock: fn(&fs::File)| {
            let holder = fs::File::open(&path).unwrap();
            lock(&holder);
            // An unlock first sends the file's buffered writes, so these make it slow.
            if round.is_multiple_of(2) {
                rival.write_all_at(&[1; 100_000], 0).unwrap();
            }
        };
        let take_ofd = |file: &fs::File| _ = lock_whole_file(file, libc::F_OFD_SETLK, libc::F_RDLCK).unwrap();
        let take_flock = |file: &fs::File| flock(file, FlockOperation::LockExclusive).unwrap();
        for round in 0..100 {
            lock_and_close(round, take_ofd);
            let in_the_way = lock_whole_file(&rival, libc::F_OFD_GETLK, libc::F_WRLCK);
            assert_eq!(in_the_way, Ok(libc::F_UNLCK), "round {round}");

            lock_and_close(round, take_ofd);
            assert_eq!(fcntl_lock(&rival, FlockOperation::NonBlockingLockExclusive), Ok(()), "round {round}");
            fcntl_lock(&rival, FlockOperation::Unlock).unwrap();

            lock_and_close(round, take_flock);
            assert_eq!(flock(&rival, FlockOperation::NonBlockingLockExclusive), Ok(()), "round {round}");
            flock(&rival, FlockOperation::Unlock).unwrap();
        }
    });
}

#[test]
fn a_flock_upgrade_that_fails_drops_the_shared_lock() {
    let (other, cluster) = two_mounts();
    for (name, rivals_mount) in [("near", &*cluster.root), ("far", &*other)] {
        let upgrader = open(&cluster.root.join(name));
        let rival = open(&rivals_mount.join(name));
        flock(&upgrader, FlockOperation::LockShared).unwrap();
        flock(&rival, FlockOperation::LockShared).unwrap();
        assert_eq!(flock(&upgrader, FlockOperation::NonBlockingLockExclusive), Err(Errno::AGAIN), "{name}");
        assert_eq!(flock(&rival, FlockOperation::NonBlockingLockExclusive), Ok(()), "{name}");
    }
}

#[test]
fn locks_of_both_kinds_conflict_across_mounts_and_go_with_their_file() {
    use FlockOperation::*;
    let (other, cluster) = two_mounts();
    for lock in [|file: &fs::File, how| flock(file, how), |file: &fs::File, how| fcntl_lock(file, how)] {
        let one = open(&cluster.root.join("file"));
        let two = open(&other.join("file"));
        lock(&one, LockShared).unwrap();
        lock(&two, NonBlockingLockShared).unwrap();
        assert_eq!(lock(&two, NonBlockingLockExclusive), Err(Errno::AGAIN));
        lock(&one, Unlock).unwrap();
        lock(&two, NonBlockingLockExclusive).unwrap();
        assert_eq!(lock(&one, NonBlockingLockShared), Err(Errno::AGAIN));
        drop(two);
        lock(&one, LockExclusive).unwrap();
    }
}

#[test]
fn a_counter_under_a_lock_loses_no_increment() {
    let (other, cluster) = two_mounts();
    fs::write(cluster.root.join("counter"), 0u32.to_le_bytes()).unwrap();
    thread::scope(|scope| {
        for mount in [&*cluster.root, &*other, &*cluster.root, &*other] {
            scope.spawn(move || {
                let lock = open(&mount.join("lock"));
                let counter = open(&mount.join("counter"));
                let mut bytes = [0; 4];
                for _ in 0..60 {
                    flock(&lock, FlockOperation::LockExclusive).unwrap();
                    counter.read_exact_at(&mut bytes, 0).unwrap();
                    counter.write_all_at(&(u32::from_le_bytes(bytes) + 1).to_le_bytes(), 0).unwrap();
                    flock(&lock, FlockOperation::Unlock).unwrap();
                }
            });
        }
    });
    assert_eq!(fs::read(other.join("counter")).unwrap(), 240u32.to_le_bytes());
}

#[test]
fn a_waiter_can_be_interrupted_or_killed_or_given_the_lock() {
    let (other, cluster) = two_mounts();
    let holder = open(&cluster.root.join("file"));
    let path = other.join("file");
    flock(&holder, FlockOperation::LockExclusive).unwrap();

    // Its timeout is a signal with a handler, which must make the call return EINTR.
    let mut impatient = Command::new("flock");
    impatient.args(["--timeout", "0.2", "--conflict-exit-code", "42"]).arg(&path).arg("true");
    assert_eq!(Process::spawn(&mut impatient, &cluster.scratch).wait().code(), Some(42));
    for signal in [Signal::TERM, Signal::KILL] {
        let mut doomed = waiter(&cluster, &path);
        doomed.signal(signal);
        assert_eq!(doomed.wait().signal(), Some(signal.as_raw()));
    }
    let mut patient = waiter(&cluster, &path);
    drop(holder);
    patient.wait_for_success();
}

#[test]
fn a_lock_outlives_the_metadata_server() {
    let (other, cluster) = two_mounts();
    let holder = open(&cluster.root.join("file"));
    let rival = open(&other.join("file"));
    flock(&holder, FlockOperation::LockExclusive).unwrap();
    cluster.kill("meta-0-0");
    cluster.start_server("meta-0-0");
    assert_eq!(flock(&rival, FlockOperation::NonBlockingLockShared), Err(Errno::AGAIN));
    drop(holder);
    wait_until("the lock to be free", || flock(&rival, FlockOperation::NonBlockingLockShared).is_ok());
}

#[test]
fn a_lock_that_is_taken_again_at_once_is_not_undone_by_the_close_before_it() {
    let (other, cluster) = two_mounts();
    let path = cluster.root.join("file");
    let rival = open(&other.join("file"));
    let writer = open(&path);
    let take = || {
        Some(fs::File::open(&path).unwrap()).filter(|file| flock(file, FlockOperation::LockExclusive).is_ok())
    };
    for _ in 0..30 {
        let first = take().unwrap();
        writer.write_all_at(&[1; 100_000], 1).unwrap();
        drop(first);
        let _second = take().unwrap();
        writer.sync_all().unwrap();
        assert_eq!(flock(&rival, FlockOperation::NonBlockingLockExclusive), Err(Errno::AGAIN));
    }
}

#[test]
fn two_holders_of_a_shared_flock_can_both_upgrade() {
    let (other, cluster) = two_mounts();
    let files = [&*cluster.root, &*other].map(|mount| open(&mount.join("file")));
    for file in files.iter() {
        flock(file, FlockOperation::LockShared).unwrap();
    }
    let upgrades = files.map(|file| thread::spawn(move || flock(file, FlockOperation::LockExclusive)));
    wait_until("both upgrades", || upgrades.iter().all(|upgrade| upgrade.is_finished()));
    assert_eq!(upgrades.map(|upgrade| upgrade.join().unwrap()), [Ok(()), Ok(())]);
}

#[test]
fn of_two_processes_on_one_mount_that_wait_for_each_other_one_is_refused() {
    let cluster = Cluster::start(&[]);
    let [first, second] = ["first", "second"].map(|name| open(&cluster.root.join(name)));
    fcntl_lock(&first, FlockOperation::LockExclusive).unwrap();
    let script = r#"use Fcntl; $| = 1; for my $name ("second", "first") {
        open($files{$name}, "+<", $name) or die;
        fcntl($files{$name}, F_SETLKW, my $lock = pack("s x30", F_WRLCK)) or exit $!;
        print "locked\n";
    }"#;
    let mut other = Process::spawn(
        Command::new("perl").args(["-e", script]).current_dir(&cluster.root),
        &cluster.scratch,
    );
    other.wait_for("its first lock", |other| other.output().contains("locked").then_some(()));
    let own = fcntl_lock(&second, FlockOperation::LockExclusive).map_or_else(Errno::raw_os_error, |()| 0);
    drop(first);
    let mut outcomes = [own, other.wait().code().unwrap()];
    outcomes.sort();
    assert_eq!(outcomes, [0, Errno::DEADLK.raw_os_error()]);
}

#[test]
fn unlocking_publishes_what_was_stored_through_a_mapping() {
    let (other, cluster) = two_mounts();
    fs::write(other.join("file"), [0; 8192]).unwrap();
    let file = open(&cluster.root.join("file"));
    let seen = open(&other.join("file"));
    let mut byte = [0];
    for value in 1..=4 {
        flock(&file, FlockOperation::LockExclusive).unwrap();
        // With and without a write lease.
        if value % 2 == 0 {
            file.write_all_at(b"x", 5000).unwrap();
        }
        with_first_byte_stored(&file, value, &mut || {
            flock(&file, FlockOperation::Unlock).unwrap();
            flock(&seen, FlockOperation::LockShared).unwrap();
            seen.read_exact_at(&mut byte, 0).unwrap();
            flock(&seen, FlockOperation::Unlock).unwrap();
        });
        assert_eq!(byte, [value]);
    }
}

#[test]
fn a_killed_waiter_does_not_release_the_lock_that_its_open_file_gets_next() {
    let (other, cluster) = two_mounts();
    for round in 0..10 {
        let name = round.to_string();
        let holder = open(&other.join(&name));
        flock(&holder, FlockOperation::LockExclusive).unwrap();
        let shared = open(&cluster.root.join(&name));
        let mut child = Command::new("flock").arg("0").stdin(shared.try_clone().unwrap()).spawn().unwrap();
        wait_until("the wait for the lock", || {
            let call = fs::read_to_string(format!("/proc/{}/syscall", child.id())).unwrap();
            call.starts_with(&format!("{} ", libc::SYS_flock))
        });
        // The kill then meets a call that is old enough to be left to finish alone.
        thread::sleep(Duration::from_millis(250 + 20 * round));
        child.kill().unwrap();
        child.wait().unwrap();
        thread::scope(|scope| {
            scope.spawn(|| flock(&shared, FlockOperation::LockExclusive).unwrap());
            thread::sleep(Duration::from_millis(10));
            flock(&holder, FlockOperation::Unlock).unwrap();
        });
        thread::sleep(Duration::from_millis(100));
        assert_eq!(flock(&holder, FlockOperation::NonBlockingLockExclusive), Err(Errno::WOULDBLOCK));
    }
}
