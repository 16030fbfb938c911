//! The data server's protocol, as a synchronous state machine.
//!
//! The driver feeds it a batch of events and then calls `finish_batch`, which commits the journal
//! with one sync. Whatever promises durability leaves only after that.

mod requests;
mod writes;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_disk::Disk;
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{DataReply, Delta, FileState, SyncFile};

use crate::journal::{Blocks, Journal};
use crate::parity::{Marks, Streams};
use crate::refusal::Refused;
use crate::store::{self, Space, Store};

const COMMIT_BYTES: usize = 2 << 20;
const TOMBSTONES: usize = 1 << 14;

/// Tells the driver whom a reply is for.
pub type Ticket = u64;

pub enum Event {
    Request {
        ticket: Ticket,
        operation: Operation,
        payload: Bytes,
    },
    /// Answers `Output::SendDeltas`.
    Delivered {
        role: Role,
        sequence: u64,
    },
    /// Answers `Output::Sync`.
    Synced {
        job: u64,
    },
    GroupFull(bool),
}

pub enum Output {
    Reply {
        ticket: Ticket,
        result: Result<(DataReply, Bytes), Refused>,
    },
    SendDeltas {
        role: Role,
        deltas: Vec<Delta>,
    },
    /// Run `store::sync`, which can take long.
    Sync {
        job: u64,
        inodes: BTreeSet<InodeNumber>,
    },
}

/// When a request that has been accepted is answered.
enum Answer {
    Now(DataReply, Bytes),
    /// After the next commit, and once the siblings have reached the marks.
    Durable(DataReply, Marks),
    /// After these files are synced.
    Synced(DataReply, Vec<SyncFile>),
}

enum SyncJob {
    Checkpoint { segment: u64 },
    Request { ticket: Ticket, reply: Box<DataReply>, files: Vec<SyncFile> },
}

pub struct Server {
    disk: Arc<dyn Disk>,
    role: Role,
    boot: u64,
    store: Store,
    journal: Journal,
    streams: Streams,
    group_full: bool,
    /// Inodes lately removed, and the order in which they were. Their fences went with their files.
    tombstones: (BTreeSet<InodeNumber>, VecDeque<InodeNumber>),
    waiting: Vec<(Ticket, DataReply, Marks)>,
    jobs: BTreeMap<u64, SyncJob>,
    last_job: u64,
    /// The inodes of the checkpoint that is under way.
    checkpoint: Option<BTreeSet<InodeNumber>>,
    outputs: Vec<Output>,
}

impl Server {
    pub fn open(disk: Arc<dyn Disk>, role: Role, boot: u64, capacity_bytes: Option<u64>) -> io::Result<Self> {
        let (mut store, mut streams) = (Store::new(disk.clone(), capacity_bytes)?, Streams::default());
        let journal = Journal::open(disk.clone(), &mut store, |entry| streams.replay(entry))?;
        store.count_some()?;
        let (waiting, jobs, outputs) = Default::default();
        Ok(Self {
            disk,
            role,
            boot,
            store,
            journal,
            streams,
            group_full: false,
            tombstones: Default::default(),
            waiting,
            jobs,
            last_job: 0,
            checkpoint: None,
            outputs,
        })
    }

    pub fn space(&self) -> io::Result<Space> {
        self.store.space()
    }

    /// Does a little background work, and says whether there is more.
    pub fn tidy(&mut self) -> io::Result<bool> {
        self.store.count_some()?;
        Ok(!self.store.is_counted())
    }

    /// An error means that the disk has failed and the server must stop.
    pub fn handle(&mut self, event: Event) -> io::Result<()> {
        match event {
            Event::Request { ticket, operation, payload } => match self.serve(operation, payload)? {
                Err(refused) => self.outputs.push(Output::Reply { ticket, result: Err(refused) }),
                Ok(Answer::Now(reply, payload)) => self.reply(ticket, reply, payload),
                Ok(Answer::Durable(reply, marks)) => self.waiting.push((ticket, reply, marks)),
                Ok(Answer::Synced(reply, files)) => {
                    let inodes = files.iter().map(|file| InodeNumber(file.inode)).collect();
                    self.start_sync(inodes, SyncJob::Request { ticket, reply: Box::new(reply), files });
                }
            },
            Event::Delivered { role, sequence } => self.streams.delivered(role, sequence),
            Event::Synced { job } => self.synced(job)?,
            Event::GroupFull(full) => self.group_full = full,
        }
        // The reserve of space must be able to take a whole commit.
        if self.journal.staged_bytes() >= COMMIT_BYTES {
            self.journal.commit(&mut self.store)?;
        }
        Ok(())
    }

