//! The data server's protocol, as a synchronous state machine.
//!
//! The driver feeds it a *batch* of requests and then calls `finish_batch`, which commits the journal
//! with one sync. Whatever promises durability leaves only after that. A request that needs
//! something of the siblings is handed back, to be made again once that has been fetched.
//!
//! An `io::Error` from any method means that the disk has failed, and the server must not be used again.
//!
//! | File | Holds |
//! |---|---|
//! | `requests` | A request's way in, to the file that serves it |
//! | `guards`, `refusal` | What must hold before it is served, and what comes of it otherwise |
//! | `reads` | Reads of this server's blocks, and of an absent sibling's |
//! | `writes`, `deltas` | Fresh stripes and journalled writes, and the parity server's half of the latter |
//! | `files` | Syncs, fences, truncation and removal |
//! | `rebuild`, `repairs` | Catching up, and putting damage right |
//! | `outbox` | What is waiting to leave, and for what |

mod deltas;
mod files;
mod guards;
mod outbox;
mod reads;
mod rebuild;
mod refusal;
mod repairs;
mod requests;
mod writes;

use std::io;
use std::sync::Arc;

use cpfs_disk::Disk;
use cpfs_layout::bands::Span;
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{Roster, ServerCondition};
use parking_lot::Mutex;

use self::outbox::Outbox;
pub use self::outbox::{Output, Reply, Ticket};
pub(crate) use self::rebuild::FetchPlan;
pub use self::rebuild::merged_states;
pub(crate) use self::refusal::{Need, Refused, Runs};
pub use self::requests::{Help, Request};
use crate::replication::{Rebuild, ReplicationState, Watch, Watches};
use crate::storage::{CheckpointDue, Space, Store, Tombstones};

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
    /// Every key that it has as missing is among those that the replication state has to rebuild.
    rebuild: Rebuild,
    /// Whether one of the five has no room, so that none takes writes that need more.
    pub group_full: bool,
    tombstones: Tombstones,
    watches: Watches,
    outbox: Outbox,
}

impl Server {
    /// Replays the journal, and empties it.
    pub fn open(disk: Arc<dyn Disk>, settings: Settings) -> io::Result<Self> {
        let Settings { role, boot, capacity_bytes, journal_segment_bytes } = settings;
        let mut replication = ReplicationState::new(role);
        let store =
            Store::open(disk, capacity_bytes, journal_segment_bytes, |entry| replication.replay(entry))?;
        let mut server = Self {
            role,
            store,
            ledger: replication,
            rebuild: Rebuild::default(),
            group_full: false,
            tombstones: Tombstones::default(),
            watches: Watches::default(),
            outbox: Outbox::new(boot),
        };
        server.begin_rebuild()?;
        Ok(server)
    }

    /// What a heartbeat says of this server. It is true of the disk only after `finish_batch`.
    pub fn condition(&self) -> io::Result<ServerCondition> {
        let Space { used_bytes, free_bytes } = self.store.files().space()?;
        let is_rebuilding = self.replication().is_rebuilding();
        let has_caught_up = is_rebuilding && self.replication().to_rebuild().is_empty();
        debug_assert!(
            !has_caught_up || self.missing().is_empty(),
            "a server that has caught up lacks nothing"
        );
        Ok(ServerCondition {
            used_bytes,
            free_bytes,
            size_bytes: self.store.files().size_bytes()?,
            roster: Some(self.replication().roster.clone()),
            commits: self.store.journal().commits(),
            has_caught_up,
            rebuild: if is_rebuilding { Some(self.rebuild.progress(used_bytes)) } else { None },
        })
    }

    /// Does a little background work, and says whether there is more.
    pub fn tidy(&mut self) -> io::Result<bool> {
        self.store.files_mut().count_some()?;
        Ok(!self.store.files().is_counted())
    }

