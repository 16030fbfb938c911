//! PostgreSQL, whose data directory moves between mounts as a pod's does between nodes.

use std::fs;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::Signal;

use super::form::short_or_long;
use super::parity::stop_and_assert_parity;
use super::tool::{require_root, tool_in};
use crate::harness::{Cluster, Process, Scratch, succeed};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;
const CLIENTS: usize = 4;
/// Each of pgbench's transactions adds one amount to an account, a teller, a branch and the history.
const AUDIT: &str = "
    SELECT count(*), sum(delta) = ALL (VALUES
        ((SELECT sum(abalance) FROM pgbench_accounts)),
        ((SELECT sum(tbalance) FROM pgbench_tellers)),
        ((SELECT sum(bbalance) FROM pgbench_branches)))
    FROM pgbench_history";

/// The server listens only on a socket in this folder, which is where the clients look.
struct Postgres {
    sockets: PathBuf,
}

impl Postgres {
    /// Debian keeps these programs off PATH, in a folder for each version.
    fn command(&self, name: &str) -> Command {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let servers =
            versions.map(|version| version.path().join("bin")).filter(|bin| bin.join("initdb").exists());
        let path = std::env::var_os("PATH").unwrap();
        let mut command = tool_in(servers.max().into_iter().chain(std::env::split_paths(&path)), name);
        command.uid(NOBODY).gid(NOBODY).current_dir(&self.sockets);
        command.env("PGHOST", &self.sockets).env("PGDATABASE", "postgres");
        command
    }

    #[track_caller]
    fn start(&self, data: &Path, scratch: &Scratch) -> Process {
        let mut command = self.command("postgres");
        // With few buffers, pages are written out and read back all the time.
        command.args(["-c", "listen_addresses=", "-c", "shared_buffers=4MB"]);
        let mut server = Process::spawn(command.arg("-k").arg(&self.sockets).arg("-D").arg(data), scratch);
        server.wait_for("PostgreSQL to accept connections", |_| {
            self.command("pg_isready").stdout(Stdio::null()).status().unwrap().success().then_some(())
        });
        server
    }

    #[track_caller]
    fn transact(&self, each: usize) {
        let counts = [format!("--client={CLIENTS}"), format!("--transactions={each}")];
        succeed(self.command("pgbench").arg("--no-vacuum").args(counts));
    }

    #[track_caller]
    fn assert_balanced(&self, transactions: usize) {
        let audit = succeed(self.command("psql").args(["-XAt", "--command", AUDIT]));
        assert_eq!(audit, format!("{transactions}|t\n"));
    }
}

fn make_folder_for_nobody(path: &Path) {
    fs::create_dir(path).unwrap();
    chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
}

#[test]
fn a_server_that_crashes_under_pgbench_recovers_every_commit_on_the_other_mount() {
    require_root("run PostgreSQL as another user");
    let (scale, each) = short_or_long(("--scale=1", 50), ("--scale=10", 5000));
    let mut cluster = Cluster::start(&[]);
    let other = cluster.mount(&[]);
    let here = cluster.root.join("data");
    let there = other.join("data");
    let postgres = Postgres { sockets: cluster.scratch.join("sockets") };
    make_folder_for_nobody(&postgres.sockets);
    make_folder_for_nobody(&here);
    succeed(postgres.command("initdb").args(["--data-checksums", "--auth=peer"]).arg(&here));

    let mut server = postgres.start(&there, &cluster.scratch);
    succeed(postgres.command("pgbench").args(["--initialize", scale]));
    postgres.transact(each);
    // This stops it with no checkpoint, so the next start must replay the log.
    server.signal(Signal::QUIT);
    server.wait();

    let mut server = postgres.start(&here, &cluster.scratch);
    assert!(server.output().contains("automatic recovery in progress"), "{}", server.output());
    postgres.assert_balanced(CLIENTS * each);
    postgres.transact(each);
    postgres.assert_balanced(2 * CLIENTS * each);
    succeed(postgres.command("pg_amcheck").args([
        "--install-missing",
        "--heapallindexed",
        "--schema=public",
    ]));
    server.stop();

    succeed(postgres.command("pg_checksums").arg("--check").arg(&there));
    other.stop();
    stop_and_assert_parity(&mut cluster);
}
