//! The data server's protocol, as a synchronous state machine.
//!
//! The driver feeds it requests, and runs the store's jobs on other threads. A reply that promises durability leaves
//! only once those have made it true. A request that needs something of the disk or of the siblings is handed back,
//! to be made again once that has been fetched.
//!
//! An `io::Error` from any method means that the disk has failed, and the server must not be used again.
//!
//! | File | Holds |
//! |---|---|
//! | `requests` | A request's way in, to the file that serves it |
//! | `guards`, `refusal` | What must hold before it is served, and what comes of it otherwise |
//! | `reads`, `columns` | Reads of this server's blocks, and of an absent sibling's |
//! | `writes`, `deltas` | Fresh stripes and journalled writes, and the parity server's half of the latter |
//! | `relays` | Keeping several parities alike |
//! | `redo` | Keeping, settling and replaying redo records |
//! | `files` | Syncs, fences, truncation and removal |
//! | `rebuild`, `repairs` | Catching up, and putting damage right |
//! | `condition` | What the server says of itself |
//! | `outbox` | What is waiting to leave, and for what |
//! | `blocking` | The same server for a caller with one thread, which waits for the disk itself |

mod blocking;
mod columns;
mod condition;
mod deltas;
mod files;
mod guards;
mod outbox;
mod reads;
mod rebuild;
mod redo;
mod refusal;
mod relays;
mod repairs;
mod requests;
mod writes;

use std::io;
use std::sync::Arc;

use cpfs_disk::Disk;
use cpfs_layout::bands::Span;
use cpfs_layout::stripe::Rotation;
use cpfs_layout::{Code, InodeNumber, Presence, Role, levels};
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{Delta, JournalAbsence, Roster};
use parking_lot::Mutex;

pub use self::blocking::Help;
use self::condition::Reported;
use self::outbox::Outbox;
pub use self::outbox::{Output, Reply, Ticket};
pub(crate) use self::rebuild::FetchPlan;
pub use self::rebuild::merged_states;
pub(crate) use self::refusal::{Breadth, Need, Refused};
pub(crate) use self::repairs::Inspected;
pub(crate) use self::requests::Aid;
pub use self::requests::Request;
use crate::replication::{Rebuild, ReplicationState, Watch, Watches, Watermarks};
use crate::storage::{Blocked, Durability, Job, JobEnd, Load, Loaded, Store, Tombstones};

/// The settings that a server is opened with.
#[derive(Clone, Copy)]
pub struct Settings {
    pub role: Role,
    /// A number that differs at each start. Replies carry it, so a writer knows to resend unsynced fresh stripes.
    pub boot: u64,
    pub capacity_bytes: Option<u64>,
    pub journal_segment_bytes: u64,
}

/// One data server's state, and its part in the protocol.
pub struct Server {
    role: Role,
    store: Store,
    /// The replication state, under its released name. Each change to it is journalled in `store`.
    #[doc(hidden)]
    pub ledger: ReplicationState,
    /// When the replication state's roster is durable. Nothing is served under it before then.
    roster_durability: Durability,
    /// Every key that it has as missing is among those that the replication state has to rebuild.
    rebuild: Rebuild,
    /// Whether a server of the group has no room, so that none takes writes that need more.
    pub group_full: bool,
    /// The feature level at which it speaks to its siblings.
    level: u32,
    reported: Reported,
    tombstones: Tombstones,
    watches: Watches,
    outbox: Outbox,
    /// Whether a tick has passed since idle siblings were last told which deltas have spread.
    are_notices_due: bool,
}

