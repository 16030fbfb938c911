//! Names. Each call that returns a [`Found`] hands out a reference, which `forget` takes back.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cpfs_layout::limits::NAME_BYTES;
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::{Create, Entry, Remove, Rename, Reply};

use crate::{Attributes, Client, Errno, Result, State};

#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub attributes: Attributes,
    /// For how long a kernel may keep the name, unless it is told sooner.
    pub name_lifetime: Duration,
}

impl State {
    fn found(&mut self, reply: &Reply) -> Result<Found> {
        // By the time that a reply is sent, another client may have moved what it made.
        let is_named = reply.names.iter().any(|entry| entry.inode == reply.handed_out);
        let name_lifetime = if is_named { self.session.lease_left() } else { Duration::ZERO };
        Ok(Found { attributes: self.attributes(reply.handed_out)?, name_lifetime })
    }

    fn find_cached(&mut self, directory: u64, name: &[u8]) -> Option<Result<Found>> {
        let (inode, name_lifetime) = (self.leased(directory)?.find(name)?, self.session.lease_left());
        if inode == 0 {
            return Some(Err(Errno::NOENT));
        }
        let node = self.leased(inode)?;
        node.references += 1;
        Some(Ok(Found { attributes: node.attributes(name_lifetime), name_lifetime }))
    }
}

impl Client {
    pub async fn lookup(&self, directory: u64, name: Bytes) -> Result<Found> {
        if name.len() > NAME_BYTES {
            return Err(Errno::NAMETOOLONG);
        }
        if let Some(found) = self.state.lock().find_cached(directory, &name) {
            return found;
        }
        let reply = self.call(Operation::Lookup(Entry { directory, name, inode: 0 })).await?;
        self.state.lock().found(&reply)
    }

    pub fn forget(&self, inode: u64, references: u64) {
        self.state.lock().release(inode, references);
    }

    /// Makes a file of any kind.
    pub async fn create(self: &Arc<Self>, create: Create) -> Result<Found> {
        let reply = self.mutate(Change::Create(create)).await?;
        let mut state = self.state.lock();
        state.adopt_lease(reply.handed_out)?;
        state.found(&reply)
    }

    pub async fn link(&self, inode: u64, directory: u64, name: Bytes) -> Result<Found> {
        let reply = self.mutate(Change::Link(Entry { directory, name, inode })).await?;
        self.state.lock().found(&reply)
    }

    pub async fn remove(&self, directory: u64, name: Bytes, is_directory: bool) -> Result {
        self.mutate(Change::Remove(Remove { directory, name, is_directory })).await.map(drop)
    }

    pub async fn rename(&self, rename: Rename) -> Result {
        self.follow_rename(&self.mutate(Change::Rename(rename)).await?.names);
        Ok(())
    }

    /// A link's target never changes, so it needs no lease.
    pub fn read_link(&self, inode: u64) -> Result<Bytes> {
        Some(self.state.lock().node(inode)?.inode.target.clone())
            .filter(|target| !target.is_empty())
            .ok_or(Errno::INVAL)
    }
}
