//! What docs/upgrading.md promises, between the last release and this build.
//!
//! `e2e/releases/build` makes the release's program from the repository's history.

mod backups;
mod converting;
mod damage;
mod finalizing;
mod inodes;
mod rolling;
pub mod servers;

use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use cpfs_layout::levels::NEWEST;
use serde_json::Value;

use crate::harness::{Cluster, Scratch, json, succeed};

const OLD_LEVEL: u32 = NEWEST - 1;

/// The `cpfs` of the last release.
static RELEASED: LazyLock<String> = LazyLock::new(|| {
    let build = Path::new(&std::env::var("CARGO_MANIFEST_DIR").unwrap()).join("../../e2e/releases/build");
    let release = succeed(Command::new(build).args([&OLD_LEVEL.to_string(), "cpfs"]));
    format!("{}/bin/cpfs", release.trim())
});

fn start_released(flags: &[&str]) -> Cluster {
    Cluster::start_of(&RELEASED, Scratch::new(), flags)
}

fn upgrade_status(cluster: &Cluster) -> Value {
    json(&mut cluster.cpfs(&["upgrade", "status"]))
}

fn holding_back(cluster: &Cluster) -> Vec<String> {
    serde_json::from_value(upgrade_status(cluster)["holdingBack"].take()).unwrap()
}
