//! The background half of a rebuild: it fetches what no request has asked for, at a bounded rate.
//!
//! `server::rebuild` gives the steps.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::spans::SpanSet;
use cpfs_layout::{InodeNumber, bands, levels};
use futures::stream::{FuturesUnordered, TryStreamExt};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::lease::Lease;
use super::peer_calls::{PeerCalls, SPANS_PER_LISTING};
use super::shared::Stopped;
use crate::replication::FileRuns;
use crate::server::Server;
use crate::storage::{Blocked, Loaded};

/// One fetch brings up to a mebibyte of this server's blocks.
const BANDS_PER_FETCH: u64 = 240;
/// The most fetches that are under way at once.
const FETCHES: usize = 4;
/// A crash costs no more work than this.
const SYNC_INTERVAL: Duration = Duration::from_millis(500);
const THROTTLE_STEP: Duration = Duration::from_millis(20);

/// The task that rebuilds a server that has been let back. It ends with its epoch.
pub struct Rebuilder {
    peers: Arc<PeerCalls>,
    /// The lease has the limit on the rate, which can change during a rebuild.
    lease: watch::Receiver<Option<Lease>>,
}

/// A token bucket that limits the rate of a rebuild.
struct Throttle {
    /// How many bytes the rate allows to have been fetched.
    allowed_bytes: u64,
    /// When `allowed_bytes` was last raised.
    refilled: Instant,
}

impl Throttle {
    /// Whether more has been fetched than the rate allows. A rate of 0 is no limit.
    fn is_exceeded(&mut self, done_bytes: u64, bytes_per_second: u64) -> bool {
        let earned_bytes = if bytes_per_second == 0 {
            u64::MAX
        } else {
            (self.refilled.elapsed().as_secs_f64() * bytes_per_second as f64) as u64
        };
        if earned_bytes > 0 {
            // Time that was not used buys no more than a short burst.
            let most_bytes = done_bytes.saturating_add(bytes_per_second / 10);
            self.allowed_bytes = self.allowed_bytes.saturating_add(earned_bytes).min(most_bytes);
            self.refilled = Instant::now();
        }
        self.allowed_bytes < done_bytes
    }
}

impl Rebuilder {
    pub fn new(peers: Arc<PeerCalls>, lease: watch::Receiver<Option<Lease>>) -> Self {
        Self { peers, lease }
    }

    pub async fn run(self) -> Result<(), Stopped> {
        let span = tracing::debug_span!("rebuild", epoch = self.peers.roster().epoch);
        self.rebuild().instrument(span).await
    }

    async fn rebuild(&self) -> Result<(), Stopped> {
        self.peers.fetch_dirty_ranges().await?;
        if !self.peers.roster().lost.is_empty() {
            tracing::debug!("nothing is fetched while the group is accepting a loss");
            return Ok(());
        }
        tracing::info!("rebuilding what this server lacks");
        let began = Instant::now();
        let fetched = CancellationToken::new();
        let fetch = async {
            self.make_room().await?;
            self.fetch_all().await?;
            fetched.cancel();
            Ok(())
        };
        let sync = async {
            while fetched.run_until_cancelled(sleep(SYNC_INTERVAL)).await.is_some() {
                self.sync().await?;
            }
            self.sync().await
        };
        futures::future::try_join(fetch, sync).await?;
        let bytes = self.done_bytes()?;
        tracing::info!(bytes, seconds = began.elapsed().as_secs_f64(), "caught up");
        Ok(())
    }

