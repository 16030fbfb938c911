//! The data server's protocol, as a synchronous state machine.
//!
//! The driver feeds it a batch of requests and then calls `finish_batch`, which commits the journal
//! with one sync. Whatever promises durability leaves only after that. A request that needs
//! something of the siblings is handed back, to be made again once that has been fetched.
//!
//! An `io::Error` from any method means that the disk has failed, and the server must not be used again.

mod guards;
mod reads;
mod rebuild;
mod repairs;
mod requests;
mod writes;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use cpfs_disk::Disk;
use cpfs_layout::bands::Span;
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{DataReply, Delta, Roster, ServerCondition};
use parking_lot::Mutex;

use self::rebuild::Rebuild;
pub use self::rebuild::merged_states;
use crate::journal::Journal;
use crate::ledger::Ledger;
use crate::parity::Marks;
use crate::refusal::{Need, Obstacle, Refused, Runs};
use crate::store::{self, Space, Store};
use crate::sum::{Sum, Watch};
use crate::tombstones::Tombstones;

const COMMIT_BYTES: usize = 2 << 20;

/// Tells the driver whom a reply is for.
pub type Ticket = u64;
pub type Reply = (DataReply, Vec<Bytes>);

pub struct Request {
    pub ticket: Ticket,
    pub operation: Operation,
    pub payload: Bytes,
}

/// What has been done for a request since it was handed back.
#[derive(Default)]
pub struct Help {
    /// What is still damaged cannot be repaired.
    pub is_last_try: bool,
    pub repaired_blocks: u32,
    pub sum: Option<Sum>,
}

pub enum Output {
    Reply {
        ticket: Ticket,
        result: Result<Box<Reply>, Refused>,
    },
    /// Send them, and then call `delivered`.
    SendDeltas {
        role: Role,
        deltas: Vec<Delta>,
    },
    /// Run `store::sync`, which can take long, and then call `synced`.
    Sync {
        job: u64,
        inodes: BTreeSet<InodeNumber>,
    },
    /// Damage that no request is waiting on.
    Repair {
        inode: InodeNumber,
        runs: Runs,
    },
}

/// When a request that has been accepted is answered.
enum Answer {
    Now(Reply),
    /// After the next commit, and once the siblings have reached the marks.
    Durable(Reply, Marks),
    /// After these files are synced, and then the next commit.
    Synced(DataReply, BTreeSet<InodeNumber>),
}

impl Answer {
    fn durable(marks: Marks) -> Self {
        Self::Durable(Reply::default(), marks)
    }
}

enum SyncJob {
    Checkpoint { segment: u64 },
    Request { ticket: Ticket, reply: Box<DataReply> },
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub role: Role,
    pub boot: u64,
    pub capacity_bytes: Option<u64>,
    pub journal_segment_bytes: u64,
}

pub struct Server {
    disk: Arc<dyn Disk>,
    role: Role,
    boot: u64,
    store: Store,
    journal: Journal,
    pub ledger: Ledger,
    rebuild: Rebuild,
    pub group_full: bool,
    tombstones: Tombstones,
    /// Inodes with repairs in the journal, which a replay must not put over later fresh stripes.
    repaired: BTreeSet<InodeNumber>,
    watches: Vec<Weak<Mutex<Watch>>>,
    waiting: Vec<(Ticket, Reply, Marks)>,
    jobs: BTreeMap<u64, SyncJob>,
    last_job: u64,
    /// The inodes of the checkpoint that is under way.
    checkpoint: Option<BTreeSet<InodeNumber>>,
    outputs: Vec<Output>,
}

