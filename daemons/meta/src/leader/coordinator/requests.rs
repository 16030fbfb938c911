//! Sends each request on its way.

use cpfs_layout::limits::BUCKETS_PER_SEARCH;
use cpfs_layout::{InodeNumber, names};
use cpfs_proto::command::Kind;
use cpfs_proto::mutation::Change;
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{Entry, FileKind, FindInode, Mutation, ReadDirectory, Reply, SessionMutation};
use rand::RngExt;
use rustix::io::Errno;

use super::crossing::diverted;
use super::placing::Place;
use super::{Call, Coordinator, Output};
use crate::replicated::state::{Fault, LOST_WRITER, Result};
use crate::replicated::store::keys;

/// What is to become of a request.
pub(super) enum Next {
    Reply(Reply),
    /// Its reply will come of a command, or of an acknowledgement.
    Underway,
    Park,
    /// Likewise, until the names are unlocked that were locked before this version of their directory.
    AwaitNames(u64),
    /// Wait in line for this file.
    Gate(u64),
    /// Ask this file's writers how far they have come.
    Query(u64),
    WaitForLock,
    /// Wait for the other shards' figures.
    Census,
}

impl Next {
    pub fn answer(answer: Answer) -> Self {
        Self::Reply(Reply { answer: Some(answer), ..Reply::default() })
    }
}

impl Coordinator {
    pub(super) fn dispatch(&mut self, call: Call) {
        if self.sessions.contains_key(&call.session) {
            let next = if self.is_accounted_for(call.volume) { self.serve(&call) } else { Ok(Next::Park) };
            self.route(call, next);
        }
    }

    pub(super) fn route(&mut self, call: Call, next: Result<Next>) {
        match next {
            Err(fault) => self.reply(call.session, call.request.id, Err(fault)),
            Ok(Next::Reply(reply)) => self.reply(call.session, call.request.id, Ok(reply)),
            Ok(Next::Underway) => {}
            Ok(Next::Park) => self.parked.push(call),
            Ok(Next::AwaitNames(version)) => self.parked.push(Call { met_version: Some(version), ..call }),
            Ok(Next::Gate(inode)) => self.enter_gate(inode, call),
            Ok(Next::Query(inode)) => self.query(inode, call),
            Ok(Next::Census) => self.await_census(Some(call)),
            Ok(Next::WaitForLock) => self.locks.wait(call, self.now),
        }
    }

    pub(super) fn reply(&mut self, session: u64, id: u64, reply: Result<Reply>) {
        let mut reply = reply.unwrap_or_else(|fault| {
            if let Fault::Disk(error) = &fault {
                tracing::error!(%error, "cannot read the store");
            }
            Reply { errno: fault.errno().raw_os_error(), ..Reply::default() }
        });
        if let Some(directory) = self.claims.conclude(session, id, reply.errno == 0) {
            reply.answer = Some(Answer::Claimed(directory));
        }
        if self.sessions.get_mut(&session).is_some_and(|session| session.in_progress.remove(&id)) {
            self.send(session, Said::Reply(Reply { id, ..reply }));
        }
    }

    fn serve(&mut self, call: &Call) -> Result<Next> {
        let operation = call.request.operation.as_ref().ok_or(Errno::NOSYS)?;
        if self.recall_claims(call, operation) {
            return Ok(Next::Park);
        }
        match operation {
            Operation::Lookup(entry) => self.lookup(call, entry),
            Operation::ReadDirectory(read) => self.read_directory(call, read),
            Operation::GetAttributes(number) => {
                let inode = self.store.rows.read().inode_in(call.volume, *number)?;
                // Only its data servers know its size, and a reader would stop at the one in the record.
                let recovering = inode.writers.contains(&LOST_WRITER);
                Ok(if inode.is_locked {
                    Next::Park
                } else if recovering {
                    Next::Gate(*number)
                } else {
                    Next::Query(*number)
                })
            }
            Operation::BeginRead(number) => self.pass_gate(call, *number),
            Operation::Hold(number) => self.hand_over(call, *number),
            Operation::FindInode(find) => self.find_inode(call, find),
            Operation::GetUsage(_) | Operation::GetFreeing(_) | Operation::Reserve(_) => {
                if self.needs_census(call)? { Ok(Next::Census) } else { self.serve_counted(call) }
            }
            Operation::SetLock(set) => self.set_lock(call, set),
            Operation::TestLock(lock) => self.test_lock(call, lock),
            Operation::GetPlacement(directory) => self.describe_placement(call, *directory),
            Operation::Entrust(creation) => self.entrust(call, creation),
            Operation::Mutation(mutation) => self.mutate(call, mutation),
        }
    }

