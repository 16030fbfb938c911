//! Filling a file's copies a slice at a time, with its writers kept out only for the slice.
//!
//! 1. Recall the file's writers, and keep new ones out.
//! 2. Commit a new lease generation, which fences out whoever tried before.
//! 3. Copy one slice and sync it, as `slice.rs` says.
//! 4. Commit the smaller range that the copy lacks. That is refused if the lease or the layout has changed since
//!    step 2. After a crash before it, the slice is still missing, and is copied again.
//! 5. Let the writers in.
//!
//! Between slices they write to all of each copy but what it lacks. So that only shrinks, however
//! fast they write, and a copy never races with a write.

use std::time::Duration;

use cpfs_layout::stripe::StripeMap;
use cpfs_net::striping::DataLinks;
use cpfs_net::striping::files::{CopyMap, copy_maps};
use cpfs_proto::command::Kind;
use cpfs_proto::{Filled, Inode};
use tokio::time::{Instant, sleep, timeout};
use tracing::debug;

use super::error::MoveError;
use super::mover::{FileMover, POLL};
use super::slice::Slice;
use crate::leader::LeaderContext;
use crate::replicated::state::{DEFAULT_REBALANCE_BYTES_PER_SECOND, DEFAULT_REBUILD_BYTES_PER_SECOND};

const LONGEST_SLICE_BYTES: u64 = 16 << 20;
const SLICES_PER_SECOND: u64 = 4;
/// Writers wait for a slice, and with one server lost none may wait ten seconds.
const SLICE_TIMEOUT: Duration = Duration::from_secs(8);
const TRIES: u32 = 5;

/// The reason why a copy is filled, which decides how fast.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    /// It goes at the rebalance rate.
    Move,
    /// It goes at the rebuild rate.
    CatchUp,
}

impl Purpose {
    /// The limit in bytes a second, or 0 for none.
    fn rate(self, context: &LeaderContext) -> u64 {
        let cluster = context.rows().cluster().unwrap_or_default();
        match self {
            Self::Move => cluster.rebalance_bytes_per_second.unwrap_or(DEFAULT_REBALANCE_BYTES_PER_SECOND),
            Self::CatchUp => cluster.rebuild_bytes_per_second.unwrap_or(DEFAULT_REBUILD_BYTES_PER_SECOND),
        }
    }

    async fn throttle(self, context: &LeaderContext, bytes: u64) {
        let throttle = match self {
            Self::Move => context.moves().move_throttle(),
            Self::CatchUp => context.moves().catch_up_throttle(),
        };
        throttle.admit(bytes, || self.rate(context)).await;
    }
}

/// Returns once every copy that stays is current.
pub async fn fill(file: &FileMover, purpose: Purpose) -> Result<(), MoveError> {
    let context = file.context();
    let mut failures_in_a_row = 0;
    let mut failed_copies = Vec::new();
    let mut result = Ok(());
    loop {
        let inode = file.record()?;
        let Some(target) = next_target(context.data_links(), &inode, &failed_copies)? else { return result };
        let bytes = slice_bytes(purpose.rate(context), failures_in_a_row, target.map.stripe_bytes());
        purpose.throttle(context, bytes.min(inode.allocated)).await;

        // Step 1.
        let exclusion = file.exclude_writers().await?;
        let began = Instant::now();
        let filled = timeout(SLICE_TIMEOUT, fill_slice(file, &target.map, bytes)).await;
        let filled = filled.unwrap_or(Err(MoveError::Stalled));
        // Writers get at least half of the time.
        let rest = if exclusion.had_writers() { Some(began.elapsed()) } else { None };
        // Step 5.
        drop(exclusion);

        if let Err(error) = &filled {
            debug!(copy = target.index, %error, "a slice failed");
        }
        match filled {
            Ok(()) => failures_in_a_row = 0,
            Err(MoveError::Overtaken | MoveError::Stalled) if failures_in_a_row < TRIES => {
                failures_in_a_row += 1;
                sleep(POLL).await;
            }
            // The file's other copies may still be filled.
            Err(error @ MoveError::Data(_)) => {
                failed_copies.push(target.map);
                result = Err(error);
            }
            Err(error) => return Err(error),
        }
        if let Some(rest) = rest {
            sleep(rest).await;
        }
    }
}

