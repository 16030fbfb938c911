//! The inodes that this client holds, and what it may remember of them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cpfs_proto::client_message::Kind;
use cpfs_proto::reply::Answer;
use cpfs_proto::{FileKind, Forget, Inode, InodeFact, Listing, Reply, Time, Welcome, Written};

use crate::locks::HeldLocks;
use crate::write::{Lease, Writer};
use crate::{Errno, Kernel, Result, State};

/// A directory remembers at least this many names, and more as the kernel holds more inodes.
const NAMES: usize = 4096;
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

/// What is known of a directory under its lease.
#[derive(Default)]
pub(crate) struct Names {
    /// 0 for a name that is absent.
    inodes: HashMap<Bytes, u64>,
    /// Any other name is absent.
    is_complete: bool,
    pub only_page: Option<Arc<Listing>>,
}

#[derive(Default)]
pub(crate) struct Node {
    /// One for each time it was handed to the caller, and one for a write lease.
    pub references: u64,
    pub inode: Inode,
    pub is_leased: bool,
    /// It was removed while this client had no session.
    pub is_gone: bool,
    /// Rises whenever the file's bytes may have changed.
    pub data_version: u64,
    /// It has been read, or written through a handle that can read, so the kernel may have pages of it.
    pub has_pages: bool,
    pub names: Option<Box<Names>>,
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

    pub fn find(&self, name: &[u8]) -> Option<u64> {
        let names = self.names.as_ref()?;
        names.inodes.get(name).copied().or(names.is_complete.then_some(0))
    }

    pub fn attributes(&self, lease_left: Duration) -> Attributes {
        let Inode { number, mode, uid, gid, links, device, size, allocated, atime, mtime, ctime, .. } =
            self.inode;
        let (exclusive, mtime_set_at) = (self.inode.exclusive, self.inode.mtime_set_at);
        let mut now = Inode { size, allocated, mtime, ctime, exclusive, mtime_set_at, ..Inode::default() };
        if let Some(written) = self.written() {
            now.absorb(&written);
        }
        let [atime, mtime, ctime] = [atime, now.mtime, now.ctime].map(Option::unwrap_or_default);
        let (size, allocated) = (now.size, now.allocated);
        let lifetime = if self.is_leased { lease_left } else { Duration::ZERO };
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
        self.nodes.get_mut(&inode).filter(|node| !node.is_gone).ok_or(Errno::STALE)
    }

    /// A node, if what is cached of it can be trusted.
    pub fn leased(&mut self, inode: u64) -> Option<&mut Node> {
        self.nodes.get_mut(&inode).filter(|node| node.is_leased && self.session.has_lease())
    }

    pub fn attributes(&mut self, inode: u64) -> Result<Attributes> {
        let lease_left = self.session.lease_left();
        Ok(self.node(inode)?.attributes(lease_left))
    }

    pub fn release(&mut self, inode: u64, references: u64) {
        let Some(node) = self.nodes.get_mut(&inode) else { return };
        node.references = node.references.saturating_sub(references);
        if node.references == 0 {
            self.nodes.remove(&inode);
            self.suspects.remove(&inode);
            self.forgotten.push(inode);
        }
    }

    pub fn send_forgotten(&mut self) {
        self.forgotten.retain(|inode| !self.nodes.contains_key(inode));
        let seen = self.session.seen;
        let send = |inodes: &[u64]| self.session.send(Kind::Forget(Forget { inodes: inodes.to_vec(), seen }));
        if self.forgotten.chunks(INODES_PER_FORGET).all(send) {
            self.forgotten = Vec::new();
        }
    }

    pub fn end_read_lease(&mut self, inode: u64, kernel: &dyn Kernel) {
        if let Some(node) = self.nodes.get_mut(&inode) {
            (node.is_leased, node.names) = (false, None);
            kernel.forget_attributes(inode);
            self.doubt_data(inode);
        }
    }

