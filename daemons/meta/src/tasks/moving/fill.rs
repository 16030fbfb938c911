//! Filling a file's copies a slice at a time, with its writers held off only for the slice.
//!
//! Between slices they write to all of each copy but what it lacks. So that only shrinks, however
//! fast they write, and a copy never races with a write.

use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::stripe::{STRIPE_BYTES, StripeMap};
use cpfs_net::files::{CopyMap, copy_maps};
use cpfs_proto::command::Kind;
use cpfs_proto::{Filled, Inode};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::slice::Slice;
use super::{Mover, POLL, Setback};
use crate::replicated::state::{DEFAULT_REBALANCE_BYTES_PER_SECOND, DEFAULT_REBUILD_BYTES_PER_SECOND};

const LONGEST_SLICE_BYTES: u64 = 16 << 20;
const SLICES_PER_SECOND: u64 = 4;
/// Longer than it takes for a dead writer's session to end.
const HOLD_PATIENCE: Duration = Duration::from_secs(30);
/// Writers wait for a slice, and with one server lost none may wait ten seconds.
const SLICE_PATIENCE: Duration = Duration::from_secs(8);
const TRIES: u32 = 5;

/// One task's right to work on a file.
pub struct Claim {
    pub mover: Arc<Mover>,
    pub inode: u64,
}

/// Keeps writers from a file until it is dropped.
pub struct Hold<'a> {
    claim: &'a Claim,
    ticket: u64,
    had_writers: bool,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.mover.context.load.claimed.lock().remove(&self.inode);
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        let Claim { mover, inode } = self.claim;
        // A later term has tickets of its own.
        if !mover.context.over.is_cancelled() {
            mover.context.active.with(|coordinator| coordinator.release(*inode, self.ticket)).ok();
        }
    }
}

impl Mover {
    pub fn try_claim(self: &Arc<Self>, inode: u64) -> Option<Claim> {
        let is_new = self.context.load.claimed.lock().insert(inode);
        is_new.then(|| Claim { mover: self.clone(), inode })
    }

    pub async fn claim(self: &Arc<Self>, inode: u64) -> Claim {
        loop {
            match self.try_claim(inode) {
                Some(claim) => return claim,
                None => sleep(POLL).await,
            }
        }
    }

    /// The first copy that can be filled from a current one. `None` if none is left to try.
    pub fn next_target(&self, inode: &Inode, failed: &[StripeMap]) -> Result<Option<CopyMap>, Setback> {
        let (sources, mut targets): (Vec<_>, Vec<_>) =
            copy_maps(inode)?.into_iter().partition(CopyMap::is_current);
        // One that is leaving and has been outdated is of no use.
        targets.retain(|copy| !inode.copies()[copy.index as usize].is_leaving && !failed.contains(&copy.map));
        if targets.is_empty() {
            return Ok(None);
        }
        self.first_up(&sources)?;
        Ok(Some(self.first_up(&targets)?.clone()))
    }

    fn first_up<'a>(&self, copies: &'a [CopyMap]) -> Result<&'a CopyMap, Setback> {
        let links = &self.context.links;
        copies.iter().find(|copy| !links.is_down(copy.map.groups())).ok_or_else(|| {
            let down =
                copies.iter().flat_map(|copy| copy.map.groups()).find(|group| links.is_down(&[**group]));
            down.map_or(Setback::Overtaken, |group| Setback::Down(group.0))
        })
    }

    fn rate(&self, is_move: bool) -> u64 {
        let cluster = self.context.active.store.rows.read().cluster().unwrap_or_default();
        match is_move {
            true => cluster.rebalance_bytes_per_second.unwrap_or(DEFAULT_REBALANCE_BYTES_PER_SECOND),
            false => cluster.rebuild_bytes_per_second.unwrap_or(DEFAULT_REBUILD_BYTES_PER_SECOND),
        }
    }
}

impl Claim {
    pub fn record(&self) -> Result<Inode, Setback> {
        self.mover.context.inode(self.inode)?.ok_or(Setback::Gone)
    }

    pub async fn hold(&self) -> Result<Hold<'_>, Setback> {
        let (granted, grant) = oneshot::channel();
        let ticket = self.mover.context.active.with(|coordinator| coordinator.hold(self.inode, granted))?;
        let mut hold = Hold { claim: self, ticket, had_writers: false };
        match timeout(HOLD_PATIENCE, grant).await {
            Ok(Ok(had_writers)) => hold.had_writers = had_writers,
            _ => return self.record().and(Err(Setback::Stalled)),
        }
        Ok(hold)
    }

    /// Returns once every copy that stays is current. A move goes at the rebalance's rate.
    pub async fn fill(&self, is_move: bool) -> Result<(), Setback> {
        let mover = &self.mover;
        let mut failures = 0;
        let mut failed = Vec::new();
        let mut outcome = Ok(());
        loop {
            let inode = self.record()?;
            let Some(target) = mover.next_target(&inode, &failed)? else { return outcome };
            let most =
                Some(mover.rate(is_move)).filter(|rate| *rate > 0).unwrap_or(u64::MAX) / SLICES_PER_SECOND;
            // A slice that took too long may be too large for these disks.
            let bytes = (most.min(LONGEST_SLICE_BYTES) >> failures).max(1).next_multiple_of(STRIPE_BYTES);
            let pace = if is_move { &mover.context.load.moves } else { &mover.context.load.catch_ups };
            pace.admit(bytes.min(inode.allocated), || mover.rate(is_move)).await;
            let hold = self.hold().await?;
            let began = Instant::now();
            let filled = timeout(SLICE_PATIENCE, self.fill_slice(&target.map, bytes))
                .await
                .unwrap_or(Err(Setback::Stalled));
            // Writers get at least half of the time.
            let rest = hold.had_writers.then(|| began.elapsed());
            drop(hold);
            match filled {
                Ok(()) => failures = 0,
                Err(Setback::Overtaken | Setback::Stalled) if failures < TRIES => {
                    failures += 1;
                    sleep(POLL).await;
                }
                // Its other copies may still be filled.
                Err(setback @ Setback::Data(_)) => {
                    failed.push(target.map);
                    outcome = Err(setback);
                }
                Err(setback) => return Err(setback),
            }
            if let Some(rest) = rest {
                sleep(rest).await;
            }
        }
    }

    async fn fill_slice(&self, map: &StripeMap, bytes: u64) -> Result<(), Setback> {
        let mover = &self.mover;
        let links = &*self.mover.context.links;
        let lease_generation = mover.commit(Kind::BeginFill(self.inode)).await?;
        let inode = Some(self.record()?)
            .filter(|it| it.lease_generation == lease_generation)
            .ok_or(Setback::Overtaken)?;
        let (sources, others): (Vec<_>, Vec<_>) =
            copy_maps(&inode)?.into_iter().partition(CopyMap::is_current);
        let target = others.into_iter().find(|copy| copy.map == *map).ok_or(Setback::Overtaken)?;
        let slice = Slice { links, inode: &inode, sources: &sources, target: &target, bytes };
        let missing =
            links.unless_down(target.map.groups(), slice.copy()).await.ok_or(Setback::Overtaken)??;
        let layout_generation = inode.layout_generation();
        let copy = target.index;
        mover
            .commit(Kind::Filled(Filled {
                inode: self.inode,
                lease_generation,
                layout_generation,
                copy,
                missing,
            }))
            .await?;
        Ok(())
    }
}