impl Server {
    /// Replays the journal. The server changes nothing on the disk until its store is started.
    pub(crate) fn open_unstarted(disk: Arc<dyn Disk>, settings: Settings) -> io::Result<Self> {
        let Settings { role, boot, capacity_bytes, journal_segment_bytes } = settings;
        let (store, entries) = Store::open(disk, role, capacity_bytes, journal_segment_bytes)?;
        let mut replication = ReplicationState::new(role);
        for entry in entries {
            replication.replay(entry);
        }
        let mut server = Self {
            role,
            store,
            reported: Reported::new(replication.roster.clone()),
            ledger: replication,
            roster_durability: Durability::default(),
            rebuild: Rebuild::default(),
            group_full: false,
            level: levels::FIRST,
            tombstones: Tombstones::default(),
            watches: Watches::default(),
            outbox: Outbox::new(boot),
            are_notices_due: false,
        };
        server.begin_rebuild();
        Ok(server)
    }

    /// Sets the feature level. The directory must have been raised to it.
    pub fn set_level(&mut self, level: u32) {
        self.level = level;
        if levels::INDEXED_STORE.is_in(level) {
            self.store.begin_format2();
        }
    }

    pub(crate) fn level(&self) -> u32 {
        self.level
    }

    /// Moves to a later epoch. Requests that are still waiting will never be answered.
    pub(crate) fn begin_epoch(&mut self, roster: Roster) {
        let from = self.replication().roster.epoch;
        debug_assert!(roster.epoch > from, "the epoch only rises");
        tracing::debug!(from, to = roster.epoch, "adopting a roster");
        self.outbox.abandon_epoch();
        self.replication_mut().streams.abandon_messages();
        self.store.set_code(roster.code());
        let orphans = self.replication_mut().adopt_and_take_orphans(roster.clone());
        self.store.journal_mut().record(Kind::Roster(roster));
        for delta in orphans {
            self.relay(delta);
        }
        self.roster_durability = self.store.after_commit();
        self.reported.begin_epoch();
        if self.replication().to_rebuild().is_empty() {
            self.rebuild = Rebuild::default();
        }
        self.begin_rebuild();
    }

    /// Blocks until the roster is durable.
    pub(crate) fn require_settled(&self) -> Result<(), Blocked> {
        if self.store.has_reached(self.roster_durability) { Ok(()) } else { Err(Blocked) }
    }

    /// Takes the answer to an [`Output::SendDeltas`]: the sibling has applied the deltas up to `sequence`.
    pub fn delivered(&mut self, role: Role, sequence: u64) {
        let entry = self.replication_mut().streams.delivered(role, sequence);
        self.store.journal_mut().record_lazily(entry);
    }

    /// Takes word that the roster's disk in a role has made this many commits.
    pub(crate) fn witness(&mut self, role: Role, commits: u64) {
        if role != self.role
            && levels::WITNESSING_COMMITS.is_in(self.level)
            && let Some(entry) = self.replication_mut().witnessed.raise(role, commits)
        {
            self.store.journal_mut().record_lazily(entry);
        }
    }

    /// The most commits that a sibling's disk is known to have made.
    pub(crate) fn commits_seen(&self, role: Role, disk_uuid: &str) -> u64 {
        let is_member =
            self.replication().roster.disks.get(role.index()).is_some_and(|disk| disk == disk_uuid);
        if is_member { self.replication().witnessed.commits(role) } else { 0 }
    }

    /// How many commits this server has made, as it tells its siblings.
    fn stated_commits(&self) -> u64 {
        if levels::WITNESSING_COMMITS.is_in(self.level) { self.store.journal().durable_commits() } else { 0 }
    }

    /// Starts a watch, which is kept up to date for as long as the caller has it.
    pub fn watch(&mut self, watch: Watch) -> Arc<Mutex<Watch>> {
        self.watches.add(watch)
    }

    /// Takes all that can leave now.
    pub fn take_outputs(&mut self) -> Vec<Output> {
        let durable_batches = self.store.journal().durable_batches();
        for role in self.code().roles() {
            if let Some(deltas) = self.ledger.streams.take_message(role, durable_batches) {
                self.outbox.push(Output::SendDeltas { role, deltas });
            }
        }
        if std::mem::take(&mut self.are_notices_due) {
            self.send_notices();
        }
        self.outbox.release(&self.store, &self.ledger.streams, self.stated_commits(), self.group_full);
        self.outbox.take()
    }