impl Server {
    pub fn open(disk: Arc<dyn Disk>, settings: Settings) -> io::Result<Self> {
        let Settings { role, boot, capacity_bytes, journal_segment_bytes } = settings;
        let mut store = Store::new(disk.clone(), capacity_bytes)?;
        let mut ledger = Ledger::new(role);
        let journal =
            Journal::open(disk.clone(), &mut store, journal_segment_bytes, |entry| ledger.replay(entry))?;
        store.count_some()?;
        let (rebuild, tombstones, repaired, watches, waiting, jobs, outputs) = Default::default();
        let mut server = Self {
            disk,
            role,
            boot,
            store,
            journal,
            ledger,
            rebuild,
            group_full: false,
            tombstones,
            repaired,
            watches,
            waiting,
            jobs,
            last_job: 0,
            checkpoint: None,
            outputs,
        };
        server.begin_rebuild()?;
        Ok(server)
    }

    /// True of the disk only after `finish_batch`.
    pub fn condition(&self) -> io::Result<ServerCondition> {
        let Space { used_bytes, free_bytes } = self.store.space()?;
        let roster = &self.ledger.roster;
        let is_back =
            roster.is_stale(self.role.into()) && roster.absent().is_none() && roster.lost.is_empty();
        let is_rebuilding = is_back && !self.ledger.must_collect();
        Ok(ServerCondition {
            used_bytes,
            free_bytes,
            size_bytes: self.store.size_bytes()?,
            roster: Some(roster.clone()),
            commits: self.journal.commits,
            has_caught_up: is_rebuilding && self.ledger.owed.is_empty(),
            rebuild: is_rebuilding.then(|| self.rebuild.progress(used_bytes)),
        })
    }

    /// Does a little background work, and says whether there is more.
    pub fn tidy(&mut self) -> io::Result<bool> {
        self.store.count_some()?;
        Ok(!self.store.is_counted())
    }

    /// Moves to a later epoch. Requests that are still waiting will never be answered.
    pub fn adopt(&mut self, roster: Roster) -> io::Result<()> {
        self.waiting.clear();
        self.jobs.retain(|_, job| matches!(job, SyncJob::Checkpoint { .. }));
        self.outputs.retain(|output| matches!(output, Output::Sync { .. }));
        self.ledger.streams.abandon_messages();
        self.ledger.adopt(roster.clone());
        self.journal.record(Kind::Roster(roster));
        self.commit()?;
        if self.ledger.owed.is_empty() {
            self.rebuild = Rebuild::default();
            return Ok(());
        }
        self.begin_rebuild()
    }

    pub fn request(&mut self, request: &Request, help: Help) -> io::Result<Option<Need>> {
        let ticket = request.ticket;
        match self.serve(&request.operation, &request.payload, help) {
            Err(Obstacle::Disk(error)) => return Err(error),
            Err(Obstacle::Needs(need)) => return Ok(Some(need)),
            Err(Obstacle::Refused(refused)) => {
                self.outputs.push(Output::Reply { ticket, result: Err(refused) })
            }
            Ok(Answer::Now(reply)) => self.reply(ticket, reply),
            Ok(Answer::Durable(reply, marks)) => self.waiting.push((ticket, reply, marks)),
            Ok(Answer::Synced(reply, inodes)) => {
                self.start_sync(inodes, SyncJob::Request { ticket, reply: Box::new(reply) });
            }
        }
        // The reserve of space must be able to take a whole commit.
        if self.journal.staged_bytes() >= COMMIT_BYTES {
            self.commit()?;
        }
        Ok(None)
    }

    pub fn delivered(&mut self, role: Role, sequence: u64) {
        self.journal.record_lazily(self.ledger.streams.delivered(role, sequence));
    }

    pub fn synced(&mut self, job: u64) -> io::Result<()> {
        match self.jobs.remove(&job) {
            None => {}
            Some(SyncJob::Checkpoint { segment }) => {
                self.checkpoint = None;
                self.journal.finish_checkpoint(segment)?;
            }
            Some(SyncJob::Request { ticket, reply }) => {
                self.waiting.push((ticket, (*reply, Vec::new()), Marks::default()))
            }
        }
        Ok(())
    }

