//! Clients' sessions: their streams, their leases, their requests in progress, and their ends.
//!
//! - A session is *attached* while its client has a stream to this server.
//! - It is *accounted for* once all that its client caches and locks is known here. A session that was opened under
//!   an earlier leader is not, until its client has attached and acknowledged an invalidation.
//! - It is *ending* from the proposal of its end until that is applied.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use cpfs_layout::{InodeNumber, SessionNumber, VolumeNumber};
use cpfs_net::pki::Identity;
use cpfs_proto::command::Kind;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{Bequest, Hello, Invalidate, Levels, Request, ServerMessage, SessionRecord};
use prost::Message;
use tracing::debug;

use super::call::RequestId;
use super::limits::InProgress;
use super::staged::StagedCreates;
use crate::failure::Failure;
use crate::replicated::store::{Rows, keys};

/// How long a session lasts unless it is renewed.
pub const LEASE: Duration = Duration::from_secs(15);
/// Time for a client whose lease has lapsed to empty its kernel's caches.
const LEASE_MARGIN: Duration = Duration::from_secs(1);

/// An invalidation that its client has yet to acknowledge.
struct Unacknowledged {
    sent: Instant,
    message: Invalidate,
}

/// What a request that has just come is to a session.
pub enum Arrival {
    /// It is to be served.
    New,
    /// It is a copy of one that is in progress, whose reply will do for both.
    InProgress,
    /// It is a copy of one that has ended with this errno and no commit, and it must fare no better.
    Concluded(i32),
}

/// One client's session with this shard.
pub struct Session {
    number: SessionNumber,
    volume: VolumeNumber,
    /// The volume's root. `None` if the volume has been deleted.
    root: Option<InodeNumber>,
    is_read_only: bool,
    /// When the lease was last renewed, moved on by any time for which this server could not hear.
    renewed: Instant,
    is_attached: bool,
    /// The feature levels that its client supports. Absent while it is detached, since another client may take over.
    levels: Option<Levels>,
    /// Where it last attached from.
    address: Option<SocketAddr>,
    /// The number of the latest Hello.
    last_hello: u64,
    is_ending: bool,
    is_accounted_for: bool,
    /// The sequence number of the last message on its stream.
    sequence: u64,
    in_progress: InProgress,
    /// The requests that were in progress when it attached, and that it is sending again. One that has been
    /// refused meanwhile with no commit has its errno here.
    repeats: BTreeMap<u64, Option<i32>>,
    /// Invariant: their ids rise, so an acknowledgement covers a prefix.
    unacknowledged: VecDeque<Unacknowledged>,
    /// The last request that was given preallocated inodes. A session may have only one such in progress.
    last_preallocation: u64,
    staged: StagedCreates,
}

impl Session {
    fn new(record: &SessionRecord, rows: &Rows, now: Instant) -> io::Result<Self> {
        Ok(Self {
            number: record.id(),
            volume: record.volume(),
            root: rows.get(&keys::volume(record.volume()))?.map(|volume| volume.root()),
            is_read_only: record.read_only,
            renewed: now,
            is_attached: false,
            levels: None,
            address: None,
            last_hello: 0,
            is_ending: false,
            is_accounted_for: false,
            sequence: 0,
            in_progress: InProgress::default(),
            repeats: BTreeMap::new(),
            unacknowledged: VecDeque::new(),
            last_preallocation: 0,
            staged: StagedCreates::default(),
        })
    }

    pub fn number(&self) -> SessionNumber {
        self.number
    }

    pub fn volume(&self) -> VolumeNumber {
        self.volume
    }

    /// The volume as credentials and tokens name it: by its root's number, which is 0 once it has been deleted.
    pub fn credential_root(&self) -> u64 {
        self.root.map_or(0, |root| root.0)
    }

    pub fn is_read_only(&self) -> bool {
        self.is_read_only
    }

    pub fn levels(&self) -> Option<Levels> {
        self.levels
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.address
    }

    /// The sequence number of the last message on its stream.
    pub fn last_sent(&self) -> u64 {
        self.sequence
    }

    pub fn staged_mut(&mut self) -> &mut StagedCreates {
        &mut self.staged
    }

    pub fn detach(&mut self) {
        debug!(session = %self.number, "a session has lost its stream");
        self.is_attached = false;
        self.levels = None;
    }

    /// Returns whether the lease has been renewed.
    pub fn renew(&mut self, now: Instant) -> bool {
        if self.is_ignoring_invalidations(now) {
            debug!(session = %self.number, "not renewing a session that has left an invalidation unacknowledged");
            return false;
        }
        self.renewed = now;
        true
    }

