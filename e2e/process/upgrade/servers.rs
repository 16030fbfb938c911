//! A dev cluster's servers, each started again by hand with either build.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use rustix::process::{Signal, kill_process};

use crate::harness::{Cluster, Process, cpfs_of, http_get, is_alive, wait_until};

/// One server of the cluster, which a test restarts as another release.
struct Server {
    program: String,
    /// Those that `dev up` gave it.
    arguments: Vec<String>,
    /// Absent while it is still the child of `dev up`.
    process: Option<Process>,
}

pub struct Servers<'a> {
    cluster: &'a Cluster,
    by_name: BTreeMap<String, Server>,
}

impl<'a> Servers<'a> {
    pub fn of(cluster: &'a Cluster) -> Self {
        let mut by_name = BTreeMap::new();
        for entry in fs::read_dir(&cluster.dir).unwrap() {
            let file = entry.unwrap().file_name().into_string().unwrap();
            let Some(name) = file.strip_suffix(".pid") else { continue };
            let line =
                fs::read_to_string(format!("/proc/{}/cmdline", cluster.pid(name).as_raw_pid())).unwrap();
            let mut words = line.split_terminator('\0').map(str::to_owned);
            let program = words.next().unwrap();
            let arguments = words.filter(|word| !word.starts_with("--die-with")).collect();
            by_name.insert(name.to_owned(), Server { program, arguments, process: None });
        }
        Self { cluster, by_name }
    }

    pub fn names(&self, prefix: &str) -> Vec<String> {
        self.by_name.keys().filter(|name| name.starts_with(prefix)).cloned().collect()
    }

    pub fn program_of(&self, name: &str) -> String {
        self.by_name[name].program.clone()
    }

    pub fn command(&self, name: &str, program: &str) -> Command {
        let mut command = cpfs_of(program, &[]);
        command.args(&self.by_name[name].arguments);
        command
    }

    /// Returns once it has gone.
    pub fn stop(&mut self, name: &str, signal: Signal) {
        match self.by_name.get_mut(name).unwrap().process.take() {
            Some(mut process) if signal == Signal::TERM => process.stop(),
            Some(mut process) => process.kill(),
            None => {
                let pid = self.cluster.pid(name);
                kill_process(pid, signal).unwrap();
                wait_until("a server to go", || !is_alive(pid));
            }
        }
    }

    /// Returns once the cluster is Ready with it.
    pub fn start(&mut self, name: &str, program: &str) {
        let mut process = Process::spawn(&mut self.command(name, program), &self.cluster.scratch);
        let address = self.cluster.address(name, "metrics");
        process.wait_for("the server", |_| http_get(&address, "/readyz").filter(|(code, _)| *code == 200));
        self.cluster.wait_for_status("/phase", "Ready");
        let server = self.by_name.get_mut(name).unwrap();
        program.clone_into(&mut server.program);
        server.process = Some(process);
    }

    /// Waits until a server that `start` started has logged these words.
    pub fn await_log(&mut self, name: &str, words: &str) {
        let process = self.by_name.get_mut(name).unwrap().process.as_mut().unwrap();
        process.wait_for(words, |process| process.output().contains(words).then_some(()));
    }

    pub fn replace(&mut self, name: &str, program: &str) {
        self.stop(name, Signal::TERM);
        self.start(name, program);
    }
}
