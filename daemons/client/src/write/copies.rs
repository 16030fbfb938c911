//! Writing to every copy of a file, and going on without one that is down.
//!
//! A file with several copies has one writer at a time, so they all get the same writes in the same
//! order. Each write goes to each copy until it has landed there or the copy is outdated, and only the
//! metadata service can outdate one. So a current copy has every write that was acknowledged.

use std::time::Duration;

use cpfs_layout::GroupId;
use cpfs_layout::stripe::UnknownLayout;
use cpfs_net::DataError;
use cpfs_net::files::{CopyMap, copy_maps};
use cpfs_net::shares::{Extent, mark_share};
use cpfs_proto::mutation::Change;
use cpfs_proto::{Inode, Outdate, Refusal};
use futures::future::try_join_all;
use tokio_util::sync::CancellationToken;

use crate::{Client, space};

/// After the metadata service has refused to outdate a copy.
const PAUSE: Duration = Duration::from_millis(500);

struct Target {
    copy: CopyMap,
    outdated: CancellationToken,
}

/// The copies that one lease writes to.
pub struct Targets {
    pub inode: u64,
    pub generation: u64,
    targets: Vec<Target>,
    /// So that many flights make one request.
    outdating: tokio::sync::Mutex<()>,
}

impl Targets {
    pub fn of(inode: &Inode) -> Result<Self, UnknownLayout> {
        let written = copy_maps(inode)?.into_iter().filter(CopyMap::is_written);
        let targets = written.map(|copy| Target { copy, outdated: CancellationToken::new() }).collect();
        Ok(Self {
            inode: inode.number,
            generation: inode.lease_generation,
            targets,
            outdating: Default::default(),
        })
    }

    pub fn copies(&self) -> impl Iterator<Item = &CopyMap> {
        self.targets.iter().filter(|target| !target.outdated.is_cancelled()).map(|target| &target.copy)
    }

    pub fn groups(&self) -> impl Iterator<Item = GroupId> {
        self.copies().flat_map(|copy| copy.map.groups().iter().copied())
    }
}

impl Client {
    /// Returns each result with its copy's index. A copy that is outdated has none.
    pub(super) async fn on_copies<'a, T, Work: Future<Output = Result<T, DataError>>>(
        &self,
        targets: &'a Targets,
        work: impl Fn(&'a CopyMap) -> Work,
    ) -> Result<Vec<(u32, T)>, DataError> {
        if let [only] = &targets.targets[..] {
            return Ok(vec![(only.copy.index, work(&only.copy).await?)]);
        }
        let works: Vec<_> =
            targets.targets.iter().map(|it| self.on_copy(targets, it, work(&it.copy))).collect();
        Ok(try_join_all(works).await?.into_iter().flatten().collect())
    }

    async fn on_copy<T>(
        &self,
        targets: &Targets,
        target: &Target,
        work: impl Future<Output = Result<T, DataError>>,
    ) -> Result<Option<(u32, T)>, DataError> {
        // The write can do without a copy that is still being filled.
        let work = space::waiting_if(target.copy.is_current(), work);
        let error = tokio::select! {
            biased;
            () = target.outdated.cancelled() => return Ok(None),
            worked = work => match worked {
                Ok(result) => return Ok(Some((target.copy.index, result))),
                Err(error) => error,
            },
            () = self.outdate_when_down(targets, target) => return Ok(None),
        };
        // Want of room fails the write, or the file would have fewer copies for as long as that lasted.
        let can_do_without = match error.refusal {
            Refusal::Damaged => true,
            Refusal::NoSpace => !target.copy.is_current(),
            _ => false,
        };
        if can_do_without && self.outdate(targets, target).await { Ok(None) } else { Err(error) }
    }

    async fn outdate_when_down(&self, targets: &Targets, target: &Target) {
        let is_down = |copy: &CopyMap| self.links.is_down(copy.map.groups());
        let has_other = || targets.copies().any(|other| other.is_current() && !is_down(other));
        loop {
            self.links.until(|| is_down(&target.copy) && has_other()).await;
            if self.outdate(targets, target).await {
                return;
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn outdate(&self, targets: &Targets, target: &Target) -> bool {
        let _alone = targets.outdating.lock().await;
        let outdate =
            Outdate { inode: targets.inode, lease_generation: targets.generation, copy: target.copy.index };
        if !target.outdated.is_cancelled() && self.mutate(Change::Outdate(outdate)).await.is_ok() {
            self.mark_survivor(targets, target).await;
            target.outdated.cancel();
        }
        target.outdated.is_cancelled()
    }

    /// So that a restore, which has only the servers' headers to go by, can tell which copy went on.
    async fn mark_survivor(&self, targets: &Targets, outdated: &Target) {
        let others = targets.copies().filter(|copy| copy.is_current() && copy.index != outdated.copy.index);
        let others: Vec<_> = others.cloned().collect();
        let mark = |copy| mark_share(&self.links, copy, targets.generation, Extent::Whole { end: None });
        if !others.is_empty()
            && let Err(error) = self.links.ask_nearest(&others, None, mark).await
        {
            tracing::warn!(%error, "cannot mark the copy that goes on");
        }
    }
}