    /// A client that renewed its lease but emptied no cache would hold up the rest for ever.
    fn is_ignoring_invalidations(&self, now: Instant) -> bool {
        self.unacknowledged.front().is_some_and(|oldest| oldest.sent + LEASE < now)
    }

    /// Returns the command that ends the session, and commits its staged creates first.
    pub fn end(&mut self) -> Kind {
        debug_assert!(!self.is_ending, "a session's end is proposed once");
        debug!(session = %self.number, has_staged = !self.staged.is_empty(), "ending a session");
        self.is_ending = true;
        if self.staged.is_empty() {
            Kind::CloseSession(self.number.0)
        } else {
            Kind::Bequeath(Bequest { creations: Some(self.staged.to_commit(self.number)), closes: true })
        }
    }

    /// Counts a request as in progress, until [`Sessions::finish_request`].
    pub fn begin_request(&mut self, request: &Request) -> Arrival {
        let concluded = self.repeats.remove(&request.id).flatten();
        if !self.in_progress.insert(request.id, request.encoded_len()) {
            return Arrival::InProgress;
        }
        concluded.map_or(Arrival::New, Arrival::Concluded)
    }

    pub fn has_too_many_requests(&self) -> bool {
        self.in_progress.is_over_limit()
    }

    /// A request has ended with no commit. If a copy of it is on its way, the copy gets the same errno.
    pub fn note_concluded(&mut self, request: u64, errno: i32) {
        if let Some(repeat) = self.repeats.get_mut(&request) {
            *repeat = Some(errno);
        }
    }

    pub fn may_preallocate(&self) -> bool {
        !self.in_progress.contains(self.last_preallocation)
    }

    pub fn note_preallocation(&mut self, request: u64) {
        self.last_preallocation = request;
    }

    /// Keeps an invalidation until it is acknowledged.
    pub fn await_acknowledgement(&mut self, message: Invalidate, now: Instant) {
        debug_assert!(self.unacknowledged.back().is_none_or(|last| last.message.id < message.id));
        self.unacknowledged.push_back(Unacknowledged { sent: now, message });
    }

    /// Drops the invalidations up to `last`. Returns whether the session has only just become accounted for.
    pub fn acknowledge(&mut self, last: u64) -> bool {
        self.unacknowledged.retain(|invalidation| invalidation.message.id > last);
        !std::mem::replace(&mut self.is_accounted_for, true)
    }

    /// The invalidations that it has yet to acknowledge, oldest first.
    pub fn unacknowledged(&self) -> impl DoubleEndedIterator<Item = &Invalidate> {
        self.unacknowledged.iter().map(|invalidation| &invalidation.message)
    }
}

/// Every session of this shard.
pub struct Sessions(BTreeMap<SessionNumber, Session>);

impl Sessions {
    /// The sessions that earlier leaders opened. Each gets a whole lease, and none is accounted for.
    pub fn inherit(rows: &Rows, now: Instant) -> io::Result<Self> {
        let mut sessions = BTreeMap::new();
        for (_, record) in rows.scan(keys::sessions(), usize::MAX)? {
            sessions.insert(record.id(), Session::new(&record, rows, now)?);
        }
        Ok(Self(sessions))
    }

    /// Adds a session that has just been opened, and so caches nothing.
    pub fn open(&mut self, number: SessionNumber, rows: &Rows, now: Instant) -> io::Result<()> {
        if let Some(record) = rows.get(&keys::session(number))? {
            debug!(session = %number, volume = %record.volume(), "a session has been opened");
            self.0.insert(number, Session { is_accounted_for: true, ..Session::new(&record, rows, now)? });
        }
        Ok(())
    }

    pub fn remove(&mut self, number: SessionNumber) -> Option<Session> {
        self.0.remove(&number)
    }

    pub fn contains(&self, number: SessionNumber) -> bool {
        self.0.contains_key(&number)
    }

    pub fn get(&self, number: SessionNumber) -> Option<&Session> {
        self.0.get(&number)
    }

    pub fn get_mut(&mut self, number: SessionNumber) -> Option<&mut Session> {
        self.0.get_mut(&number)
    }

    /// The session, unless it is ending.
    pub fn live_mut(&mut self, number: SessionNumber) -> Option<&mut Session> {
        self.get_mut(number).filter(|session| !session.is_ending)
    }

    pub fn all(&self) -> impl Iterator<Item = &Session> {
        self.0.values()
    }

    /// The sessions that are not ending.
    pub fn live(&self) -> impl Iterator<Item = &Session> {
        self.all().filter(|session| !session.is_ending)
    }

