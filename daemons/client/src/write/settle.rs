//! Ending write leases.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::Answers;
use cpfs_net::files::CopyMap;
use cpfs_proto::data_request::Operation;
use cpfs_proto::mutation::Change;
use cpfs_proto::{EndWrites, SyncFiles, WriteReport, Written};
use futures::FutureExt;
use futures::future::join_all;

use super::Turn;
use crate::session::home_of;
use crate::{Client, State};

const FILES_PER_BATCH: usize = 512;
/// How long bytes may stay buffered.
const DIRTY_AGE: Duration = Duration::from_secs(1);
/// Fresh stripes are synced in large batches, or when no more have come for this long.
const SYNC_IDLE: Duration = Duration::from_millis(200);
/// A closed file's lease is kept this long, in case it is written again, and to sync many at once.
const CLOSED_IDLE: Duration = Duration::from_millis(500);
const OPEN_IDLE: Duration = Duration::from_secs(5);
/// A shared lease is slow, so it is given up now and then in the hope of an exclusive one.
const SHARED_AGE: Duration = Duration::from_secs(2);

impl Client {
    /// Makes everything written so far durable.
    pub async fn settle_all(self: &Arc<Self>) {
        let batches = {
            let mut state = self.state.lock();
            let writing = state.writing.iter().copied().collect();
            batches(&mut state, writing)
        };
        join_all(batches.into_iter().map(|inodes| self.clone().settle_batch(inodes))).await;
    }

    pub(crate) fn give_up_lease(self: &Arc<Self>, state: &mut State, inode: u64) {
        let writer = state.nodes.get_mut(&inode).and_then(|node| node.writer.as_mut());
        let Some(writer) = writer.filter(|writer| !writer.is_settling) else { return };
        writer.is_settling = true;
        let written_back = self.pay_mapped_writes(state, inode);
        let client = self.clone();
        self.spawn(join_all(written_back).then(move |_| client.settle_batch(vec![inode])));
    }

    /// Whoever wants one closed file is likely to want its neighbours next, and they can share a commit.
    pub(crate) fn heed_recall(self: &Arc<Self>, state: &mut State, inode: u64) {
        let is_closed = |inode: &u64| {
            let writer = state.nodes.get(inode).and_then(|node| node.writer.as_ref());
            writer.is_some_and(|writer| {
                let is_quiet = writer.lease.as_ref().is_some_and(|it| it.is_usable() && !it.has_unsent());
                is_quiet && writer.handles == 0 && !writer.is_settling && !writer.owes_mapped_writes
            })
        };
        if !is_closed(&inode) {
            return self.give_up_lease(state, inode);
        }
        let is_neighbour = |other: &u64| InodeNumber(*other).bucket() == InodeNumber(inode).bucket();
        let closed = state.writing.iter().copied().filter(is_neighbour).filter(is_closed).collect();
        self.settle_closed(state, closed);
    }

    pub(crate) fn tend_leases(self: &Arc<Self>, state: &mut State) {
        let mut ripe = Vec::new();
        let mut closed = Vec::new();
        let mut is_batch_due = false;
        for inode in state.writing.clone() {
            let Some(writer) = state.nodes.get(&inode).and_then(|node| node.writer.as_ref()) else {
                continue;
            };
            let Some(lease) = writer.lease.as_ref().filter(|_| !writer.is_settling) else { continue };
            let idle = lease.last_written.elapsed();
            if writer.handles == 0 {
                is_batch_due |= idle >= CLOSED_IDLE;
                closed.extend((idle >= CLOSED_IDLE / 5).then_some(inode));
            } else if idle >= OPEN_IDLE
                || !lease.is_usable()
                || (!lease.is_exclusive() && lease.began.elapsed() >= SHARED_AGE)
            {
                ripe.push(inode);
            } else if !lease.dirty.is_empty() && lease.dirty_since.elapsed() >= DIRTY_AGE {
                self.launch(state, inode, u64::MAX);
            }
            if let Some(lease) = state.lease(inode).filter(|lease| lease.last_written.elapsed() >= SYNC_IDLE)
            {
                self.hurry(lease, &(0..u64::MAX));
            }
        }
        ripe.into_iter().for_each(|inode| self.give_up_lease(state, inode));
        if is_batch_due {
            self.settle_closed(state, closed);
        }
    }

    fn settle_closed(self: &Arc<Self>, state: &mut State, closed: Vec<u64>) {
        for inodes in batches(state, closed) {
            for inode in &inodes {
                state
                    .nodes
                    .entry(*inode)
                    .and_modify(|node| node.writer.get_or_insert_default().is_settling = true);
            }
            self.spawn(self.clone().settle_batch(inodes));
        }
    }

    async fn settle_batch(self: Arc<Self>, inodes: Vec<u64>) {
        // Waiting for one turn while holding others could close a circle with another client.
        let mut turns = Vec::new();
        let mut busy = Vec::new();
        for inode in inodes {
            match self.try_take_turn(inode) {
                Some(turn) => turns.push(turn),
                None => busy.push(inode),
            }
        }
        let client = &self;
        let together = async move { client.settle(&turns.iter().collect::<Vec<_>>()).await };
        let alone = busy.into_iter().map(|inode| async move {
            if let Ok(turn) = client.take_turn(inode).await {
                client.settle(&[&turn]).await;
            }
        });
        futures::future::join(together, join_all(alone)).await;
    }

