//! Worker processes, and how the test talks to them.
//!
//! A worker is this test program, started again with the path of a Unix socket in its environment. It is
//! sent a batch of calls as a line of JSON. When it has made them all, it sends each outcome as a line of
//! JSON, followed by the bytes that the call read.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{env, thread};

use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::process::Signal;

use super::call::{Call, Outcome};
use super::open_files::OpenFiles;
use crate::harness::{Process, Scratch};

const SOCKET_VARIABLE: &str = "CPFS_TEST_WORKER_SOCKET";

/// Only a worker that is stuck takes this long to start or to answer.
const TIMEOUT: Duration = Duration::from_secs(120);

/// A sleep between the calls of a batch. Without it, a batch of stores would end before another worker's
/// first write.
const PAUSE: Duration = Duration::from_micros(50);

/// The test's handle on a worker process, which is killed when this goes.
pub struct Worker {
    socket: BufReader<UnixStream>,
    process: Process,
}

impl Worker {
    /// Starts a worker on the files in `directory`.
    pub fn start(directory: &Path, scratch: &Scratch) -> Self {
        let address = scratch.unique("worker");
        let listener = UnixListener::bind(&address).unwrap();
        set_socket_timeout(&listener, Timeout::Recv, Some(TIMEOUT)).unwrap();

        let mut command = Command::new("/proc/self/exe");
        command.args(["--exact", &super::test_name(), "--nocapture", "--quiet"]);
        command.env(SOCKET_VARIABLE, &address).current_dir(directory);
        let process = Process::spawn(&mut command, scratch);

        let Ok((socket, _)) = listener.accept() else {
            panic!("a worker did not connect:\n{}", process.output());
        };
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self { socket: BufReader::new(socket), process }
    }

    /// Sets the worker going, and does not wait for it.
    pub fn send(&mut self, batch: &[Call]) {
        let line = serde_json::to_string(batch).unwrap() + "\n";
        self.socket.get_mut().write_all(line.as_bytes()).unwrap();
    }

    /// The outcome of the next call that was sent, or why there is none.
    pub fn receive(&mut self) -> Result<Outcome, String> {
        match read_outcome(&mut self.socket) {
            Ok(outcome) => Ok(outcome),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err("the worker is stuck".to_owned()),
            Err(error) => Err(format!("{error}: the worker ended with {}", self.process.wait())),
        }
    }

    /// Does not wait for it to end.
    pub fn kill(&mut self) {
        self.process.signal(Signal::KILL);
    }
}

/// In a worker, makes the calls that it is sent and then exits. In the test itself, does nothing.
pub fn serve_if_started_as_one() {
    let Some(address) = env::var_os(SOCKET_VARIABLE) else { return };
    let mut socket = UnixStream::connect(address).unwrap();
    let mut files = OpenFiles::default();
    for line in BufReader::new(socket.try_clone().unwrap()).lines() {
        let batch: Vec<Call> = serde_json::from_str(&line.unwrap()).unwrap();
        let mut answer = Vec::new();
        for (index, call) in batch.into_iter().enumerate() {
            if index > 0 {
                thread::sleep(PAUSE);
            }
            write_outcome(&mut answer, &files.perform(call));
        }
        socket.write_all(&answer).unwrap();
    }
    std::process::exit(0);
}

fn write_outcome(answer: &mut Vec<u8>, outcome: &Outcome) {
    serde_json::to_writer(&mut *answer, &(outcome, outcome.bytes.len())).unwrap();
    answer.push(b'\n');
    answer.extend_from_slice(&outcome.bytes);
}

fn read_outcome(socket: &mut BufReader<UnixStream>) -> io::Result<Outcome> {
    let mut line = String::new();
    socket.read_line(&mut line)?;
    let (mut outcome, length): (Outcome, usize) = serde_json::from_str(&line)?;
    outcome.bytes = vec![0; length];
    socket.read_exact(&mut outcome.bytes)?;
    Ok(outcome)
}
