//! Creates and unlinks that are answered before they are committed, under a claim on their directory.
//!
//! Only a run of them asks for a claim, so a lone one is durable at once. Every other request that could tell
//! waits until the deferred ones are committed, which keeps all changes in order.
//! The server's `claims` module says how other clients are kept from the directory meanwhile.

mod creates;
mod unlinks;

use std::collections::BTreeSet;
use std::sync::Arc;

use cpfs_layout::limits::DEFERRED_CHANGES;
use cpfs_proto::client_message::Kind;
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::{
    Creation, Creations, DeferredRow, Entry, Inode, Mutation, Reply, Time, UndoneRow, Unlinks, WriteRow,
};

use self::creates::{Entrusting, Making};
pub(crate) use self::creates::{Plan, Template};
use self::unlinks::Unlinking;
use crate::routing::PAUSE;
use crate::session::ROOT_SHARD;
use crate::succession::current_call;
use crate::{Client, Errno, Result, State};

/// This many creates or unlinks, with no pause and no other change between them, are a run.
const RUN: u32 = 3;
const BATCH: usize = 64;

struct Claim {
    directory: u64,
    session: u64,
    /// It has been used since the last round of housekeeping.
    is_in_use: bool,
    is_ending: bool,
}

struct Pending {
    entry: Entry,
    /// When the file was made. An unlink has none.
    made: Option<Time>,
    entrusting: Option<Entrusting>,
}

#[derive(Default)]
pub(crate) struct Deferred {
    making: Making,
    unlinking: Unlinking,
    claim: Option<Claim>,
    /// Those that are not committed, from the oldest. They are all creates, or all unlinks.
    pending: Vec<Pending>,
    /// How many of them are on their way.
    sent: usize,
    /// When the last was made.
    time: Option<Time>,
    /// Somebody waits for them, so no more may join.
    is_awaited: bool,
    /// The directories where some were undone, and no sync has said so.
    failed: BTreeSet<u64>,
}

impl Deferred {
    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    pub fn claimed(&self) -> u64 {
        self.claim.as_ref().map_or(0, |claim| claim.directory)
    }

    /// What a Hello of this session restates.
    pub fn claimed_by(&self, session: u64) -> u64 {
        self.claim.as_ref().filter(|claim| claim.session == session).map_or(0, |claim| claim.directory)
    }

    /// A change is about to be made that is not deferred.
    pub fn note(&mut self, change: &Change) {
        if matches!(change, Change::Create(_) | Change::Link(_) | Change::Rename(_)) {
            self.unlinking.end_run();
        }
        if !matches!(change, Change::Create(_) | Change::BeginWrite(_) | Change::EndWrites(_)) {
            self.making.end_run();
        }
    }

    /// The active server that they were entrusted to may be gone.
    pub fn distrust(&mut self) {
        self.pending.iter_mut().for_each(|pending| pending.entrusting = None);
    }

    /// A record from the server lacks what is still to be committed.
    pub fn overlay(&self, inode: &mut Inode) {
        let Some(first) = self.pending.first() else { return };
        if first.entry.directory == inode.number {
            inode.mtime = self.time;
            inode.ctime = self.time;
            // It must not be taken for empty.
            inode.entries = inode.entries.max(first.made.is_some().into());
        } else if inode.anonymous_of != 0
            && let Some(time) =
                self.pending.iter().find(|it| it.entry.inode == inode.number).and_then(|it| it.made)
        {
            creates::name(inode, time);
        }
    }

    fn as_change(&self) -> Option<Change> {
        let session = self.claim.as_ref().map_or(0, |claim| claim.session);
        let entries = self.pending.iter().map(|pending| pending.entry.clone());
        Some(match self.pending.first()?.made {
            None => Change::Unlinks(Unlinks { session, entries: entries.collect() }),
            Some(_) => {
                let creation = |(entry, it): (_, &Pending)| Creation { entry: Some(entry), time: it.made };
                Change::Creations(Creations {
                    session,
                    creations: entries.zip(&self.pending).map(creation).collect(),
                })
            }
        })
    }
}

impl State {
    pub fn take_claim(&mut self, directory: u64) {
        let session = self.session.link(ROOT_SHARD).id;
        self.deferred.claim = Some(Claim { directory, session, is_in_use: true, is_ending: false });
    }

