//! Filling, unasked, the copies that missed writes and the moves that were interrupted.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::InodeNumber;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::fill::Claim;
use super::{FILES_AT_ONCE, Mover, POLL, Setback};
use crate::replicated::store::keys;

const FILES_PER_PAGE: usize = 256;
/// While a group is down, looking through its files takes at most a part in this many of the time.
const IDLENESS: u32 = 20;
/// For a file that cannot be filled though its groups are up, as when one has no room.
const FAILURE_PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
struct CatchUp {
    /// Each ends with its inode if it failed.
    fills: JoinSet<Option<u64>>,
    failed: BTreeMap<u64, Instant>,
}

pub async fn run(mover: &Arc<Mover>) {
    let mut catch_up = CatchUp::default();
    loop {
        sleep(POLL).await;
        if let Err(setback) = catch_up.pass(mover).await {
            tracing::warn!("cannot look for copies to bring up to date: {setback}");
        }
    }
}

impl CatchUp {
    async fn pass(&mut self, mover: &Arc<Mover>) -> Result<(), Setback> {
        self.failed.retain(|_, since| since.elapsed() < FAILURE_PAUSE);
        let mut next = Some(0);
        while let Some(from) = next {
            let page = mover.context.active.store.rows.read().scan(keys::all_behind(from), FILES_PER_PAGE)?;
            next = page.get(FILES_PER_PAGE - 1).map(|(last, _)| last.number(0) + 1);
            let began = Instant::now();
            let mut ready = Vec::new();
            for number in page.iter().map(|(key, _)| key.number(0)) {
                let inode = mover
                    .context
                    .inode(number)?
                    .filter(|it| matches!(mover.next_target(it, &[]), Ok(Some(_))));
                ready.extend(inode.map(|inode| (number, inode.is_moving())));
            }
            if ready.is_empty() {
                sleep(began.elapsed() * IDLENESS).await;
            }
            for (number, is_move) in ready {
                mover.site().await?;
                self.make_room().await;
                if let Some(claim) = mover.try_claim(number).filter(|_| !self.failed.contains_key(&number)) {
                    self.fills.spawn(fill(claim, is_move));
                }
            }
        }
        Ok(())
    }

    async fn make_room(&mut self) {
        loop {
            let is_full = self.fills.len() >= FILES_AT_ONCE;
            let Some(ended) =
                (if is_full { self.fills.join_next().await } else { self.fills.try_join_next() })
            else {
                return;
            };
            self.failed.extend(ended.ok().flatten().map(|inode| (inode, Instant::now())));
        }
    }
}

async fn fill(claim: Claim, is_move: bool) -> Option<u64> {
    match claim.fill(is_move).await {
        Ok(()) | Err(Setback::Gone | Setback::Down(_)) => None,
        Err(setback) => {
            tracing::warn!(inode = %InodeNumber(claim.inode), "cannot bring a copy up to date: {setback}");
            Some(claim.inode)
        }
    }
}
