//! Handing out inodes with read leases, and the invalidations that keep clients' caches true.
//!
//! A mutation is answered only when every other client has dropped what it made stale:
//!
//! 1. Its command is applied, and is *announced*: each other holder's lease on what it changed is revoked.
//! 2. Its reply is withheld until those holders have acknowledged all the invalidations that they have been sent.
//! 3. The reply is made from the rows as they are then, since a lease must be on what is true as the reply leaves.

use std::collections::BTreeSet;
use std::io;

use cpfs_layout::{InodeNumber, SessionNumber, VolumeNumber};
use cpfs_proto::reply::Answer;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{DiscardRecord, Entry, Hello, Inode, InodeFact, Invalidate, Outcome, Reply};
use rustix::io::Errno;
use tokio::sync::oneshot;
use tracing::debug;

use super::Coordinator;
use super::parts::call::RequestId;
use super::parts::holders::Holder;
use super::parts::sessions::Session;
use super::parts::withheld::{Awaited, WithheldReply};
use crate::replicated::state::writers::{self, Writer};
use crate::replicated::state::{Result, require};
use crate::replicated::store::keys;

/// The inodes of a Hello that its client may no longer cache, as a Welcome lists them.
#[derive(Default)]
pub(super) struct StaleHolds {
    pub changed: Vec<u64>,
    pub gone: Vec<u64>,
}

/// Another's writes change a file without telling this server, so it cannot be cached meanwhile. Nor can what a
/// transaction has locked, since another shard may finish it first.
fn is_leasable(inode: &Inode, session: SessionNumber) -> bool {
    !inode.is_in_transaction()
        && inode.clearing.is_none()
        && writers::of(inode).all(|writer| writer == Writer::Live(session))
}

impl Coordinator {
    pub fn is_held(&self, inode: InodeNumber) -> bool {
        self.holders.is_held(inode)
    }

    /// Keeps the discards of copies that no client can still be reading.
    pub fn retain_unread<T>(&self, discards: &mut Vec<(T, DiscardRecord)>) {
        let unacknowledged = self.sessions.all().flat_map(Session::unacknowledged);
        let unheard_moves: BTreeSet<_> = unacknowledged.flat_map(Invalidate::moved).collect();
        discards.retain(|(_, record)| {
            self.sessions.is_accounted_for(record.volume()) && !unheard_moves.contains(&record.inode())
        });
    }

    /// Takes a client's word for what it holds.
    pub(super) fn restore_holds(
        &mut self,
        session: SessionNumber,
        volume: VolumeNumber,
        hello: &Hello,
    ) -> io::Result<StaleHolds> {
        self.holders.forget_all(session);
        let rows = self.store.rows.read();
        let mut stale = StaleHolds::default();
        for held in &hello.inodes {
            // An orphan that no live session held may have lost its data already.
            let exists = |inode: &Inode| inode.volume() == volume && (inode.links > 0 || hello.resuming);
            let Some(inode) = rows.get(&keys::inode(held.inode()))?.filter(exists) else {
                stale.gone.push(held.inode);
                continue;
            };
            let is_leased = inode.version == held.version
                && is_leasable(&inode, session)
                && self.delegations.touch(session, held.inode()).is_none();
            if !is_leased {
                stale.changed.push(held.inode);
            }
            self.holders.hold(held.inode(), Holder::restated(session, is_leased));
        }
        Ok(stale)
    }

    /// Puts an inode that the session holds in a reply that is about to be sent, with a lease if it can have one.
    pub(super) fn tell(&mut self, session: SessionNumber, inode: Inode, reply: &mut Reply) {
        let number = inode.number();
        // A client holds a directory on its own shard, and each other partition by hearing of it.
        if number.shard() != self.store.shard {
            self.hold_by_next_message(session, number);
        }
        let Some(holder) = self.holders.get_mut(session, number) else { return };
        let leased = self.delegations.touch(session, number).is_none() && is_leasable(&inode, session);
        holder.set_leased(leased);
        debug!(%session, inode = %number, leased, "telling a holder of an inode");
        let token = match self.sessions.get(session) {
            Some(session) if inode.layout.is_some() => {
                self.token_key.sign(session.credential_root(), number.0)
            }
            _ => Default::default(),
        };
        reply.inodes.push(InodeFact { leased, inode: Some(inode), token });
    }

    /// Makes the session a holder of an inode, and tells it of that inode.
    pub(super) fn hand_out(&mut self, session: SessionNumber, inode: Inode, reply: &mut Reply) -> Result {
        let is_safe_from_reaper = inode.links > 0 || writers::has(&inode, session);
        require(is_safe_from_reaper || self.holders.holds(session, inode.number()), Errno::STALE)?;
        let sequence = self.sessions.next_sequence(session).ok_or(Errno::NOTCONN)?;
        self.holders.hold(inode.number(), Holder::by_message(session, sequence));
        reply.handed_out = inode.number;
        self.tell(session, inode, reply);
        Ok(())
    }

    fn hold_by_next_message(&mut self, session: SessionNumber, inode: InodeNumber) {
        let sequence = self.sessions.next_sequence(session).unwrap_or(0);
        self.holders.hold(inode, Holder::by_message(session, sequence));
    }

