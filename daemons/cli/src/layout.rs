//! `cpfs layout`. The mount answers it, so it needs no config.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use clap::Args;
use cpfs_layout::InodeNumber;
use cpfs_layout::limits::XATTR_VALUE_BYTES;
use rustix::io::Errno;
use serde::Deserialize;

use crate::output;

const ATTRIBUTE: &str = "system.cpfs.layout";

// The arguments of `cpfs layout`.
#[derive(Args)]
pub struct Command {
    /// A file or directory on a CPFS mount
    path: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The JSON of a layout attribute, as the mount reports it.
#[derive(Deserialize)]
#[serde(untagged)]
enum Layout {
    File {
        inode: u64,
        copies: Vec<Vec<u32>>,
        #[serde(default)]
        behind: Vec<usize>,
        #[serde(default)]
        leaving: Vec<usize>,
    },
    Directory {
        inode: u64,
        partitions: Vec<Partition>,
        placement: Option<Placement>,
    },
}

/// The placement of a directory's files.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Placement {
    policy: String,
    ranges: Option<String>,
    hand_set: bool,
    settled: bool,
    problem: Option<String>,
}

/// One partition of a directory.
#[derive(Deserialize)]
struct Partition {
    index: u64,
    shard: u64,
    entries: u64,
}

impl Command {
    pub fn run(self) -> Result<()> {
        let json = read(&self.path)?;
        if self.json {
            return output::print(json.trim_end());
        }
        let layout = serde_json::from_str(&json).map_err(|_| {
            anyhow!("the mount reports a layout of an unknown kind; use --json, or upgrade CPFS")
        })?;
        output::print(&to_text(layout))
    }
}

fn read(path: &Path) -> Result<String> {
    let mut value = vec![0; XATTR_VALUE_BYTES];
    match rustix::fs::getxattr(path, ATTRIBUTE, &mut value[..]) {
        Ok(length) => Ok(String::from_utf8_lossy(&value[..length]).into_owned()),
        Err(Errno::NODATA | Errno::NOTSUP) => {
            bail!("{path:?} has no layout; name a regular file or a directory on a CPFS mount")
        }
        Err(error) => {
            bail!("cannot examine {path:?}: {error}; check the path, and that its mount is running")
        }
    }
}

fn to_text(layout: Layout) -> String {
    match layout {
        Layout::File { inode, copies, behind, leaving } => {
            let mut rows = Vec::new();
            for (index, groups) in copies.iter().enumerate() {
                let state = if leaving.contains(&index) {
                    "leaving"
                } else if behind.contains(&index) {
                    "behind"
                } else {
                    "current"
                };
                let groups: Vec<_> = groups.iter().map(u32::to_string).collect();
                rows.push([index.to_string(), groups.join(","), state.to_owned()]);
            }
            headline("File", InodeNumber(inode)) + &output::table(["COPY", "GROUPS", "STATE"], rows)
        }
        Layout::Directory { inode, partitions, placement } => {
            let row = |partition: &Partition| {
                [partition.index, partition.shard, partition.entries].map(|number| number.to_string())
            };
            let table = output::table(["PARTITION", "SHARD", "ENTRIES"], partitions.iter().map(row));
            headline("Directory", InodeNumber(inode)) + &table + &placement.map(describe).unwrap_or_default()
        }
    }
}

fn headline(kind: &str, inode: InodeNumber) -> String {
    format!("{kind}, inode {} (hex {inode})\n\n", inode.0)
}

fn describe(Placement { policy, ranges, hand_set, settled, problem }: Placement) -> String {
    let mut text = format!("\n\nPlacement: {policy}, {}", if settled { "settled" } else { "not settled" });
    if hand_set {
        text += ", with ranges set by hand";
    }
    if let Some(problem) = problem {
        text += &format!("\nNo file can be made here: {problem}");
    }
    if let Some(ranges) = ranges {
        let rows = ranges
            .split(',')
            .filter_map(|range| range.split_once('='))
            .map(|(hashes, group)| [hashes, group].map(str::to_owned));
        text += &format!("\n\n{}", output::table(["HASHES", "GROUP"], rows));
    }
    text
}
