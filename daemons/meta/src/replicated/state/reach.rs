//! Whether a request is this shard's to carry out alone. With one shard it always is.

use cpfs_net::files::partition_of;
use cpfs_proto::mutation::Change;
use cpfs_proto::{Create, Entry, EntryRecord, FileKind, Redirect, Remove, Rename, RenameMode, SplitStage};

use super::{Fault, Result};
use crate::replicated::store::{Rows, keys};

#[derive(Debug, PartialEq)]
pub enum Reach {
    Here,
    /// It needs a transaction.
    Across,
    /// A transaction or a split is in its way.
    Busy,
    Redirect(Redirect),
}

impl Reach {
    fn and(self, next: impl FnOnce() -> Result<Self>) -> Result<Self> {
        if self == Self::Here { next() } else { Ok(self) }
    }
}

impl Rows {
    /// What will be refused anyway is `Here`, so that it is refused in the usual way.
    pub fn reach_of(&self, volume: u64, change: &Change) -> Result<Reach> {
        if !self.is_sharded()? {
            return Ok(Reach::Here);
        }
        let reach = match change {
            Change::Create(Create { directory, anonymous: true, .. }) => self.reach_inode(volume, *directory),
            Change::Create(Create { directory, name, .. }) => self.reach_name(volume, *directory, name),
            Change::Link(Entry { directory, name, inode }) => self
                .reach_name(volume, *directory, name)
                .and_then(|it| it.and(|| self.reach_inode(volume, *inode))),
            Change::Remove(remove) => self.reach_remove(volume, remove),
            Change::Unlinks(unlinks) => unlinks.entries.iter().try_fold(Reach::Here, |reach, entry| {
                let remove =
                    Remove { directory: entry.directory, name: entry.name.clone(), ..Remove::default() };
                reach.and(|| self.reach_remove(volume, &remove))
            }),
            Change::Rename(rename) => self.reach_rename(volume, rename),
            Change::SetAttributes(set) => self.reach_attributes(volume, set.inode),
            Change::SetXattr(set) => self.reach_attributes(volume, set.inode),
            _ => Ok(Reach::Here),
        };
        match reach {
            Err(Fault::Refused(..) | Fault::Retry(..)) => Ok(Reach::Here),
            other => other,
        }
    }

    pub fn reach_hash(&self, volume: u64, number: u64, hash: u64) -> Result<Reach> {
        let directory = self.directory_in(volume, number)?;
        Ok(if !partition_of(&directory).has(hash) {
            Reach::Redirect(Redirect {
                directory: number,
                partition: directory.partition,
                depth: directory.depth,
            })
        } else if directory.is_locked {
            Reach::Busy
        } else {
            Reach::Here
        })
    }

    pub fn reach_name(&self, volume: u64, directory: u64, name: &[u8]) -> Result<Reach> {
        let is_locked = || {
            Ok(if self.get(&keys::name_lock(directory, name))?.is_some() { Reach::Busy } else { Reach::Here })
        };
        self.reach_hash(volume, directory, self.entry_key(directory, name)?.hash())?.and(is_locked)
    }

    pub fn entry(&self, directory: u64, name: &[u8]) -> Result<Option<EntryRecord>> {
        Ok(self.get(&self.entry_key(directory, name)?)?)
    }

    fn reach_inode(&self, volume: u64, number: u64) -> Result<Reach> {
        if !self.is_local(number) {
            return Ok(Reach::Across);
        }
        Ok(if self.inode_in(volume, number)?.is_locked { Reach::Busy } else { Reach::Here })
    }

    fn reach_attributes(&self, volume: u64, number: u64) -> Result<Reach> {
        let inode = self.inode_in(volume, number)?;
        // The other partitions of a directory that has been removed no longer matter.
        Ok(match (inode.is_locked, inode.depth > 0 && inode.links > 0) {
            (true, _) => Reach::Busy,
            (false, false) => Reach::Here,
            (false, true) => Reach::Across,
        })
    }

    /// Of what loses a name.
    fn reach_victim(&self, volume: u64, victim: Option<EntryRecord>) -> Result<Reach> {
        let Some(EntryRecord { inode, .. }) = victim else { return Ok(Reach::Here) };
        self.reach_inode(volume, inode)?.and(|| {
            let inode = self.inode_in(volume, inode)?;
            let is_busy = inode.is_in_transaction() || inode.split_stage() != SplitStage::None;
            Ok(if inode.depth > 0 {
                Reach::Across
            } else if is_busy && inode.entries == 0 {
                Reach::Busy
            } else {
                Reach::Here
            })
        })
    }

    fn reach_remove(&self, volume: u64, Remove { directory, name, .. }: &Remove) -> Result<Reach> {
        self.reach_name(volume, *directory, name)?
            .and(|| self.reach_victim(volume, self.entry(*directory, name)?))
    }

    fn reach_rename(&self, volume: u64, rename: &Rename) -> Result<Reach> {
        let Rename { from_directory, from_name, to_directory, to_name, .. } = rename;
        self.reach_name(volume, *from_directory, from_name)?.and(|| {
            let Some(moved) = self.entry(*from_directory, from_name)? else { return Ok(Reach::Here) };
            if self.get(&keys::inode(*to_directory))?.is_none() {
                return Ok(Reach::Across);
            }
            match self.reach_name(volume, *to_directory, to_name)? {
                Reach::Here => {}
                Reach::Busy => return Ok(Reach::Busy),
                _ => return Ok(Reach::Across),
            }
            let target = self.entry(*to_directory, to_name)?;
            let exchanged = target.filter(|_| rename.mode() == RenameMode::Exchange);
            // Only shard 0 can see to it that two such moves do not make a loop.
            if from_directory != to_directory
                && [Some(moved), exchanged].iter().flatten().any(|it| it.is(FileKind::Directory))
            {
                return Ok(Reach::Across);
            }
            self.reach_inode(volume, moved.inode)?.and(|| self.reach_victim(volume, target))
        })
    }
}