    fn lookup(&mut self, call: &Call, entry: &Entry) -> Result<Next> {
        self.require_room_to_hold(call.session)?;
        let store = self.store.clone();
        let mut reply = Reply::default();
        let rows = store.rows.read();
        let directory = rows.directory_in(call.volume, entry.directory)?;
        if (directory.depth > 0 || directory.is_in_transaction())
            && let Some(next) = diverted(rows.reach_name(call.volume, directory.number, &entry.name)?)
        {
            return Ok(next);
        }
        let found = rows.find(directory.number, &entry.name)?;
        let child =
            (found != 0 && rows.is_local(found)).then(|| rows.inode_in(call.volume, found)).transpose()?;
        if child.as_ref().is_some_and(|child| child.is_locked) {
            return Ok(Next::Park);
        }
        if !self.caches.is_leased(call.session, directory.number) {
            self.tell(call.session, directory, &mut reply);
        }
        reply.names.push(Entry { inode: found, ..entry.clone() });
        match child {
            Some(child) => self.hand_out(call.session, child, &mut reply)?,
            None if found == 0 => reply.errno = Errno::NOENT.raw_os_error(),
            None => reply.answer = Some(Answer::Elsewhere(found)),
        }
        Ok(Next::Reply(reply))
    }

    fn hand_over(&mut self, call: &Call, number: u64) -> Result<Next> {
        self.require_room_to_hold(call.session)?;
        let inode = self.store.rows.read().inode_in(call.volume, number)?;
        let mut reply = Reply::default();
        if inode.is_locked {
            return Ok(Next::Park);
        }
        self.hand_out(call.session, inode, &mut reply).map(|()| Next::Reply(reply))
    }

    /// Only a file handle needs this, so there is no index: each bucket is tried in turn.
    fn find_inode(&self, call: &Call, find: &FindInode) -> Result<Next> {
        let rows = self.store.rows.read();
        for bucket in (find.first_bucket..InodeNumber::BUCKETS).take(BUCKETS_PER_SEARCH as usize) {
            let number = InodeNumber(find.short_number).in_bucket(bucket).0;
            if rows.get(&keys::inode(number))?.is_some_and(|inode| inode.volume == call.volume) {
                return Ok(Next::answer(Answer::Elsewhere(number)));
            }
        }
        Err(Errno::NOENT.into())
    }

    fn read_directory(&mut self, call: &Call, read: &ReadDirectory) -> Result<Next> {
        let hash = names::first_hash_after(read.after).unwrap_or(u64::MAX);
        if let Some(next) = diverted(self.store.rows.read().reach_hash(call.volume, read.directory, hash)?) {
            return Ok(next);
        }
        let directory = self.store.rows.read().directory_in(call.volume, read.directory)?;
        // Another shard may have finished their transactions. Waiting for later ones too could take for ever.
        if directory.locked_names > 0 {
            let locks = self.store.rows.read().scan(keys::name_locks(directory.number), usize::MAX)?;
            let met_version = call.met_version.unwrap_or(directory.version);
            if locks.iter().any(|(_, version)| *version < met_version) {
                return Ok(Next::AwaitNames(met_version));
            }
        }
        let listing = self.store.rows.read().list(&directory, read.after)?;
        let mut reply = Reply { answer: Some(Answer::Listing(listing)), ..Reply::default() };
        self.tell(call.session, directory, &mut reply);
        Ok(Next::Reply(reply))
    }

    fn mutate(&mut self, call: &Call, mutation: &Mutation) -> Result<Next> {
        let earlier = self.store.rows.read().get(&keys::outcome(call.session, call.request.id))?;
        if let Some(outcome) = earlier {
            if !outcome.is_pending {
                self.announce(&outcome, Some((call.session, call.request.id)));
            }
            return Ok(Next::Underway);
        } else if matches!(mutation.change, Some(Change::Create(_))) {
            self.require_room_to_hold(call.session)?;
        }
        if let Some(next) = self.cross(call, mutation)? {
            return Ok(next);
        }
        match &mutation.change {
            Some(Change::BeginWrite(begin)) => self.pass_gate(call, begin.inode),
            Some(Change::SetAttributes(set)) if set.size.is_some() || set.mtime.is_some() => {
                self.pass_gate(call, set.inode)
            }
            Some(Change::Allocate(allocate)) => {
                self.require_room(call, allocate)?;
                self.pass_gate(call, allocate.inode)
            }
            Some(Change::Remove(remove)) if remove.claims => {
                self.ask_claim(call, remove.directory);
                self.propose(call, mutation.clone())
            }
            Some(Change::Unlinks(_)) => {
                self.reaper.has_seen_run = true;
                self.propose(call, mutation.clone())
            }
            _ => self.propose(call, mutation.clone()),
        }
    }

    /// Draws whatever the mutation needs that is random.
    pub(super) fn propose(&mut self, call: &Call, mutation: Mutation) -> Result<Next> {
        let mut drawn = None;
        let mut bucket = 0;
        let mut spares = Vec::new();
        if let Some(Change::Create(create)) = &mutation.change {
            bucket = self.random.random_range(0..InodeNumber::BUCKETS);
            if FileKind::of_mode(create.mode) == Some(FileKind::File) {
                match self.place(call, create)? {
                    Place::Drawn(place) => (drawn, spares) = (Some(place), self.place_spares(call, create)?),
                    Place::None => {}
                    Place::Unknown => return Ok(Next::Park),
                }
            }
        }
        self.outputs.push(Output::Propose(Kind::Mutate(SessionMutation {
            session: call.session,
            request: call.request.id,
            answered_below: call.request.answered_below,
            mutation: Some(Mutation { sessions: Default::default(), ..mutation }),
            drawn,
            bucket,
            spares,
        })));
        Ok(Next::Underway)
    }
}
