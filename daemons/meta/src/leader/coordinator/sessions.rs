//! Clients' sessions: their streams, their leases, and their ends.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use cpfs_net::security::Identity;
use cpfs_proto::client_message::Kind as Heard;
use cpfs_proto::command::Kind;
use cpfs_proto::request::Operation;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{
    Bequest, Creation, Creations, GroupMap, Hello, Invalidate, Levels, LockKind, Reply, Request,
    ServerMessage, SessionRecord, SetLock, Welcome,
};
use prost::Message;
use rustix::io::Errno;

use super::limits::InProgress;
use super::{Call, Coordinator, Output};
use crate::failure::Failure;
use crate::replicated::store::{Rows, keys};

const LEASE: Duration = Duration::from_secs(15);
/// Time for a client whose lease has lapsed to empty its kernel's caches.
const LEASE_MARGIN: Duration = Duration::from_secs(1);
/// A client that is well has committed its deferred creates by then, or entrusted more.
const ENTRUSTED_TIME: Duration = Duration::from_millis(400);

pub(super) struct Session {
    pub volume: u64,
    pub root: u64,
    is_read_only: bool,
    heard: Instant,
    attached: bool,
    /// The feature levels that its client supports. Absent while it is detached, since another may take over.
    pub levels: Option<Levels>,
    /// Where it last attached from.
    pub address: Option<SocketAddr>,
    /// The number of the latest Hello.
    hello: u64,
    /// Its end has been proposed.
    pub ending: bool,
    /// All that it caches and locks is known here.
    accounted_for: bool,
    /// Of the last message on its stream.
    pub sequence: u64,
    pub in_progress: InProgress,
    /// The requests that were in progress when it attached, and that it is sending again. One that has been
    /// refused meanwhile with no commit has its errno here, since its copy must fare no better.
    pub repeats: BTreeMap<u64, Option<i32>>,
    pub unacknowledged: VecDeque<(Instant, Invalidate)>,
    pub reserved_bytes: u64,
    /// The last request that was given spares. It may have only one at a time.
    pub asked_spares: u64,
    /// Deferred creates, some of which may have been committed since.
    pub entrusted: Vec<Creation>,
    /// When the last came, unless they have been proposed since.
    pub entrusted_at: Option<Instant>,
}

impl Session {
    pub fn inherited(record: &SessionRecord, rows: &Rows, now: Instant) -> io::Result<Self> {
        Ok(Self {
            volume: record.volume,
            root: rows.get(&keys::volume(record.volume))?.map_or(0, |volume| volume.root),
            is_read_only: record.read_only,
            heard: now,
            attached: false,
            levels: None,
            address: None,
            hello: 0,
            ending: false,
            accounted_for: false,
            sequence: 0,
            in_progress: InProgress::default(),
            repeats: BTreeMap::new(),
            unacknowledged: VecDeque::new(),
            reserved_bytes: 0,
            asked_spares: 0,
            entrusted: Vec::new(),
            entrusted_at: None,
        })
    }

    /// They are kept, since this may not be committed before the session ends.
    fn bequeath(&self, id: u64, closes: bool) -> Output {
        let creations = Some(Creations { session: id, creations: self.entrusted.clone() });
        Output::Propose(Kind::Bequeath(Bequest { creations, closes }))
    }

    pub fn end(&mut self, id: u64) -> Output {
        self.ending = true;
        if self.entrusted.is_empty() {
            Output::Propose(Kind::CloseSession(id))
        } else {
            self.bequeath(id, true)
        }
    }

    /// A client that renewed its lease but emptied no cache would hold up the rest for ever.
    fn is_ignoring_us(&self, now: Instant) -> bool {
        self.unacknowledged.front().is_some_and(|(sent, _)| *sent + LEASE < now)
    }

    pub fn excuse(&mut self, silence: Duration) {
        self.heard += silence;
        self.unacknowledged.iter_mut().for_each(|(sent, _)| *sent += silence);
    }
}

impl Coordinator {
    pub fn require_serving(&self) -> Result<(), Failure> {
        let reason = "the filesystem is not serving yet; see `cpfs status`";
        if self.serving { Ok(()) } else { Err(Failure::Unavailable(reason.to_owned())) }
    }

