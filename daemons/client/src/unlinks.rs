//! Unlinks that are answered before they are committed, under a claim on their directory.
//!
//! Only a run of unlinks asks for a claim, so a lone one is durable at once. Every other request waits until
//! the deferred ones are committed, which keeps all changes in order.
//! The server's `claims` module says how other clients are kept from seeing the names meanwhile.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_layout::limits::DEFERRED_UNLINKS;
use cpfs_proto::client_message::Kind;
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::{Entry, FileKind, Inode, Mutation, Time, UnlinkRow, Unlinks, WriteRow};

use crate::routing::PAUSE;
use crate::session::ROOT_SHARD;
use crate::succession::current_call;
use crate::{Client, Errno, Result, State};

/// This many unlinks, with no pause and no name made between them, are a run.
const RUN: u32 = 3;
const BATCH: usize = 32;

struct Claim {
    directory: u64,
    session: u64,
    /// It has been used since the last round of housekeeping.
    is_in_use: bool,
    is_ending: bool,
}

#[derive(Default)]
pub(crate) struct Deferred {
    run: u32,
    /// As it was at the last round of housekeeping.
    earlier_run: u32,
    claim: Option<Claim>,
    /// Those that are not committed, from the oldest.
    entries: Vec<Entry>,
    /// When the last was made.
    time: Option<Time>,
    /// Somebody waits for them, so no more may join.
    is_awaited: bool,
    /// The directories where some were undone, and no sync has said so.
    failed: BTreeSet<u64>,
}

impl Deferred {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn claimed(&self) -> u64 {
        self.claim.as_ref().map_or(0, |claim| claim.directory)
    }

    /// What a Hello of this session restates.
    pub fn claimed_by(&self, session: u64) -> u64 {
        self.claim.as_ref().filter(|claim| claim.session == session).map_or(0, |claim| claim.directory)
    }

    pub fn end_run(&mut self) {
        self.run = 0;
    }

    /// A directory's record lacks the unlinks that are still to be committed.
    pub fn overlay(&self, inode: &mut Inode) {
        if self.entries.first().is_some_and(|entry| entry.directory == inode.number) {
            (inode.mtime, inode.ctime) = (self.time, self.time);
        }
    }
}

impl State {
    pub fn take_claim(&mut self, directory: u64) {
        let session = self.session.link(ROOT_SHARD).id;
        self.deferred.claim = Some(Claim { directory, session, is_in_use: true, is_ending: false });
    }

    /// Takes up what a predecessor had deferred.
    pub fn inherit_unlinks(&mut self) -> std::io::Result<()> {
        for (_, UnlinkRow { session, call, entry }) in self.session.trail.all()? {
            let entry = entry.unwrap_or_default();
            self.deferred.claim =
                Some(Claim { directory: entry.directory, session, is_in_use: false, is_ending: true });
            self.deferred.entries.push(entry);
            // The predecessor may have died between its two rows.
            if call != 0 {
                self.session.trail.put(call, &WriteRow::default());
            }
        }
        (self.deferred.time, self.deferred.is_awaited) = (Some(Time::now()), !self.deferred.is_empty());
        Ok(())
    }

    /// Returns whether it could be deferred.
    fn defer(&mut self, directory: u64, name: &Bytes) -> bool {
        let Some(Claim { session, .. }) =
            self.deferred.claim.as_ref().filter(|claim| claim.directory == directory && !claim.is_ending)
        else {
            return false;
        };
        let session = *session;
        // A reply that is on its way would tell of the name as it was.
        let may_join = self.deferred.run >= RUN
            && !self.deferred.is_awaited
            && self.deferred.entries.len() < DEFERRED_UNLINKS
            && self.session.id_for(directory) == session
            && !self.session.link(ROOT_SHARD).awaits_names();
        let Some(inode) = self.find(directory, name).filter(|_| may_join) else { return false };
        let is_last_name = |inode: &Inode| inode.links == 1 && !inode.is(FileKind::Directory);
        let Some(file) = self.leased(inode).filter(|node| is_last_name(&node.inode)) else { return false };

        let (now, entry) = (Some(Time::now()), Entry { directory, name: name.clone(), inode });
        (file.inode.links, file.inode.ctime) = (0, now);
        self.session
            .trail
            .put(inode, &UnlinkRow { session, call: current_call(), entry: Some(entry.clone()) });
        self.record_write(&(0..0));
        self.remember(ROOT_SHARD, &Entry { inode: 0, ..entry.clone() });
        self.deferred.entries.push(entry);
        self.deferred.time = now;
        self.deferred.claim.iter_mut().for_each(|claim| claim.is_in_use = true);
        if let Some(node) = self.nodes.get_mut(&directory) {
            self.deferred.overlay(&mut node.inode);
            node.names.iter_mut().for_each(|names| names.only_page = None);
        }
        true
    }

