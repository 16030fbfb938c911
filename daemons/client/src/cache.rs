//! The inodes that this client holds, and what it may remember of them.

use std::time::Duration;

use bytes::Bytes;
use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::partitions::Partition;
use cpfs_net::files::partition_of;
use cpfs_net::security::Grant;
use cpfs_proto::client_message::Kind;
use cpfs_proto::reply::Answer;
use cpfs_proto::{FileKind, Forget, Inode, InodeFact, Reply, Time, Welcome, Written};
use tokio_util::sync::CancellationToken;

use crate::locks::HeldLocks;
use crate::names::Names;
use crate::partitions::Partitions;
use crate::session::home_of;
use crate::write::{Lease, Writer};
use crate::{Errno, Kernel, Result, State};

const INODES_PER_FORGET: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Attributes {
    pub inode: u64,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub device: u32,
    pub size: u64,
    pub allocated: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    /// For how long a kernel may keep these, unless it is told sooner.
    pub lifetime: Duration,
}

#[derive(Default)]
pub(crate) struct Node {
    /// One for each time it was handed to the caller, and one for a write lease.
    pub references: u64,
    pub inode: Inode,
    /// The round of housekeeping in which it was last looked up, or looked in.
    pub last_used: u32,
    pub is_leased: bool,
    /// It was removed while this client had no session.
    pub is_gone: bool,
    /// Rises whenever the file's bytes may have changed.
    pub data_version: u64,
    /// It has been read, or written through a handle that can read, so the kernel may have pages of it.
    pub has_pages: bool,
    /// Its layout is out of date, and must not be read by.
    pub has_moved: bool,
    /// Cancelled when the layout changes, to stop the reads that go by it.
    pub moving: Option<CancellationToken>,
    pub token: Option<Grant>,
    pub names: Option<Box<Names>>,
    pub partitions: Option<Box<Partitions>>,
    pub writer: Option<Box<Writer>>,
    pub locks: Option<Box<HeldLocks>>,
}

impl Node {
    pub fn root(number: u64) -> Self {
        Self { references: u64::MAX / 2, inode: Inode { number, ..Inode::default() }, ..Self::default() }
    }

    pub fn leased_version(&self) -> u64 {
        if self.is_leased { self.inode.version } else { 0 }
    }

    pub fn lease(&self) -> Option<&Lease> {
        self.writer.as_ref()?.lease.as_ref()
    }

    /// Whether no other client can change the file's bytes without our hearing of it first.
    pub fn owns_data(&self) -> bool {
        self.is_leased || self.lease().is_some_and(Lease::is_exclusive)
    }

    /// What this client has written that the record lacks. The record may show that the lease has
    /// ended before the reply that says so has come.
    pub fn written(&self) -> Option<Written> {
        self.lease().filter(|lease| self.inode.writers.contains(&lease.session)).map(|lease| lease.written)
    }

    pub fn size(&self) -> u64 {
        self.inode.size.max(self.written().map_or(0, |written| written.end))
    }

    fn stop_reads(&mut self) {
        if let Some(moving) = self.moving.take() {
            moving.cancel();
            self.data_version += 1;
        }
    }

    fn attributes(&self, lease_left: Duration) -> Attributes {
        let Inode { number, mode, uid, gid, links, device, size, allocated, atime, mtime, ctime, .. } =
            self.inode;
        let exclusive = self.inode.exclusive;
        let mtime_set_at = self.inode.mtime_set_at;
        let mut now = Inode { size, allocated, mtime, ctime, exclusive, mtime_set_at, ..Inode::default() };
        if let Some(written) = self.written() {
            now.absorb(&written);
        }
        let [atime, mtime, ctime] = [atime, now.mtime, now.ctime].map(Option::unwrap_or_default);
        let Inode { size, mut allocated, .. } = now;
        let mut lifetime = if self.is_leased { lease_left } else { Duration::ZERO };
        // tar takes a file with no blocks for one hole, and a mapping may have stored to it unseen.
        if allocated == 0 && size > 0 && self.inode.is(FileKind::File) {
            allocated = if self.may_have_dirty_pages() { BLOCK_BYTES as u64 } else { 0 };
            lifetime = Duration::ZERO;
        }
        Attributes {
            inode: number,
            mode,
            uid,
            gid,
            links,
            device,
            size,
            allocated,
            atime,
            mtime,
            ctime,
            lifetime,
        }
    }
}

impl State {
    pub fn node(&mut self, inode: u64) -> Result<&mut Node> {
        self.nodes.get_mut(&inode).map(Box::as_mut).filter(|node| !node.is_gone).ok_or(Errno::STALE)
    }

    /// A node, if what is cached of it can be trusted.
    pub fn leased(&mut self, inode: u64) -> Option<&mut Node> {
        let node = self.nodes.get_mut(&inode)?;
        (node.is_leased && self.session.has_lease(home_of(inode))).then_some(node)
    }

    pub fn attributes(&self, inode: u64) -> Result<Attributes> {
        let node = self.nodes.get(&inode).filter(|node| !node.is_gone).ok_or(Errno::STALE)?;
        let mut attributes = node.attributes(self.session.lease_left(home_of(inode)));
        self.add_parts(node, &mut attributes);
        Ok(attributes)
    }

    /// The inodes whose own records are on a shard.
    pub fn inodes_on(&self, shard: u8) -> Vec<u64> {
        self.nodes.keys().copied().filter(|inode| home_of(*inode) == shard).collect()
    }