    /// Moves to a later epoch. Requests that are still waiting will never be answered.
    pub fn adopt(&mut self, roster: Roster) -> io::Result<()> {
        let from = self.replication().roster.epoch;
        debug_assert!(roster.epoch > from, "the epoch only rises");
        let _span = tracing::debug_span!("adopt", from, to = roster.epoch).entered();
        self.outbox.abandon_epoch();
        self.replication_mut().streams.abandon_messages();
        self.replication_mut().adopt(roster.clone());
        self.store.journal_mut().record(Kind::Roster(roster));
        self.store.commit()?;
        tracing::debug!(is_stale = self.replication().is_stale(), "the new roster is durable");
        if self.replication().to_rebuild().is_empty() {
            self.rebuild = Rebuild::default();
            return Ok(());
        }
        self.begin_rebuild()
    }

    /// Takes the answer to an [`Output::SendDeltas`]: the sibling has applied the deltas up to `sequence`.
    pub fn delivered(&mut self, role: Role, sequence: u64) {
        let entry = self.replication_mut().streams.delivered(role, sequence);
        self.store.journal_mut().record_lazily(entry);
    }

    /// Takes word that an [`Output::Sync`] is done.
    pub fn synced(&mut self, job: u64) -> io::Result<()> {
        match self.outbox.finish_sync(job) {
            Some(segment) => self.store.finish_checkpoint(segment),
            None => Ok(()),
        }
    }

    /// Starts a watch, which is kept up to date for as long as the caller has it.
    pub fn watch(&mut self, watch: Watch) -> Arc<Mutex<Watch>> {
        self.watches.add(watch)
    }

    /// Takes what can leave without waiting for the journal.
    pub fn take_outputs(&mut self) -> Vec<Output> {
        self.outbox.take()
    }

    /// Commits the journal, and takes all that can then leave.
    pub fn finish_batch(&mut self) -> io::Result<Vec<Output>> {
        let outputs = self.log_batch()?;
        self.apply_logged()?;
        Ok(outputs)
    }

    /// The first half of [`Self::finish_batch`]. The next call must be [`Self::apply_logged`].
    ///
    /// Nobody need wait for the second half, so the outputs can leave first.
    pub(crate) fn log_batch(&mut self) -> io::Result<Vec<Output>> {
        self.store.log_staged()?;
        self.release_durable();
        match self.store.checkpoint_due() {
            CheckpointDue::No => {}
            CheckpointDue::InBackground => {
                let checkpoint = self.store.begin_checkpoint(self.replication().carried())?;
                self.outbox.sync_for_checkpoint(checkpoint.inodes, checkpoint.segment);
            }
            CheckpointDue::AtOnce => {
                tracing::debug!("writes are outrunning the disk, and wait for a checkpoint");
                self.empty_journal()?;
            }
        }
        Ok(self.take_outputs())
    }

    /// Whether the files have all that the journal has.
    pub(crate) fn is_applied(&self) -> bool {
        self.store.is_applied()
    }

    /// Brings the files up to date with the journal.
    pub(crate) fn apply_logged(&mut self) -> io::Result<()> {
        self.store.apply_logged()
    }

    /// Syncs all that the journal has changed, after which nothing so far is ever replayed.
    pub fn empty_journal(&mut self) -> io::Result<()> {
        self.store.empty_journal(self.replication().carried())?;
        self.outbox.abandon_checkpoint();
        Ok(())
    }

    pub(crate) fn replication(&self) -> &ReplicationState {
        &self.ledger
    }

    fn replication_mut(&mut self) -> &mut ReplicationState {
        &mut self.ledger
    }

    /// Lets go the deltas that are logged, and the replies that wait for no more deltas.
    fn release_durable(&mut self) {
        debug_assert!(!self.store.journal().needs_commit(), "no delta or promise leaves before it is logged");
        let streams = &mut self.ledger.streams;
        for role in Role::all() {
            if let Some(deltas) = streams.take_message(role) {
                self.outbox.push(Output::SendDeltas { role, deltas });
            }
        }
        self.outbox.release(streams);
    }

    /// Marks what an absent sibling misses. The mark is durable with the next commit.
    fn mark_dirty(&mut self, span: Span) {
        if self.replication_mut().mark_dirty(span.clone()) {
            self.store.journal_mut().record_lazily(Kind::Missed(span.into()));
        }
    }

    /// Notes that these keys have new content here, so whatever is being fetched for them is out of date.
    fn note_overwritten(&mut self, inode: InodeNumber, span: Span) {
        self.watches.note_overwritten(&span);
        self.rebuild.mark_written(inode, span);
    }
}
