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

#[derive(Args)]
pub struct Command {
    /// A file or directory on a CPFS mount
    path: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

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

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Placement {
    policy: String,
    ranges: Option<String>,
    hand_set: bool,
    settled: bool,
    problem: Option<String>,
}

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
    let (kind, inode, table) = match layout {
        Layout::File { inode, copies, behind, leaving } => {
            let row = |(index, groups): (usize, &Vec<u32>)| {
                let state = match (leaving.contains(&index), behind.contains(&index)) {
                    (true, _) => "leaving",
                    (false, true) => "behind",
                    (false, false) => "current",
                };
                [
                    index.to_string(),
                    groups.iter().map(u32::to_string).collect::<Vec<_>>().join(","),
                    state.to_owned(),
                ]
            };
            ("File", inode, output::table(["COPY", "GROUPS", "STATE"], copies.iter().enumerate().map(row)))
        }
        Layout::Directory { inode, partitions, placement } => {
            let row = |it: &Partition| [it.index, it.shard, it.entries].map(|number| number.to_string());
            let table = output::table(["PARTITION", "SHARD", "ENTRIES"], partitions.iter().map(row));
            ("Directory", inode, table + &placement.map(describe).unwrap_or_default())
        }
    };
    format!("{kind}, inode {inode} (hex {})\n\n{table}", InodeNumber(inode))
}

fn describe(Placement { policy, ranges, hand_set, settled, problem }: Placement) -> String {
    let mut text = format!("\n\nPlacement: {policy}, {}", if settled { "settled" } else { "not settled" });
    text.extend(hand_set.then_some(", with ranges set by hand"));
    text.extend(problem.map(|problem| format!("\nNo file can be made here: {problem}")));
    if let Some(ranges) = ranges {
        let rows = ranges
            .split(',')
            .filter_map(|range| range.split_once('='))
            .map(|(hashes, group)| [hashes, group].map(str::to_owned));
        text += &format!("\n\n{}", output::table(["HASHES", "GROUP"], rows));
    }
    text
}