    /// Takes up what a predecessor had deferred.
    pub fn inherit_deferred(&mut self) -> std::io::Result<()> {
        for (_, DeferredRow { session, call, entry, made }) in self.session.trail.all()? {
            let entry = entry.unwrap_or_default();
            self.deferred.claim =
                Some(Claim { directory: entry.directory, session, is_in_use: false, is_ending: true });
            // The predecessor may have died between its two rows.
            if call != 0 {
                self.session.trail.put(call, &WriteRow { inode: entry.inode, ..WriteRow::default() });
            }
            self.deferred.time = Some(made.unwrap_or_else(Time::now));
            self.deferred.pending.push(Pending { entry, made, entrusting: None });
        }
        self.deferred.is_awaited = !self.deferred.is_empty();
        self.deferred
            .failed
            .extend(self.session.trail.all::<UndoneRow>()?.iter().map(|(directory, _)| directory));
        Ok(())
    }

    /// Whether a request need not wait for the commit of what is deferred.
    pub fn can_overtake(&mut self, operation: &Operation) -> bool {
        let Deferred { pending, sent, .. } = &self.deferred;
        match operation {
            Operation::Lookup(Entry { directory, name, .. }) => pending
                .iter()
                .all(|it| it.made.is_some() && (it.entry.directory, &it.entry.name) != (*directory, name)),
            // It can succeed only after the unlinks, and if it follows them closely it can share their commit.
            Operation::Mutation(Mutation { change: Some(Change::Remove(remove)), .. })
                if remove.is_directory =>
            {
                let last = pending.last().filter(|last| last.made.is_none() && *sent == pending.len());
                let emptied = last.map(|last| last.entry.directory);
                emptied.is_some() && self.find(remove.directory, &remove.name) == emptied
            }
            _ => false,
        }
    }

    fn has_claim(&self, directory: u64) -> bool {
        self.deferred.claim.as_ref().is_some_and(|claim| {
            claim.directory == directory
                && !claim.is_ending
                && claim.session == self.session.id_for(directory)
        })
    }

    fn may_defer(&mut self, directory: u64, is_create: bool) -> bool {
        let Deferred { pending, is_awaited, .. } = &self.deferred;
        self.has_claim(directory)
            && !is_awaited
            && pending.len() < DEFERRED_CHANGES
            && pending.first().is_none_or(|first| first.made.is_some() == is_create)
            // A reply that is on its way would tell of the name as it was.
            && !self.session.link(ROOT_SHARD).awaits_names(is_create)
    }

    /// Gives up a claim that is ending, if nothing is left to commit.
    fn unclaim_if_done(&mut self) {
        let is_done = self.deferred.is_empty();
        let link = self.session.link(ROOT_SHARD);
        // With no stream it is kept, since a Hello that names it may be on its way.
        self.deferred
            .claim
            .take_if(|claim| claim.is_ending && is_done && link.send(Kind::Unclaim(claim.directory)));
    }
}

impl Client {
    fn defer(&self, state: &mut State, pending: Pending, now: Time) {
        let Pending { entry, made, .. } = &pending;
        let directory = entry.directory;
        let session = state.session.id_for(entry.directory);
        let row = DeferredRow { session, call: current_call(), entry: Some(entry.clone()), made: *made };
        state.session.trail.put(entry.inode, &row);
        state.record_deferred(entry.inode);
        state.remember(ROOT_SHARD, &Entry { inode: made.map_or(0, |_| entry.inode), ..entry.clone() });
        state.deferred.pending.push(pending);
        state.deferred.time = Some(now);
        state.deferred.claim.iter_mut().for_each(|claim| claim.is_in_use = true);
        if let Some(node) = state.nodes.get_mut(&directory) {
            state.deferred.overlay(&mut node.inode);
            node.names.iter_mut().for_each(|names| names.only_page = None);
        }
        if state.deferred.pending.len() >= BATCH {
            self.deferred_due.notify_one();
        }
    }

    /// Another client wants the directory.
    pub(crate) fn yield_claim(&self, state: &mut State) {
        state.deferred.making.hold_off();
        self.end_claim(state);
    }

    pub(crate) fn end_claim(&self, state: &mut State) {
        state.deferred.claim.iter_mut().for_each(|claim| claim.is_ending = true);
        state.drop_spares();
        state.unclaim_if_done();
        self.hurry_deferred(state);
    }

