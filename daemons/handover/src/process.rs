//! Whether a client can still act.
//!
//! Neither a lock nor `wait` can tell. A killed client's thread may sleep in an invalidation until
//! some call is answered, and so keep the process and its files until the successor is at work.

use std::{fs, io};

use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};

const STATE_FIELD: usize = 0;
const START_FIELD: usize = 19;

/// A process on this machine, told apart from any later one with the same ID.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub struct Process {
    pub id: u32,
    /// When it started, in clock ticks since boot.
    pub started: u64,
}

/// A field of a process's or thread's `stat` file, counted from the end of the program's name.
fn field(path: &str, index: usize) -> Option<String> {
    let stat = fs::read(format!("{path}/stat")).ok()?;
    String::from_utf8_lossy(&stat).rsplit_once(") ")?.1.split(' ').nth(index).map(str::to_owned)
}

impl Process {
    pub fn of(id: u32) -> Option<Self> {
        Some(Self { id, started: field(&format!("/proc/{id}"), START_FIELD)?.parse().ok()? })
    }

    pub fn this() -> io::Result<Self> {
        Self::of(std::process::id()).ok_or_else(|| io::Error::other("/proc does not show this process"))
    }

    /// Whether the process can still act. It cannot once its first thread has ended, and every other has too or
    /// is in an uninterruptible sleep.
    pub fn is_running(&self) -> bool {
        let path = format!("/proc/{}", self.id);
        let is_in =
            |path: &str, states: &str| field(path, STATE_FIELD).is_none_or(|state| states.contains(&state));
        let is_stopped = |thread: fs::DirEntry| is_in(&thread.path().to_string_lossy(), "ZXD");
        let threads = || fs::read_dir(format!("{path}/task")).into_iter().flatten().flatten();
        Self::of(self.id) == Some(*self) && !(is_in(&path, "ZX") && threads().all(is_stopped))
    }

    /// Sends a signal, unless the process has gone.
    pub fn signal(&self, signal: Signal) {
        if let Some(id) = self.id.try_into().ok().and_then(Pid::from_raw)
            && self.is_running()
        {
            kill_process(id, signal).ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use rustix::process::{WaitId, WaitIdOptions, waitid};

    use super::*;

    #[test]
    fn neither_a_zombie_nor_a_namesake_is_running() {
        let mut child = Command::new("sleep").arg("60").spawn().unwrap();
        let process = Process::of(child.id()).unwrap();
        assert!(process.is_running());
        assert!(!Process { started: process.started + 1, ..process }.is_running());
        process.signal(Signal::KILL);
        waitid(WaitId::Pid(Pid::from_child(&child)), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT).unwrap();
        assert!(!process.is_running());
        child.wait().unwrap();
    }
}
