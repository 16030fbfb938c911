//! Which sessions hold each inode, and the invalidations that keep their caches true.
//!
//! A mutation is answered only when every other client has dropped what it made stale.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use cpfs_layout::InodeNumber;
use cpfs_proto::reply::Answer;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{DiscardRecord, Entry, Forget, Hello, Inode, InodeFact, Invalidate, Outcome, Reply};
use rustix::io::Errno;
use tokio::sync::oneshot;

use super::Coordinator;
use super::limits::Tally;
use crate::replicated::state::{Result, require};
use crate::replicated::store::keys;

struct Holder {
    session: u64,
    leased: bool,
    /// The sequence number of the last message that handed it the inode.
    handed_out: u64,
}

/// Sessions, each with an invalidation that it must acknowledge.
type Awaited = Vec<(u64, u64)>;

/// A mutation's reply that waits for others.
struct Withheld {
    session: u64,
    request: u64,
    outcome: Outcome,
    awaited: Awaited,
}

#[derive(Default)]
pub(super) struct Caches {
    holders: BTreeMap<u64, Vec<Holder>>,
    pub held: Tally,
    withheld: Vec<Withheld>,
    /// Likewise, the answers to other shards.
    unheard: Vec<(Awaited, oneshot::Sender<()>)>,
}

impl Caches {
    pub fn is_held(&self, inode: u64) -> bool {
        self.holders.contains_key(&inode)
    }

    pub fn is_leased(&mut self, session: u64, inode: u64) -> bool {
        self.holder(session, inode).is_some_and(|holder| holder.leased)
    }

    pub fn forget(&mut self, session: u64, forget: &Forget) {
        for inode in &forget.inodes {
            let Some(holders) = self.holders.get_mut(inode) else { continue };
            let before = holders.len();
            holders.retain(|holder| holder.session != session || holder.handed_out > forget.seen);
            self.held.note(session, before, holders.len());
            if holders.is_empty() {
                self.holders.remove(inode);
            }
        }
    }

    pub fn forget_all(&mut self, session: u64) {
        self.held.clear(session);
        self.holders.retain(|_, holders| {
            holders.retain(|holder| holder.session != session);
            !holders.is_empty()
        });
    }

    fn holder(&mut self, session: u64, inode: u64) -> Option<&mut Holder> {
        self.holders.get_mut(&inode)?.iter_mut().find(|holder| holder.session == session)
    }

    fn hold(&mut self, inode: u64, holder: Holder) {
        let holders = self.holders.entry(inode).or_insert_with(|| Vec::with_capacity(1));
        let before = holders.len();
        holders.retain(|other| other.session != holder.session);
        self.held.note(holder.session, before, holders.len() + 1);
        holders.push(holder);
    }
}

/// Another's writes change a file without telling us, so it cannot be cached meanwhile. Nor can what a
/// transaction has locked, since another shard may finish it first.
fn is_leasable(inode: &Inode, session: u64) -> bool {
    !inode.is_in_transaction()
        && inode.clearing.is_none()
        && inode.writers.iter().all(|writer| *writer == session)
}

impl Coordinator {
    pub fn is_held(&self, inode: impl Into<cpfs_layout::InodeNumber>) -> bool {
        let inode = inode.into().0;
        self.caches.is_held(inode)
    }

    /// Keeps the discards of copies that no client can still be reading.
    pub fn retain_unread<T>(&self, discards: &mut Vec<(T, DiscardRecord)>) {
        let unacknowledged = self.sessions.values().flat_map(|session| &session.unacknowledged);
        let unheard: BTreeSet<_> = unacknowledged.flat_map(|(_, message)| &message.moved).collect();
        discards
            .retain(|(_, record)| self.is_accounted_for(record.volume) && !unheard.contains(&record.inode));
    }

