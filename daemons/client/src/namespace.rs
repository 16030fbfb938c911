//! Names. Each call that returns a [`Found`] hands out a reference, which `forget` takes back.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cpfs_layout::limits::NAME_BYTES;
use cpfs_proto::mutation::Change;
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{Create, Entry, Remove, Rename, Reply};

use crate::deferred::{Plan, Template};
use crate::session::home_of;
use crate::{Attributes, Client, Errno, Result, State};

#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub attributes: Attributes,
    /// For how long a kernel may keep the name, unless it is told sooner.
    pub name_lifetime: Duration,
}

impl State {
    pub fn found(&mut self, inode: u64, is_named: bool) -> Result<Found> {
        // A kernel that kept this name beside a stale one would take the two for hard links, and report a rename
        // from one to the other as done.
        let may_keep = is_named && !self.evictions.has_name_of(inode);
        // It is the inode's shard that tells of a name's end.
        let name_lifetime = if may_keep { self.session.lease_left(home_of(inode)) } else { Duration::ZERO };
        let attributes = self.attributes(inode)?;
        self.node(inode)?.last_used = self.shedding.round;
        self.short_numbers.insert(inode);
        self.record_found(inode);
        Ok(Found { attributes, name_lifetime })
    }

    fn find_cached(&mut self, directory: u64, name: &[u8]) -> Option<Result<Found>> {
        let inode = self.find(directory, name)?;
        if inode == 0 {
            return Some(Err(Errno::NOENT));
        } else if !self.unleased_parts(inode).is_empty() {
            return None;
        }
        self.leased(inode)?.references += 1;
        Some(self.found(inode, true))
    }
}

impl Client {
    pub async fn lookup(self: &Arc<Self>, directory: u64, name: Bytes) -> Result<Found> {
        if name.len() > NAME_BYTES {
            return Err(Errno::NAMETOOLONG);
        }
        if let Some(found) = self.state.lock().find_cached(directory, &name) {
            return found;
        }
        let mut missing = None;
        loop {
            let reply =
                self.insist(|_| Operation::Lookup(Entry { directory, name: name.clone(), inode: 0 })).await?;
            match self.take_found(&reply, directory, &name).await {
                // It was removed between the two questions, and the name may lead to another by now.
                Err(Errno::NOENT) if missing != reply.answer => missing = reply.answer,
                Err(errno) => return Err(errno),
                Ok(found)
                    if found.name_lifetime.is_zero()
                        && self.has_lost_name(&reply, directory, &name).await =>
                {
                    self.forget(found.attributes.inode, 1);
                }
                Ok(found) => {
                    self.look_ahead(directory, &name).await;
                    return Ok(found);
                }
            }
        }
    }

    /// Whether a name has changed between its shard's reply and the holding of its inode on another shard.
    /// Nobody would then tell the kernel, which may be about to rename it.
    async fn has_lost_name(&self, reply: &Reply, directory: u64, name: &Bytes) -> bool {
        if !matches!(reply.answer, Some(Answer::Elsewhere(_))) {
            return false;
        }
        let again =
            self.insist(|_| Operation::Lookup(Entry { directory, name: name.clone(), inode: 0 })).await;
        if let Ok(again) = &again {
            self.state.lock().release(again.handed_out, 1);
        }
        again.map(|again| again.answer).as_ref() != Ok(&reply.answer)
    }

    /// An inode that is not on its name's shard must be asked for on its own.
    async fn take_found(&self, reply: &Reply, directory: u64, name: &[u8]) -> Result<Found> {
        let (inode, is_named) = if let Some(Answer::Elsewhere(inode)) = reply.answer {
            let held = self.call(Operation::Hold(inode)).await;
            let inode =
                held.map_err(|errno| if errno == Errno::STALE { Errno::NOENT } else { errno })?.handed_out;
            // If the name went before we held the inode, only the end of the directory's lease says so.
            (inode, self.state.lock().find(directory, name) == Some(inode))
        } else {
            // By the time that a reply is sent, another client may have moved what it made.
            (reply.handed_out, reply.names.iter().any(|entry| entry.inode == reply.handed_out))
        };
        self.gather(inode).await;
        self.state.lock().found(inode, is_named)
    }

