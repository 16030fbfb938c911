//! The background half of a rebuild: it fetches what no request has asked for, at a bounded rate.

use std::sync::Arc;
use std::time::Duration;

use cpfs_disk::Disk;
use cpfs_layout::spans::SpanSet;
use cpfs_layout::{InodeNumber, bands};
use cpfs_net::Host;
use cpfs_proto::data_request::Operation;
use futures::stream::{FuturesUnordered, TryStreamExt};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::errands::{Errands, SPANS_PER_SURVEY};
use crate::heartbeat::Standing;
use crate::refusal::Runs;
use crate::shared::Stopped;
use crate::store;

/// Up to a mebibyte of this server's.
const SEGMENTS_PER_FETCH: usize = 30;
const FETCHES: usize = 4;
/// A crash costs no more work than this.
const SYNC_INTERVAL: Duration = Duration::from_millis(500);
const THROTTLE_STEP: Duration = Duration::from_millis(20);

pub struct Rebuilder {
    pub errands: Arc<Errands>,
    pub host: Arc<dyn Host>,
    pub disk: Arc<dyn Disk>,
    pub standing: watch::Receiver<Option<Standing>>,
}

/// The bytes that have been fetched, and how far the rate has paid for them.
struct Throttle {
    paid_bytes: u64,
    at: Instant,
}

impl Rebuilder {
    pub async fn run(self) -> Result<(), Stopped> {
        let errands = &self.errands;
        let shared = &self.errands.shared;
        let collected = shared.with(|server| Ok(server.ledger.collected))?;
        let notes = errands.ask_siblings(Operation::Collect(collected)).await;
        shared.step(|server| server.take_notes(&notes))?;
        if !errands.roster.lost.is_empty() {
            return Ok(());
        }
        tracing::info!("rebuilding what this server lacks");
        let began = Instant::now();
        let is_fetched = CancellationToken::new();
        let fetch = async {
            self.make_room().await?;
            self.fetch_all().await.map(|()| is_fetched.cancel())
        };
        let sync = async {
            while is_fetched.run_until_cancelled(sleep(SYNC_INTERVAL)).await.is_some() {
                self.sync().await?;
            }
            self.sync().await
        };
        futures::future::try_join(fetch, sync).await?;
        let bytes = shared.with(|server| Ok(server.rebuilt_bytes()))?;
        tracing::info!(bytes, seconds = began.elapsed().as_secs_f64(), "caught up");
        Ok(())
    }

    /// If what is missing may not fit, first gets rid of all that was deleted meanwhile.
    async fn make_room(&self) -> Result<(), Stopped> {
        let shared = &self.errands.shared;
        let mut next = 0;
        let condition = shared.with(|server| server.condition())?;
        if condition.rebuild.is_some_and(|progress| progress.left_bytes < condition.free_bytes) {
            return Ok(());
        }
        loop {
            let rest = next..bands::EVERYTHING.end;
            let keys: SpanSet =
                shared.with(|server| Ok(server.missing().within(rest).take(SPANS_PER_SURVEY).collect()))?;
            if keys.is_empty() {
                return Ok(());
            }
            next = self.errands.survey(keys).await?.1;
        }
    }

    async fn fetch_all(&self) -> Result<(), Stopped> {
        let errands = &*self.errands;
        let shared = &self.errands.shared;
        let mut throttle =
            Throttle { paid_bytes: shared.with(|server| Ok(server.rebuilt_bytes()))?, at: Instant::now() };
        loop {
            let keys: SpanSet =
                shared.with(|server| Ok(server.missing().spans().take(SPANS_PER_SURVEY).collect()))?;
            if keys.is_empty() {
                return Ok(());
            }
            let written = errands.survey(keys).await?.0;
            let mut fetches = FuturesUnordered::new();
            let mut segments = written.spans().flat_map(segments_of).peekable();
            while let Some((inode, first)) = segments.next() {
                let rest =
                    std::iter::from_fn(|| segments.next_if(|(next, _)| *next == inode)).map(|(_, run)| run);
                let runs: Runs = std::iter::once(first).chain(rest.take(SEGMENTS_PER_FETCH - 1)).collect();
                while fetches.len() >= FETCHES || self.is_too_fast(&mut throttle)? {
                    if fetches.try_next().await?.is_none() {
                        sleep(THROTTLE_STEP).await;
                    }
                }
                fetches.push(errands.rebuild(inode, runs));
            }
            while fetches.try_next().await?.is_some() {}
        }
    }

    fn is_too_fast(&self, throttle: &mut Throttle) -> Result<bool, Stopped> {
        let done_bytes = self.errands.shared.with(|server| Ok(server.rebuilt_bytes()))?;
        let rate =
            self.standing.borrow().as_ref().map_or(0, |standing| standing.reply.rebuild_bytes_per_second);
        let earned_bytes =
            if rate == 0 { u64::MAX } else { (throttle.at.elapsed().as_secs_f64() * rate as f64) as u64 };
        if earned_bytes > 0 {
            // Time that was not used buys no more than a short burst.
            let most_bytes = done_bytes.saturating_add(rate / 10);
            *throttle = Throttle {
                paid_bytes: throttle.paid_bytes.saturating_add(earned_bytes).min(most_bytes),
                at: Instant::now(),
            };
        }
        Ok(throttle.paid_bytes < done_bytes)
    }

    async fn sync(&self) -> Result<(), Stopped> {
        let (keys, inodes) = self.errands.shared.with(|server| Ok(server.take_unsynced()))?;
        let disk = self.disk.clone();
        let synced = self.host.blocking(move || store::sync(&disk, &inodes)).await;
        self.errands
            .shared
            .step(|server| synced.map(|()| keys.spans().for_each(|span| server.strike_off(span))))
    }
}

/// What a survey leaves to fetch lies within single files.
fn segments_of(span: bands::Span) -> impl Iterator<Item = (InodeNumber, std::ops::Range<u64>)> {
    let inode = bands::inode_of(span.start);
    bands::by_segment(bands::bands_in(inode, &span)).map(move |run| (inode, run))
}
