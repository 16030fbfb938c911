//! Sends each request on its way.

use cpfs_layout::InodeNumber;
use cpfs_layout::placement::{self, NDSG_XATTR};
use cpfs_net::files::new_layout;
use cpfs_proto::command::Kind;
use cpfs_proto::mutation::Change;
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{Entry, FileKind, Mutation, ReadDirectory, Reply, SessionMutation};
use rand::RngExt;
use rustix::io::Errno;

use super::{Call, Coordinator, Output};
use crate::state::{Fault, LOST_WRITER, Result};
use crate::store::keys;

/// What is to become of a request.
pub(super) enum Next {
    Reply(Reply),
    /// Its reply will come of a command, or of an acknowledgement.
    Underway,
    Park,
    /// Wait in line for this file.
    Gate(u64),
    /// Ask this file's writers how far they have come.
    Query(u64),
    WaitForLock,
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
            Ok(Next::Gate(inode)) => self.enter_gate(inode, call),
            Ok(Next::Query(inode)) => self.query(inode, call),
            Ok(Next::WaitForLock) => self.locks.wait(call, self.now),
        }
    }

    pub(super) fn reply(&mut self, session: u64, id: u64, reply: Result<Reply>) {
        let reply = reply.unwrap_or_else(|fault| {
            let errno = match fault {
                Fault::Refused(errno, _) => errno,
                Fault::Disk(error) => {
                    tracing::error!(%error, "cannot read the store");
                    Errno::IO
                }
            };
            Reply { errno: errno.raw_os_error(), ..Reply::default() }
        });
        if self.sessions.get_mut(&session).is_some_and(|session| session.in_progress.remove(&id)) {
            self.send(session, Said::Reply(Reply { id, ..reply }));
        }
    }

    fn serve(&mut self, call: &Call) -> Result<Next> {
        match call.request.operation.as_ref().ok_or(Errno::NOSYS)? {
            Operation::Lookup(entry) => self.lookup(call, entry),
            Operation::ReadDirectory(read) => self.read_directory(call, read),
            Operation::GetAttributes(number) => {
                let inode = self.store.rows.read().inode_in(call.volume, *number)?;
                // Only its data servers know its size, and a reader would stop at the one in the record.
                let recovering = inode.writers.contains(&LOST_WRITER);
                Ok(if recovering { Next::Gate(*number) } else { Next::Query(*number) })
            }
            Operation::BeginRead(number) => self.pass_gate(call, *number),
            Operation::GetUsage(_) => Ok(Next::answer(Answer::Usage(self.usage(call.volume)?))),
            Operation::Reserve(reserve) => self.reserve(call, reserve),
            Operation::SetLock(set) => self.set_lock(call, set),
            Operation::TestLock(lock) => self.test_lock(call, lock),
            Operation::Mutation(mutation) => self.mutate(call, mutation),
        }
    }

    fn lookup(&mut self, call: &Call, entry: &Entry) -> Result<Next> {
        let (store, mut reply) = (self.store.clone(), Reply::default());
        let rows = store.rows.read();
        let directory = rows.directory_in(call.volume, entry.directory)?;
        let found = rows.find(directory.number, &entry.name)?;
        if !self.caches.is_leased(call.session, directory.number) {
            self.tell(call.session, directory, &mut reply);
        }
        reply.names.push(Entry { inode: found, ..entry.clone() });
        match found {
            0 => reply.errno = Errno::NOENT.raw_os_error(),
            _ => self.hand_out(call.session, rows.inode_in(call.volume, found)?, &mut reply)?,
        }
        Ok(Next::Reply(reply))
    }

    fn read_directory(&mut self, call: &Call, read: &ReadDirectory) -> Result<Next> {
        let directory = self.store.rows.read().directory_in(call.volume, read.directory)?;
        let listing = self.store.rows.read().list(&directory, read.after)?;
        let mut reply = Reply { answer: Some(Answer::Listing(listing)), ..Reply::default() };
        self.tell(call.session, directory, &mut reply);
        Ok(Next::Reply(reply))
    }

    fn mutate(&mut self, call: &Call, mutation: &Mutation) -> Result<Next> {
        let earlier = self.store.rows.read().get(&keys::outcome(call.session, call.request.id))?;
        if let Some(outcome) = earlier {
            self.announce(&outcome, Some((call.session, call.request.id)));
            return Ok(Next::Underway);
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
            _ => self.propose(call, mutation.clone()),
        }
    }

    /// Draws whatever the mutation needs that is random.
    pub(super) fn propose(&mut self, call: &Call, mutation: Mutation) -> Result<Next> {
        let (mut layout, mut bucket) = (None, 0);
        if let Some(Change::Create(create)) = &mutation.change {
            bucket = self.random.random_range(0..InodeNumber::BUCKETS);
            if FileKind::of_mode(create.mode) == Some(FileKind::File) {
                let Some(free_bytes) = self.registry.room_for_files(self.now) else { return Ok(Next::Park) };
                let directory = self.store.rows.read().inode_in(call.volume, create.directory)?;
                let count = placement::group_count(directory.xattr(NDSG_XATTR));
                let groups = placement::by_free_space(&free_bytes, count, &mut self.random);
                layout = (!groups.is_empty()).then(|| new_layout(&groups));
            }
        }
        self.outputs.push(Output::Propose(Kind::Mutate(SessionMutation {
            session: call.session,
            request: call.request.id,
            answered_below: call.request.answered_below,
            mutation: Some(mutation),
            layout,
            bucket,
        })));
        Ok(Next::Underway)
    }
}
