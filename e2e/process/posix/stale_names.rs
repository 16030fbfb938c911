//! Calls on names that another mount has changed, while the kernel cannot be made to drop them.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::thread;
use std::time::Duration;

use rustix::fs::{CWD, Mode, OFlags, RenameFlags, renameat_with};
use rustix::io::Errno;
use rustix::process::Signal;

use super::{errno, two_mounts};
use crate::harness::{assert_holds, wait_until};

/// Longer than the mount remembers a name that it has evicted, and much shorter than a lease.
const HOLD_TIME: Duration = Duration::from_secs(3);

#[test]
fn no_call_acts_on_a_stale_name_or_fails_for_it_while_its_directory_is_held() {
    let (other, cluster) = two_mounts();
    let mut frozen = cluster.mount(&[]);
    let own = |name: &str| cluster.root.join(name);
    for folder in ["held/first", "held/second", "free"] {
        fs::create_dir_all(other.join(folder)).unwrap();
    }
    let files = ["held/first/file", "held/second/file", "held/log", "held/removed", "held/job", "shared"];
    for name in files {
        fs::write(other.join(name), name).unwrap();
    }
    symlink("first", other.join("held/current")).unwrap();
    fs::hard_link(other.join("shared"), other.join("held/link")).unwrap();
    for name in files.into_iter().chain(["held/current/file", "free"]) {
        fs::metadata(own(name)).unwrap();
    }
    // The old link stays known, so that every path is in doubt for as long as the test lasts.
    let _link =
        rustix::fs::open(own("held/current"), OFlags::PATH | OFlags::NOFOLLOW, Mode::empty()).unwrap();
    fs::metadata(frozen.join("shared")).unwrap();

    thread::scope(|scope| {
        // This unlink holds the directory until the frozen mount has dropped the file's link count.
        frozen.client.signal(Signal::STOP);
        scope.spawn(|| fs::remove_file(own("held/link")).unwrap());
        wait_until("the unlink to be committed", || !other.join("held/link").exists());

        symlink("second", other.join("held/next")).unwrap();
        fs::rename(other.join("held/next"), other.join("held/current")).unwrap();
        fs::rename(other.join("held/log"), other.join("free/rotated")).unwrap();
        fs::write(other.join("held/log"), "new").unwrap();
        fs::remove_file(other.join("held/removed")).unwrap();
        fs::rename(other.join("held/job"), other.join("free/job")).unwrap();

        // These need no lock on the directory.
        assert_holds(&own("free/rotated"), b"held/log");
        assert_eq!(errno(fs::create_dir(own("free/rotated"))), Errno::EXIST);

        scope.spawn(|| assert_holds(&own("held/current/file"), b"held/second/file"));
        scope.spawn(|| assert_holds(&own("held/log"), b"new"));
        scope.spawn(|| assert_eq!(errno(fs::hard_link(own("held/job"), own("free/second"))), Errno::NOENT));
        scope.spawn(|| File::options().append(true).create(true).open(own("held/removed")).unwrap());
        for flags in [RenameFlags::empty(), RenameFlags::NOREPLACE] {
            let take_job = move || renameat_with(CWD, own("held/job"), CWD, own("free/job"), flags);
            scope.spawn(move || assert_eq!(take_job(), Err(Errno::NOENT)));
        }
        thread::sleep(HOLD_TIME);
        frozen.client.signal(Signal::CONT);
    });
    assert_holds(&other.join("held/removed"), b"");
}

#[test]
fn an_exchange_fails_although_its_kernel_has_both_the_stale_name_and_the_new_one() {
    let (other, cluster) = two_mounts();
    let mut frozen = cluster.mount(&[]);
    let own = |name: &str| cluster.root.join(name);
    fs::create_dir(other.join("held")).unwrap();
    fs::create_dir(other.join("free")).unwrap();
    let others: Vec<_> = (0..50).map(|number| format!("held/{number}")).collect();
    for name in others.iter().map(String::as_str).chain(["held/job", "shared"]) {
        fs::write(other.join(name), name).unwrap();
        fs::metadata(own(name)).unwrap();
    }
    fs::hard_link(other.join("shared"), other.join("held/link")).unwrap();
    fs::metadata(frozen.join("shared")).unwrap();

    thread::scope(|scope| {
        frozen.client.signal(Signal::STOP);
        scope.spawn(|| fs::remove_file(own("held/link")).unwrap());
        wait_until("the unlink to be committed", || !other.join("held/link").exists());

        // Names are evicted one at a time, so the exchange gets the directory before its own name's turn.
        for name in &others {
            fs::rename(other.join(name), other.join("free/other")).unwrap();
        }
        fs::rename(other.join("held/job"), other.join("free/job")).unwrap();
        assert_holds(&own("free/job"), b"held/job");

        // Any other rename has the kernel look its target up again.
        let exchange = || renameat_with(CWD, own("held/job"), CWD, own("free/job"), RenameFlags::EXCHANGE);
        scope.spawn(move || assert_eq!(exchange(), Err(Errno::NOENT)));
        thread::sleep(Duration::from_millis(500));
        frozen.client.signal(Signal::CONT);
    });
}