    /// The watch is kept up to date for as long as the caller has it.
    pub fn watch(&mut self, watch: Watch) -> Arc<Mutex<Watch>> {
        let watch = Arc::new(Mutex::new(watch));
        self.watches.retain(|watch| watch.strong_count() > 0);
        self.watches.push(Arc::downgrade(&watch));
        watch
    }

    /// What can leave without waiting for the journal.
    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    pub fn finish_batch(&mut self) -> io::Result<Vec<Output>> {
        let outputs = self.finish_batch_early()?;
        self.catch_up().map(|()| outputs)
    }

    /// Likewise, but `catch_up` must be the next call. Nobody need wait for that, so the outputs can leave first.
    pub(crate) fn finish_batch_early(&mut self) -> io::Result<Vec<Output>> {
        self.journal.log_staged()?;
        let streams = &mut self.ledger.streams;
        for role in Role::all() {
            self.outputs.extend(streams.take_message(role).map(|deltas| Output::SendDeltas { role, deltas }));
        }
        let ready: Vec<_> = self.waiting.extract_if(.., |(_, _, marks)| streams.has_reached(marks)).collect();
        ready.into_iter().for_each(|(ticket, reply, _)| self.reply(ticket, reply));
        match (&self.checkpoint, self.journal.fullness()) {
            (None, 1..) => {
                self.catch_up()?;
                let (segment, inodes) = self.journal.begin_checkpoint(self.ledger.carried())?;
                self.checkpoint = Some(inodes.clone());
                self.start_sync(inodes, SyncJob::Checkpoint { segment });
            }
            // Writes are outrunning the disk, so they wait here.
            (Some(_), 2..) => self.empty_journal()?,
            _ => {}
        }
        Ok(self.take_outputs())
    }

    pub(crate) fn is_behind(&self) -> bool {
        !self.journal.is_placed()
    }

    /// Brings the files up to date with the journal.
    pub(crate) fn catch_up(&mut self) -> io::Result<()> {
        self.journal.place(&mut self.store)
    }

    /// Syncs all that the journal has changed, after which nothing so far is ever replayed.
    pub fn empty_journal(&mut self) -> io::Result<()> {
        self.commit()?;
        let (segment, mut inodes) = self.journal.begin_checkpoint(self.ledger.carried())?;
        inodes.extend(self.checkpoint.take().unwrap_or_default());
        store::sync(&self.disk, &inodes)?;
        self.jobs.retain(|_, job| !matches!(job, SyncJob::Checkpoint { .. }));
        self.repaired.clear();
        self.journal.finish_checkpoint(segment)
    }

    fn commit(&mut self) -> io::Result<()> {
        self.journal.commit(&mut self.store)
    }

    fn start_sync(&mut self, inodes: BTreeSet<InodeNumber>, job: SyncJob) {
        self.last_job += 1;
        self.jobs.insert(self.last_job, job);
        self.outputs.push(Output::Sync { job: self.last_job, inodes });
    }

    /// Notes what an absent sibling misses. It is durable with the next commit.
    fn note_missed(&mut self, span: Span) {
        if self.ledger.note(span.clone()) {
            self.journal.record_lazily(Kind::Missed(span.into()));
        }
    }

    fn tell_watches(&mut self, span: &Span, mut tell: impl FnMut(&mut Watch)) {
        self.watches.retain(|watch| watch.strong_count() > 0);
        for watch in self.watches.iter().filter_map(Weak::upgrade) {
            let mut watch = watch.lock();
            if watch.keys.overlaps(span.clone()) {
                tell(&mut watch);
            }
        }
    }

    /// These keys have new content here, so whatever is being fetched for them is out of date.
    fn note_overwritten(&mut self, inode: InodeNumber, span: Span) {
        self.tell_watches(&span, |watch| watch.overwritten.insert(span.clone()));
        self.rebuild.found(Some(inode), span);
    }

    fn reply(&mut self, ticket: Ticket, (reply, payload): Reply) {
        let result = Ok(Box::new((DataReply { boot: self.boot, ..reply }, payload)));
        self.outputs.push(Output::Reply { ticket, result });
    }
}
