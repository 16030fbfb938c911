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
    File { inode: u64, copies: Vec<Vec<u32>> },
    Directory { inode: u64, partitions: Vec<Partition> },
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
        Layout::File { inode, copies } => {
            let row = |(index, groups): (usize, &Vec<u32>)| {
                [index.to_string(), groups.iter().map(u32::to_string).collect::<Vec<_>>().join(",")]
            };
            ("File", inode, output::table(["COPY", "GROUPS"], copies.iter().enumerate().map(row)))
        }
        Layout::Directory { inode, partitions } => {
            let row = |it: &Partition| [it.index, it.shard, it.entries].map(|number| number.to_string());
            ("Directory", inode, output::table(["PARTITION", "SHARD", "ENTRIES"], partitions.iter().map(row)))
        }
    };
    format!("{kind}, inode {inode} (hex {})\n\n{table}", InodeNumber(inode))
}
