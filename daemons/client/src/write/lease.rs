//! A write lease, and the bytes that are on their way to the data servers under it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::stripe::{STRIPE_BYTES, StripeMap};
use cpfs_net::files::stripe_map;
use cpfs_proto::{Inode, Refusal, WriteStamp, Written};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, join_all};
use tokio_util::sync::CancellationToken;

use super::extents::{Extents, Run};
use super::transfer::{self, Server, errno_of};
use crate::{Client, Errno, Result, State};

/// The most that one flight carries, which keeps each request well within a frame.
const FLIGHT_BYTES: u64 = 32 * STRIPE_BYTES;
const BLOCK: u64 = BLOCK_BYTES as u64;

pub type Landing = Shared<BoxFuture<'static, ()>>;

pub struct Lease {
    pub map: StripeMap,
    pub session: u64,
    pub generation: u64,
    exclusive: bool,
    /// Its session has ended, so nothing more may be sent under it.
    pub lost: CancellationToken,
    /// The server may have given it to another already.
    pub is_returning: bool,
    /// A write failed. The lease must end, and the file be verified.
    pub has_failed: bool,
    pub written: Written,
    /// How much of the quota's reservation its writes have taken.
    pub growth_bytes: u64,
    pub dirty: Extents,
    /// The first stripe boundary past all that was ever sent.
    fresh_from: u64,
    /// The boot number of each server that has fresh stripes not yet synced.
    pub unsynced: BTreeMap<Server, u64>,
    flights: BTreeMap<u64, (Range<u64>, Landing)>,
    last_flight: u64,
    pub last_write: Range<u64>,
    pub began: Instant,
    pub last_written: Instant,
    pub dirty_since: Instant,
}

impl Lease {
    pub fn new(inode: &Inode, session: u64) -> Result<Self> {
        let now = Instant::now();
        Ok(Self {
            map: stripe_map(inode).map_err(|_| Errno::IO)?,
            generation: inode.lease_generation,
            exclusive: inode.exclusive,
            session,
            lost: CancellationToken::new(),
            is_returning: false,
            has_failed: false,
            written: Written { end: inode.written_end, mtime: None, allocated: inode.allocated },
            growth_bytes: 0,
            dirty: Extents::default(),
            fresh_from: if inode.exclusive {
                inode.written_end.next_multiple_of(STRIPE_BYTES)
            } else {
                u64::MAX
            },
            unsynced: BTreeMap::new(),
            flights: BTreeMap::new(),
            last_flight: 0,
            last_write: 0..0,
            began: now,
            last_written: now,
            dirty_since: now,
        })
    }

    pub fn is_exclusive(&self) -> bool {
        self.exclusive && self.is_usable()
    }

    pub fn is_usable(&self) -> bool {
        !self.lost.is_cancelled() && !self.has_failed && !self.is_returning
    }

    pub fn has_unsent(&self) -> bool {
        !self.dirty.is_empty() || !self.flights.is_empty()
    }

    /// The most by which a write can raise the file's allocation.
    pub fn growth(&self, range: &Range<u64>) -> u64 {
        let follows = range.start == self.last_write.end;
        let first = if follows { range.start.div_ceil(BLOCK) } else { range.start / BLOCK };
        let if_dense = self.written.end.max(range.end).next_multiple_of(BLOCK);
        ((range.end.div_ceil(BLOCK) - first) * BLOCK).min(if_dense.saturating_sub(self.written.allocated))
    }

    /// The oldest flight, if more than so many bytes are under way.
    pub fn oldest_flight_over(&self, bytes: u64) -> Option<Landing> {
        let under_way: u64 = self.flights.values().map(|(range, _)| range.end - range.start).sum();
        self.flights.values().next().filter(|_| under_way > bytes).map(|(_, landing)| landing.clone())
    }

    /// The flights that touch a range, the oldest first.
    pub fn landings(&self, range: &Range<u64>) -> Vec<Landing> {
        let touching =
            self.flights.values().filter(|(own, _)| own.start < range.end && range.start < own.end);
        touching.map(|(_, landing)| landing.clone()).collect()
    }
}

impl State {
    pub fn lease(&mut self, inode: u64) -> Option<&mut Lease> {
        self.nodes.get_mut(&inode)?.writer.as_mut()?.lease.as_mut()
    }

    /// Gives the error to each handle that could have made the write, or else to the next to open.
    pub fn fail_writes(&mut self, inode: u64, errno: Errno, breaks_handles: bool) {
        let Some(writer) = self.nodes.get_mut(&inode).and_then(|node| node.writer.as_mut()) else { return };
        let Some(lease) = &mut writer.lease else { return };
        self.buffered_bytes -= std::mem::take(&mut lease.dirty).weight_bytes;
        let is_first = !std::mem::replace(&mut lease.has_failed, true);
        if writer.handles == 0 {
            writer.unreported = Some(errno);
        }
        for handle in self.handles.values_mut().filter(|handle| handle.inode == inode && handle.access.write)
        {
            handle.error = handle.error.or(is_first.then_some(errno));
            handle.is_broken |= breaks_handles;
        }
        self.doubt_data(inode);
    }

