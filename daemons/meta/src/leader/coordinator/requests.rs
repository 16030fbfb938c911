//! Where each request goes or waits, and the requests that change nothing stored: lookups, listings and locks.
//!
//! To *serve* a call is to decide its [`Next`] step, and to *route* it is to take that step. A call that is *parked*
//! is served afresh later.

use cpfs_layout::limits::BUCKETS_PER_SEARCH;
use cpfs_layout::{InodeNumber, names};
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{Entry, FindInode, Lock, ReadDirectory, Reply, Retry, SetLock};
use rustix::io::Errno;
use tracing::debug;

use super::Coordinator;
use super::parts::call::{Call, RequestId};
use super::parts::limits::Limit;
use crate::replicated::state::{Fault, Reach, Result, require, writers};
use crate::replicated::store::keys;

/// What is to become of a call.
pub(super) enum Next {
    Reply(Reply),
    /// Its reply will come of a command, or of an acknowledgement.
    Underway,
    Park(ParkedFor),
    /// Join the wait queue of this file.
    Enqueue(InodeNumber),
    /// Ask this file's writers how far they have come.
    QueryWriters(InodeNumber),
    AwaitLock,
    AwaitUsageReports,
}

/// What a parked call waits for.
#[derive(Clone, Copy, Debug)]
pub(super) enum ParkedFor {
    /// Some session of its volume has yet to say what it holds, or to expire.
    UnaccountedSessions,
    /// Another session has a delegation, which has been recalled.
    Delegation,
    /// A transaction or a split has locked what it needs.
    CrossShardOperation,
    /// Transactions have names locked that they locked before this version of the directory.
    LockedNames { met_version: u64 },
    /// The data servers have yet to find this leader.
    Groups,
}

impl Next {
    pub fn answer(answer: Answer) -> Self {
        Self::Reply(Reply { answer: Some(answer), ..Reply::default() })
    }

    /// What becomes of a call that cannot be served here and now. `None` if it can be.
    pub fn unless_reachable(reach: Reach) -> Option<Self> {
        match reach {
            Reach::Here | Reach::Across => None,
            Reach::Busy => Some(Self::Park(ParkedFor::CrossShardOperation)),
            Reach::Redirect(redirect) => {
                let errno = Fault::from(Retry::Misdirected).errno().raw_os_error();
                let answer = Some(Answer::Redirect(redirect));
                Some(Self::Reply(Reply { errno, answer, ..Reply::default() }))
            }
        }
    }
}

impl Coordinator {
    /// Serves a call and routes it. It is dropped if its session has ended.
    pub(super) fn dispatch(&mut self, call: Call) {
        if !self.sessions.contains(call.session) {
            return;
        }
        let next = if self.sessions.is_accounted_for(call.volume) {
            self.serve(&call)
        } else {
            Ok(Next::Park(ParkedFor::UnaccountedSessions))
        };
        self.route(call, next);
    }

    pub(super) fn retry_parked(&mut self) {
        for call in std::mem::take(&mut self.parked) {
            self.dispatch(call);
        }
    }

    pub(super) fn route(&mut self, mut call: Call, next: Result<Next>) {
        let session = call.session;
        let request = call.request.id;
        match next {
            Err(fault) => self.reply(call.id(), Err(fault)),
            Ok(Next::Reply(reply)) => self.reply(call.id(), Ok(reply)),
            Ok(Next::Underway) => {}
            Ok(Next::Park(waits_for)) => {
                debug!(%session, request, ?waits_for, "a request is parked");
                if let ParkedFor::LockedNames { met_version } = waits_for {
                    call.met_version = Some(met_version);
                }
                self.parked.push(call);
            }
            Ok(Next::Enqueue(inode)) => {
                debug!(%session, request, %inode, "a request joins a file's wait queue");
                self.wait_queues.push_call(inode, call);
                self.advance_or_fail_wait_queue(inode);
            }
            Ok(Next::QueryWriters(inode)) => self.query_writers(inode, call),
            Ok(Next::AwaitLock) => {
                debug!(%session, request, "a request waits for a lock");
                self.locks.wait(call, self.now);
            }
            Ok(Next::AwaitUsageReports) => {
                debug!(%session, request, "a request waits for the other shards' usage reports");
                self.usage_waiters.push(call);
                self.gather_usage_reports_if_due();
            }
        }
    }

