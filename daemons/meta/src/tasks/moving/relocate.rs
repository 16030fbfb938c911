//! Taking one file to the groups that were chosen for it.

use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::placement::Copies;
use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::files::{groups_of, new_copy};
use cpfs_proto::command::Kind;
use cpfs_proto::shard_task::Kind as Task;
use cpfs_proto::{Inode, Relocate, VolumeRecord};
use futures::TryStreamExt;
use tokio::time::timeout;

use super::fill::Claim;
use super::{Mover, Setback};
use crate::failure::Failure;
use crate::leader::context::LeaderContext;

const TRIES: u32 = 3;
const SETTLING_PATIENCE: Duration = Duration::from_secs(2);

/// The copies that a file is to keep.
pub fn staying(inode: &Inode) -> Copies {
    inode.copies().iter().filter(|copy| !copy.is_leaving).map(groups_of).collect()
}

pub fn current(inode: &Inode) -> Copies {
    inode.copies().iter().filter(|copy| copy.is_current()).map(groups_of).collect()
}

pub fn is_same(one: &Copies, other: &Copies) -> bool {
    one.len() == other.len() && one.iter().all(|copy| other.contains(copy))
}

/// For a file that another shard has the name of.
pub async fn relocate_here(
    context: LeaderContext,
    Relocate { inode, copies, .. }: Relocate,
) -> Result<(), Failure> {
    match relocate_own(Mover::new(context), inode, copies.iter().map(groups_of).collect()).await {
        Ok(()) | Err(Setback::Gone) => Ok(()),
        Err(setback) => Err(Failure::Interrupted(setback.to_string())),
    }
}

pub async fn relocate(mover: Arc<Mover>, inode: u64, wanted: Copies) -> Result<(), Setback> {
    let shard = InodeNumber(inode).shard().into();
    if shard == mover.context.shard() {
        return relocate_own(mover, inode, wanted).await;
    }
    let task = Task::Relocate(Relocate {
        inode,
        copies: wanted.iter().map(|it| new_copy(it)).collect(),
        ..Relocate::default()
    });
    Ok(mover.context.run_on(shard, task).await?.try_for_each(|_| async { Ok(()) }).await?)
}

/// If a new copy cannot be written, the file goes back to those that it had.
async fn relocate_own(mover: Arc<Mover>, inode: u64, wanted: Copies) -> Result<(), Setback> {
    let claim = mover.claim(inode).await;
    let before = staying(&claim.record()?);
    claim.aim_at(&wanted).await?;
    let filled = claim.fill(true).await;
    if let Err(Setback::Data(_)) = filled
        && let inode = claim.record()?
        && inode.is_moving()
    {
        let mut current: Vec<_> = inode.copies().iter().filter(|copy| copy.is_current()).collect();
        current.sort_by_key(|copy| !copy.is_leaving);
        // One that was behind still counts, or the file would have fewer copies and nobody be told.
        let count = before.len();
        let mut former = Copies::new();
        for groups in current.into_iter().map(groups_of).chain(before).chain(wanted) {
            if former.len() < count && !former.iter().flatten().any(|id| groups.contains(id)) {
                former.push(groups);
            }
        }
        claim.aim_at(&former).await?;
    }
    filled
}

impl Mover {
    /// The record of a file that is being written may be far behind its size, until its writers report.
    pub async fn settled(self: &Arc<Self>, inode: Inode) -> Inode {
        let is_own = u32::from(InodeNumber(inode.number).shard()) == self.context.shard();
        let Some(claim) = self.try_claim(inode.number).filter(|_| is_own) else { return inode };
        let _hold = timeout(SETTLING_PATIENCE, claim.hold()).await;
        claim.record().unwrap_or(inode)
    }
}

impl Claim {
    async fn aim_at(&self, wanted: &Copies) -> Result<(), Setback> {
        for _ in 0..TRIES {
            if is_same(&staying(&self.record()?), wanted) {
                return Ok(());
            }
            let _hold = self.hold().await?;
            let inode = self.record()?;
            let nothing_here = VolumeRecord { id: inode.volume, ..VolumeRecord::default() };
            let relocate = Relocate {
                used_elsewhere_bytes: self
                    .mover
                    .context
                    .active
                    .with(|it| it.whole_volume(nothing_here).used_bytes)?,
                inode: self.inode,
                from_generation: inode.layout_generation(),
                copies: wanted.iter().map(|groups| new_copy(groups)).collect(),
                down_groups: inode
                    .groups()
                    .filter(|id| self.mover.context.links.is_down(&[GroupId(*id)]))
                    .collect(),
            };
            match self.mover.commit(Kind::Relocate(relocate)).await {
                Err(Setback::Overtaken) => {}
                relocated => return relocated.map(drop),
            }
        }
        Err(Setback::Overtaken)
    }
}