    /// Takes the store's jobs that can run now.
    pub(crate) fn take_jobs(&mut self) -> Vec<Job> {
        self.update_reported();
        let replication = &self.ledger;
        let is_sibling_rebuilding =
            replication.roster.absences().any(|absence| absence.is_back) && !replication.is_stale();
        self.store.pause_conversion(is_sibling_rebuilding);
        self.store.take_jobs(|| replication.carried())
    }

    pub(crate) fn finish_job(&mut self, end: JobEnd) -> io::Result<()> {
        if let Some(ended) = self.store.finish(end)? {
            self.outbox.finish_job(ended);
        }
        self.update_reported();
        Ok(())
    }

    /// Runs a step that reads, with the answers that its task has had. Returns too the loads that it leaves.
    pub(crate) fn with_loaded<T>(
        &mut self,
        loaded: &mut Loaded,
        step: impl FnOnce(&mut Self) -> T,
    ) -> (T, Vec<Load>) {
        self.store.lend(loaded);
        let result = step(self);
        (result, self.store.give_back(loaded))
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    pub(crate) fn store_mut(&mut self) -> &mut Store {
        &mut self.store
    }

    pub(crate) fn replication(&self) -> &ReplicationState {
        &self.ledger
    }

    fn replication_mut(&mut self) -> &mut ReplicationState {
        &mut self.ledger
    }

    fn code(&self) -> Code {
        self.replication().code()
    }

    fn presence(&self) -> Presence {
        self.replication().presence()
    }

    fn rotation(&self, inode: InodeNumber) -> Rotation {
        Rotation::new(self.code(), inode)
    }

    /// Has the next m current siblings witness the next commit, and returns what a promise in that commit must wait for.
    ///
    /// `replication::witness` gives the steps.
    fn request_witness(&mut self) -> Watermarks {
        let mut marks = Watermarks::default();
        if !levels::WITNESSING_COMMITS.is_in(self.level) {
            return marks;
        }
        let own = self.role;
        let current = self.presence().current();
        let siblings = current.clone().filter(|role| *role > own).chain(current.filter(|role| *role < own));
        let open_batch = self.store.journal().open_batch();
        for witness in siblings.take(self.code().parity()) {
            if !self.replication().streams.has_delta_in(witness, open_batch) {
                self.push_delta(witness, Delta::default());
            }
            marks[witness.index()] = self.replication().streams.last(witness);
        }
        marks
    }

    /// Adds a delta to its stream and to the next commit, and returns its place in the stream.
    fn push_delta(&mut self, role: Role, delta: Delta) -> u64 {
        let journal = self.store.journal_mut();
        self.ledger.streams.push_delta(role, delta, |entry| {
            journal.record(entry);
            journal.open_batch()
        })
    }

    /// Marks what every absent sibling misses. The mark is durable with the next commit.
    fn mark_dirty(&mut self, span: Span) {
        if self.replication_mut().mark_dirty(span.clone()) {
            self.store.journal_mut().record_lazily(Kind::Missed(span.into()));
        }
    }

    /// The same for one stale sibling.
    fn mark_missed(&mut self, role: Role, span: Span) {
        if !self.replication().has_several_parities() {
            return self.mark_dirty(span);
        }
        self.replication_mut().mark_missed(role.into(), [span.clone()]);
        let missed = JournalAbsence { role: Some(role.into()), spans: vec![span.into()], since: 0 };
        self.store.journal_mut().record_lazily(Kind::MissedBy(missed));
    }

    /// Notes that these keys have new content here, so whatever is being fetched for them is out of date.
    fn note_overwritten(&mut self, span: Span) {
        self.watches.note_overwritten(&span);
        self.rebuild.mark_in_place(span);
    }
}
