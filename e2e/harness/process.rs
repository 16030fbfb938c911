//! A process in the background.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use rustix::process::{Pid, PidfdFlags, Signal, kill_process, pidfd_open, pidfd_send_signal};

use super::scratch::Scratch;
use super::wait::{poll, wait_for};

/// A test that is stuck in a call on a mount cannot time itself out. Killing the client frees it.
fn lifetime() -> Duration {
    Duration::from_secs(if std::env::var_os("CPFS_SOAK").is_some() { 3600 } else { 600 })
}

/// A child process. It is killed when this is dropped, or at the end of its lifetime.
pub struct Process {
    child: Child,
    log: PathBuf,
    _watchdog: Watchdog,
}

impl Process {
    /// Both output streams go to a log in `scratch`.
    pub fn spawn(command: &mut Command, scratch: &Scratch) -> Self {
        let program = Path::new(command.get_program()).file_name().unwrap().to_string_lossy();
        let log = scratch.unique(&program).with_extension("log");
        let output = File::create(&log).unwrap();
        Self::spawn_as_given(command.stdout(output.try_clone().unwrap()).stderr(output), log)
    }

    /// Both output streams go to a pipe that nobody reads, as after `| head`.
    pub fn spawn_unheard(command: &mut Command) -> Self {
        let (_, writer) = std::io::pipe().unwrap();
        Self::spawn_as_given(command.stdout(writer.try_clone().unwrap()).stderr(writer), "/dev/null".into())
    }

    fn spawn_as_given(command: &mut Command, log: PathBuf) -> Self {
        let child =
            command.stdin(Stdio::null()).spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        Self { _watchdog: Watchdog::new(&child), child, log }
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// Whether its first thread is asleep in a system call.
    pub fn is_blocked(&self) -> bool {
        let call = fs::read_to_string(format!("/proc/{}/syscall", self.child.id())).unwrap_or_default();
        call.starts_with(|first: char| first.is_ascii_digit())
    }

    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            kill_process(self.pid(), signal).unwrap();
        }
    }

    /// Waits for something that this process should bring about, and fails at once if it exits.
    #[track_caller]
    pub fn wait_for<T>(&mut self, what: &str, mut probe: impl FnMut(&Self) -> Option<T>) -> T {
        wait_for(what, || {
            assert!(self.is_running(), "it exited before {what}:\n{}", self.output());
            probe(self)
        })
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("a process to exit", || self.child.try_wait().unwrap())
    }

    #[track_caller]
    pub fn wait_for_success(&mut self) {
        let status = self.wait();
        assert!(status.success(), "{status}:\n{}", self.output());
    }

    /// Sends SIGTERM, and insists on a clean exit.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        self.wait_for_success();
    }

    #[track_caller]
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // A process in a call on a stalled mount outlives SIGKILL, so the wait has a bound.
        if self.child.kill().is_ok() {
            poll(|| self.child.try_wait().transpose());
        }
    }
}

/// Kills a child that is still running when its lifetime ends, unless this has gone first.
pub struct Watchdog {
    _disarm: mpsc::Sender<()>,
}

impl Watchdog {
    pub fn new(child: &Child) -> Self {
        let target = pidfd_open(Pid::from_child(child), PidfdFlags::empty()).unwrap();
        let (disarm, disarmed) = mpsc::channel();
        let lifetime = lifetime();
        thread::spawn(move || {
            if disarmed.recv_timeout(lifetime) == Err(RecvTimeoutError::Timeout)
                && pidfd_send_signal(target, Signal::KILL).is_ok()
            {
                eprintln!("killed a process that was still running after {lifetime:?}");
            }
        });
        Self { _disarm: disarm }
    }
}

/// A zombie counts as dead: in a container, nothing may ever reap an orphan.
pub fn is_alive(pid: Pid) -> bool {
    let threads = fs::read_dir(format!("/proc/{}/task", pid.as_raw_pid())).into_iter().flatten().flatten();
    let mut states = threads.flat_map(|thread| fs::read_to_string(thread.path().join("stat")));
    states.any(|stat| !stat.contains(") Z "))
}
