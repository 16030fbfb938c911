//! Which shard a request goes to: that of its inode, or that of the partition that has its name.

use cpfs_layout::{InodeNumber, names};
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::{Lock, Reply, WriteReport};

use super::State;
use crate::failure::Fallible;
use crate::parts::sessions::ROOT_SHARD;

/// The shard that a request goes to.
#[derive(Clone, Copy)]
pub struct Destination {
    pub shard: u8,
    /// The shard that it would go to if no directory had split.
    pub home: u8,
}

/// What a request is about, as far as that decides its shard.
enum Subject<'a> {
    Volume,
    Inode(InodeNumber),
    Name(InodeNumber, &'a [u8]),
    /// The entries of a directory that follow a cookie.
    Position(InodeNumber, u64),
}

fn subject_of(operation: &Operation) -> Subject<'_> {
    match operation {
        Operation::Lookup(entry) => Subject::Name(entry.directory(), &entry.name),
        Operation::ReadDirectory(read) => Subject::Position(read.directory(), read.after),
        Operation::GetAttributes(inode)
        | Operation::BeginRead(inode)
        | Operation::GetPlacement(inode)
        | Operation::Hold(inode) => Subject::Inode(InodeNumber(*inode)),
        Operation::SetLock(set) => set.lock.as_ref().map(Lock::inode).map_or(Subject::Volume, Subject::Inode),
        Operation::TestLock(lock) => Subject::Inode(lock.inode()),
        // A short number has the shard in it.
        Operation::FindInode(find) => Subject::Inode(InodeNumber(find.short_number)),
        Operation::GetUsage(_) | Operation::GetFreeing(_) | Operation::Reserve(_) | Operation::Entrust(_) => {
            Subject::Volume
        }
        Operation::Mutation(mutation) => mutation.change.as_ref().map_or(Subject::Volume, changed_by),
    }
}

fn changed_by(change: &Change) -> Subject<'_> {
    match change {
        Change::Create(create) if create.anonymous => Subject::Inode(create.directory()),
        Change::Create(create) => Subject::Name(create.directory(), &create.name),
        Change::Link(entry) => Subject::Name(entry.directory(), &entry.name),
        Change::Remove(remove) => Subject::Name(remove.directory(), &remove.name),
        Change::Rename(rename) => Subject::Name(rename.from_directory(), &rename.from_name),
        Change::Unlinks(_) | Change::Creations(_) => Subject::Volume,
        Change::SetAttributes(set) => Subject::Inode(set.inode()),
        Change::SetXattr(set) => Subject::Inode(set.inode()),
        Change::Allocate(allocate) => Subject::Inode(allocate.inode()),
        Change::BeginWrite(begin) => Subject::Inode(begin.inode()),
        Change::Outdate(outdate) => Subject::Inode(outdate.inode()),
        // Its files must all be of one shard.
        Change::EndWrites(end) => {
            end.reports.first().map(WriteReport::inode).map_or(Subject::Volume, Subject::Inode)
        }
    }
}

impl State {
    pub fn route(&self, operation: &Operation) -> Destination {
        match subject_of(operation) {
            Subject::Volume => Destination { shard: ROOT_SHARD, home: ROOT_SHARD },
            Subject::Inode(inode) => Destination { shard: inode.shard(), home: inode.shard() },
            Subject::Name(directory, name) => {
                Destination { shard: self.cache.shard_of_name(directory, name), home: directory.shard() }
            }
            Subject::Position(directory, after) => {
                let first_hash = || names::first_hash_after(after).unwrap_or(u64::MAX);
                Destination {
                    shard: self.cache.shard_of_hash(directory, first_hash),
                    home: directory.shard(),
                }
            }
        }
    }

    /// Sends a request once, without waiting for what is deferred. It is on its way when this returns.
    pub fn send(&mut self, operation: Operation) -> impl Future<Output = Fallible<Reply>> + use<> {
        self.send_to(self.route(&operation).shard, operation)
    }

    pub fn send_to(
        &mut self,
        shard: u8,
        operation: Operation,
    ) -> impl Future<Output = Fallible<Reply>> + use<> {
        self.sessions.request(shard, operation, &mut self.log)
    }
}
