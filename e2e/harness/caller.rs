//! A process that makes one system call, for tests that signal or kill it while it waits.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process};

use super::wait::{wait_for, wait_until};
use super::{Process, Scratch, succeed};

/// What happens when a caller gets a signal that is not fatal.
#[derive(Clone, Copy, Debug)]
pub enum Handler {
    /// A handler runs, and a call that was interrupted fails with EINTR.
    Interrupting,
    /// A handler runs, and a call that was interrupted starts again.
    Restarting,
    /// The signal goes to a thread other than the one in the call, and stays pending there.
    OtherThread,
}

/// A process that runs `caller.c`, where the calls are listed.
pub struct Caller {
    process: Process,
    handler: Handler,
    /// What it does, for the messages of failures.
    description: String,
}

impl Caller {
    /// Starts the process in `folder`. It makes its call on `name` once it is cued.
    pub fn start(call: &str, folder: &Path, name: &str, handler: Handler, scratch: &Scratch) -> Self {
        let kind = match handler {
            Handler::Interrupting => "interrupting",
            Handler::Restarting => "restarting",
            Handler::OtherThread => "other-thread",
        };
        let mut command = Command::new(compile(scratch));
        command.args([call, name, kind]).current_dir(folder);
        let description = format!("{call} in {folder:?} ({kind})");
        Self { process: Process::spawn(&mut command, scratch), handler, description }
    }

    #[track_caller]
    pub fn wait_until_ready(&self) {
        self.wait_for_line("ready");
    }

    #[track_caller]
    pub fn cue(&mut self) {
        self.wait_until_ready();
        self.process.signal(Signal::USR2);
    }

    #[track_caller]
    pub fn wait_until_blocked(&self) {
        self.wait_for_line("calling");
        wait_until(&format!("{} to block", self.description), || {
            self.assert_waiting();
            self.process.is_blocked()
        });
    }

    #[track_caller]
    pub fn assert_waiting(&self) {
        assert_eq!(self.line("errno "), None, "{} has returned this errno", self.description);
    }

    /// Sends the signal that is not fatal.
    #[track_caller]
    pub fn signal(&mut self) {
        let target = match self.handler {
            // The signal is for the whole process, but the kernel prefers the thread that is named.
            Handler::OtherThread => Pid::from_raw(self.wait_for_line("thread ").parse().unwrap()).unwrap(),
            Handler::Interrupting | Handler::Restarting => self.process.pid(),
        };
        kill_process(target, Signal::USR1).unwrap();
    }

    #[track_caller]
    pub fn wait_until_handled(&self) {
        self.wait_for_line("handled");
    }

    /// Sends SIGKILL, and insists that the process dies of it.
    #[track_caller]
    pub fn kill(&mut self) {
        self.process.signal(Signal::KILL);
        wait_until(&format!("{} to die", self.description), || !self.process.is_running());
        assert_eq!(self.process.wait().signal(), Some(libc::SIGKILL), "{}", self.description);
    }

    /// Waits for the call to return, and for the process to end.
    #[track_caller]
    pub fn assert_returns(&mut self, expected: Result<(), Errno>) {
        let found: i32 = self.wait_for_line("errno ").parse().unwrap();
        let expected = expected.err().map_or(0, Errno::raw_os_error);
        assert_eq!(found, expected, "the errno of {}", self.description);
        self.process.wait_for_success();
    }

    /// The rest of the line of output that starts with `start`.
    fn line(&self, start: &str) -> Option<String> {
        self.process.output().lines().find_map(|line| line.strip_prefix(start)).map(str::to_owned)
    }

    #[track_caller]
    fn wait_for_line(&self, start: &str) -> String {
        wait_for(&format!("`{start}` from {}", self.description), || self.line(start))
    }
}

/// Returns the program, which is built once in each scratch directory.
fn compile(scratch: &Scratch) -> PathBuf {
    let program = scratch.join("caller");
    if !program.exists() {
        let source = program.with_extension("c");
        fs::write(&source, include_str!("caller.c")).unwrap();
        succeed(Command::new("cc").args(["-pthread", "-o"]).args([&program, &source]));
    }
    program
}
