//! The long tasks that walk every file: scrub, fsck, and accepting a loss. Shard 0 directs each, and
//! every shard does its own share.

mod agreement;
mod crossings;
mod fsck;
mod holdings;
mod loss;
mod namespace;
mod paths;
mod reports;
mod schedule;
mod scrub;

use std::sync::Arc;

use cpfs_net::DataError;
use cpfs_net::files::{CopyMap, copy_maps};
use cpfs_proto::command::Kind;
use cpfs_proto::{Finding, Inode, Outdate};
use rustix::io::Errno;

pub use self::agreement::check_data;
pub use self::fsck::{check, check_namespace};
pub use self::loss::{accept_loss, forfeit_here};
pub use self::paths::send_names;
use self::reports::{Reporter, Tracker};
pub use self::schedule::scrub_on_schedule;
pub use self::scrub::{scrub, scrub_here};
use crate::failure::Failure;
use crate::leader::context::LeaderContext;
use crate::replicated::store::{Rows, keys};

const INODES_PER_PAGE: usize = 256;

fn finding(inode: u64, problem: impl Into<String>) -> Finding {
    Finding { inode, problem: problem.into(), ..Finding::default() }
}

fn refused(error: DataError) -> Failure {
    Failure::Interrupted(error.to_string())
}

impl LeaderContext {
    /// The rows as they are now.
    fn rows(&self) -> Arc<Rows> {
        Arc::new(self.active.store.rows.read().clone())
    }

    /// Outdates those of a file's copies that fit. Returns false if one stays, for want of another.
    async fn outdate(&self, number: u64, fits: impl Fn(&CopyMap) -> bool) -> Result<bool, Failure> {
        let mut done = Vec::new();
        while let Some(inode) = self.inode(number)? {
            let copies = copy_maps(&inode).unwrap_or_default();
            let Some(copy) = copies.into_iter().find(|it| fits(it) && !done.contains(&it.map)) else { break };
            let outdate =
                Outdate { inode: number, lease_generation: inode.lease_generation, copy: copy.index };
            match self.active.submit(Kind::Outdate(outdate)).await?.errno {
                0 => done.push(copy.map),
                errno if errno == Errno::STALE.raw_os_error() => {}
                _ => return Ok(false),
            }
        }
        Ok(true)
    }
}

/// The next inodes from a number on, and the number to go on from if there may be more.
fn page(rows: &Rows, from: u64) -> Result<(Vec<Inode>, Option<u64>), Failure> {
    let mut inodes: Vec<_> =
        rows.scan(keys::inodes(from), INODES_PER_PAGE)?.into_iter().map(|(_, inode)| inode).collect();
    let next = inodes.get(INODES_PER_PAGE - 1).and_then(|last| last.number.checked_add(1));
    inodes.retain(|inode| rows.is_local(inode.number));
    Ok((inodes, next))
}
