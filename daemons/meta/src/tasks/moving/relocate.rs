//! Taking one file to the groups that were chosen for it.
//!
//! 1. With its writers kept out, commit the new layout. Each new copy lacks everything, and each old one is leaving.
//!    After a crash from here on, `catch_up.rs` finds the file and goes on.
//! 2. Fill the new copies. The commit that makes a new copy current drops the old one, and `discard.rs` frees that.
//! 3. If a new copy cannot be written, commit a layout with the copies that the file had.

use std::time::Duration;

use cpfs_layout::placement::Copies;
use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::striping::files::{groups_of, new_copy};
use cpfs_proto::command::Kind;
use cpfs_proto::shard_task::Kind as Task;
use cpfs_proto::{Inode, LayoutCopy, Relocate, VolumeRecord};
use futures::TryStreamExt;
use tokio::time::timeout;
use tracing::{Instrument, debug, debug_span};

use super::error::MoveError;
use super::fill::{Purpose, fill};
use super::mover::{FileMover, Mover};
use crate::failure::Failure;
use crate::leader::LeaderContext;
use crate::tasks::shards;

const TRIES: u32 = 3;
const WRITERS_TIMEOUT: Duration = Duration::from_secs(2);

/// The groups of the copies that a file is to keep.
pub fn staying(inode: &Inode) -> Copies {
    inode.copies().iter().filter(|copy| !copy.is_leaving).map(groups_of).collect()
}

/// The groups of a file's current copies.
pub fn current(inode: &Inode) -> Copies {
    inode.copies().iter().filter(|copy| copy.is_current()).map(groups_of).collect()
}

/// Whether two lists have the same copies, in any order.
pub fn is_same(one: &Copies, other: &Copies) -> bool {
    one.len() == other.len() && one.iter().all(|copy| other.contains(copy))
}

/// Moves a file, or has its own shard move it.
pub async fn relocate(mover: Mover, inode: InodeNumber, wanted: Copies) -> Result<(), MoveError> {
    let shard = inode.shard().into();
    if shard == mover.context().shard() {
        return relocate_own(mover, inode, wanted).instrument(debug_span!("move", %inode)).await;
    }
    debug!(%inode, shard, "asking another shard to move a file");
    let task =
        Task::Relocate(Relocate { inode: inode.0, copies: new_copies(&wanted), ..Relocate::default() });
    let mut events = shards::run_on(mover.context(), shard, task).await?;
    while events.try_next().await?.is_some() {}
    Ok(())
}

/// Moves a file of this shard for another, which has its name.
pub async fn relocate_here(context: LeaderContext, relocate: Relocate) -> Result<(), Failure> {
    let inode = relocate.inode();
    let wanted = relocate.copies.iter().map(groups_of).collect();
    match relocate_own(Mover::new(context), inode, wanted).instrument(debug_span!("move", %inode)).await {
        Ok(()) | Err(MoveError::Gone) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

async fn relocate_own(mover: Mover, inode: InodeNumber, wanted: Copies) -> Result<(), MoveError> {
    let file = mover.acquire(inode).await;
    let before = staying(&file.record()?);
    debug!(from = ?before, to = ?wanted, "moving");
    // Step 1.
    set_layout(&file, &wanted).await?;
    // Step 2.
    let filled = fill(&file, Purpose::Move).await;
    // Step 3.
    if let Err(MoveError::Data(error)) = &filled {
        let record = file.record()?;
        if record.is_moving() {
            debug!(%error, "a new copy cannot be written; going back");
            set_layout(&file, &fallback(&record, before, wanted)).await?;
        }
    }
    filled
}

/// The copies to go back to after a move has failed. They are as many as the file had before, and share no group.
///
/// It prefers current copies, and of those the leaving ones. A copy that was behind still counts, or the file would
/// have fewer copies and nobody be told.
fn fallback(inode: &Inode, before: Copies, wanted: Copies) -> Copies {
    let mut current: Vec<_> = inode.copies().iter().filter(|copy| copy.is_current()).collect();
    current.sort_by_key(|copy| !copy.is_leaving);
    let count = before.len();
    let mut chosen = Copies::new();
    for groups in current.into_iter().map(groups_of).chain(before).chain(wanted) {
        let shares_a_group = chosen.iter().flatten().any(|group| groups.contains(group));
        if chosen.len() < count && !shares_a_group {
            chosen.push(groups);
        }
    }
    chosen
}

/// Commits a layout in which the wanted copies stay, and any others are leaving.
async fn set_layout(file: &FileMover, wanted: &Copies) -> Result<(), MoveError> {
    let context = file.context();
    for _ in 0..TRIES {
        if is_same(&staying(&file.record()?), wanted) {
            return Ok(());
        }
        let _exclusion = file.exclude_writers().await?;
        let inode = file.record()?;
        let nothing_here = VolumeRecord { id: inode.volume, ..VolumeRecord::default() };
        let elsewhere = context.with_coordinator(|coordinator| coordinator.whole_volume(nothing_here))?;
        let relocate = Relocate {
            used_elsewhere_bytes: elsewhere.used_bytes,
            inode: file.inode().0,
            from_generation: inode.layout_generation(),
            copies: new_copies(wanted),
            down_groups: inode.groups().filter(|id| context.data_links().is_down(&[GroupId(*id)])).collect(),
        };
        match file.mover().commit(Kind::Relocate(relocate)).await {
            Ok(_) => return Ok(()),
            Err(MoveError::Overtaken) => {}
            Err(error) => return Err(error),
        }
    }
    Err(MoveError::Overtaken)
}

fn new_copies(copies: &Copies) -> Vec<LayoutCopy> {
    copies.iter().map(|groups| new_copy(groups)).collect()
}

/// The record of a file that is being written may be far behind its size. This recalls the writers and reads it again,
/// if that can be done soon.
pub async fn record_after_recall(mover: &Mover, inode: Inode) -> Inode {
    if u32::from(inode.number().shard()) != mover.context().shard() {
        return inode;
    }
    let Some(file) = mover.try_acquire(inode.number()) else { return inode };
    let _exclusion = timeout(WRITERS_TIMEOUT, file.exclude_writers()).await;
    file.record().unwrap_or(inode)
}