    /// Ends a request. Its reply is sent only if it is still in progress.
    pub(super) fn reply(&mut self, request: RequestId, reply: Result<Reply>) {
        let mut reply = reply.unwrap_or_else(|fault| {
            if let Fault::Disk(error) = &fault {
                tracing::error!(%error, "cannot read the store");
            }
            Reply { errno: fault.errno().raw_os_error(), ..Reply::default() }
        });
        if let Some(directory) = self.delegations.conclude(request, reply.errno == 0) {
            // `Claimed` grants the delegation.
            reply.answer = Some(Answer::Claimed(directory.0));
        }
        if self.sessions.finish_request(request) {
            self.send(request.session, Said::Reply(Reply { id: request.number, ..reply }));
        }
    }

    fn serve(&mut self, call: &Call) -> Result<Next> {
        let operation = call.request.operation.as_ref().ok_or(Errno::NOSYS)?;
        if self.recall_delegations(call, operation) {
            return Ok(Next::Park(ParkedFor::Delegation));
        }
        match operation {
            Operation::Lookup(entry) => self.lookup(call, entry),
            Operation::ReadDirectory(read) => self.read_directory(call, read),
            Operation::GetAttributes(inode) => self.get_attributes(call, InodeNumber(*inode)),
            Operation::BeginRead(inode) => self.admit_or_enqueue(call, InodeNumber(*inode)),
            Operation::Hold(inode) => self.serve_hold(call, InodeNumber(*inode)),
            Operation::FindInode(find) => self.find_inode(call, find),
            Operation::GetUsage(_) | Operation::GetFreeing(_) | Operation::Reserve(_) => {
                if self.needs_usage_reports(call)? {
                    Ok(Next::AwaitUsageReports)
                } else {
                    self.serve_usage(call)
                }
            }
            Operation::SetLock(set) => self.set_lock(call, set),
            Operation::TestLock(lock) => self.test_lock(call, lock),
            Operation::GetPlacement(directory) => self.describe_placement(call, InodeNumber(*directory)),
            // `Entrust` stages a create.
            Operation::Entrust(creation) => self.stage_create(call, creation),
            Operation::Mutation(mutation) => self.mutate(call, mutation),
        }
    }

    pub(super) fn require_room_to_hold(&self, call: &Call) -> Result {
        require(self.holders.count(call.session) < Limit::INODES.of(self.registry.record()), Errno::NFILE)
    }

    fn lookup(&mut self, call: &Call, entry: &Entry) -> Result<Next> {
        self.require_room_to_hold(call)?;
        let store = self.store.clone();
        let rows = store.rows.read();
        let directory = rows.directory_in(call.volume, entry.directory())?;
        if directory.depth > 0 || directory.is_in_transaction() {
            let reach = Reach::of_name(&rows, call.volume, directory.number(), &entry.name)?;
            if let Some(next) = Next::unless_reachable(reach) {
                return Ok(next);
            }
        }
        let found = rows.look_up(directory.number(), &entry.name)?;
        let child = match found {
            Some(number) if rows.is_local(number) => Some(rows.inode_in(call.volume, number)?),
            _ => None,
        };
        if child.as_ref().is_some_and(|child| child.is_locked) {
            return Ok(Next::Park(ParkedFor::CrossShardOperation));
        }
        let mut reply = Reply::default();
        if !self.holders.is_leased(call.session, directory.number()) {
            self.tell(call.session, directory, &mut reply);
        }
        reply.names.push(Entry { inode: found.map_or(0, |number| number.0), ..entry.clone() });
        if let Some(child) = child {
            self.hand_out(call.session, child, &mut reply)?;
        } else if let Some(elsewhere) = found {
            reply.answer = Some(Answer::Elsewhere(elsewhere.0));
        } else {
            reply.errno = Errno::NOENT.raw_os_error();
        }
        Ok(Next::Reply(reply))
    }

