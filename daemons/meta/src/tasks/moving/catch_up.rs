//! Filling, unasked, the copies that missed writes and the moves that were interrupted.

use std::collections::BTreeMap;
use std::time::Duration;

use cpfs_layout::InodeNumber;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tracing::{Instrument, debug_span};

use super::error::MoveError;
use super::fill::{Purpose, fill, next_target};
use super::mover::{FILES_AT_ONCE, FILES_PER_PAGE, FileMover, Mover, POLL, next_page};
use crate::replicated::store::keys;

/// While a group is down, looking through its files takes at most a part in this many of the time.
const IDLENESS: u32 = 20;
/// A file that cannot be filled though its groups are up, as when one has no room, is left alone for this long.
const FAILURE_PAUSE: Duration = Duration::from_secs(10);

/// The fills that run unasked.
#[derive(Default)]
struct CatchUp {
    /// There are at most [`FILES_AT_ONCE`]. Each ends with its inode if it failed.
    fills: JoinSet<Result<(), InodeNumber>>,
    /// When each file last failed.
    failed: BTreeMap<InodeNumber, Instant>,
}

pub async fn run(mover: &Mover) {
    let mut catch_up = CatchUp::default();
    loop {
        sleep(POLL).await;
        if let Err(error) = catch_up.start_fills(mover).await {
            tracing::warn!("cannot look for copies to bring up to date: {error}");
        }
    }
}

impl CatchUp {
    /// Goes once through the files that are behind, and starts a fill for each that can have one.
    async fn start_fills(&mut self, mover: &Mover) -> Result<(), MoveError> {
        let context = mover.context();
        self.failed.retain(|_, since| since.elapsed() < FAILURE_PAUSE);
        let mut next = Some(0);
        while let Some(from) = next {
            let page = context
                .read(move |rows| rows.scan_touching_inodes(keys::all_behind(from), FILES_PER_PAGE))
                .await?;
            next = next_page(&page, FILES_PER_PAGE);
            let began = Instant::now();
            let mut ready = Vec::new();
            for (key, _) in &page {
                if let Some(inode) = context.inode(key.inode())?
                    && let Ok(Some(_)) = next_target(context.data_links(), &inode, &[])
                {
                    let purpose = if inode.is_moving() { Purpose::Move } else { Purpose::CatchUp };
                    ready.push((key.inode(), purpose));
                }
            }
            if ready.is_empty() {
                sleep(began.elapsed() * IDLENESS).await;
            }
            for (inode, purpose) in ready {
                // This waits until the filesystem serves.
                mover.site().await?;
                self.make_room().await;
                if let Some(file) = mover.try_acquire(inode)
                    && !self.failed.contains_key(&inode)
                {
                    let span = debug_span!("catch_up", %inode, ?purpose);
                    self.fills.spawn(catch_up_file(file, purpose).instrument(span));
                    debug_assert!(self.fills.len() <= FILES_AT_ONCE);
                }
            }
        }
        Ok(())
    }

    /// Collects the fills that have ended, and waits for one if no more may be started.
    async fn make_room(&mut self) {
        loop {
            let is_full = self.fills.len() >= FILES_AT_ONCE;
            let ended = if is_full { self.fills.join_next().await } else { self.fills.try_join_next() };
            let Some(ended) = ended else { return };
            if let Ok(Err(inode)) = ended {
                self.failed.insert(inode, Instant::now());
            }
        }
    }
}

async fn catch_up_file(file: FileMover, purpose: Purpose) -> Result<(), InodeNumber> {
    match fill(&file, purpose).await {
        Ok(()) | Err(MoveError::Gone | MoveError::Down(_)) => Ok(()),
        Err(error) => {
            tracing::warn!(inode = %file.inode(), "cannot bring a copy up to date: {error}");
            Err(file.inode())
        }
    }
}
