//! What docs/recovery.md promises, with real servers. The simulation covers what a kill cannot: the
//! loss of what was not synced.

mod codes;
mod damage;
mod data_disks;
mod degraded;
mod divergence;
mod loss;
mod metadata;
mod metadata_disks;
pub mod own_disks;
mod pending;
mod redo;
mod write_hole;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::{Cluster, Location, Store, full_inode_number, run};

const SEGMENT: usize = 32 << 10;
const STRIPE: usize = 4 * SEGMENT;

fn server(role: u64) -> String {
    format!("data-0-{role}")
}

/// A file's place on group 0.
#[derive(Clone, Copy)]
struct Place(u64);

impl Place {
    fn of(path: &Path) -> Self {
        Self(full_inode_number(path))
    }

    /// The server that has data segment `turn` of the first stripe, or with 4 its parity.
    fn server(self, turn: u64) -> String {
        server((self.0 % 5 + turn) % 5)
    }

    /// Where a block of that segment is, once a checkpoint has it.
    #[track_caller]
    fn block(self, cluster: &Cluster, turn: u64, band: u64) -> Location {
        Store::blocks_of(&cluster.dir.join(self.server(turn)), self.0)[&band].clone()
    }

    /// One of the files that a large object has to itself.
    fn local(self, cluster: &Cluster, turn: u64, suffix: char) -> PathBuf {
        cluster.dir.join(format!("{}/{:03x}/{:016x}.{suffix}", self.server(turn), self.0 >> 52, self.0))
    }
}

fn replace_disk(cluster: &Cluster, server: &str) {
    cluster.kill(server);
    fs::remove_dir_all(cluster.dir.join(server)).unwrap();
    cluster.start_server(server);
}

/// Kills a data server of group 0, and waits until the group goes on without it.
fn take_out(cluster: &Cluster, server: &str) {
    cluster.kill(server);
    cluster.wait_for_status(&format!("/groups/0/servers/{}/stale", &server[server.len() - 1..]), true);
}

/// The standard output of a command that must exit with 1, because something is left wrong.
#[track_caller]
fn findings(command: &mut Command) -> String {
    let output = run(command);
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}