    pub fn lose_write_lease(&mut self, inode: u64) {
        let is_open = self.handles.values().any(|handle| handle.inode == inode && handle.access.write);
        let Some(lease) = self.lease(inode) else { return };
        lease.lost.cancel();
        let has_unsent = lease.has_unsent();
        // Recovery may cut what was sent and not synced, and a later fsync could not tell.
        if has_unsent || (is_open && !lease.unsynced.is_empty()) {
            self.fail_writes(inode, Errno::IO, has_unsent);
        }
    }

    /// Fails the lease if a server may have lost fresh stripes that it had not synced.
    pub fn require_same_boots(
        &mut self,
        inode: u64,
        mut boots: impl Iterator<Item = (Server, u64)>,
    ) -> Result {
        let Some(lease) = self.lease(inode) else { return Ok(()) };
        let has_changed =
            |(server, boot): &(Server, u64)| lease.unsynced.get(server).is_some_and(|old| old != boot);
        let Some(((group, role), _)) = boots.find(has_changed) else { return Ok(()) };
        tracing::error!(inode, %group, %role, "a server may have lost part of a file before syncing it");
        self.fail_writes(inode, Errno::IO, false);
        Err(Errno::IO)
    }
}

impl Client {
    /// Sends what is buffered in a range, and waits for all that is under way there.
    pub(crate) async fn drain(self: &Arc<Self>, inode: u64, range: Range<u64>) {
        let landings = {
            let mut state = self.state.lock();
            if state.lease(inode).is_some_and(|lease| lease.dirty.overlaps(&range)) {
                self.launch(&mut state, inode, u64::MAX);
            }
            state.lease(inode).map(|lease| lease.landings(&range))
        };
        join_all(landings.unwrap_or_default()).await;
    }

    /// Sends off the buffered bytes before an offset.
    pub(super) fn launch(self: &Arc<Self>, state: &mut State, inode: u64, before: u64) {
        let Some(lease) = state.lease(inode) else { return };
        let (weight_bytes, mut sent_bytes) = (lease.dirty.weight_bytes, 0);
        for run in lease.dirty.take_before(before).into_iter().map(Arc::new) {
            let Range { mut start, end } = run.range;
            let fresh_from = lease.fresh_from.max(start.next_multiple_of(STRIPE_BYTES));
            lease.fresh_from = lease.fresh_from.max(end.next_multiple_of(STRIPE_BYTES));
            sent_bytes += end - start;
            while start < end {
                let is_fresh = start >= fresh_from;
                let stop = end.min(start + FLIGHT_BYTES).min(if is_fresh { end } else { fresh_from });
                self.fly(lease, run.clone(), start..stop, is_fresh);
                start = stop;
            }
        }
        lease.dirty_since = Instant::now();
        let overwritten_bytes = weight_bytes - lease.dirty.weight_bytes - sent_bytes;
        state.buffered_bytes -= overwritten_bytes;
    }

    fn fly(self: &Arc<Self>, lease: &mut Lease, run: Arc<Run>, range: Range<u64>, is_fresh: bool) {
        let (client, map, earlier) = (self.clone(), lease.map.clone(), lease.landings(&range));
        let (inode, lease_generation, exclusive) = (map.inode().0, lease.generation, lease.exclusive);
        let mtime = if exclusive { lease.written.mtime } else { Some(cpfs_proto::Time::now()) };
        let stamp = WriteStamp { inode, lease_generation, exclusive, end: range.end, mtime };
        // A fresh stripe's parity is written whole, so no patch to any of the stripe may overtake it.
        let claimed =
            range.start..if is_fresh { range.end.next_multiple_of(STRIPE_BYTES) } else { range.end };
        lease.last_flight += 1;
        let (number, lost) = (lease.last_flight, lease.lost.clone());
        let task = tokio::spawn(async move {
            join_all(earlier).await;
            let is_usable = client.state.lock().lease(inode).is_some_and(|lease| lease.is_usable());
            let send = async {
                match (is_usable, is_fresh) {
                    (false, _) => Ok(Vec::new()),
                    (true, true) => {
                        transfer::write_fresh(&client.links, &map, stamp, &run, range.clone()).await
                    }
                    (true, false) => transfer::patch(&client.links, &map, stamp, &run, range.clone())
                        .await
                        .map(|()| Vec::new()),
                }
            };
            let landed = lost.run_until_cancelled(send).await.unwrap_or(Ok(Vec::new()));
            let mut state = client.state.lock();
            state.buffered_bytes -= range.end - range.start;
            let Some(lease) = state.lease(inode) else { return };
            lease.flights.remove(&number);
            match landed {
                // The first is kept: a later one that differs will be found out by the sync.
                Ok(boots) => boots
                    .into_iter()
                    .for_each(|(server, boot)| _ = lease.unsynced.entry(server).or_insert(boot)),
                Err(error) => {
                    state.fail_writes(inode, errno_of(&map, &error), error.refusal == Refusal::Fenced)
                }
            }
        });
        lease.flights.insert(number, (claimed, task.map(drop).boxed().shared()));
    }
}