    /// What can leave without waiting for the journal.
    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    pub fn finish_batch(&mut self) -> io::Result<Vec<Output>> {
        if self.journal.has_work() {
            self.journal.commit(&mut self.store)?;
        }
        for role in Role::all() {
            self.outputs
                .extend(self.streams.take_message(role).map(|deltas| Output::SendDeltas { role, deltas }));
        }
        let ready: Vec<_> =
            self.waiting.extract_if(.., |(_, _, marks)| self.streams.has_reached(marks)).collect();
        for (ticket, reply, _) in ready {
            self.reply(ticket, reply, Bytes::new());
        }
        self.bound_journal()?;
        Ok(self.take_outputs())
    }

    /// Syncs everything and empties the journal, so that a power cut after a clean stop loses nothing.
    pub fn close(mut self) -> io::Result<()> {
        self.finish_batch()?;
        let (segment, _) = self.journal.begin_checkpoint(self.streams.carried())?;
        self.disk.sync_everything()?;
        self.journal.finish_checkpoint(segment)
    }

    fn bound_journal(&mut self) -> io::Result<()> {
        match (self.checkpoint.take(), self.journal.fullness()) {
            (None, 1..) => {
                let (segment, inodes) = self.journal.begin_checkpoint(self.streams.carried())?;
                self.checkpoint = Some(inodes.clone());
                self.start_sync(inodes, SyncJob::Checkpoint { segment });
            }
            // Writes are outrunning the disk, so they wait here.
            (Some(earlier), 2..) => {
                let (segment, inodes) = self.journal.begin_checkpoint(self.streams.carried())?;
                store::sync(&self.disk, &(&earlier | &inodes))?;
                self.jobs.retain(|_, job| !matches!(job, SyncJob::Checkpoint { .. }));
                self.journal.finish_checkpoint(segment)?;
            }
            (checkpoint, _) => self.checkpoint = checkpoint,
        }
        Ok(())
    }

    fn start_sync(&mut self, inodes: BTreeSet<InodeNumber>, job: SyncJob) {
        self.last_job += 1;
        self.jobs.insert(self.last_job, job);
        self.outputs.push(Output::Sync { job: self.last_job, inodes });
    }

    fn synced(&mut self, job: u64) -> io::Result<()> {
        match self.jobs.remove(&job) {
            None => {}
            Some(SyncJob::Checkpoint { segment }) => {
                self.checkpoint = None;
                self.journal.finish_checkpoint(segment)?;
            }
            Some(SyncJob::Request { ticket, reply, files }) => match self.mark_synced(&files) {
                Ok(()) => self.waiting.push((ticket, *reply, Marks::default())),
                Err(refused) => self.outputs.push(Output::Reply { ticket, result: Err(refused) }),
            },
        }
        Ok(())
    }

    fn mark_synced(&mut self, files: &[SyncFile]) -> Result<(), Refused> {
        let own_boot = self.boot;
        for file in
            files.iter().filter(|file| file.synced_end > 0 && file.boot.is_none_or(|boot| boot == own_boot))
        {
            let inode = InodeNumber(file.inode);
            let state = self.admit(inode, file.lease_generation, true)?;
            self.journal.stage(inode, Blocks::new(), FileState { synced_end: file.synced_end, ..state });
        }
        Ok(())
    }

    /// The file's state with this generation noted, unless a later one has shut it out.
    fn admit(&mut self, inode: InodeNumber, generation: u64, exclusive: bool) -> Result<FileState, Refused> {
        let state = self.journal.state(&mut self.store, inode)?;
        let least = if exclusive { state.newest_generation } else { state.fenced_below };
        if generation < least || self.tombstones.0.contains(&inode) {
            return Err(Refused::Fenced(inode));
        }
        Ok(FileState { newest_generation: state.newest_generation.max(generation), ..state })
    }

    fn remove(&mut self, inode: InodeNumber) {
        self.journal.record(Kind::Removed(inode.0));
        let (set, order) = &mut self.tombstones;
        order.extend(set.insert(inode).then_some(inode));
        if order.len() > TOMBSTONES
            && let Some(oldest) = order.pop_front()
        {
            set.remove(&oldest);
        }
    }

    fn reply(&mut self, ticket: Ticket, reply: DataReply, payload: Bytes) {
        self.outputs
            .push(Output::Reply { ticket, result: Ok((DataReply { boot: self.boot, ..reply }, payload)) });
    }
}