    /// Takes a client's word for what it holds. Returns what has changed, and what has gone.
    pub(super) fn restore_holdings(
        &mut self,
        session: u64,
        volume: u64,
        hello: &Hello,
    ) -> io::Result<(Vec<u64>, Vec<u64>)> {
        self.caches.forget_all(session);
        let rows = self.store.rows.read();
        let mut changed = Vec::new();
        let mut gone = Vec::new();
        for held in &hello.inodes {
            // An orphan that no live session held may have lost its data already.
            let exists = |inode: &Inode| inode.volume == volume && (inode.links > 0 || hello.resuming);
            let Some(inode) = rows.get(&keys::inode(held.inode))?.filter(exists) else {
                gone.push(held.inode);
                continue;
            };
            let leased = inode.version == held.version
                && is_leasable(&inode, session)
                && self.claims.touch(session, held.inode).is_none();
            changed.extend((!leased).then_some(held.inode));
            self.caches.hold(held.inode, Holder { session, leased, handed_out: 0 });
        }
        Ok((changed, gone))
    }

    /// Puts an inode in a reply that is about to be sent, with a lease if it can have one.
    pub(super) fn tell(&mut self, session: u64, inode: Inode, reply: &mut Reply) {
        // A client holds a directory on its own shard, and each other partition by hearing of it.
        if InodeNumber(inode.number).shard() != self.store.shard {
            let handed_out = self.sessions.get(&session).map_or(0, |session| session.sequence + 1);
            self.caches.hold(inode.number, Holder { session, leased: false, handed_out });
        }
        if let Some(holder) = self.caches.holder(session, inode.number) {
            holder.leased =
                self.claims.touch(session, inode.number).is_none() && is_leasable(&inode, session);
            let root =
                self.sessions.get(&session).filter(|_| inode.layout.is_some()).map(|session| session.root);
            let token = root.map(|root| self.token_key.sign(root, inode.number)).unwrap_or_default();
            reply.inodes.push(InodeFact { leased: holder.leased, inode: Some(inode), token });
        }
    }

    /// Likewise, and makes the session a holder.
    pub(super) fn hand_out(&mut self, session: u64, inode: Inode, reply: &mut Reply) -> Result {
        let is_safe = inode.links > 0 || inode.writers.contains(&session);
        require(is_safe || self.caches.holder(session, inode.number).is_some(), Errno::STALE)?;
        let handed_out = self.sessions.get(&session).ok_or(Errno::NOTCONN)?.sequence + 1;
        self.caches.hold(inode.number, Holder { session, leased: false, handed_out });
        reply.handed_out = inode.number;
        self.tell(session, inode, reply);
        Ok(())
    }

    /// Invalidates what a command changed, and answers the session and request that asked for it.
    pub(super) fn announce(&mut self, outcome: &Outcome, origin: Option<(u64, u64)>) {
        let is_other = |holder: &&mut Holder| origin.is_none_or(|(session, _)| session != holder.session);
        let mut messages = BTreeMap::<u64, Invalidate>::new();
        let mut concerned = BTreeSet::new();
        for inode in &outcome.changed {
            for holder in self.caches.holders.get_mut(inode).into_iter().flatten().filter(is_other) {
                // One with no lease may still be acting on an earlier invalidation.
                concerned.insert(holder.session);
                if std::mem::take(&mut holder.leased) {
                    messages.entry(holder.session).or_default().inodes.push(*inode);
                }
                if outcome.moved.contains(inode) {
                    messages.entry(holder.session).or_default().moved.push(*inode);
                }
            }
        }
        // A kernel keeps a name for as long as it keeps the inode, whatever became of the leases.
        for entry in &outcome.names {
            let holders = self.caches.holders.get_mut(&entry.inode).into_iter().flatten().filter(is_other);
            for holder in holders.filter(|holder| holder.session != outcome.origin) {
                messages.entry(holder.session).or_default().names.push(entry.clone());
            }
        }
        let was_deferred = origin.is_some_and(|(session, _)| self.claims.is_held_by(session));
        messages
            .into_iter()
            .for_each(|(session, message)| self.invalidate(session, Invalidate { was_deferred, ..message }));

        let Some((session, request)) = origin else { return };
        self.keep_informed(session, request, outcome);
        let awaited = self.last_sent(concerned);
        self.caches.withheld.push(Withheld { session, request, outcome: outcome.clone(), awaited });
        self.release_replies();
    }