    pub(crate) fn tend_claim(&self, state: &mut State) {
        state.deferred.unlinking.end_run_if_paused();
        state.deferred.making.end_run_if_paused();
        if state.deferred.claim.as_mut().is_some_and(|claim| !std::mem::take(&mut claim.is_in_use)) {
            self.end_claim(state);
        } else if !state.deferred.is_empty() {
            self.deferred_due.notify_one();
        }
    }

    fn hurry_deferred(&self, state: &mut State) {
        if !state.deferred.is_empty() {
            state.deferred.is_awaited = true;
            self.deferred_due.notify_one();
        }
    }

    /// Takes a step at a moment when nothing is deferred, or nothing can be committed any more.
    pub(crate) async fn after_deferred<T>(&self, step: impl FnOnce(&mut State) -> T) -> T {
        self.after_deferred_unless(|_| false, step).await
    }

    pub(crate) async fn after_deferred_unless<T>(
        &self,
        is_harmless: impl Fn(&mut State) -> bool,
        step: impl FnOnce(&mut State) -> T,
    ) -> T {
        loop {
            let advanced = self.deferred_advanced.notified();
            {
                let mut state = self.state.lock();
                if state.deferred.is_empty() || self.stopped.is_cancelled() || is_harmless(&mut state) {
                    return step(&mut state);
                }
                self.hurry_deferred(&mut state);
            }
            self.stopped.run_until_cancelled(advanced).await;
        }
    }

    /// Before an fsync. A program that syncs each file gains nothing from spares.
    pub(crate) async fn sync_deferred(&self) {
        self.after_deferred(|state| state.deferred.making.end_run()).await;
    }

    /// fsync of a directory. Every change of its names so far is durable if it succeeds.
    pub async fn sync_names(&self, directory: u64) -> Result {
        // While another client has the claim this one has no lease, and asking for one recalls it.
        match self.refresh(directory).await {
            Ok(()) | Err(Errno::STALE) => {}
            Err(errno) => return Err(errno),
        }
        self.after_deferred(|state| {
            if state.deferred.failed.remove(&directory) {
                state.record_failure();
                state.session.trail.remove::<UndoneRow>(directory);
            } else if state.deferred.is_empty() && !state.has_failed_earlier() {
                return Ok(());
            }
            Err(Errno::IO)
        })
        .await
    }

    pub(crate) async fn commit_deferred(self: Arc<Self>) {
        loop {
            if !self.state.lock().deferred.is_awaited {
                self.deferred_due.notified().await;
            }
            let (count, reply) = {
                let mut state = self.state.lock();
                let change @ Some(_) = state.deferred.as_change() else { continue };
                // The reply then has nothing to say of unlinked files that nobody has open.
                state.send_forgotten();
                let mutation = Mutation { now: state.deferred.time, change, ..Mutation::default() };
                state.deferred.sent = state.deferred.pending.len();
                (state.deferred.sent, state.call(Operation::Mutation(mutation)))
            };
            self.deferred_advanced.notify_waiters();
            match reply.await {
                Err(Errno::AGAIN | Errno::NOBUFS) => tokio::time::sleep(PAUSE).await,
                outcome => self.conclude_deferred(count, outcome),
            }
        }
    }

    fn conclude_deferred(&self, count: usize, outcome: Result<Reply>) {
        let mut state = self.state.lock();
        let named: BTreeSet<_> = outcome.iter().flat_map(|reply| &reply.names).map(|it| it.inode).collect();
        let mut undone = 0;
        state.deferred.sent = 0;
        for Pending { entry, made, .. } in state.deferred.pending.drain(..count).collect::<Vec<_>>() {
            if outcome.is_err() || (made.is_some() && !named.contains(&entry.inode)) {
                undone += 1;
                state.deferred.failed.insert(entry.directory);
                state.session.trail.put(entry.directory, &UndoneRow {});
                [entry.directory, entry.inode]
                    .into_iter()
                    .for_each(|it| state.end_read_lease(it, &*self.kernel));
                if made.is_some() {
                    self.undo_create(&mut state, &entry);
                }
            }
            state.session.trail.remove::<DeferredRow>(entry.inode);
        }
        if undone > 0 {
            tracing::warn!(undone, errno = ?outcome.err(), "some creates or unlinks may not have been committed");
            self.end_claim(&mut state);
        }
        if state.deferred.is_empty() {
            state.deferred.is_awaited = false;
            state.unclaim_if_done();
            self.deferred_advanced.notify_waiters();
        }
    }
}