    pub fn numbers(&self) -> Vec<SessionNumber> {
        self.0.keys().copied().collect()
    }

    /// Whether every client of the volume is known, so that none can be caching behind this server's back.
    pub fn is_accounted_for(&self, volume: VolumeNumber) -> bool {
        self.all().all(|session| session.is_accounted_for || session.volume != volume)
    }

    /// Begins a new stream of the session that the Hello names, and renews its lease.
    pub fn attach(
        &mut self,
        hello: &Hello,
        identity: Identity,
        address: Option<SocketAddr>,
        now: Instant,
    ) -> Result<&Session, Failure> {
        // To a caller, a session that it could not have opened does not exist.
        let is_callers = |session: &&mut Session| {
            identity.may_open(session.credential_root()) && identity.is_read_only() == session.is_read_only
        };
        let Some(session) = self.live_mut(hello.session()).filter(is_callers) else {
            return Err(Failure::Refused("the session has ended".to_owned()));
        };
        if hello.number < session.last_hello {
            return Err(Failure::Unavailable("the client has attached again since".to_owned()));
        }
        if session.is_ignoring_invalidations(now) {
            return Err(Failure::Unavailable(
                "the client has not acknowledged an invalidation, and its session is ending".to_owned(),
            ));
        }
        session.repeats = session.in_progress.numbers().map(|request| (request, None)).collect();
        session.renewed = now;
        session.is_attached = true;
        session.sequence = 0;
        session.last_hello = hello.number;
        session.levels = Some(Levels::stated(hello.levels));
        session.address = address;
        Ok(session)
    }

    /// Gives a message its place in the session's stream. `None` if there is no stream: what a detached session
    /// misses, it asks for again or is sent again when it attaches.
    pub fn number_message(&mut self, number: SessionNumber, kind: Said) -> Option<ServerMessage> {
        let session = self.get_mut(number).filter(|session| session.is_attached)?;
        session.sequence += 1;
        Some(ServerMessage { sequence: session.sequence, kind: Some(kind) })
    }

    /// The sequence number that the session's next message will have.
    pub fn next_sequence(&self, number: SessionNumber) -> Option<u64> {
        self.get(number).map(|session| session.sequence + 1)
    }

    pub fn is_in_progress(&self, request: RequestId) -> bool {
        self.get(request.session).is_some_and(|session| session.in_progress.contains(request.number))
    }

    /// Returns whether the request was in progress, and so is owed a reply.
    pub fn finish_request(&mut self, request: RequestId) -> bool {
        self.get_mut(request.session).is_some_and(|session| session.in_progress.remove(request.number))
    }

    /// The id of the latest invalidation that the session has yet to acknowledge.
    pub fn last_unacknowledged(&self, number: SessionNumber) -> Option<u64> {
        Some(self.get(number)?.unacknowledged().next_back()?.id)
    }

    /// Whether the session has acknowledged the invalidation, or is gone.
    pub fn has_acknowledged(&self, number: SessionNumber, invalidation: u64) -> bool {
        let oldest = self.get(number).and_then(|session| session.unacknowledged().next());
        oldest.is_none_or(|oldest| oldest.id > invalidation)
    }

    /// This server could not hear for a while, which does not count against any client.
    pub fn extend_leases(&mut self, silence: Duration) {
        for session in self.0.values_mut() {
            session.renewed += silence;
            for invalidation in &mut session.unacknowledged {
                invalidation.sent += silence;
            }
        }
    }

    /// Returns the commands that end expired sessions, and that commit the staged creates of silent ones.
    pub fn tick(&mut self, now: Instant) -> Vec<Kind> {
        let mut commands = Vec::new();
        for (number, session) in &mut self.0 {
            if !session.is_ending && session.renewed + LEASE + LEASE_MARGIN < now {
                tracing::warn!(session = number.0, "a client's lease has expired");
                commands.push(session.end());
            } else if session.staged.take_due(now) {
                debug!(session = %number, "committing the staged creates of a silent client");
                let creations = Some(session.staged.to_commit(*number));
                commands.push(Kind::Bequeath(Bequest { creations, closes: false }));
            }
        }
        commands
    }

    /// Returns the commands that end the attached sessions whose clients lack a feature level.
    pub fn end_those_without(&mut self, level: u32) -> Vec<Kind> {
        let mut commands = Vec::new();
        for session in self.0.values_mut() {
            if !session.is_ending && session.levels.is_some_and(|levels| !levels.supports(level)) {
                commands.push(session.end());
            }
        }
        commands
    }
}
