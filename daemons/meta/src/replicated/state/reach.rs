//! The *reach* of a request: whether it is this shard's to carry out alone. With one shard it always is.

use cpfs_layout::{InodeNumber, VolumeNumber};
use cpfs_net::striping::files::partition_of;
use cpfs_proto::mutation::Change;
use cpfs_proto::{Entry, EntryRecord, FileKind, Redirect, Rename, RenameMode, Retry, SplitStage};

use crate::replicated::fault::{Fault, Result};
use crate::replicated::store::{Rows, keys};

/// Where a request can be carried out.
#[derive(Debug, PartialEq)]
pub enum Reach {
    /// On this shard alone.
    Here,
    /// Only by a transaction.
    Across,
    /// Nowhere for now, since a transaction or a split is in its way.
    Busy,
    /// In another partition of the directory.
    Redirect(Redirect),
}

impl Reach {
    /// The reach of a mutation. One that will be refused anyway is `Here`, so that it is refused in the usual
    /// way.
    pub fn of_change(rows: &Rows, volume: VolumeNumber, change: &Change) -> Result<Self> {
        if !rows.is_sharded()? {
            return Ok(Self::Here);
        }
        let view = VolumeView { rows, volume };
        let reach = match change {
            Change::Create(create) if create.anonymous => view.inode(create.directory()),
            Change::Create(create) => view.name(create.directory(), &create.name),
            Change::Link(entry) => view.link(entry),
            Change::Remove(remove) => view.removal(remove.directory(), &remove.name),
            Change::Unlinks(unlinks) => view.removals(&unlinks.entries),
            Change::Rename(rename) => view.rename(rename),
            Change::SetAttributes(set) => view.attributes(set.inode()),
            Change::SetXattr(set) => view.attributes(set.inode()),
            _ => Ok(Self::Here),
        };
        match reach {
            Err(Fault::Refused(..) | Fault::Retry(..)) => Ok(Self::Here),
            other => other,
        }
    }

    /// The reach of those names in a directory that have this hash. Locks on single names are not looked at.
    pub fn of_hash(rows: &Rows, volume: VolumeNumber, directory: InodeNumber, hash: u64) -> Result<Self> {
        let record = rows.directory_in(volume, directory)?;
        if !partition_of(&record).has(hash) {
            let redirect =
                Redirect { directory: directory.0, partition: record.partition, depth: record.depth };
            return Ok(Self::Redirect(redirect));
        }
        Ok(Self::busy_if(record.is_locked))
    }

    /// The reach of one name in a directory.
    pub fn of_name(rows: &Rows, volume: VolumeNumber, directory: InodeNumber, name: &[u8]) -> Result<Self> {
        let hash = rows.entry_key(directory, name)?.hash();
        match Self::of_hash(rows, volume, directory, hash)? {
            Self::Here => Ok(Self::busy_if(rows.get(&keys::name_lock(directory, name))?.is_some())),
            other => Ok(other),
        }
    }

    /// Refuses a command for now, unless it can be carried out here.
    pub(super) fn require_here(self) -> Result {
        match self {
            Self::Here => Ok(()),
            Self::Busy => Err(Retry::Busy.into()),
            Self::Across | Self::Redirect(_) => Err(Retry::Misdirected.into()),
        }
    }

    fn busy_if(is_locked: bool) -> Self {
        if is_locked { Self::Busy } else { Self::Here }
    }
}

/// The rows as a session of one volume sees them. Each method gives the reach of one part of a mutation.
struct VolumeView<'a> {
    rows: &'a Rows,
    volume: VolumeNumber,
}

impl VolumeView<'_> {
    fn name(&self, directory: InodeNumber, name: &[u8]) -> Result<Reach> {
        Reach::of_name(self.rows, self.volume, directory, name)
    }

    fn inode(&self, number: InodeNumber) -> Result<Reach> {
        if !self.rows.is_local(number) {
            return Ok(Reach::Across);
        }
        Ok(Reach::busy_if(self.rows.inode_in(self.volume, number)?.is_locked))
    }

    fn attributes(&self, number: InodeNumber) -> Result<Reach> {
        let inode = self.rows.inode_in(self.volume, number)?;
        if inode.is_locked {
            return Ok(Reach::Busy);
        }
        // The other partitions of a directory that has been removed no longer matter.
        let has_other_partitions = inode.depth > 0 && inode.links > 0;
        Ok(if has_other_partitions { Reach::Across } else { Reach::Here })
    }

    fn link(&self, entry: &Entry) -> Result<Reach> {
        match self.name(entry.directory(), &entry.name)? {
            Reach::Here => self.inode(InodeNumber(entry.inode)),
            other => Ok(other),
        }
    }

    /// The reach of the inode that loses a name, if one does.
    fn unlinked(&self, entry: Option<EntryRecord>) -> Result<Reach> {
        let Some(entry) = entry else { return Ok(Reach::Here) };
        let reach = self.inode(entry.inode())?;
        if reach != Reach::Here {
            return Ok(reach);
        }
        let inode = self.rows.inode_in(self.volume, entry.inode())?;
        if inode.depth > 0 {
            return Ok(Reach::Across);
        }
        let is_in_use = inode.is_in_transaction() || inode.split_stage() != SplitStage::None;
        Ok(Reach::busy_if(is_in_use && inode.entries == 0))
    }

    fn removal(&self, directory: InodeNumber, name: &[u8]) -> Result<Reach> {
        match self.name(directory, name)? {
            Reach::Here => self.unlinked(self.rows.entry(directory, name)?),
            other => Ok(other),
        }
    }

    fn removals(&self, entries: &[Entry]) -> Result<Reach> {
        for entry in entries {
            let reach = self.removal(entry.directory(), &entry.name)?;
            if reach != Reach::Here {
                return Ok(reach);
            }
        }
        Ok(Reach::Here)
    }

    fn rename(&self, rename: &Rename) -> Result<Reach> {
        let from = rename.from_directory();
        let to = rename.to_directory();
        let reach = self.name(from, &rename.from_name)?;
        if reach != Reach::Here {
            return Ok(reach);
        }
        let Some(moved) = self.rows.entry(from, &rename.from_name)? else { return Ok(Reach::Here) };
        if self.rows.get(&keys::inode(to))?.is_none() {
            return Ok(Reach::Across);
        }
        match self.name(to, &rename.to_name)? {
            Reach::Here => {}
            Reach::Busy => return Ok(Reach::Busy),
            Reach::Across | Reach::Redirect(_) => return Ok(Reach::Across),
        }
        let target = self.rows.entry(to, &rename.to_name)?;
        let exchanges_directory = rename.mode() == RenameMode::Exchange
            && target.is_some_and(|target| target.is(FileKind::Directory));
        // Only shard 0 can see to it that two moves of directories do not make a loop.
        if from != to && (moved.is(FileKind::Directory) || exchanges_directory) {
            return Ok(Reach::Across);
        }
        match self.inode(moved.inode())? {
            Reach::Here => self.unlinked(target),
            other => Ok(other),
        }
    }
}
