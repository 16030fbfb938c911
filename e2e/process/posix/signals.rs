//! Signals to a process that is waiting in a call.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::thread;

use rustix::fs::{FlockOperation, fcntl_lock, flock};
use rustix::io::Errno;

use super::{names, open, two_mounts};
use crate::harness::{Caller, Cluster, Handler, Mount, give_time_to_go_wrong, program, wait_until};

/// The calls that wait only for the metadata servers, each with the name that it acts on.
const CALLS: [(&str, &str); 9] = [
    ("lookup", "old"),
    ("create", "new"),
    ("mkdir", "new"),
    ("unlink", "old"),
    ("rename", "old"),
    ("readdir", "."),
    ("setxattr", "old"),
    ("statfs", "."),
    ("try-flock", "old"),
];

/// The calls that also wait for a lock's holder, and so may be interrupted.
const LOCK_WAITS: [&str; 2] = ["flock", "setlkw"];

/// A guard that aborts a mount if the test fails, which frees the callers that could not be killed.
struct AbortOnFailure<'a>(&'a Path);

impl Drop for AbortOnFailure<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            Mount::abort(self.0);
        }
    }
}

#[track_caller]
fn wait_until_unlocked(path: &Path) {
    let file = open(path);
    wait_until(&format!("{path:?} to be unlocked"), || {
        flock(&file, FlockOperation::NonBlockingLockExclusive).is_ok()
    });
    flock(&file, FlockOperation::Unlock).unwrap();
}

/// Has processes on `mount` wait for a lock that the cluster's own mount holds, and signals each.
fn signal_lock_waiters(cluster: &Cluster, mount: &Path) {
    for call in LOCK_WAITS {
        let holder = open(&cluster.root.join(call));
        let lock = |how| if call == "flock" { flock(&holder, how) } else { fcntl_lock(&holder, how) };
        lock(FlockOperation::LockExclusive).unwrap();
        let start = |handler| {
            let mut caller = Caller::start(call, mount, call, handler, &cluster.scratch);
            caller.cue();
            caller.wait_until_blocked();
            caller
        };
        let mut bystander = start(Handler::OtherThread);
        let mut interrupted = start(Handler::Interrupting);
        let mut restarted = start(Handler::Restarting);
        let mut killed = start(Handler::Interrupting);
        let _rescue = AbortOnFailure(mount);

        bystander.signal();
        give_time_to_go_wrong();
        bystander.assert_waiting();

        interrupted.signal();
        interrupted.assert_returns(Err(Errno::INTR));
        restarted.signal();
        restarted.wait_until_handled();
        restarted.wait_until_blocked();
        killed.kill();

        lock(FlockOperation::Unlock).unwrap();
        bystander.assert_returns(Ok(()));
        restarted.assert_returns(Ok(()));
        wait_until_unlocked(&cluster.root.join(call));
    }
}

#[test]
fn a_lock_waiter_notices_its_own_signals_and_no_others() {
    let (other, cluster) = two_mounts();
    signal_lock_waiters(&cluster, &other);
}

#[test]
fn so_does_one_that_the_mount_cannot_see() {
    let cluster = Cluster::start(&[]);
    let mut command = Command::new("unshare");
    command.args(["--pid", "--fork", "--kill-child", &program(), "mount"]);
    command.env_remove("CPFS_CREDENTIAL").env("CPFS_CONFIG", cluster.dir.join("client.yaml"));
    let mount = Mount::new(&mut command, &cluster.scratch);
    signal_lock_waiters(&cluster, &mount);
}

/// Starts a process on `mount` for every call. Each has a folder to itself, so that the kernel does not
/// queue it behind another.
fn start_callers(cluster: &Cluster, mount: &Path, fate: &str) -> Vec<Caller> {
    let start = |call: &str, name: &str, handler: Handler| {
        let folder = format!("{fate}-{call}");
        fs::create_dir(cluster.root.join(&folder)).unwrap();
        open(&cluster.root.join(&folder).join("old")).sync_all().unwrap();
        Caller::start(call, &mount.join(folder), name, handler, &cluster.scratch)
    };
    let mut callers = Vec::new();
    for (call, name) in CALLS {
        callers.push(start(call, name, Handler::Interrupting));
    }
    for call in LOCK_WAITS {
        callers.push(start(call, "old", Handler::Restarting));
    }
    for caller in &callers {
        caller.wait_until_ready();
    }
    callers
}

#[test]
fn a_call_that_waits_for_the_metadata_servers_can_be_killed_and_outlasts_other_signals() {
    let (other, cluster) = two_mounts();
    let mut killed = start_callers(&cluster, &other, "killed");
    let mut warned = start_callers(&cluster, &other, "warned");
    let mut spared = start_callers(&cluster, &other, "spared");
    let _rescue = AbortOnFailure(&other);

    cluster.freeze("meta-0-0");
    for caller in killed.iter_mut().chain(&mut warned).chain(&mut spared) {
        caller.cue();
    }
    for caller in killed.iter().chain(&warned).chain(&spared) {
        caller.wait_until_blocked();
    }
    give_time_to_go_wrong();
    // The kernel tells the mount of a call's first signal only, so a kill that comes second is a case apart.
    for caller in warned.iter_mut().chain(&mut spared) {
        caller.signal();
    }
    give_time_to_go_wrong();
    for caller in killed.iter_mut().chain(&mut warned) {
        caller.kill();
    }
    for caller in &spared {
        caller.assert_waiting();
    }

    cluster.thaw("meta-0-0");
    for caller in &mut spared {
        caller.assert_returns(Ok(()));
    }
    assert_eq!(names(&cluster.root.join("spared-create")), ["new", "old"]);
    assert_eq!(names(&cluster.root.join("spared-mkdir")), ["new", "old"]);
    assert_eq!(names(&cluster.root.join("spared-rename")), ["old-renamed"]);
    assert!(names(&cluster.root.join("spared-unlink")).is_empty());
    for folder in names(&cluster.root) {
        wait_until_agreed(&cluster.root.join(&folder), &other.join(&folder));
        if LOCK_WAITS.iter().any(|call| folder.ends_with(call)) {
            wait_until_unlocked(&cluster.root.join(&folder).join("old"));
        }
    }
}

/// Waits for two mounts to list and find the same names in a folder. A killed call may take effect late.
#[track_caller]
fn wait_until_agreed(here: &Path, there: &Path) {
    let view = |folder: &Path| {
        let found = ["old", "new", "old-renamed"].map(|name| folder.join(name).exists());
        (found, names(folder))
    };
    wait_until(&format!("the mounts to agree on {here:?}"), || view(there) == view(here));
}
