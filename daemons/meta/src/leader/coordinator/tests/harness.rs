//! One shard's coordinator over a store in memory, with stand-ins for its clients and for one group's servers.
//!
//! What the coordinator proposes is applied at once by the real state machine, unless commits are paused. Time moves
//! only in [`Shard::pass`]. Jobs are only recorded, and a test ends one by applying its command.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
pub use std::time::Duration;
use std::time::Instant;

use cpfs_layout::levels;
pub use cpfs_layout::{InodeNumber, SessionNumber};
pub use cpfs_net::pki::Identity;
pub use cpfs_proto::client_message::Kind as Heard;
pub use cpfs_proto::command::Kind;
pub use cpfs_proto::mutation::Change;
pub use cpfs_proto::reply::Answer;
pub use cpfs_proto::request::Operation;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::*;
use rand::SeedableRng;
use rand::rngs::StdRng;
pub use rustix::io::Errno;

pub use self::Progress::{Done, Failed, Waiting};
pub use crate::failure::Failure;
use crate::leader::coordinator::parts::call::RequestId;
pub use crate::leader::coordinator::{Coordinator, Effect, Job, Limit, Reading, TICK};
use crate::replicated::state;
use crate::replicated::store::{Store, keys};

/// The sessions that every shard begins with.
pub const A: SessionNumber = SessionNumber(2);
pub const B: SessionNumber = SessionNumber(3);
pub const C: SessionNumber = SessionNumber(4);

pub const SECOND: Duration = Duration::from_secs(1);
pub const VOLUME: &str = "v";
const CLUSTER: &str = "cluster";
const EVERY_LEVEL: Levels = Levels { oldest: levels::FIRST, newest: levels::NEWEST, stored: levels::FIRST };

/// How far a request has come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Progress {
    Waiting,
    Done,
    Failed(Errno),
}

/// A stand-in for a client. It records what it is sent, and by default renews its lease and acknowledges at once.
#[derive(Default)]
pub struct Client {
    pub stops_renewing: bool,
    pub stops_acknowledging: bool,
    pub has_ended: bool,
    pub welcome: Welcome,
    /// The invalidations that named anything.
    pub invalidations: Vec<Invalidate>,
    pub recalls: Vec<InodeNumber>,
    pub queries: Vec<Query>,
    pub maps: Vec<GroupMap>,
    pub last_seen: u64,
    last_invalidation: u64,
    last_request: u64,
    last_hello: u64,
    replies: BTreeMap<u64, Reply>,
}

/// A stand-in for a data server, which sends its heartbeat at every tick while it is up.
pub struct Server {
    pub is_up: bool,
    pub heartbeat: HeartbeatRequest,
    pub last_reply: HeartbeatReply,
}

/// Shard 0, and all that talks to it.
pub struct Shard {
    store: Arc<Store>,
    coordinator: Coordinator,
    now: Instant,
    clients: BTreeMap<SessionNumber, Client>,
    proposals: VecDeque<Kind>,
    is_paused: bool,
    pub servers: Vec<Server>,
    pub jobs: Vec<Job>,
    /// The reads ahead that have been asked for, and not made.
    pub readings: Vec<Reading>,
    /// How many rounds of usage reports have been asked for.
    pub usage_rounds: usize,
    pub root: InodeNumber,
}

impl Shard {
    /// A shard that serves one volume to `A`, `B` and `C`, from one group that is Ready.
    pub fn new() -> Self {
        Self::at_level(levels::NEWEST)
    }

    pub fn at_level(level: u32) -> Self {
        let mut shard = Self::cold(level);
        shard.pass(TICK);
        let spec = Some(VolumeSpec { name: VOLUME.into(), ..VolumeSpec::default() });
        shard.apply(Kind::CreateVolume(CreateVolume { spec, ..CreateVolume::default() }));
        shard.root = shard.volume().root();
        for session in [A, B, C] {
            assert_eq!(shard.open_session(false), session);
            shard.attach(session, Hello::default());
        }
        shard
    }

    /// A cluster that has just been founded, and has heard from no data server.
    pub fn cold(level: u32) -> Self {
        let store = Arc::new(Store::open(Arc::new(cpfs_disk::MemoryDisk::default()), 0).unwrap());
        let found = Found { cluster: CLUSTER.into(), group_uuid: "group".into(), level, ..Found::default() };
        state::apply(&mut store.rows.write(), &Command { kind: Some(Kind::Found(found)) }).unwrap();
        let now = Instant::now();
        Self {
            coordinator: elect(&store, false, now),
            store,
            now,
            clients: BTreeMap::new(),
            proposals: VecDeque::new(),
            is_paused: false,
            servers: (0..5).map(server).collect(),
            jobs: Vec::new(),
            readings: Vec::new(),
            usage_rounds: 0,
            root: InodeNumber(0),
        }
    }