    /// What was read of a file so far must not be used for much longer.
    pub fn doubt_data(&mut self, inode: u64) {
        if let Some(node) = self.nodes.get_mut(&inode) {
            node.data_version += 1;
            self.suspects.extend(node.has_pages.then_some(inode));
        }
    }

    pub fn take_welcome(&mut self, welcome: &Welcome, kernel: &dyn Kernel) {
        welcome.changed.iter().chain(&welcome.gone).for_each(|inode| self.end_read_lease(*inode, kernel));
        for inode in &welcome.gone {
            self.nodes.entry(*inode).and_modify(|node| node.is_gone = true);
        }
    }

    pub fn take_reply(&mut self, mut reply: Reply, kernel: &dyn Kernel) {
        if reply.handed_out != 0 {
            let node = self.nodes.entry(reply.handed_out).or_default();
            (node.references, node.is_gone) = (node.references + 1, false);
        }
        let told = reply.inodes.first().and_then(|fact| fact.inode.as_ref()).map_or(0, |inode| inode.number);
        std::mem::take(&mut reply.inodes).into_iter().for_each(|fact| self.take_fact(fact, kernel));
        for entry in &reply.names {
            self.remember(entry.directory, &entry.name, entry.inode);
        }
        if let Some(Answer::Listing(listing)) = &reply.answer {
            self.take_listing(told, listing);
        }
        self.session.answer(reply);
    }

    fn take_fact(&mut self, InodeFact { inode, leased }: InodeFact, kernel: &dyn Kernel) {
        let mut inode = inode.unwrap_or_default();
        let (number, Some(node)) = (inode.number, self.nodes.get_mut(&inode.number)) else { return };
        // The record lags behind its writers, and a file must not seem to shrink while they work.
        if !inode.writers.is_empty() && inode.lease_generation == node.inode.lease_generation {
            inode.size = inode.size.max(node.inode.size);
        }
        if leased && inode.is(FileKind::Directory) {
            let names = node.names.get_or_insert_default();
            names.only_page.take_if(|_| inode.version != node.inode.version);
            if inode.entries == 0 {
                (names.inodes, names.is_complete) = (HashMap::new(), true);
            }
        }
        // A decoded message shares the buffer that it arrived in, and would keep all of it alive.
        let shared = inode.xattrs.iter_mut().flat_map(|xattr| [&mut xattr.name, &mut xattr.value]);
        shared.chain([&mut inode.target]).for_each(|bytes| *bytes = Bytes::copy_from_slice(bytes));
        node.inode = inode;
        match (std::mem::replace(&mut node.is_leased, leased), leased) {
            (_, true) => {}
            (true, false) => self.end_read_lease(number, kernel),
            (false, false) => self.doubt_data(number),
        }
    }

    fn remember(&mut self, directory: u64, name: &[u8], inode: u64) {
        let most = NAMES.max(2 * self.nodes.len());
        let Some(names) = self.nodes.get_mut(&directory).and_then(|node| node.names.as_mut()) else { return };
        if names.inodes.len() >= most {
            (names.inodes, names.is_complete) = (HashMap::new(), false);
        }
        if inode == 0 && names.is_complete {
            names.inodes.remove(name);
        } else {
            names.inodes.insert(Bytes::copy_from_slice(name), inode);
        }
    }

    /// A page that has as many entries as the directory is all of it.
    fn take_listing(&mut self, directory: u64, listing: &Listing) {
        let node =
            self.nodes.get_mut(&directory).filter(|node| node.inode.entries == listing.entries.len() as u64);
        if let Some(names) = node.and_then(|node| node.names.as_mut()).filter(|_| listing.complete) {
            let mut page = listing.clone();
            page.entries.iter_mut().for_each(|entry| entry.name = Bytes::copy_from_slice(&entry.name));
            let inodes = page.entries.iter().map(|entry| (entry.name.clone(), entry.inode)).collect();
            **names = Names { inodes, is_complete: true, only_page: Some(Arc::new(page)) };
        }
    }
}