/// Each failure halves the slice, since one that took too long may be too large for these disks.
fn slice_bytes(rate: u64, failures: u32, stripe_bytes: u64) -> u64 {
    let most =
        if rate == 0 { LONGEST_SLICE_BYTES } else { LONGEST_SLICE_BYTES.min(rate / SLICES_PER_SECOND) };
    (most >> failures).max(1).next_multiple_of(stripe_bytes)
}

/// Steps 2 to 4.
async fn fill_slice(file: &FileMover, map: &StripeMap, bytes: u64) -> Result<(), MoveError> {
    let links = file.context().data_links();

    // Step 2.
    let lease_generation = file.mover().commit(Kind::BeginFill(file.inode().0)).await?;
    let inode = file.record()?;
    if inode.lease_generation != lease_generation {
        return Err(MoveError::Overtaken);
    }

    // Step 3.
    let (sources, behind): (Vec<_>, Vec<_>) = copy_maps(&inode)?.into_iter().partition(CopyMap::is_current);
    let target = behind.into_iter().find(|copy| copy.map == *map).ok_or(MoveError::Overtaken)?;
    let slice = Slice { links, inode: &inode, sources: &sources, target: &target, bytes };
    let Some(copied) = links.unless_down(target.map.groups(), slice.copy()).await else {
        return Err(MoveError::Overtaken);
    };
    let missing = copied?;

    // Step 4.
    let filled = Filled {
        inode: file.inode().0,
        lease_generation,
        layout_generation: inode.layout_generation(),
        copy: target.index,
        missing,
    };
    file.mover().commit(Kind::Filled(filled)).await?;
    debug!(copy = target.index, ?missing, "filled a slice");
    Ok(())
}

/// The first copy that can be filled from a current one. `None` if none is left to try.
pub fn next_target(
    links: &DataLinks,
    inode: &Inode,
    failed: &[StripeMap],
) -> Result<Option<CopyMap>, MoveError> {
    let copies = copy_maps(inode)?;
    let (sources, mut targets): (Vec<_>, Vec<_>) = copies.into_iter().partition(CopyMap::is_current);
    // A copy that is leaving and has been outdated is of no use.
    targets.retain(|copy| !inode.copies()[copy.index as usize].is_leaving && !failed.contains(&copy.map));
    if targets.is_empty() {
        return Ok(None);
    }
    first_up(links, &sources)?;
    Ok(Some(first_up(links, &targets)?.clone()))
}

/// The first of the copies whose groups are all up.
fn first_up<'a>(links: &DataLinks, copies: &'a [CopyMap]) -> Result<&'a CopyMap, MoveError> {
    if let Some(copy) = copies.iter().find(|copy| !links.is_down(copy.map.groups())) {
        return Ok(copy);
    }
    match copies.iter().flat_map(|copy| copy.map.groups()).find(|group| links.is_down(&[**group])) {
        Some(group) => Err(MoveError::Down(*group)),
        // It has come back since the first look.
        None => Err(MoveError::Overtaken),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slice_is_whole_stripes_and_shrinks_with_the_rate_and_with_each_failure() {
        assert_eq!(slice_bytes(0, 0, 128 << 10), 16 << 20);
        assert_eq!(slice_bytes(u64::MAX, 0, 128 << 10), 16 << 20);
        assert_eq!(slice_bytes(4 << 20, 0, 128 << 10), 1 << 20);
        assert_eq!(slice_bytes(0, 2, 128 << 10), 4 << 20);
        assert_eq!(slice_bytes(1, TRIES, 128 << 10), 128 << 10);
        assert_eq!(slice_bytes(4 << 20, 0, 96 << 10), 11 * (96 << 10));
    }
}