    /// Gives up a claim that is ending, if nothing is left to commit.
    fn unclaim_if_done(&mut self) {
        let (is_done, link) = (self.deferred.is_empty(), self.session.link(ROOT_SHARD));
        // With no stream it is kept, since a Hello that names it may be on its way.
        self.deferred
            .claim
            .take_if(|claim| claim.is_ending && is_done && link.send(Kind::Unclaim(claim.directory)));
    }
}

impl Client {
    /// Returns whether the unlink has been taken care of.
    pub(crate) fn try_defer(&self, directory: u64, name: &Bytes) -> bool {
        let mut state = self.state.lock();
        state.deferred.run = state.deferred.run.saturating_add(1);
        let is_deferred = state.earlier_write().is_some() || state.defer(directory, name);
        if state.deferred.entries.len() >= BATCH {
            self.unlinks_due.notify_one();
        }
        is_deferred
    }

    /// Whether an unlink that was not deferred should ask for its directory's claim. Any other is given up first.
    pub(crate) async fn wants_claim(&self, directory: u64) -> bool {
        self.after_unlinks(|state| {
            let is_wanted = state.deferred.run >= RUN && state.deferred.claimed() != directory;
            if is_wanted {
                self.end_claim(state);
            }
            is_wanted
        })
        .await
    }

    pub(crate) fn end_claim(&self, state: &mut State) {
        state.deferred.claim.iter_mut().for_each(|claim| claim.is_ending = true);
        state.unclaim_if_done();
        self.hurry_unlinks(state);
    }

    pub(crate) fn tend_claim(&self, state: &mut State) {
        let deferred = &mut state.deferred;
        if deferred.run == deferred.earlier_run {
            deferred.end_run();
        }
        deferred.earlier_run = deferred.run;
        if state.deferred.claim.as_mut().is_some_and(|claim| !std::mem::take(&mut claim.is_in_use)) {
            self.end_claim(state);
        } else if !state.deferred.is_empty() {
            self.unlinks_due.notify_one();
        }
    }

    fn hurry_unlinks(&self, state: &mut State) {
        if !state.deferred.is_empty() {
            state.deferred.is_awaited = true;
            self.unlinks_due.notify_one();
        }
    }

    /// Takes a step at a moment when no unlink is deferred, or none can be committed any more.
    pub(crate) async fn after_unlinks<T>(&self, step: impl FnOnce(&mut State) -> T) -> T {
        loop {
            let committed = self.unlinks_committed.notified();
            {
                let mut state = self.state.lock();
                if state.deferred.is_empty() || self.stopped.is_cancelled() {
                    return step(&mut state);
                }
                self.hurry_unlinks(&mut state);
            }
            self.stopped.run_until_cancelled(committed).await;
        }
    }

    /// fsync of a directory. Every change of its names so far is durable if it succeeds.
    pub async fn sync_names(&self, directory: u64) -> Result {
        let has_failed = self
            .after_unlinks(|state| state.deferred.failed.remove(&directory) || !state.deferred.is_empty());
        if has_failed.await { Err(Errno::IO) } else { Ok(()) }
    }

    pub(crate) async fn commit_unlinks(self: Arc<Self>) {
        loop {
            if !self.state.lock().deferred.is_awaited {
                self.unlinks_due.notified().await;
            }
            let (count, reply) = {
                let mut state = self.state.lock();
                let Deferred { claim, entries, time, .. } = &state.deferred;
                if entries.is_empty() {
                    continue;
                }
                let (count, session) = (entries.len(), claim.as_ref().map_or(0, |claim| claim.session));
                let change = Some(Change::Unlinks(Unlinks { session, entries: entries.clone() }));
                let mutation = Mutation { now: *time, change, ..Mutation::default() };
                (count, state.call(Operation::Mutation(mutation)))
            };
            match reply.await {
                Err(Errno::AGAIN | Errno::NOBUFS) => tokio::time::sleep(PAUSE).await,
                outcome => self.conclude_unlinks(count, outcome.err()),
            }
        }
    }

    fn conclude_unlinks(&self, count: usize, error: Option<Errno>) {
        let mut state = self.state.lock();
        for entry in state.deferred.entries.drain(..count).collect::<Vec<_>>() {
            state.session.trail.remove::<UnlinkRow>(entry.inode);
            if error.is_some() {
                state.deferred.failed.insert(entry.directory);
                [entry.directory, entry.inode]
                    .into_iter()
                    .for_each(|inode| state.end_read_lease(inode, &*self.kernel));
            }
        }
        if let Some(errno) = error {
            tracing::warn!(count, %errno, "deferred unlinks were not committed; their files may still be there");

            self.end_claim(&mut state);
        }
        if state.deferred.is_empty() {
            state.deferred.is_awaited = false;
            state.unclaim_if_done();
            self.unlinks_committed.notify_waiters();
        }
    }
}
