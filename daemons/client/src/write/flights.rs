//! Bytes on their way to the data servers. A flight has landed when its bytes are durable.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use cpfs_layout::stripe::STRIPE_BYTES;
use cpfs_net::files::CopyMap;
use cpfs_net::fresh::{self, Receipts};
use cpfs_net::{DataError, patches};
use cpfs_proto::{Refusal, Time, WriteStamp};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, join_all};
use tokio_util::sync::CancellationToken;

use super::copies::Targets;
use super::extents::Run;
use super::lease::{BLOCK, Lease};
use crate::session::home_of;
use crate::{Client, State, errno_of};

/// The most that one flight carries, which keeps each request well within a frame.
const FLIGHT_BYTES: u64 = 32 * STRIPE_BYTES;

/// Scattered runs that are shorter than this go many to a flight.
const SHORT_RUN_BYTES: u64 = 32 << 10;
const RUNS_PER_FLIGHT: usize = 128;

/// Parts of runs, in order. A fresh flight has one.
type Cargo = Vec<(Arc<Run>, Range<u64>)>;

pub type Progress = Shared<BoxFuture<'static, ()>>;

struct Flight {
    /// From its first byte to its last.
    range: Range<u64>,
    /// Those that it has, in order.
    parts: Vec<Range<u64>>,
    bytes: u64,
    is_fresh: bool,
    landing: Progress,
    /// Cancelled once the servers have taken it, synced or not.
    sent: CancellationToken,
}

impl Flight {
    fn touches(&self, range: &Range<u64>) -> bool {
        let next = self.parts.partition_point(|part| part.end <= range.start);
        self.parts.get(next).is_some_and(|part| part.start < range.end)
    }
}

/// How far a lease had come when a drain began. What was written later may not be on the servers.
#[derive(Clone, Copy, Default)]
pub(crate) struct Drained {
    pub generation: u64,
    pub written_end: u64,
    pub sent_end: u64,
}

pub struct Flights {
    flights: BTreeMap<u64, Flight>,
    last: u64,
    /// Of all that was ever sent, under this lease or before.
    pub end: u64,
    /// Where each fresh flight that is not synced begins.
    pub unsynced: BTreeSet<u64>,
}

impl Flights {
    pub fn after(end: u64) -> Self {
        Self { flights: BTreeMap::new(), last: 0, end, unsynced: BTreeSet::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.flights.is_empty()
    }

    /// How long the file can be taken to be if this client dies.
    pub fn sound_end(&self) -> u64 {
        self.unsynced.first().copied().unwrap_or(self.end)
    }

    /// The oldest flight that has not been sent, if there are more than so many bytes of them.
    pub fn oldest_unsent_over(&self, bytes: u64) -> Option<Progress> {
        let unsent = || self.flights.values().filter(|flight| !flight.sent.is_cancelled());
        let under_way: u64 = unsent().map(|flight| flight.bytes).sum();
        unsent()
            .next()
            .filter(|_| under_way > bytes)
            .map(|flight| flight.sent.clone().cancelled_owned().boxed().shared())
    }

    /// Whether a fresh flight that begins at or before this offset is still being sent. The others
    /// may be waiting for a sync themselves.
    pub fn is_sending_up_to(&self, offset: u64) -> bool {
        self.flights.values().any(|it| it.is_fresh && it.range.start <= offset && !it.sent.is_cancelled())
    }
}

impl Client {
    /// Sends what is buffered in a range, and waits until all that is under way there is durable.
    pub(crate) async fn drain(self: &Arc<Self>, inode: u64, range: Range<u64>) -> Option<Drained> {
        let (landings, drained) = {
            let mut state = self.state.lock();
            if state.lease(inode).is_some_and(|lease| lease.dirty.overlaps(&range)) {
                self.launch(&mut state, inode, u64::MAX);
            }
            let lease = state.lease(inode)?;
            let drained = Drained {
                generation: lease.generation,
                written_end: lease.written.end,
                sent_end: lease.flights.end,
            };
            (self.hurry(lease, &range), drained)
        };
        join_all(landings).await;
        Some(drained)
    }

    /// The landings of the flights that touch a range, which then wait for no more to be synced with.
    pub(super) fn hurry(self: &Arc<Self>, lease: &mut Lease, range: &Range<u64>) -> Vec<Progress> {
        self.hurry_all(lease, std::slice::from_ref(range))
    }

    /// Likewise, for ranges that are in order.
    fn hurry_all(self: &Arc<Self>, lease: &mut Lease, ranges: &[Range<u64>]) -> Vec<Progress> {
        let touching =
            lease.flights.flights.values().filter(|it| ranges.iter().any(|range| it.touches(range)));
        let landings: Vec<_> = touching.map(|flight| flight.landing.clone()).collect();
        if let Some(range) = ranges.last().filter(|_| !landings.is_empty()) {
            self.sync_soon(lease, range.end.min(lease.flights.end) - 1);
        }
        landings
    }

    pub(super) fn hurry_oldest(self: &Arc<Self>, lease: &mut Lease) -> Option<Progress> {
        let range = lease.flights.flights.values().next()?.parts.first()?.clone();
        self.hurry(lease, &range).into_iter().next()
    }

