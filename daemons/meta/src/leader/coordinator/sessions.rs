//! A session's start, its messages and its end, each of which concerns most of the parts.

use std::io;
use std::net::SocketAddr;

use cpfs_layout::{InodeNumber, SessionNumber, VolumeNumber};
use cpfs_net::pki::Identity;
use cpfs_proto::client_message::Kind as Heard;
use cpfs_proto::request::Operation;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{GroupMap, Hello, Invalidate, Lock, LockKind, Reply, Request, SetLock, Welcome};
use rustix::io::Errno;
use tracing::debug;

use super::Coordinator;
use super::parts::call::Call;
use super::parts::effect::Effect;
use super::parts::limits::Limit;
use super::parts::sessions::{Arrival, LEASE, Session};
use crate::failure::Failure;
use crate::replicated::store::keys;

impl Coordinator {
    pub fn require_room_for_session(&self, volume: VolumeNumber) -> Result<(), Failure> {
        let most = Limit::SESSIONS.of(self.registry.record());
        if self.sessions.all().filter(|session| session.volume() == volume).count() >= most {
            return Err(Failure::Exhausted(format!(
                "the volume has {most} sessions, which is the limit; unmount some"
            )));
        }
        Ok(())
    }

    /// Whether every client of the volume is known, so that none can be caching behind this server's back.
    pub fn is_accounted_for(&self, volume: VolumeNumber) -> bool {
        self.sessions.is_accounted_for(volume)
    }

    /// Begins a session's new stream, and takes its client's word for all that is not replicated.
    pub fn attach(
        &mut self,
        hello: Hello,
        identity: Identity,
        address: Option<SocketAddr>,
    ) -> Result<(), Failure> {
        if hello.shard != u32::from(self.store.shard) || self.registry.cluster().is_empty() {
            return Err(Failure::Unavailable("it is not ready to serve that shard".to_owned()));
        }
        if hello.cluster != self.registry.cluster() {
            return Err(Failure::Denied("these servers belong to another cluster; mount again".to_owned()));
        }
        self.require_serving()?;
        self.require_client_level(hello.levels)?;
        let session = self.sessions.attach(&hello, identity, address, self.now)?;
        let number = session.number();
        let volume = session.volume();
        let missed: Vec<_> = session.unacknowledged().cloned().collect();
        let reserved_bytes = if session.is_read_only() { 0 } else { hello.reserved_bytes };
        // `Hello::claim` is the directory whose delegation the client has.
        let delegated = if session.is_read_only() { None } else { hello.claim() };
        debug!(session = %number, hello.resuming, inodes = hello.inodes.len(), locks = hello.locks.len(), "a session attaches");

        self.reservations.set(number, volume, reserved_bytes);
        let stale = self.restore_holds(number, volume, &hello)?;
        self.restore_locks(number, volume, &hello.locks);
        self.restore_delegation(number, volume, delegated);

        let level = self.level_for_clients();
        let lease_ms = LEASE.as_millis() as u64;
        self.send(
            number,
            Said::Welcome(Welcome { lease_ms, changed: stale.changed, gone: stale.gone, level }),
        );
        if self.store.shard == 0 {
            let shards = self.registry.record().shard_addresses();
            self.send(number, Said::Map(GroupMap { groups: self.registry.routes(), shards, level }));
        }
        for invalidation in missed {
            self.send(number, Said::Invalidate(invalidation));
        }
        // Its acknowledgement shows that the Welcome has taken effect.
        self.invalidate(number, Invalidate::default());
        for query in self.writer_queries.unanswered_by(number) {
            self.send(number, Said::Query(query));
        }
        Ok(())
    }

    /// The session's stream has ended. The session lasts until its lease expires.
    pub fn detach(&mut self, session: SessionNumber) {
        if let Some(session) = self.sessions.get_mut(session) {
            session.detach();
        }
    }