    /// Replaces the coordinator with a new leader's. No client has attached to it.
    pub fn fail_over(&mut self) {
        self.elect(true);
    }

    /// Likewise, but every metadata server has been restarted.
    pub fn restart(&mut self) {
        self.elect(false);
    }

    fn elect(&mut self, is_serving: bool) {
        self.coordinator = elect(&self.store, is_serving, self.now);
        self.proposals.clear();
        self.jobs.clear();
        self.send_heartbeats();
    }

    /// Fails over to a server that has all the rows on its disk, and caches none.
    pub fn fail_over_to_cold_store(&mut self) {
        let store = Store::open_caching(Arc::new(cpfs_disk::MemoryDisk::default()), 0, 0).unwrap();
        store.install(&Default::default(), &self.store.rows.read()).unwrap();
        self.store = Arc::new(store);
        self.fail_over();
    }

    pub fn finish_readings(&mut self) {
        for reading in std::mem::take(&mut self.readings) {
            Coordinator::read_ahead(&self.store.rows.read(), &reading);
            self.with(|coordinator| coordinator.resume(reading));
        }
    }

    /// Gives the coordinator one event, and carries out all that follows from it.
    pub fn with<T>(&mut self, event: impl FnOnce(&mut Coordinator) -> T) -> T {
        self.coordinator.set_time(self.now);
        let result = event(&mut self.coordinator);
        let mut to_acknowledge = Vec::new();
        for effect in self.coordinator.take_effects() {
            match effect {
                Effect::Send { session, message } => {
                    let client = self.client(session);
                    if matches!(message.kind, Some(Said::Invalidate(_))) && !client.stops_acknowledging {
                        to_acknowledge.push(session);
                    }
                    client.receive(message);
                }
                Effect::End { session } => self.client(session).has_ended = true,
                Effect::Propose(command) => self.proposals.push_back(command),
                Effect::Run(job) => self.jobs.push(job),
                Effect::ReadAhead(reading) => self.readings.push(reading),
                Effect::GatherUsageReports => self.usage_rounds += 1,
                _ => {}
            }
        }
        for session in to_acknowledge {
            self.acknowledge(session);
        }
        while !self.is_paused
            && let Some(command) = self.proposals.pop_front()
        {
            self.apply(command);
        }
        result
    }

    /// Applies a command, as if it had been committed.
    pub fn apply(&mut self, kind: Kind) -> Outcome {
        let command = Command { kind: Some(kind) };
        let outcome = state::apply(&mut self.store.rows.write(), &command).unwrap();
        self.with(|coordinator| coordinator.applied(&command, &outcome)).unwrap();
        outcome
    }

    pub fn pause_commits(&mut self) {
        self.is_paused = true;
    }

    pub fn resume_commits(&mut self) {
        self.is_paused = false;
        self.with(|_| ());
    }

    pub fn uncommitted(&self) -> usize {
        self.proposals.len()
    }

    /// Lets time pass, a tick at a time.
    pub fn pass(&mut self, time: Duration) {
        let until = self.now + time;
        while self.now < until {
            self.now += TICK;
            self.send_heartbeats();
            let renewing = self.clients.iter().filter(|(_, client)| !client.stops_renewing);
            for session in renewing.map(|(session, _)| *session).collect::<Vec<_>>() {
                self.say(session, Heard::KeepAlive(0));
            }
            self.with(Coordinator::tick).unwrap();
        }
    }

