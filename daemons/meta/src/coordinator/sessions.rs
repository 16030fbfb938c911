//! Clients' sessions: their streams, their leases, and their ends.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::time::{Duration, Instant};

use cpfs_proto::client_message::Kind as Heard;
use cpfs_proto::command::Kind;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{GroupMap, Hello, Invalidate, Request, ServerMessage, Welcome};
use tonic::Status;

use super::{Call, Coordinator, Output};
use crate::store::keys;

const LEASE: Duration = Duration::from_secs(15);
/// Time for a client whose lease has lapsed to empty its kernel's caches.
const LEASE_MARGIN: Duration = Duration::from_secs(1);
const REQUESTS_IN_PROGRESS: usize = 1 << 16;

pub(super) struct Session {
    pub volume: u64,
    heard: Instant,
    attached: bool,
    /// The number of the latest Hello.
    hello: u64,
    /// Its end has been proposed.
    ending: bool,
    /// All that it caches and locks is known here.
    accounted_for: bool,
    /// Of the last message on its stream.
    pub sequence: u64,
    pub in_progress: BTreeSet<u64>,
    pub unacknowledged: VecDeque<(Instant, Invalidate)>,
    pub reserved_bytes: u64,
}

impl Session {
    pub fn inherited(volume: u64, now: Instant) -> Self {
        Self {
            volume,
            heard: now,
            attached: false,
            hello: 0,
            ending: false,
            accounted_for: false,
            sequence: 0,
            in_progress: BTreeSet::new(),
            unacknowledged: VecDeque::new(),
            reserved_bytes: 0,
        }
    }

    pub fn excuse(&mut self, silence: Duration) {
        self.heard += silence;
        self.unacknowledged.iter_mut().for_each(|(sent, _)| *sent += silence);
    }
}

impl Coordinator {
    pub fn require_serving(&self) -> Result<(), Status> {
        let reason = "the filesystem is not serving yet; see `cpfs status`";
        if self.serving { Ok(()) } else { Err(Status::unavailable(reason)) }
    }

    pub fn attach(&mut self, hello: Hello) -> Result<(), Status> {
        if hello.cluster != self.registry.cluster {
            return Err(Status::permission_denied("these servers belong to another cluster; mount again"));
        }
        self.require_serving()?;
        let (id, now) = (hello.session, self.now);
        let session = self.sessions.get_mut(&id).filter(|session| !session.ending);
        let session = session.ok_or_else(|| Status::failed_precondition("the session has ended"))?;
        if hello.number < session.hello {
            return Err(Status::unavailable("the client has attached again since"));
        }
        (session.heard, session.attached, session.sequence, session.hello) = (now, true, 0, hello.number);
        session.reserved_bytes = hello.reserved_bytes;
        let (volume, missed) = (session.volume, session.unacknowledged.clone());

        let (changed, gone) = self.restore_holdings(id, volume, &hello)?;
        self.restore_locks(id, &hello.locks);
        self.send(id, Said::Welcome(Welcome { lease_ms: LEASE.as_millis() as u64, changed, gone }));
        self.send(id, Said::Map(GroupMap { groups: self.registry.routes() }));
        missed.into_iter().for_each(|(_, invalidate)| self.send(id, Said::Invalidate(invalidate)));
        // Its acknowledgement shows that the Welcome has taken effect.
        self.invalidate(id, Invalidate::default());
        self.repeat_queries(id);
        Ok(())
    }

    pub fn detach(&mut self, session: u64) {
        self.sessions.entry(session).and_modify(|session| session.attached = false);
    }

    pub fn hear(&mut self, id: u64, message: Heard) -> Result<(), Status> {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| !session.ending) else {
            return Ok(());
        };
        match message {
            Heard::Hello(_) => return Err(Status::invalid_argument("a second Hello")),
            Heard::Request(request) => return self.accept(id, request),
            // A client that renews its lease but empties no cache would hold up the rest for ever.
            Heard::KeepAlive(_)
                if session.unacknowledged.front().is_some_and(|(sent, _)| *sent + LEASE < self.now) => {}
            Heard::KeepAlive(number) => {
                session.heard = self.now;
                self.send(id, Said::Alive(number));
            }
            Heard::Invalidated(last) => {
                session.unacknowledged.retain(|(_, invalidate)| invalidate.id > last);
                if !std::mem::replace(&mut session.accounted_for, true) {
                    self.retry_parked();
                }
                self.release_replies();
            }
            Heard::Answer(answer) => self.take_answer(id, answer),
            Heard::Forget(forget) => self.caches.forget(id, &forget),
            Heard::Goodbye(_) => {
                session.ending = true;
                self.outputs.push(Output::Propose(Kind::CloseSession(id)));
            }
        }
        Ok(())
    }

    fn accept(&mut self, id: u64, request: Request) -> Result<(), Status> {
        let Some(session) = self.sessions.get_mut(&id) else { return Ok(()) };
        if session.in_progress.len() >= REQUESTS_IN_PROGRESS {
            return Err(Status::resource_exhausted("too many requests are in progress"));
        }
        // A request that is repeated on a new stream gets the first one's reply.
        if session.in_progress.insert(request.id) {
            let volume = session.volume;
            self.dispatch(Call { session: id, volume, request });
        }
        Ok(())
    }

    /// What a detached session misses, it asks for again or is sent again when it attaches.
    pub(super) fn send(&mut self, id: u64, kind: Said) {
        if let Some(session) = self.sessions.get_mut(&id).filter(|session| session.attached) {
            session.sequence += 1;
            let message = ServerMessage { sequence: session.sequence, kind: Some(kind) };
            self.outputs.push(Output::Send { session: id, message });
        }
    }

    /// Whether every client of the volume is known, so that none can be caching behind our back.
    pub(super) fn is_accounted_for(&self, volume: u64) -> bool {
        self.sessions.values().all(|session| session.accounted_for || session.volume != volume)
    }

    pub(super) fn session_opened(&mut self, id: u64) -> io::Result<()> {
        if let Some(record) = self.store.rows.read().get(&keys::session(id))? {
            self.sessions
                .insert(id, Session { accounted_for: true, ..Session::inherited(record.volume, self.now) });
        }
        Ok(())
    }

    pub(super) fn expire_sessions(&mut self) {
        for (id, session) in &mut self.sessions {
            if !session.ending && session.heard + LEASE + LEASE_MARGIN < self.now {
                tracing::warn!(session = id, "a client's lease has expired");
                session.ending = true;
                self.outputs.push(Output::Propose(Kind::CloseSession(*id)));
            }
        }
    }

    pub(super) fn drop_closed_sessions(&mut self) -> io::Result<()> {
        for id in self.sessions.keys().copied().collect::<Vec<_>>() {
            if self.store.rows.read().get(&keys::session(id))?.is_none() {
                self.sessions.remove(&id);
                self.outputs.push(Output::End { session: id });
                self.caches.forget_all(id);
                self.restore_locks(id, &[]);
                self.abandon_queries(id);
            }
        }
        self.release_replies();
        self.retry_parked();
        Ok(())
    }
}
