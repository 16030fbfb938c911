//! Applying what a metadata server says to the cache, and ending read leases.
//!
//! A *fact* is a record in a reply, with whether its read lease comes too.

use cpfs_layout::InodeNumber;
use cpfs_layout::partitions::Partition;
use cpfs_proto::reply::Answer;
use cpfs_proto::{Inode, InodeFact, Reply, Welcome};
use rustix::io::Errno;

use super::State;
use crate::parts::sessions::ROOT_SHARD;

impl State {
    /// Applies a reply, and then passes it to whoever asked.
    pub fn take_reply(&mut self, shard: u8, mut reply: Reply) {
        // `spares` are preallocated inodes.
        for inode in reply.spares.iter().chain([&reply.handed_out]) {
            if let Some(inode) = InodeNumber::nonzero(*inode) {
                self.cache.hold(inode);
            }
        }
        let subject = reply.inodes.first().and_then(|fact| fact.inode.as_ref()).map(Inode::number);
        for fact in &mut reply.inodes {
            self.take_fact(shard, fact);
        }
        // A partition may have split while it held the reply back.
        reply.names.retain(|entry| self.cache.shard_of_name(entry.directory(), &entry.name) == shard);
        for entry in &reply.names {
            self.cache.remember_name(shard, entry.directory(), &entry.name, entry.inode().into());
        }
        match &reply.answer {
            Some(Answer::Listing(listing)) => {
                if let Some(directory) = subject {
                    self.cache.remember_listing(directory, listing);
                }
            }
            // `Claimed` gives a directory's delegation.
            Some(Answer::Claimed(directory)) => self.accept_delegation(InodeNumber(*directory)),
            Some(Answer::Redirect(redirect)) => match self.cache.get_mut(redirect.directory()) {
                Some(cached) => cached.learn_split(Partition::new(redirect.partition, redirect.depth)),
                None => reply.errno = Errno::STALE.raw_os_error(),
            },
            _ => {}
        }
        self.sessions.on(shard).answer(reply, &mut self.log);
    }

    fn take_fact(&mut self, shard: u8, fact: &mut InodeFact) {
        let Some(record) = &mut fact.inode else { return };
        let inode = record.number();
        self.cache.keep_token(inode, &fact.token);
        // The caller is left only the number, since the cache may have a later record by then.
        let record = std::mem::replace(record, Inode { number: inode.0, ..Inode::default() });
        if inode.shard() == shard {
            self.take_record(record, fact.leased);
        } else {
            self.take_partition(shard, record, fact.leased);
        }
    }

    fn take_record(&mut self, mut record: Inode, is_leased: bool) {
        let inode = record.number();
        let Some(cached) = self.cache.get_mut(inode) else { return };
        let was_leased = cached.is_leased();
        self.deferred.apply_to(&mut record);
        cached.take_record(record, is_leased);
        if !is_leased {
            if was_leased {
                self.end_read_lease(inode);
            } else {
                self.doubt_data(inode);
            }
        }
        self.record_writer(inode);
    }

    fn take_partition(&mut self, shard: u8, record: Inode, is_leased: bool) {
        let directory = record.number();
        let Some(cached) = self.cache.get_mut(directory) else {
            return self.sessions.on(shard).forget(directory);
        };
        let has_lost_lease = cached.take_partition(shard, record, is_leased);
        if has_lost_lease {
            self.kernel.forget_attributes(directory.0);
        }
    }

    /// Applies what has changed on a shard while the session had no stream.
    pub fn take_welcome(&mut self, shard: u8, welcome: &Welcome) {
        for inode in welcome.changed().chain(welcome.gone()) {
            self.end_lease_on(shard, inode);
            self.doubt_layout(inode);
        }
        for inode in welcome.gone().filter(|inode| inode.shard() == shard) {
            if let Some(cached) = self.cache.get_mut(inode) {
                cached.note_gone();
            }
        }
    }

    /// The server has ended the session with a shard. This drops all that depended on it, but for write leases.
    pub fn end_session(&mut self, shard: u8) {
        self.sessions.on(shard).end(&mut self.log);
        if shard == ROOT_SHARD {
            self.quota.lose_reservation();
            self.end_delegation();
        }
        for lost in self.locks.lose(shard) {
            for handle in lost.handles {
                self.handles.break_one(handle, &mut self.log);
            }
            self.locks.record(lost.inode, &mut self.log);
        }
        let held: Vec<_> = self.cache.all().map(|(inode, _)| inode).collect();
        for inode in held {
            self.end_lease_on(shard, inode);
        }
    }

    /// Ends the read lease of the inode, or of the partition of it that is on the shard.
    pub fn end_lease_on(&mut self, shard: u8, inode: InodeNumber) {
        if shard == inode.shard() {
            self.end_read_lease(inode);
        } else if self.cache.get_mut(inode).is_some_and(|cached| cached.end_partition_lease(shard)) {
            self.kernel.forget_attributes(inode.0);
        }
    }

    pub fn end_read_lease(&mut self, inode: InodeNumber) {
        if let Some(cached) = self.cache.get_mut(inode) {
            cached.end_lease();
            self.kernel.forget_attributes(inode.0);
            self.doubt_data(inode);
        }
    }

    /// What was read of a file so far must not be used for much longer.
    pub fn doubt_data(&mut self, inode: InodeNumber) {
        let Some(cached) = self.cache.get_mut(inode) else { return };
        cached.note_data_change();
        if cached.has_pages() {
            self.evictions.doubt_pages(inode);
        }
        if self.write_back.is_open_for_append(inode) {
            self.append_sizes.doubt(inode);
        }
    }

    pub fn doubt_layout(&mut self, inode: InodeNumber) {
        if let Some(cached) = self.cache.get_mut(inode) {
            cached.doubt_layout();
        }
    }

    /// Forgets that a directory has split, and lets its other partitions go.
    pub fn forget_partitions(&mut self, directory: InodeNumber) {
        let Some(cached) = self.cache.get_mut(directory) else { return };
        for shard in cached.forget_partitions() {
            self.sessions.on(shard).forget(directory);
        }
    }
}