    pub fn forget(&self, inode: u64, references: u64) {
        let mut state = self.state.lock();
        state.record_forgotten(inode, references);
        state.release(inode, references);
    }

    /// Makes a file of any kind. One of a run of new files may not be durable until it or its directory is synced.
    pub async fn create(self: &Arc<Self>, create: Create) -> Result<Found> {
        let found = match self.plan_create(&create).await? {
            Plan::Deferred(found) => found,
            // Its name may lead elsewhere by now, or nowhere.
            Plan::Done(inode) => match self.call(Operation::Hold(inode)).await {
                Err(Errno::STALE) => self.commit_create(create, None).await?,
                held => self.state.lock().found(held?.handed_out, false)?,
            },
            Plan::Commit(spares) => self.commit_create(create, spares).await?,
        };
        self.state.lock().newborn.push_back((Instant::now(), found.attributes.inode));
        Ok(found)
    }

    async fn commit_create(&self, create: Create, spares: Option<(Template, u32)>) -> Result<Found> {
        let directory = create.directory;
        let name = create.name.clone();
        let (template, count) = spares.unzip();
        let change = Change::Create(Create { spares: count.unwrap_or(0), ..create });
        let reply = self.with_space(|| self.mutate(change.clone())).await?;
        self.state.lock().keep_spares(template, &reply.spares);
        if reply.handed_out != 0 {
            self.state.lock().adopt_lease(reply.handed_out)?;
        }
        self.take_found(&reply, directory, &name).await
    }

    pub async fn link(&self, inode: u64, directory: u64, name: Bytes) -> Result<Found> {
        let reply = self.mutate(Change::Link(Entry { directory, name: name.clone(), inode })).await?;
        self.take_found(&reply, directory, &name).await
    }

    /// One of a run of unlinks may not be durable until [`sync_names`](Self::sync_names).
    pub async fn remove(&self, directory: u64, name: Bytes, is_directory: bool) -> Result {
        if !is_directory && self.defer_unlink(directory, &name) {
            return Ok(());
        }
        let claims = !is_directory && self.wants_claim(directory).await;
        let entry = Entry { directory, name: name.clone(), inode: 0 };
        let remove = Change::Remove(Remove { directory, name, is_directory, claims });
        let may_overtake = {
            let state = self.state.lock();
            !state.deferred.is_empty() || state.interrupted.is_repeat()
        };
        let reply = match self.mutate(remove.clone()).await {
            Err(Errno::NOTEMPTY) if may_overtake => {
                self.after_deferred(|_| ()).await;
                self.mutate(remove).await?
            }
            removed => removed?,
        };
        self.correct_links(&[entry], &reply);
        Ok(())
    }

    pub async fn rename(&self, rename: Rename) -> Result {
        let names = [
            (rename.to_directory, rename.to_name.clone()),
            (rename.from_directory, rename.from_name.clone()),
        ];
        let names = names.map(|(directory, name)| Entry { directory, name, inode: 0 });
        let reply = self.mutate(Change::Rename(rename)).await?;
        self.correct_links(&names, &reply);
        self.follow_rename(&names);
        Ok(())
    }

    /// A link's target never changes, so it needs no lease. But an inherited inode is only a number.
    pub async fn read_link(&self, inode: u64) -> Result<Bytes> {
        if self.state.lock().node(inode)?.inode.mode == 0 {
            self.attributes(inode).await?;
        }
        Some(self.state.lock().node(inode)?.inode.target.clone())
            .filter(|target| !target.is_empty())
            .ok_or(Errno::INVAL)
    }
}
