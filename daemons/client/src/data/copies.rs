//! Writing to every copy of a file, and going on without one that is down.
//!
//! To *outdate* a copy is to have the metadata service record that the copy lacks everything.
//!
//! A file with several copies has one writer at a time, so they all get the same writes in the same order. Each
//! write goes to each copy until it has completed there or the copy is outdated, and only the metadata service can
//! outdate one. So a current copy has every write that was acknowledged.

use std::time::Duration;

use cpfs_net::striping::DataError;
use cpfs_net::striping::files::CopyMap;
use cpfs_net::striping::shares::{Extent, mark_share};
use cpfs_proto::mutation::Change;
use cpfs_proto::{Outdate, Refusal};
use futures::FutureExt;
use futures::future::try_join_all;

use crate::metadata::{mutate, space};
use crate::mount::Mount;
use crate::parts::write_back::{Target, Targets};

/// A write waits this long after the metadata service has refused to outdate a copy.
const PAUSE: Duration = Duration::from_millis(500);

/// Does some work on every copy. Returns each result with its copy's index. A copy that is outdated has none.
pub async fn on_copies<'a, T, Work: Future<Output = Result<T, DataError>>>(
    mount: &Mount,
    targets: &'a Targets,
    work: impl Fn(&'a CopyMap) -> Work,
) -> Result<Vec<(u32, T)>, DataError> {
    if let [only] = targets.all() {
        return Ok(vec![(only.copy.index, work(&only.copy).await?)]);
    }
    let works: Vec<_> =
        targets.all().iter().map(|target| on_copy(mount, targets, target, work(&target.copy))).collect();
    Ok(try_join_all(works).await?.into_iter().flatten().collect())
}

async fn on_copy<T>(
    mount: &Mount,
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
        () = outdate_when_down(mount, targets, target) => return Ok(None),
    };
    // Want of room fails the write, or the file would have fewer copies for as long as that lasted.
    let can_do_without = match error.refusal {
        Refusal::Damaged => true,
        Refusal::NoSpace => !target.copy.is_current(),
        _ => false,
    };
    if can_do_without && outdate(mount, targets, target).await { Ok(None) } else { Err(error) }
}

async fn outdate_when_down(mount: &Mount, targets: &Targets, target: &Target) {
    let is_down = |copy: &CopyMap| mount.links.is_down(copy.map.groups());
    let has_other = || targets.copies().any(|other| other.is_current() && !is_down(other));
    loop {
        mount.links.until(|| is_down(&target.copy) && has_other()).await;
        if outdate(mount, targets, target).await {
            return;
        }
        tokio::time::sleep(PAUSE).await;
    }
}

/// Returns whether the copy is outdated.
async fn outdate(mount: &Mount, targets: &Targets, target: &Target) -> bool {
    let _outdating = targets.outdating_mutex().lock().await;
    if !target.outdated.is_cancelled() {
        let inode = targets.inode();
        let copy = target.copy.index;
        tracing::debug!(%inode, copy, "asking to go on without a copy");
        let outdate = Outdate { inode: inode.0, lease_generation: targets.generation(), copy };
        if mutate(mount, Change::Outdate(outdate)).await.is_ok() {
            // The box hides a future so deep that callers of a flush would exceed the compiler's recursion limit.
            mark_survivor(mount, targets, target).boxed().await;
            target.outdated.cancel();
        }
    }
    target.outdated.is_cancelled()
}

/// Marks a copy that goes on, so that a restore can tell. It has only the servers' headers to go by.
async fn mark_survivor(mount: &Mount, targets: &Targets, outdated: &Target) {
    let others = targets.copies().filter(|copy| copy.is_current() && copy.index != outdated.copy.index);
    let others: Vec<_> = others.cloned().collect();
    let mark = |copy| mark_share(&mount.links, copy, targets.generation(), Extent::Whole { end: None });
    if !others.is_empty()
        && let Err(error) = mount.links.ask_nearest(&others, None, mark).await
    {
        tracing::warn!(%error, "cannot mark the copy that goes on");
    }
}