    pub fn release(&mut self, inode: u64, references: u64) {
        let Some(node) = self.nodes.get_mut(&inode) else { return };
        node.references = node.references.saturating_sub(references);
        if node.references == 0 {
            self.forget_parts(inode);
            self.session.link(home_of(inode)).forgotten.push(inode);
            self.nodes.remove(&inode);
            self.shedding.released += 1;
            self.short_numbers.remove(inode);
            self.suspects.remove(&inode);
            self.doubted_sizes.remove(&inode);
            self.record_writer(inode);
        }
    }

    pub fn send_forgotten(&mut self) {
        for (shard, link) in &mut self.session.links {
            let is_held = |inode: u64| {
                self.nodes
                    .get(&inode)
                    .is_some_and(|node| home_of(inode) == *shard || node.part(*shard).is_some())
            };
            link.forgotten.retain(|inode| !is_held(*inode));
            let send =
                |inodes: &[u64]| link.send(Kind::Forget(Forget { inodes: inodes.to_vec(), seen: link.seen }));
            if link.forgotten.chunks(INODES_PER_FORGET).all(send) {
                link.forgotten = Vec::new();
            }
        }
    }

    /// Of the inode, or of the partition of it that is on the shard.
    pub fn end_lease_on(&mut self, shard: u8, inode: u64, kernel: &dyn Kernel) {
        if shard == home_of(inode) {
            self.end_read_lease(inode, kernel)
        } else {
            self.end_part_lease(shard, inode, kernel)
        }
    }

    pub fn end_read_lease(&mut self, inode: u64, kernel: &dyn Kernel) {
        if let Some(node) = self.nodes.get_mut(&inode) {
            node.is_leased = false;
            node.names = None;
            kernel.forget_attributes(inode);
            self.doubt_data(inode);
        }
    }

    /// What was read of a file so far must not be used for much longer.
    pub fn doubt_data(&mut self, inode: u64) {
        if let Some(node) = self.nodes.get_mut(&inode) {
            node.data_version += 1;
            self.suspects.extend(node.has_pages.then_some(inode));
            self.doubted_sizes.extend(node.is_open_for_append().then_some(inode));
        }
    }

    pub fn doubt_layout(&mut self, inode: u64) {
        if let Some(node) = self.nodes.get_mut(&inode) {
            node.has_moved = true;
            node.stop_reads();
        }
    }

    pub fn take_welcome(&mut self, shard: u8, welcome: &Welcome, kernel: &dyn Kernel) {
        for inode in welcome.changed.iter().chain(&welcome.gone) {
            self.end_lease_on(shard, *inode, kernel);
            self.doubt_layout(*inode);
        }
        for inode in welcome.gone.iter().filter(|inode| home_of(**inode) == shard) {
            self.nodes.entry(*inode).and_modify(|node| node.is_gone = true);
        }
    }

    pub fn take_reply(&mut self, shard: u8, mut reply: Reply, kernel: &dyn Kernel) {
        for inode in reply.spares.iter().chain([&reply.handed_out]).filter(|inode| **inode != 0) {
            let node = self.nodes.entry(*inode).or_default();
            node.references = node.references + 1;
            node.is_gone = false;
        }
        let told = reply.inodes.first().and_then(|fact| fact.inode.as_ref()).map_or(0, |inode| inode.number);
        for InodeFact { inode, leased, token } in &mut reply.inodes {
            let Some(record) = inode else { continue };
            let number = record.number;
            if let Some(node) = self.nodes.get_mut(&number).filter(|_| !token.is_empty()) {
                node.token.get_or_insert_with(|| self.tokens.keep(number, token));
            }
            // The caller is left only the number, since the cache may have a later record by then.
            let record = std::mem::replace(record, Inode { number, ..Inode::default() });
            if home_of(number) == shard {
                self.take_fact(record, *leased, kernel);
            } else {
                self.take_part(shard, record, *leased, kernel);
            }
        }
        // A partition may have split while it held the reply back.
        reply.names.retain(|entry| self.shard_of_name(entry.directory, &entry.name) == shard);
        reply.names.iter().for_each(|entry| self.remember(shard, entry));
        match &reply.answer {
            Some(Answer::Listing(listing)) => self.take_listing(told, listing),
            Some(Answer::Claimed(directory)) => self.take_claim(*directory),
            Some(Answer::Redirect(redirect)) => match self.nodes.get_mut(&redirect.directory) {
                Some(node) => node.learn(Partition::new(redirect.partition, redirect.depth)),
                None => reply.errno = Errno::STALE.raw_os_error(),
            },
            _ => {}
        }
        self.session.answer(shard, reply);
    }

    fn take_fact(&mut self, mut inode: Inode, leased: bool, kernel: &dyn Kernel) {
        let (number, Some(node)) = (inode.number, self.nodes.get_mut(&inode.number)) else { return };
        // The record lags behind its writers, and a file must not seem to shrink while they work.
        if !inode.writers.is_empty() && inode.lease_generation == node.inode.lease_generation {
            inode.size = inode.size.max(node.inode.size);
        }
        self.deferred.overlay(&mut inode);
        if leased && inode.is(FileKind::Directory) {
            node.names.get_or_insert_default().note(&node.inode, &inode);
        }
        node.learn(partition_of(&inode));
        // A decoded message shares the buffer that it arrived in, and would keep all of it alive.
        let shared = inode.xattrs.iter_mut().flat_map(|xattr| [&mut xattr.name, &mut xattr.value]);
        shared.chain([&mut inode.target]).for_each(|bytes| *bytes = Bytes::copy_from_slice(bytes));
        if inode.layout_generation() != node.inode.layout_generation() {
            node.stop_reads();
        }
        node.inode = inode;
        node.has_moved = false;
        match (std::mem::replace(&mut node.is_leased, leased), leased) {
            (_, true) => {}
            (true, false) => self.end_read_lease(number, kernel),
            (false, false) => self.doubt_data(number),
        }
        self.record_writer(number);
    }
}
