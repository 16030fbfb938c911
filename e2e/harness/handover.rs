//! A mount that passes from one client to the next. The test keeps the connection, as a node's pods do.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;

use cpfs_handover::{Keeper, StateDir};
use rustix::process::Signal;
use tokio::runtime::Runtime;

use super::{Cluster, Mount, Process, program, wait_until};

/// A mount that is handed over from one client to the next.
pub struct KeptMount {
    pub mount: Mount,
    /// A client that was killed may not end before its successor has answered some call.
    predecessors: Vec<Process>,
    /// It waits for the file to appear. Starting a program flushes our open files, which needs a client.
    successor: (Process, PathBuf),
    /// The build of `cpfs` that successors are of.
    program: String,
    _keeper: Keeper,
    _runtime: Runtime,
    pub dir: StateDir,
}

fn client(program: &str, cluster: &Cluster, dir: &StateDir) -> Command {
    let mut command = cluster.cpfs_of(program, &["mount", "--state-dir"]);
    command.arg(dir.path());
    command
}

fn successor(program: &str, cluster: &Cluster, dir: &StateDir, mount: &Path) -> (Process, PathBuf) {
    let cue = cluster.scratch.unique("cue");
    let mut command = Command::new("sh");
    command.args(["-c", r#"echo waiting; until [ -e "$0" ]; do sleep 0.02; done; exec "$@""#]).arg(&cue);
    let client = client(program, cluster, dir);
    command.arg(client.get_program()).args(client.get_args()).arg(mount);
    let mut shell =
        Process::spawn(command.env("CPFS_CONFIG", cluster.dir.join("client.yaml")), &cluster.scratch);
    shell.wait_for("the shell", |shell| shell.output().contains("waiting").then_some(()));
    (shell, cue)
}

fn wait_until_mounted(client: &mut Process) {
    client.wait_for("`mounted`", |client| client.output().contains("mounted").then_some(()));
}

impl KeptMount {
    pub fn new(cluster: &Cluster) -> Self {
        Self::of(&program(), cluster)
    }

    /// With any build of `cpfs`.
    pub fn of(program: &str, cluster: &Cluster) -> Self {
        let dir = StateDir::new(cluster.scratch.unique("state"));
        let runtime = Runtime::new().unwrap();
        dir.create().unwrap();
        let mut mount = Mount::new(&mut client(program, cluster, &dir), &cluster.scratch);
        wait_until_mounted(&mut mount.client);
        let keeper = runtime.block_on(Keeper::acquire(&dir)).unwrap().expect("a handover needs Linux 6.9");
        let successor = successor(program, cluster, &dir, &mount);
        let program = program.to_owned();
        Self { mount, successor, program, predecessors: Vec::new(), _keeper: keeper, _runtime: runtime, dir }
    }

    /// The command of a client, which lacks only its path.
    pub fn client(&self, cluster: &Cluster) -> Command {
        client(&self.program, cluster, &self.dir)
    }

    /// Makes the successors from now on of this build. The mount must have a client.
    pub fn choose_program(&mut self, program: &str, cluster: &Cluster) {
        program.clone_into(&mut self.program);
        self.successor = successor(program, cluster, &self.dir, &self.mount);
    }

    pub fn end(&mut self, signal: Signal) {
        self.mount.client.signal(signal);
        wait_until("the client to go", || self.dir.owner().unwrap().is_none());
    }

    pub fn cue_successor(&mut self) {
        File::create(&self.successor.1).unwrap();
        wait_until_mounted(&mut self.successor.0);
    }

    pub fn start_successor(&mut self, cluster: &Cluster) {
        self.cue_successor();
        let next = successor(&self.program, cluster, &self.dir, &self.mount);
        let (client, _) = std::mem::replace(&mut self.successor, next);
        self.predecessors.push(std::mem::replace(&mut self.mount.client, client));
    }

    pub fn replace(&mut self, cluster: &Cluster, signal: Signal) {
        self.end(signal);
        self.start_successor(cluster);
    }
}