    /// Steps 1 and 2. `request` is the one that asked for the command, if a client did.
    pub(super) fn announce(&mut self, outcome: &Outcome, request: Option<RequestId>) {
        let author = request.map(|request| request.session);
        let revocation = self.holders.revoke(outcome, author);
        let was_deferred = author.is_some_and(|author| self.delegations.is_any_granted(author));
        for (session, message) in revocation.messages {
            self.invalidate(session, Invalidate { was_deferred, ..message });
        }

        let Some(request) = request else { return };
        self.keep_informed(request, outcome);
        let awaited = self.unacknowledged_by(revocation.concerned);
        if !awaited.is_empty() {
            debug!(session = %request.session, request = request.number, ?awaited, "a reply waits for invalidations");
        }
        self.withheld.add_reply(request, outcome.clone(), awaited);
        self.release_replies();
    }

    /// Signals `done` when every client has dropped what an outcome that has been announced made stale.
    pub fn when_invalidated(&mut self, outcome: &Outcome, done: oneshot::Sender<()>) {
        let awaited = self.unacknowledged_by(self.holders.sessions_holding(outcome.changed()));
        if !awaited.is_empty() {
            debug!(?awaited, "a transaction waits for invalidations");
        }
        self.withheld.add_signal(done, awaited);
        self.release_replies();
    }

    /// The latest invalidation that each of the sessions has yet to acknowledge.
    fn unacknowledged_by(&self, sessions: BTreeSet<SessionNumber>) -> Vec<Awaited> {
        let latest =
            |session| Some(Awaited { session, invalidation: self.sessions.last_unacknowledged(session)? });
        sessions.into_iter().filter_map(latest).collect()
    }

    /// While its reply is withheld, a session must hear of others' changes, and keep what it made.
    fn keep_informed(&mut self, request: RequestId, outcome: &Outcome) {
        if let Some(subject) = InodeNumber::nonzero(outcome.subject)
            && self.sessions.is_in_progress(request)
        {
            let inode = self.store.rows.read().get(&keys::inode(subject)).ok().flatten();
            if inode.is_some_and(|inode| inode.links > 0) {
                self.holders.hold(subject, Holder::awaiting_reply(request.session));
            }
        }
        for inode in outcome.changed() {
            if let Some(holder) = self.holders.get_mut(request.session, inode) {
                holder.set_leased(true);
            }
        }
    }

    /// Gives an invalidation its id, and sends it now or when the session next attaches.
    pub(super) fn invalidate(&mut self, number: SessionNumber, mut message: Invalidate) {
        message.id = self.next_id();
        let Some(session) = self.sessions.get_mut(number) else { return };
        debug!(
            session = %number,
            invalidation = message.id,
            inodes = ?message.inodes().collect::<Vec<_>>(),
            names = message.names.len(),
            "invalidating"
        );
        session.await_acknowledgement(message.clone(), self.now);
        self.send(number, Said::Invalidate(message));
    }

    /// Sends the withheld answers that wait for nobody any more.
    pub(super) fn release_replies(&mut self) {
        let is_acknowledged =
            |awaited: &Awaited| self.sessions.has_acknowledged(awaited.session, awaited.invalidation);
        for WithheldReply { request, outcome, .. } in self.withheld.release(is_acknowledged) {
            if self.sessions.is_in_progress(request) {
                let reply = self.reply_of(request.session, &outcome);
                self.reply(request, reply);
            }
        }
    }

    /// Step 3.
    fn reply_of(&mut self, session: SessionNumber, outcome: &Outcome) -> Result<Reply> {
        let store = self.store.clone();
        let rows = store.rows.read();
        let answer = outcome.elsewhere().map(|inode| Answer::Elsewhere(inode.0));
        let mut reply = Reply { errno: outcome.errno, answer, ..Reply::default() };
        for entry in &outcome.names {
            let found = rows.look_up(entry.directory(), &entry.name)?;
            reply.names.push(Entry { inode: found.map_or(0, |inode| inode.0), ..entry.clone() });
        }
        let subject = InodeNumber::nonzero(outcome.subject);
        if let Some(subject) = subject {
            // It can be gone already. The rest of the reply is still needed.
            let inode = rows.get(&keys::inode(subject))?;
            if inode.is_none_or(|inode| self.hand_out(session, inode, &mut reply).is_err()) {
                reply.errno = Errno::NOENT.raw_os_error();
            }
        }
        // `spares` are preallocated inodes.
        for number in outcome.changed().filter(|number| Some(*number) != subject) {
            let is_forgotten = outcome.spares.is_empty()
                && number.shard() == store.shard
                && !self.holders.holds(session, number);
            if is_forgotten {
                continue;
            }
            let Some(inode) = rows.get(&keys::inode(number))? else { continue };
            // Its write lease has kept a preallocated inode from the reaper so far.
            if writers::of(&inode).eq([Writer::Live(session)]) && outcome.spares.contains(&number.0) {
                self.hold_by_next_message(session, number);
                reply.spares.push(number.0);
            }
            self.tell(session, inode, &mut reply);
        }
        Ok(reply)
    }
}