    /// Ends the leases on some files of one shard. What goes wrong is reported through their handles.
    ///
    /// 1. Send what is buffered, and wait until it is durable.
    /// 2. Commit each file's size.
    pub(crate) async fn settle(self: &Arc<Self>, turns: &[&Turn]) {
        join_all(turns.iter().map(|turn| self.drain(turn.inode, 0..u64::MAX))).await;
        let allocated = self.allocations(turns).await;
        let reports: Vec<_> = {
            let mut state = self.state.lock();
            let report = |turn: &&Turn| {
                let lease = state.lease(turn.inode).filter(|lease| !lease.lost.is_cancelled())?;
                lease.is_returning = true;
                let written =
                    Written { allocated: allocated.get(&turn.inode).copied().unwrap_or(0), ..lease.written };
                Some(WriteReport { inode: turn.inode, written: Some(written), failed: lease.has_failed })
            };
            turns.iter().filter_map(report).collect()
        };
        // It fails only with the session, and the server then recovers the files itself.
        if !reports.is_empty()
            && let Err(errno) = self.mutate(Change::EndWrites(EndWrites { reports })).await
        {
            tracing::warn!(%errno, "write leases were not returned");
        }
        let mut state = self.state.lock();
        for Turn { inode, .. } in turns {
            let Some(writer) = state.nodes.get_mut(inode).and_then(|node| node.writer.as_mut()) else {
                continue;
            };
            writer.is_settling = false;
            let owes_mapped_writes = std::mem::take(&mut writer.owes_mapped_writes);
            if let Some(lease) = writer.lease.take() {
                if owes_mapped_writes {
                    state.doubt_data(*inode);
                }
                self.kernel.forget_attributes(*inode);
                state.quota.settle(lease.growth_bytes);
                state.writing.remove(inode);
                state.record_writer(*inode);
                state.release(*inode, 1);
            }
        }
    }

    /// The space under each of some drained files. Each group is asked once, about all of them.
    async fn allocations(&self, turns: &[&Turn]) -> BTreeMap<u64, u64> {
        let mut files = Vec::new();
        let mut by_group = BTreeMap::<GroupId, Vec<u64>>::new();
        for Turn { inode, .. } in turns {
            let mut state = self.state.lock();
            let lease = state.lease(*inode).filter(|lease| lease.is_usable() && lease.written.end > 0);
            files.extend(lease.map(|lease| (lease.targets.clone(), lease.lost.clone())));
        }
        for CopyMap { map, .. } in files.iter().flat_map(|(targets, _)| targets.copies()) {
            map.groups().iter().for_each(|group| by_group.entry(*group).or_default().push(map.inode().0));
        }
        let ask = |(group, inodes)| (group, self.allocations_on(group, inodes).boxed().shared());
        let asking: BTreeMap<_, _> = by_group.into_iter().map(ask).collect();
        let count = |copy: &CopyMap| {
            let answers: Vec<_> = copy.map.groups().iter().filter_map(|it| asking.get(it).cloned()).collect();
            let name = copy.map.inode().0;
            let is_current = copy.is_current();
            join_all(answers).map(move |answers| {
                let bytes =
                    answers.iter().filter_map(|it| it.get(&name).copied()).fold(0, u64::saturating_add);
                Ok(if is_current { bytes } else { 0 })
            })
        };
        let counts: Vec<_> = files
            .iter()
            .map(|(targets, lost)| lost.run_until_cancelled(self.on_copies(targets, count)))
            .collect();
        let counts = join_all(counts).await;
        let most = counts
            .into_iter()
            .map(|it| it.into_iter().flatten().flatten().map(|(_, bytes)| bytes).max().unwrap_or(0));
        files.iter().map(|(targets, _)| targets.inode).zip(most).collect()
    }

    async fn allocations_on(&self, group: GroupId, inodes: Vec<u64>) -> Arc<BTreeMap<u64, u64>> {
        let request = Operation::Sync(SyncFiles { inodes: inodes.clone(), has_fresh: false });
        // The bytes are durable by now, so only the count of them suffers.
        let answers = self.links.ask_all(group, request).await;
        let answers = answers.inspect_err(|error| tracing::error!(%error, "space was not counted"));
        let mut allocated = BTreeMap::<u64, u64>::new();
        for reply in answers.iter().flat_map(Answers::replies) {
            for (inode, bytes) in inodes.iter().zip(&reply.allocated) {
                let total = allocated.entry(*inode).or_default();
                *total = total.saturating_add(*bytes);
            }
        }
        Arc::new(allocated)
    }
}

/// Files of the same shard on the same groups go together, so that one of those that is down holds up only its own.
fn batches(state: &mut State, inodes: Vec<u64>) -> Vec<Vec<u64>> {
    let mut by_groups = BTreeMap::<(u8, Vec<GroupId>), Vec<u64>>::new();
    for inode in inodes {
        let mut groups: Vec<_> = state.lease(inode).iter().flat_map(|lease| lease.targets.groups()).collect();
        groups.sort();
        by_groups.entry((home_of(inode), groups)).or_default().push(inode);
    }
    by_groups.values().flat_map(|inodes| inodes.chunks(FILES_PER_BATCH)).map(<[u64]>::to_vec).collect()
}