    /// Takes a message from a session's stream. An error must end the stream.
    pub fn hear(&mut self, number: SessionNumber, message: Heard) -> Result<(), Failure> {
        self.last_heard = self.now;
        let Some(session) = self.sessions.live_mut(number) else { return Ok(()) };
        match message {
            Heard::Hello(_) => return Err(Failure::Invalid("a second Hello".to_owned())),
            Heard::Request(request) => self.accept(number, request),
            Heard::KeepAlive(echo) => {
                if session.renew(self.now) {
                    self.send(number, Said::Alive(echo));
                }
            }
            Heard::Invalidated(last) => {
                debug!(session = %number, invalidation = last, "an invalidation is acknowledged");
                let is_newly_accounted_for = session.acknowledge(last);
                if is_newly_accounted_for {
                    self.retry_parked();
                }
                self.release_replies();
            }
            Heard::Answer(answer) => self.take_answer(number, answer),
            Heard::Forget(forget) => {
                self.holders.forget(number, &forget);
                self.list_garbage(forget.inodes())?;
            }
            // The client gives back a delegation.
            Heard::Unclaim(directory) => self.end_delegation(number, InodeNumber(directory)),
            Heard::Goodbye(_) => self.effects.push(Effect::Propose(session.end())),
        }
        Ok(())
    }

    /// The sequence number of the last message on a session's stream.
    pub fn last_sent_to(&self, session: SessionNumber) -> Option<u64> {
        self.sessions.get(session).map(Session::last_sent)
    }

    /// Sends a message, unless the session has no stream.
    pub(super) fn send(&mut self, session: SessionNumber, kind: Said) {
        if let Some(message) = self.sessions.number_message(session, kind) {
            self.effects.push(Effect::Send { session, message });
        }
    }

    /// Serves a request, unless it is a copy or its session may not make it.
    fn accept(&mut self, number: SessionNumber, request: Request) {
        let Some(session) = self.sessions.get_mut(number) else { return };
        let concluded = match session.begin_request(&request) {
            Arrival::New => None,
            Arrival::InProgress => return,
            Arrival::Concluded(errno) => Some(errno),
        };
        let has_no_outcome =
            || matches!(self.store.rows.read().get(&keys::outcome(number, request.id)), Ok(None));
        let refusal = if is_write(&request) && session.is_read_only() {
            Some(Errno::ROFS.raw_os_error())
        } else if session.has_too_many_requests() && !is_unlock(&request) && has_no_outcome() {
            Some(Errno::NOBUFS.raw_os_error())
        } else {
            concluded
        };
        let call = Call::new(number, session.volume(), request);
        match refusal {
            Some(errno) => self.reply(call.id(), Ok(Reply { errno, ..Reply::default() })),
            None => self.dispatch_once_read(call),
        }
    }

    /// Replaces a session's locks with those that its client states.
    fn restore_locks(&mut self, session: SessionNumber, volume: VolumeNumber, locks: &[Lock]) {
        self.locks.release_all(session);
        for lock in locks {
            if lock.first <= lock.last && self.store.rows.read().inode_in(volume, lock.inode()).is_ok() {
                self.locks.restore(session, lock);
            }
        }
        // The session asks again for what it was waiting for.
        for call in self.locks.cancel_waiters(session) {
            self.sessions.finish_request(call.id());
        }
        self.wake_lock_waiters();
    }

    /// Lets go of all that belongs to the sessions that the store no longer has.
    pub(super) fn drop_closed_sessions(&mut self) -> io::Result<()> {
        for number in self.sessions.numbers() {
            if self.store.rows.read().get(&keys::session(number))?.is_some() {
                continue;
            }
            let Some(session) = self.sessions.remove(number) else { continue };
            debug!(session = %number, "a session has ended");
            self.effects.push(Effect::End { session: number });
            self.reservations.remove(number);
            self.holders.forget_all(number);
            self.restore_locks(number, session.volume(), &[]);
            self.delegations.restore(number, None);
            self.parked.extend(self.writer_queries.abandon(number));
        }
        self.release_replies();
        self.retry_parked();
        Ok(())
    }
}

fn is_write(request: &Request) -> bool {
    matches!(request.operation, Some(Operation::Mutation(_) | Operation::Reserve(_)))
}

fn is_unlock(request: &Request) -> bool {
    match request.operation {
        Some(Operation::SetLock(SetLock { lock: Some(lock), .. })) => lock.kind() == LockKind::Unlock,
        _ => false,
    }
}