    /// Lets time pass with no event, as if the server's process had been stopped.
    pub fn stand_still(&mut self, time: Duration) {
        self.now += time;
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    fn send_heartbeats(&mut self) {
        for role in 0..self.servers.len() {
            if self.servers[role].is_up {
                self.servers[role].last_reply = self.heartbeat(role).unwrap();
            }
        }
    }

    pub fn heartbeat(&mut self, role: usize) -> Result<HeartbeatReply, Failure> {
        let heartbeat = self.servers[role].heartbeat.clone();
        self.with(|coordinator| coordinator.heartbeat(heartbeat))
    }

    pub fn client(&mut self, session: SessionNumber) -> &mut Client {
        self.clients.entry(session).or_default()
    }

    pub fn open_session(&mut self, read_only: bool) -> SessionNumber {
        let volume = self.volume().id;
        SessionNumber(self.apply(Kind::OpenSession(OpenSession { volume, read_only })).subject)
    }

    /// The session's next Hello, which states what `stated` does.
    pub fn hello(&mut self, session: SessionNumber, stated: Hello) -> Hello {
        let client = self.client(session);
        client.last_hello += 1;
        let levels = stated.levels.or(Some(EVERY_LEVEL));
        Hello { cluster: CLUSTER.into(), session: session.0, number: client.last_hello, levels, ..stated }
    }

    pub fn attach(&mut self, session: SessionNumber, stated: Hello) {
        let hello = self.hello(session, stated);
        self.with(|coordinator| coordinator.attach(hello, Identity::Administrator, None)).unwrap();
    }

    /// Attaches sessions that hold nothing.
    pub fn attach_all(&mut self, sessions: &[SessionNumber]) {
        for session in sessions {
            self.attach(*session, Hello::default());
        }
    }

    pub fn say(&mut self, session: SessionNumber, message: Heard) {
        self.with(|coordinator| coordinator.hear(session, message)).unwrap();
    }

    /// Acknowledges every invalidation that the session has been sent.
    pub fn acknowledge(&mut self, session: SessionNumber) {
        let last = self.client(session).last_invalidation;
        self.say(session, Heard::Invalidated(last));
    }

    pub fn end_session(&mut self, session: SessionNumber) {
        self.say(session, Heard::Goodbye(true));
    }

    /// Sends a new request.
    pub fn ask(&mut self, session: SessionNumber, operation: Operation) -> RequestId {
        let client = self.client(session);
        client.last_request += 1;
        let request = RequestId { session, number: client.last_request };
        self.ask_again(request, operation);
        request
    }

    /// Sends a request as if its reply had been lost.
    pub fn ask_again(&mut self, request: RequestId, operation: Operation) {
        self.client(request.session).replies.remove(&request.number);
        let message = Request { id: request.number, answered_below: 0, operation: Some(operation) };
        self.say(request.session, Heard::Request(message));
    }

    pub fn progress(&self, request: RequestId) -> Progress {
        match self.clients[&request.session].replies.get(&request.number) {
            None => Waiting,
            Some(reply) if reply.errno == 0 => Done,
            Some(reply) => Failed(Errno::from_raw_os_error(reply.errno)),
        }
    }

    /// The reply to a request that must have succeeded.
    #[track_caller]
    pub fn reply(&self, request: RequestId) -> Reply {
        assert_eq!(self.progress(request), Done);
        self.clients[&request.session].replies[&request.number].clone()
    }

    /// Sends a request, and says how far it comes at once.
    pub fn attempt(&mut self, session: SessionNumber, operation: Operation) -> Progress {
        let request = self.ask(session, operation);
        self.progress(request)
    }

    /// Sends a request that must succeed at once.
    #[track_caller]
    pub fn call(&mut self, session: SessionNumber, operation: Operation) -> Reply {
        let request = self.ask(session, operation);
        self.reply(request)
    }

    /// Makes the session a holder of an inode. Returns whether it got a read lease.
    pub fn hold(&mut self, session: SessionNumber, inode: InodeNumber) -> bool {
        self.call(session, Operation::Hold(inode.0)).inodes[0].leased
    }

    pub fn forget(&mut self, session: SessionNumber, inode: InodeNumber) {
        let seen = self.client(session).last_seen;
        self.say(session, Heard::Forget(Forget { inodes: vec![inode.0], seen }));
    }

    /// Creates an empty file in the root, which only `A` holds.
    pub fn file(&mut self, name: &'static str) -> InodeNumber {
        self.call(A, create(self.root, name)).handed_out().unwrap()
    }

    /// Likewise, and writes so many bytes to it.
    pub fn file_of(&mut self, name: &'static str, bytes: u64) -> InodeNumber {
        let file = self.file(name);
        self.call(A, begin_write(file));
        self.call(A, end_write(file, bytes));
        file
    }

    pub fn set_limit(&mut self, limit: Limit, most: u64) {
        self.apply(Kind::SetLimit(SetLimit { key: limit.key.into(), most }));
    }

    /// Adds a shard 1 that has answered once.
    pub fn add_shard(&mut self) {
        let shards = vec![ShardAddresses { addresses: vec!["shard-1".into()] }];
        self.apply(Kind::SetShards(ShardList { shards }));
        self.apply(Kind::ShardAnswered(ShardAnswered { shard: 1, uuid: "shard-1".into() }));
    }

    pub fn inode(&self, number: InodeNumber) -> Inode {
        self.store.rows.read().get(&keys::inode(number)).unwrap().unwrap()
    }

    /// Changes an inode's record where it is stored, with no command.
    pub fn damage_inode(&mut self, number: InodeNumber, damage: impl FnOnce(&mut Inode)) {
        let mut inode = self.inode(number);
        damage(&mut inode);
        self.store.rows.write().put(keys::inode(number), &inode);
    }

    /// Likewise for the volume's record.
    pub fn damage_volume(&mut self, damage: impl FnOnce(&mut VolumeRecord)) {
        let mut record = self.volume();
        let key = keys::volume(record.id());
        damage(&mut record);
        self.store.rows.write().put(key, &record);
    }

    /// What a name in the root leads to, as it has been committed.
    pub fn named(&self, name: &str) -> Option<InodeNumber> {
        self.store.rows.read().look_up(self.root, name.as_bytes()).unwrap()
    }

    pub fn volume(&self) -> VolumeRecord {
        self.store.rows.read().volume_named(VOLUME).unwrap()
    }

    pub fn roster(&self) -> Roster {
        self.store.rows.read().cluster().unwrap().groups[0].roster()
    }

    pub fn level(&self) -> u32 {
        self.store.rows.read().level().unwrap()
    }
}

impl Client {
    fn receive(&mut self, message: ServerMessage) {
        self.last_seen = message.sequence;
        match message.kind.unwrap() {
            Said::Welcome(welcome) => self.welcome = welcome,
            Said::Reply(reply) => assert!(self.replies.insert(reply.id, reply).is_none(), "a second reply"),
            Said::Invalidate(invalidation) => {
                self.last_invalidation = invalidation.id;
                if invalidation != (Invalidate { id: invalidation.id, ..Invalidate::default() }) {
                    self.invalidations.push(invalidation);
                }
            }
            Said::Recall(inode) => self.recalls.push(InodeNumber(inode)),
            Said::Query(query) => self.queries.push(query),
            Said::Map(map) => self.maps.push(map),
            Said::Alive(_) => {}
        }
    }

