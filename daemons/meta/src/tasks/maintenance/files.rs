//! What the maintenance tasks share: paging through a shard's inodes, outdating copies, and making findings.

use cpfs_layout::InodeNumber;
use cpfs_net::striping::DataError;
use cpfs_net::striping::files::{CopyMap, copy_maps};
use cpfs_proto::command::Kind;
use cpfs_proto::{Finding, Inode, Outdate};
use rustix::io::Errno;

use crate::failure::Failure;
use crate::leader::LeaderContext;
use crate::replicated::store::{Rows, keys};

const INODES_PER_PAGE: usize = 256;

/// Some of a shard's own inodes, in order. The partitions of other shards' directories are left out.
pub struct InodePage {
    pub inodes: Vec<Inode>,
    /// The number to go on from, if there may be more.
    pub next: Option<u64>,
}

/// Reads the inodes whose numbers are `from` or more.
pub fn read_page(rows: &Rows, from: u64) -> Result<InodePage, Failure> {
    let page = rows.scan(keys::inodes(from), INODES_PER_PAGE)?;
    let mut inodes: Vec<_> = page.into_iter().map(|(_, inode)| inode).collect();
    let next = inodes.get(INODES_PER_PAGE - 1).and_then(|last| last.number.checked_add(1));
    inodes.retain(|inode| rows.is_local(inode.number()));
    Ok(InodePage { inodes, next })
}

/// Marks the chosen copies of a file as lacking everything. Returns false if one stays current, for want of another.
pub async fn outdate(
    context: &LeaderContext,
    number: InodeNumber,
    is_chosen: impl Fn(&CopyMap) -> bool,
) -> Result<bool, Failure> {
    let mut done = Vec::new();
    while let Some(inode) = context.inode(number)? {
        let copies = copy_maps(&inode).unwrap_or_default();
        let Some(copy) = copies.into_iter().find(|copy| is_chosen(copy) && !done.contains(&copy.map)) else {
            break;
        };
        tracing::debug!(inode = %number, copy = copy.index, "outdating a copy");
        let outdate = Outdate { inode: number.0, lease_generation: inode.lease_generation, copy: copy.index };
        match context.submit(Kind::Outdate(outdate)).await?.errno {
            0 => done.push(copy.map),
            // The file has changed since it was read, so it is read again.
            errno if errno == Errno::STALE.raw_os_error() => {}
            _ => return Ok(false),
        }
    }
    Ok(true)
}

pub fn finding(inode: InodeNumber, problem: impl Into<String>) -> Finding {
    Finding { inode: inode.0, problem: problem.into(), ..Finding::default() }
}

/// A data server's refusal interrupts the task.
pub fn interrupted(error: DataError) -> Failure {
    Failure::Interrupted(error.to_string())
}