    fn get_attributes(&self, call: &Call, number: InodeNumber) -> Result<Next> {
        let inode = self.store.rows.read().inode_in(call.volume, number)?;
        Ok(if inode.is_locked {
            Next::Park(ParkedFor::CrossShardOperation)
        } else if writers::has_lost(&inode) {
            // Only its data servers know its size, and a reader would stop at the one in the record.
            Next::Enqueue(number)
        } else {
            Next::QueryWriters(number)
        })
    }

    /// Hands out an inode that another shard has named.
    fn serve_hold(&mut self, call: &Call, number: InodeNumber) -> Result<Next> {
        self.require_room_to_hold(call)?;
        let inode = self.store.rows.read().inode_in(call.volume, number)?;
        if inode.is_locked {
            return Ok(Next::Park(ParkedFor::CrossShardOperation));
        }
        let mut reply = Reply::default();
        self.hand_out(call.session, inode, &mut reply)?;
        Ok(Next::Reply(reply))
    }

    /// Only a file handle needs this, so there is no index: each bucket is tried in turn.
    fn find_inode(&self, call: &Call, find: &FindInode) -> Result<Next> {
        let rows = self.store.rows.read();
        for bucket in (find.first_bucket..InodeNumber::BUCKETS).take(BUCKETS_PER_SEARCH as usize) {
            let number = InodeNumber(find.short_number).in_bucket(bucket);
            if rows.get(&keys::inode(number))?.is_some_and(|inode| inode.volume() == call.volume) {
                return Ok(Next::answer(Answer::Elsewhere(number.0)));
            }
        }
        Err(Errno::NOENT.into())
    }

    fn read_directory(&mut self, call: &Call, read: &ReadDirectory) -> Result<Next> {
        let hash = names::first_hash_after(read.after).unwrap_or(u64::MAX);
        let reach = Reach::of_hash(&self.store.rows.read(), call.volume, read.directory(), hash)?;
        if let Some(next) = Next::unless_reachable(reach) {
            return Ok(next);
        }
        let directory = self.store.rows.read().directory_in(call.volume, read.directory())?;
        // Another shard may have finished their transactions. Waiting for later ones too could take for ever.
        if directory.locked_names > 0 {
            let locks = self.store.rows.read().scan(keys::name_locks(directory.number()), usize::MAX)?;
            let met_version = call.met_version.unwrap_or(directory.version);
            if locks.iter().any(|(_, version)| *version < met_version) {
                return Ok(Next::Park(ParkedFor::LockedNames { met_version }));
            }
        }
        let listing = self.store.rows.read().list(&directory, read.after)?;
        let mut reply = Reply { answer: Some(Answer::Listing(listing)), ..Reply::default() };
        self.tell(call.session, directory, &mut reply);
        Ok(Next::Reply(reply))
    }

    fn set_lock(&mut self, call: &Call, set: &SetLock) -> Result<Next> {
        let lock = cpfs_proto::required(set.lock, "SetLock.lock")?;
        require(lock.first <= lock.last, Errno::INVAL)?;
        self.store.rows.read().inode_in(call.volume, lock.inode())?;
        match self.locks.set(call.session, &lock, Limit::LOCKS.of(self.registry.record())) {
            Err(Fault::Retry(Retry::LockHeld, _)) if set.wait => return Ok(Next::AwaitLock),
            result => result?,
        }
        self.wake_lock_waiters();
        Ok(Next::Reply(Reply::default()))
    }

    fn test_lock(&self, call: &Call, lock: &Lock) -> Result<Next> {
        self.store.rows.read().inode_in(call.volume, lock.inode())?;
        let answer = self.locks.conflict(call.session, lock).map(Answer::Conflict);
        Ok(Next::Reply(Reply { answer, ..Reply::default() }))
    }

    pub(super) fn wake_lock_waiters(&mut self) {
        for call in self.locks.grant_waiters(Limit::LOCKS.of(self.registry.record())) {
            self.reply(call.id(), Ok(Reply::default()));
        }
    }

    pub(super) fn time_out_lock_waiters(&mut self) {
        for call in self.locks.time_out_waiters(self.now) {
            self.reply(call.id(), Err(Retry::LockHeld.into()));
        }
    }
}
