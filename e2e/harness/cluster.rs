//! A `cpfs dev` cluster in a scratch directory. Servers go by their names, such as `data-0-3`.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::command::{cpfs, cpfs_of, json, program, run, succeed};
use super::http::http_get;
use super::mount::Mount;
use super::process::{Process, is_alive};
use super::scratch::Scratch;
use super::wait::{poll, wait_for, wait_until};

/// A cluster that `dev up` runs. When this is dropped, `dev up` is killed, and takes the servers with it.
pub struct Cluster {
    pub dev_up: Process,
    /// The DIR of `dev up`.
    pub dir: PathBuf,
    /// Where `dev up` mounts the volume `default`.
    pub root: PathBuf,
    pub scratch: Scratch,
}

impl Cluster {
    /// Runs `dev up` with these flags, and waits until it is ready.
    pub fn start(flags: &[&str]) -> Self {
        Self::start_in(Scratch::new(), flags)
    }

    /// Likewise, on whatever its `cluster` holds.
    pub fn start_in(scratch: Scratch, flags: &[&str]) -> Self {
        Self::start_of(&program(), scratch, flags)
    }

    /// Likewise, with any build of `cpfs`.
    pub fn start_of(program: &str, scratch: Scratch, flags: &[&str]) -> Self {
        let dir = scratch.join("cluster");
        let root = scratch.join("root");
        Self { dev_up: dev_up(program, &scratch, flags), dir, root, scratch }
    }

    /// Runs `dev up` again, after the last one has ended.
    pub fn start_again(&mut self, flags: &[&str]) {
        self.start_again_of(&program(), flags);
    }

    pub fn start_again_of(&mut self, program: &str, flags: &[&str]) {
        self.dev_up = dev_up(program, &self.scratch, flags);
    }

    /// A `cpfs` command that names this cluster.
    pub fn cpfs(&self, arguments: &[&str]) -> Command {
        self.cpfs_of(&program(), arguments)
    }

    pub fn cpfs_of(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = cpfs_of(program, arguments);
        command.env("CPFS_CONFIG", self.dir.join("client.yaml"));
        command
    }

    /// The output of a `cpfs` command that must succeed.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> String {
        succeed(&mut self.cpfs(arguments))
    }

    /// What `--credential` takes.
    pub fn server_credential(&self) -> PathBuf {
        self.dir.join("server.pem")
    }

    /// `cpfs dev SUBCOMMAND DIR`.
    pub fn dev(&self, subcommand: &str) -> Command {
        let mut command = cpfs(&["dev", subcommand]);
        command.arg(&self.dir);
        command
    }

    /// Another client, with these flags of `cpfs mount`.
    pub fn mount(&self, flags: &[&str]) -> Mount {
        Mount::new(self.cpfs(&["mount"]).args(flags), &self.scratch)
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        json(&mut self.cpfs(&["status"]))
    }

    /// Waits, through any outage, for a value at a JSON pointer of the status. Returns that status.
    #[track_caller]
    pub fn wait_for_status(&self, pointer: &str, value: impl Into<Value>) -> Value {
        let value = value.into();
        let mut status = Value::Null;
        let reached = poll(|| {
            status = serde_json::from_slice(&run(&mut self.cpfs(&["status", "--json"])).stdout)
                .unwrap_or_default();
            (status.pointer(pointer) == Some(&value)).then_some(())
        });
        assert!(reached.is_some(), "gave up waiting for {pointer} to be {value} in {status:#}");
        status
    }

    pub fn active_meta(&self) -> String {
        self.active_meta_of(0)
    }

    pub fn active_meta_of(&self, shard: u32) -> String {
        wait_for("an active server", || {
            let status = self.status();
            let mut servers = status["meta"].as_array().unwrap().iter();
            let active = servers.find(|server| server["role"] == "active" && server["shard"] == shard)?;
            Some(active["name"].as_str().unwrap().to_owned())
        })
    }

    /// A server's `listen` or `metrics` address. The mount of `dev up` is called `mount`.
    pub fn address(&self, server: &str, kind: &str) -> String {
        let plan: Value = serde_json::from_slice(&fs::read(self.dir.join("dev.json")).unwrap()).unwrap();
        plan["addresses"][server][kind].as_str().unwrap().to_owned()
    }

    /// One of a server's whole-number metrics. `name` includes any labels.
    pub fn metric(&self, server: &str, name: &str) -> Option<u64> {
        let (_, page) = http_get(&self.address(server, "metrics"), "/metrics")?;
        page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok())
    }

    pub fn pid(&self, server: &str) -> Pid {
        let text = fs::read_to_string(self.dir.join(format!("{server}.pid"))).unwrap();
        Pid::from_raw(text.trim().parse().unwrap()).unwrap()
    }

    /// Returns once the server has gone.
    pub fn kill(&self, server: &str) {
        let pid = self.pid(server);
        kill_process(pid, Signal::KILL).unwrap();
        wait_until("a killed server to go", || !is_alive(pid));
    }

    pub fn freeze(&self, server: &str) {
        kill_process(self.pid(server), Signal::STOP).unwrap();
    }

    pub fn thaw(&self, server: &str) {
        kill_process(self.pid(server), Signal::CONT).unwrap();
    }

    #[track_caller]
    pub fn start_server(&self, server: &str) {
        succeed(self.dev("start").arg(server));
    }
}

fn dev_up(program: &str, scratch: &Scratch, flags: &[&str]) -> Process {
    let mut command = cpfs_of(program, &["dev", "up", "cluster", "--mount", "root"]);
    let mut process = Process::spawn(command.args(flags).current_dir(&**scratch), scratch);
    process.wait_for("`ready`", |process| process.output().lines().any(|line| line == "ready").then_some(()));
    process
}