    /// Says when every client has dropped what an outcome that has been announced made stale.
    pub fn when_heard(&mut self, outcome: &Outcome, heard: oneshot::Sender<()>) {
        let holders = outcome.changed.iter().filter_map(|inode| self.caches.holders.get(inode)).flatten();
        let awaited = self.last_sent(holders.map(|holder| holder.session).collect());
        self.caches.unheard.push((awaited, heard));
        self.release_replies();
    }

    fn last_sent(&self, sessions: BTreeSet<u64>) -> Awaited {
        let last = |session: u64| Some((session, self.sessions.get(&session)?.unacknowledged.back()?.1.id));
        sessions.into_iter().filter_map(last).collect()
    }

    /// While its reply is withheld, a session must hear of others' changes, and keep what it made.
    fn keep_informed(&mut self, session: u64, request: u64, outcome: &Outcome) {
        let is_awaited =
            self.sessions.get(&session).is_some_and(|session| session.in_progress.contains(&request));
        let subject = self.store.rows.read().get(&keys::inode(outcome.subject)).ok().flatten();
        if is_awaited && subject.is_some_and(|inode| inode.links > 0) {
            self.caches.hold(outcome.subject, Holder { session, leased: true, handed_out: u64::MAX });
        }
        for inode in &outcome.changed {
            if let Some(holder) = self.caches.holder(session, *inode) {
                holder.leased = true;
            }
        }
    }

    pub(super) fn invalidate(&mut self, id: u64, mut message: Invalidate) {
        message.id = self.next_id();
        if let Some(session) = self.sessions.get_mut(&id) {
            session.unacknowledged.push_back((self.now, message.clone()));
            self.send(id, Said::Invalidate(message));
        }
    }

    pub(super) fn release_replies(&mut self) {
        let is_acknowledged = |(session, id): &(u64, u64)| {
            let oldest = self.sessions.get(session).and_then(|session| session.unacknowledged.front());
            oldest.is_none_or(|(_, oldest)| oldest.id > *id)
        };
        let heard = self.caches.unheard.extract_if(.., |(awaited, _)| awaited.iter().all(is_acknowledged));
        heard.for_each(|(_, heard)| _ = heard.send(()));
        let ready = self.caches.withheld.extract_if(.., |reply| reply.awaited.iter().all(is_acknowledged));
        for Withheld { session, request, outcome, .. } in ready.collect::<Vec<_>>() {
            if self.sessions.get(&session).is_some_and(|session| session.in_progress.contains(&request)) {
                let reply = self.describe(session, &outcome);
                self.reply(session, request, reply);
            }
        }
    }

    /// Read afresh, since a lease must be on what is true as the reply leaves.
    fn describe(&mut self, session: u64, outcome: &Outcome) -> Result<Reply> {
        let store = self.store.clone();
        let mut reply = Reply { errno: outcome.errno, ..Reply::default() };
        reply.answer = (outcome.elsewhere != 0).then_some(Answer::Elsewhere(outcome.elsewhere));
        let rows = store.rows.read();
        for entry in &outcome.names {
            reply.names.push(Entry { inode: rows.find(entry.directory, &entry.name)?, ..entry.clone() });
        }
        if outcome.subject != 0 {
            // It can be gone already. The rest of the reply is still needed.
            let subject = rows.get(&keys::inode(outcome.subject))?;
            if subject.is_none_or(|inode| self.hand_out(session, inode, &mut reply).is_err()) {
                reply.errno = Errno::NOENT.raw_os_error();
            }
        }
        for number in outcome.changed.iter().filter(|number| **number != outcome.subject) {
            let is_forgotten = outcome.spares.is_empty()
                && InodeNumber(*number).shard() == store.shard
                && self.caches.holder(session, *number).is_none();
            if !is_forgotten && let Some(inode) = rows.get(&keys::inode(*number))? {
                // Its write lease keeps a spare from the reaper until now.
                if inode.writers == [session] && outcome.spares.contains(number) {
                    let handed_out = self.sessions.get(&session).map_or(0, |session| session.sequence + 1);
                    self.caches.hold(*number, Holder { session, leased: false, handed_out });
                    reply.spares.push(*number);
                }
                self.tell(session, inode, &mut reply);
            }
        }
        Ok(reply)
    }
}