    /// The inodes whose read leases have been revoked, in order.
    pub fn revoked(&self) -> Vec<InodeNumber> {
        self.invalidations.iter().flat_map(Invalidate::inodes).collect()
    }
}

fn elect(store: &Arc<Store>, is_serving: bool, now: Instant) -> Coordinator {
    Coordinator::new(store.clone(), CLUSTER.into(), is_serving, StdRng::seed_from_u64(1), now).unwrap()
}

fn server(role: u32) -> Server {
    let condition =
        ServerCondition { free_bytes: 1 << 40, size_bytes: 1 << 40, ..ServerCondition::default() };
    let heartbeat = HeartbeatRequest {
        role,
        disk_uuid: format!("disk-{role}"),
        address: format!("data-0-{role}"),
        condition: Some(condition),
        levels: Some(EVERY_LEVEL),
        ..HeartbeatRequest::default()
    };
    Server { is_up: true, heartbeat, last_reply: HeartbeatReply::default() }
}

pub fn mutation(change: Change) -> Operation {
    Operation::Mutation(Mutation { now: Some(Time::default()), change: Some(change), ..Mutation::default() })
}

pub fn new_file(directory: InodeNumber, name: &'static str) -> Create {
    Create {
        directory: directory.0,
        name: name.into(),
        mode: FileKind::File as u32 | 0o644,
        ..Create::default()
    }
}

pub fn create(directory: InodeNumber, name: &'static str) -> Operation {
    mutation(Change::Create(new_file(directory, name)))
}

pub fn unlink(directory: InodeNumber, name: &'static str) -> Operation {
    mutation(Change::Remove(Remove { directory: directory.0, name: name.into(), ..Remove::default() }))
}

pub fn lookup(directory: InodeNumber, name: &'static str) -> Operation {
    Operation::Lookup(Entry { directory: directory.0, name: name.into(), inode: 0 })
}

pub fn stat(inode: InodeNumber) -> Operation {
    Operation::GetAttributes(inode.0)
}

pub fn chmod(inode: InodeNumber, mode: u32) -> Operation {
    mutation(Change::SetAttributes(SetAttributes {
        inode: inode.0,
        mode: Some(mode),
        ..SetAttributes::default()
    }))
}

pub fn begin_read(inode: InodeNumber) -> Operation {
    Operation::BeginRead(inode.0)
}

/// Asks for a write lease of either kind.
pub fn begin_write(inode: InodeNumber) -> Operation {
    mutation(Change::BeginWrite(BeginWrite { inode: inode.0, exclusive: false }))
}

pub fn written(bytes: u64) -> Option<Written> {
    Some(Written { end: bytes, mtime: None, allocated: bytes })
}

pub fn end_write(inode: InodeNumber, bytes: u64) -> Operation {
    let report = WriteReport { inode: inode.0, written: written(bytes), failed: false };
    mutation(Change::EndWrites(EndWrites { reports: vec![report] }))
}

/// The first inode that a reply tells of.
pub fn told(reply: &Reply) -> &Inode {
    reply.inodes[0].inode.as_ref().unwrap()
}