    /// Sends off the buffered bytes before an offset. Whole stripes past all that was ever sent go fresh.
    pub(super) fn launch(self: &Arc<Self>, state: &mut State, inode: u64, before: u64) {
        let Some(lease) = state.lease(inode) else { return };
        let weight_bytes = lease.dirty.weight_bytes;
        let mut sent_bytes = 0;
        let mut short = Cargo::new();
        for run in lease.dirty.take_before(before).into_iter().map(Arc::new) {
            let Range { mut start, end } = run.range;
            sent_bytes += end - start;
            let is_short = end - start < SHORT_RUN_BYTES;
            // A request that names a block twice could not be served for an absent server.
            let shares_block = short.last().is_some_and(|(_, last)| (last.end - 1) / BLOCK == start / BLOCK);
            if !is_short || shares_block || short.len() == RUNS_PER_FLIGHT {
                self.fly(lease, std::mem::take(&mut short), false);
            }
            if is_short {
                short.push((run, start..end));
                continue;
            }
            let fresh_start = start.max(lease.flights.end).next_multiple_of(STRIPE_BYTES);
            let fresh = if lease.exclusive { fresh_start..end / STRIPE_BYTES * STRIPE_BYTES } else { 0..0 };
            while start < end {
                let is_fresh = fresh.contains(&start);
                let edge = if is_fresh {
                    fresh.end
                } else if start < fresh.start && !fresh.is_empty() {
                    fresh.start
                } else {
                    end
                };
                let stop = edge.min(start + FLIGHT_BYTES);
                self.fly(lease, vec![(run.clone(), start..stop)], is_fresh);
                start = stop;
            }
        }
        self.fly(lease, short, false);
        lease.dirty_since = Instant::now();
        let overwritten_bytes = weight_bytes - lease.dirty.weight_bytes - sent_bytes;
        state.buffered_bytes -= overwritten_bytes;
    }

    fn fly(self: &Arc<Self>, lease: &mut Lease, cargo: Cargo, is_fresh: bool) {
        let Some(((_, first), (_, last))) = cargo.first().zip(cargo.last()) else { return };
        let (range, bytes) =
            (first.start..last.end, cargo.iter().map(|(_, range)| range.end - range.start).sum());
        let parts: Vec<_> = cargo.iter().map(|(_, range)| range.clone()).collect();
        let client = self.clone();
        let targets = lease.targets.clone();
        let earlier = self.hurry_all(lease, &parts);
        let flights = &mut lease.flights;
        flights.unsynced.extend(is_fresh.then_some(range.start));
        (flights.end, flights.last) = (flights.end.max(range.end), flights.last + 1);
        let stamp = WriteStamp {
            inode: targets.inode,
            lease_generation: lease.generation,
            exclusive: lease.exclusive,
            end: flights.sound_end(),
            mtime: if lease.exclusive { lease.written.mtime } else { Some(Time::now()) },
        };
        let number = flights.last;
        let lost = lease.lost.clone();
        let sent = CancellationToken::new();
        let own_range = range.clone();
        let own_sent = sent.clone();
        let task = tokio::spawn(async move {
            let range = own_range;
            let _sent = own_sent.clone().drop_guard();
            join_all(earlier).await;
            let is_usable = client.state.lock().lease(stamp.inode).is_some_and(|lease| lease.is_usable());
            let send = async {
                match (is_usable, is_fresh) {
                    (false, _) => return Ok(()),
                    (true, true) => {
                        client.land_fresh(&targets, stamp, &cargo[0].0, &range, &own_sent).await?
                    }
                    (true, false) => {
                        client.on_copies(&targets, |copy| client.patch(copy, stamp, &cargo)).await?;
                    }
                }
                // A fence goes with its copy when the file moves, so only a live session proves that there was none.
                client.wait_for_lease(home_of(stamp.inode)).await.ok();
                Ok::<_, DataError>(())
            };
            let landed = lost.run_until_cancelled(send).await.unwrap_or(Ok(()));
            let mut state = client.state.lock();
            state.buffered_bytes -= bytes;
            if let Err(error) = landed {
                state.fail_writes(
                    stamp.inode,
                    errno_of(stamp.inode, &error),
                    error.refusal == Refusal::Fenced,
                );
            }
            if let Some(lease) = state.lease(stamp.inode) {
                lease.flights.flights.remove(&number);
                client.tend_sync(lease);
            }
            state.record_writer(stamp.inode);
        });
        flights.flights.insert(
            number,
            Flight { range, parts, bytes, is_fresh, landing: task.map(drop).boxed().shared(), sent },
        );
    }

    /// The bytes are kept until they are synced, and sent again if a server or the epoch changes first.
    async fn land_fresh(
        self: &Arc<Self>,
        targets: &Targets,
        stamp: WriteStamp,
        run: &Run,
        range: &Range<u64>,
        sent: &CancellationToken,
    ) -> Result<(), DataError> {
        let write = |copy| self.write_fresh(copy, stamp, run, range);
        loop {
            let taken = self.on_copies(targets, write).await?;
            sent.cancel();
            if self.sync_fresh(targets.inode, range.clone(), taken).await? {
                return Ok(());
            }
        }
    }

    async fn write_fresh(
        &self,
        copy: &CopyMap,
        stamp: WriteStamp,
        run: &Run,
        range: &Range<u64>,
    ) -> Result<Vec<Receipts>, DataError> {
        let stamp = WriteStamp { inode: copy.map.inode().0, ..stamp };
        let mut taken = Vec::new();
        for range in copy.held(range.clone()) {
            taken.push(fresh::write(&self.links, &copy.map, stamp, range, |range| run.slices(range)).await?);
        }
        Ok(taken)
    }

    /// Any bytes, through the servers' journals. They are durable when this returns.
    async fn patch(&self, copy: &CopyMap, stamp: WriteStamp, cargo: &Cargo) -> Result<(), DataError> {
        let mut pieces = Vec::new();
        for (run, range) in cargo {
            let held = copy.held(range.clone()).flat_map(|range| copy.map.pieces(range));
            pieces.extend(
                held.map(|it| (it, run.slices(it.file_offset..it.file_offset + it.length).collect())),
            );
        }
        patches::patch(&self.links, WriteStamp { inode: copy.map.inode().0, ..stamp }, pieces, false).await
    }
}