    /// If what is missing may not fit, first gets rid of all that was deleted meanwhile.
    async fn make_room(&self) -> Result<(), Stopped> {
        let server = self.peers.server();
        let condition = server.try_with(|server| server.condition())?;
        if condition.rebuild.is_some_and(|progress| progress.left_bytes < condition.free_bytes) {
            return Ok(());
        }
        tracing::debug!(condition.free_bytes, "what is missing may not fit, so holes are rebuilt first");
        let mut next = 0;
        loop {
            let rest = next..bands::EVERYTHING.end;
            let keys: SpanSet =
                server.with(|server| server.missing().within(rest).take(SPANS_PER_LISTING).collect())?;
            if keys.is_empty() {
                return Ok(());
            }
            next = self.peers.plan_fetches(keys).await?.end;
        }
    }

    async fn fetch_all(&self) -> Result<(), Stopped> {
        let server = self.peers.server();
        let mut throttle = Throttle { allowed_bytes: self.done_bytes()?, refilled: Instant::now() };
        loop {
            let keys: SpanSet =
                server.with(|server| server.missing().spans().take(SPANS_PER_LISTING).collect())?;
            if keys.is_empty() {
                return Ok(());
            }
            let to_fetch = self.peers.plan_fetches(keys).await?.to_fetch;
            let mut fetches = FuturesUnordered::new();
            let can_batch = server.with(|server| levels::BATCHING_FILES.is_in(server.level()))?;
            for files in into_fetches(&to_fetch, can_batch) {
                while fetches.len() >= FETCHES || self.is_too_fast(&mut throttle)? {
                    if fetches.try_next().await?.is_none() {
                        tracing::debug!("the rebuild waits for its limit on the rate");
                        sleep(THROTTLE_STEP).await;
                    }
                }
                fetches.push(self.peers.rebuild(files));
            }
            while fetches.try_next().await?.is_some() {}
        }
    }

    fn is_too_fast(&self, throttle: &mut Throttle) -> Result<bool, Stopped> {
        let done_bytes = self.done_bytes()?;
        let rate = self.lease.borrow().as_ref().map_or(0, |lease| lease.reply.rebuild_bytes_per_second);
        Ok(throttle.is_exceeded(done_bytes, rate))
    }

    fn done_bytes(&self) -> Result<u64, Stopped> {
        self.peers.server().with(|server| server.rebuilt_bytes())
    }

    /// Waits for a checkpoint of what has been put in place, and only then marks it rebuilt.
    async fn sync(&self) -> Result<(), Stopped> {
        let server = self.peers.server();
        let keys = server.with(|server| server.take_unsynced_keys())?;
        if keys.is_empty() {
            return Ok(());
        }
        let durability = server.update(|server| server.store_mut().after_checkpoint())?;
        let is_durable =
            |server: &mut Server| if server.store().has_reached(durability) { Ok(()) } else { Err(Blocked) };
        server.unblock(&mut Loaded::default(), is_durable).await?;
        server.update(|server| {
            for span in keys.spans() {
                server.mark_rebuilt(span);
            }
        })
    }
}

/// Cuts what is to be fetched into fetches. Unless it `can_batch`, each is of one file.
fn into_fetches(to_fetch: &SpanSet, can_batch: bool) -> impl Iterator<Item = Vec<FileRuns>> {
    let mut segments = to_fetch.spans().flat_map(segments_of).peekable();
    std::iter::from_fn(move || {
        let (first, _) = *segments.peek()?;
        let mut files: Vec<FileRuns> = Vec::new();
        let mut bands = 0;
        while bands < BANDS_PER_FETCH
            && let Some((inode, run)) = segments.next_if(|(inode, _)| can_batch || *inode == first)
        {
            bands += run.end - run.start;
            match files.last_mut() {
                Some(last) if last.inode == inode => last.runs.push(run),
                _ => files.push(FileRuns { inode, runs: vec![run] }),
            }
        }
        Some(files)
    })
}

/// Cuts a span that is to be fetched into segments. Each such span lies within one file.
fn segments_of(span: bands::Span) -> impl Iterator<Item = (InodeNumber, Range<u64>)> {
    let inode = bands::inode_of(span.start);
    bands::by_segment(bands::bands_in(inode, &span)).map(move |run| (inode, run))
}