    pub fn attach(
        &mut self,
        hello: Hello,
        identity: Identity,
        address: Option<SocketAddr>,
    ) -> Result<(), Failure> {
        if hello.shard != u32::from(self.store.shard) || self.registry.cluster.is_empty() {
            return Err(Failure::Unavailable("it is not ready to serve that shard".to_owned()));
        } else if hello.cluster != self.registry.cluster {
            return Err(Failure::Denied("these servers belong to another cluster; mount again".to_owned()));
        }
        self.require_serving()?;
        self.require_client_level(hello.levels)?;
        let id = hello.session;
        let now = self.now;
        let session = self.sessions.get_mut(&id).filter(|session| !session.ending);
        // To a caller, a session that it could not have opened does not exist.
        let session = session.filter(|session| {
            identity.may_open(session.root) && identity.is_read_only() == session.is_read_only
        });
        let session = session.ok_or_else(|| Failure::Refused("the session has ended".to_owned()))?;
        if hello.number < session.hello {
            return Err(Failure::Unavailable("the client has attached again since".to_owned()));
        } else if session.is_ignoring_us(now) {
            return Err(Failure::Unavailable(
                "the client has not acknowledged an invalidation, and its session is ending".to_owned(),
            ));
        }
        session.repeats = session.in_progress.ids().map(|request| (request, None)).collect();
        session.heard = now;
        session.attached = true;
        session.sequence = 0;
        session.hello = hello.number;
        session.levels = Some(Levels::stated(hello.levels));
        session.address = address;
        session.reserved_bytes = if session.is_read_only { 0 } else { hello.reserved_bytes };
        let claim = if session.is_read_only { 0 } else { hello.claim };
        let volume = session.volume;
        let missed = session.unacknowledged.clone();

        let (changed, gone) = self.restore_holdings(id, volume, &hello)?;
        self.restore_locks(id, &hello.locks);
        self.restore_claim(id, volume, claim);
        let level = self.level_for_clients();
        self.send(id, Said::Welcome(Welcome { lease_ms: LEASE.as_millis() as u64, changed, gone, level }));
        if self.store.shard == 0 {
            let shards = self.registry.record.shard_addresses();
            self.send(id, Said::Map(GroupMap { groups: self.registry.routes(), shards, level }));
        }
        missed.into_iter().for_each(|(_, invalidate)| self.send(id, Said::Invalidate(invalidate)));
        // Its acknowledgement shows that the Welcome has taken effect.
        self.invalidate(id, Invalidate::default());
        self.repeat_queries(id);
        Ok(())
    }

    pub fn detach(&mut self, session: impl Into<cpfs_layout::SessionNumber>) {
        let session = session.into().0;
        if let Some(session) = self.sessions.get_mut(&session) {
            session.attached = false;
            session.levels = None;
        }
    }

    pub fn hear(&mut self, id: impl Into<cpfs_layout::SessionNumber>, message: Heard) -> Result<(), Failure> {
        let id = id.into().0;
        self.last_heard = self.now;
        let Some(session) = self.sessions.get_mut(&id).filter(|session| !session.ending) else {
            return Ok(());
        };
        match message {
            Heard::Hello(_) => return Err(Failure::Invalid("a second Hello".to_owned())),
            Heard::Request(request) => return self.accept(id, request),
            Heard::KeepAlive(_) if session.is_ignoring_us(self.now) => {}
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
            Heard::Forget(forget) => {
                self.caches.forget(id, &forget);
                self.note_garbage(forget.inodes)?;
            }
            Heard::Unclaim(directory) => self.unclaim(id, directory),
            Heard::Goodbye(_) => self.outputs.push(session.end(id)),
        }
        Ok(())
    }

    pub fn last_sent_to(&self, session: impl Into<cpfs_layout::SessionNumber>) -> Option<u64> {
        let session = session.into().0;
        self.sessions.get(&session).map(|session| session.sequence)
    }

    fn accept(&mut self, id: u64, request: Request) -> Result<(), Failure> {
        let Some(session) = self.sessions.get_mut(&id) else { return Ok(()) };
        // A request that is repeated on a new stream gets the first one's reply.
        let concluded = session.repeats.remove(&request.id).flatten();
        if !session.in_progress.insert(request.id, request.encoded_len()) {
            return Ok(());
        }
        let writes = matches!(request.operation, Some(Operation::Mutation(_) | Operation::Reserve(_)));
        let unlocks = matches!(request.operation, Some(Operation::SetLock(SetLock { lock: Some(lock), .. })) if lock.kind() == LockKind::Unlock);
        let is_new =
            || self.store.rows.read().get(&keys::outcome(id, request.id)).is_ok_and(|it| it.is_none());
        let errno = if writes && session.is_read_only {
            Some(Errno::ROFS.raw_os_error())
        } else if session.in_progress.is_over_limit() && !unlocks && is_new() {
            Some(Errno::NOBUFS.raw_os_error())
        } else {
            concluded
        };
        match (session.volume, errno) {
            (_, Some(errno)) => self.reply(id, request.id, Ok(Reply { errno, ..Reply::default() })),
            (volume, None) => self.dispatch(Call { session: id, volume, request, met_version: None }),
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
    pub fn is_accounted_for(&self, volume: impl Into<cpfs_layout::VolumeNumber>) -> bool {
        let volume = volume.into().0;
        self.sessions.values().all(|session| session.accounted_for || session.volume != volume)
    }

    pub(super) fn session_opened(&mut self, id: u64) -> io::Result<()> {
        let rows = self.store.rows.read();
        if let Some(record) = rows.get(&keys::session(id))? {
            self.sessions
                .insert(id, Session { accounted_for: true, ..Session::inherited(&record, &rows, self.now)? });
        }
        Ok(())
    }

    pub(super) fn expire_sessions(&mut self) {
        for (id, session) in &mut self.sessions {
            if !session.ending && session.heard + LEASE + LEASE_MARGIN < self.now {
                tracing::warn!(session = id, "a client's lease has expired");
                self.outputs.push(session.end(*id));
            } else if session.entrusted_at.take_if(|at| *at + ENTRUSTED_TIME < self.now).is_some()
                && !session.entrusted.is_empty()
            {
                self.outputs.push(session.bequeath(*id, false));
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
                self.restore_claim(id, 0, 0);
                self.abandon_queries(id);
            }
        }
        self.release_replies();
        self.retry_parked();
        Ok(())
    }
}
