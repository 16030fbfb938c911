//! The steps that transactions are made of. Each is tried, locked, unlocked, and then taken or not.
//!
//! A lock is never waited for: a step that meets one gets EAGAIN, and its transaction is given up.
//! Locking and unlocking save the inode, so that every client's lease on it is recalled.

use cpfs_layout::InodeNumber;
use cpfs_proto::change_partition::Change;
use cpfs_proto::step::Kind;
use cpfs_proto::{
    Create, Decision, FileKind, Inode, MakeDirectory, Prepare, Relink, Retry, SetEntry, SplitStage, Step,
};
use rustix::io::Errno;

use super::{Applier, Reach, Result, require};
use crate::replicated::store::keys;

fn kind_of(step: &Step) -> Result<&Kind> {
    Ok(step.kind.as_ref().ok_or(Errno::NOSYS)?)
}

/// The inode that a step locks whole, if it exists beforehand.
fn locked_by(kind: &Kind) -> Option<InodeNumber> {
    match kind {
        Kind::Relink(relink) => Some(relink.inode()),
        Kind::RemovePartition(remove) => Some(remove.directory()),
        Kind::ChangePartition(change) => Some(change.directory()),
        Kind::SplitOff(directory) => Some(InodeNumber(*directory)),
        _ => None,
    }
}

impl Applier<'_> {
    /// Checks that a step meets no lock and finds the rows as they were planned for, and takes it.
    ///
    /// The caller rolls that back, once it has tried the later steps on top of it.
    pub(super) fn try_step(&mut self, step: &Step) -> Result {
        let kind = kind_of(step)?;
        let inode = match locked_by(kind) {
            Some(number) => self.inode(number)?,
            None => Inode::default(),
        };
        require(!inode.is_locked, Retry::Busy)?;
        match kind {
            Kind::SetEntry(set) => {
                Reach::of_name(self.rows, self.volume, set.directory(), &set.name)?.require_here()?;
                require(self.rows.entry(set.directory(), &set.name)? == set.old, Retry::Overtaken)?;
            }
            Kind::RemovePartition(remove) => {
                require(inode.entries == 0, Errno::NOTEMPTY)?;
                require(inode.depth == remove.depth, Retry::Overtaken)?;
                require(inode.locked_names == 0 && inode.split_stage() == SplitStage::None, Retry::Busy)?;
            }
            Kind::ChangePartition(change) => require(inode.depth == change.depth, Retry::Overtaken)?,
            Kind::LockTree(_) => {
                require(self.rows.get(&keys::tree_lock(self.volume))?.is_none(), Retry::Busy)?
            }
            Kind::SplitOff(_) => require(inode.split_stage() == SplitStage::Splitting, Retry::Overtaken)?,
            Kind::RemoveGroup(id) => return self.require_removable_group(*id),
            Kind::Relink(_) => self.require_unabandoned(&inode)?,
            Kind::MakeDirectory(_) | Kind::Activate(_) => {}
        }
        self.take_step(step, &Decision::default())
    }

    pub(super) fn lock_step(&mut self, step: &Step, prepare: &Prepare) -> Result {
        match kind_of(step)? {
            Kind::SetEntry(set) => {
                let version = self.inode(set.directory())?.version;
                self.rows.put(keys::name_lock(set.directory(), &set.name), &version);
                self.edit_inode(set.directory(), |directory| directory.locked_names += 1)?;
            }
            Kind::MakeDirectory(MakeDirectory { create: Some(create), parent: Some(parent), bucket }) => {
                self.make_locked_directory(create, parent, *bucket)?;
            }
            Kind::LockTree(_) => self.rows.put(keys::tree_lock(self.volume), &()),
            Kind::Activate(directory) => self.make_partition(InodeNumber(*directory), prepare)?,
            Kind::RemoveGroup(id) => self.close_group(*id),
            kind => self.edit_inode(locked_by(kind).ok_or(Errno::INVAL)?, |inode| inode.is_locked = true)?,
        }
        Ok(())
    }

    /// A new directory exists from its locking on, so that whoever is led to it waits for it.
    fn make_locked_directory(&mut self, create: &Create, parent: &Inode, bucket: u32) -> Result {
        let mut made = self.new_child(create, parent, bucket)?;
        require(made.is(FileKind::Directory), Errno::INVAL)?;
        made.is_locked = true;
        made.parent = parent.number;
        self.save(&mut made);
        self.outcome.prepared.get_or_insert_default().made = made.number;
        Ok(())
    }

    /// Releases a step's locks. Unless the transaction commits, it also removes what locking made.
    pub(super) fn unlock_step(&mut self, step: &Step, made: InodeNumber, commits: bool) -> Result {
        let unlock = |inode: &mut Inode| inode.is_locked = false;
        match kind_of(step)? {
            Kind::SetEntry(set) => {
                self.rows.remove(keys::name_lock(set.directory(), &set.name));
                self.edit_inode(set.directory(), |directory| {
                    directory.locked_names = directory.locked_names.saturating_sub(1);
                })?;
            }
            Kind::MakeDirectory(_) if commits => self.edit_inode(made, unlock)?,
            Kind::MakeDirectory(_) => {
                self.rows.remove(keys::inode(made));
                self.account(self.volume, 0, -1)?;
            }
            Kind::LockTree(_) => self.rows.remove(keys::tree_lock(self.volume)),
            Kind::Activate(directory) if commits => self.edit_inode(InodeNumber(*directory), unlock)?,
            Kind::Activate(directory) => {
                self.rows.remove(keys::inode(InodeNumber(*directory)));
                self.rows.remove(keys::directory(InodeNumber(*directory)));
            }
            Kind::RemoveGroup(id) if commits => self.close_group(*id),
            Kind::RemoveGroup(id) => self.reopen_group(*id),
            kind => {
                if let Some(number) = locked_by(kind) {
                    self.edit_inode(number, unlock)?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn take_step(&mut self, step: &Step, decision: &Decision) -> Result {
        match kind_of(step)? {
            Kind::SetEntry(set) => self.take_set_entry(set, decision)?,
            Kind::Relink(relink) => self.relink(relink)?,
            Kind::RemovePartition(remove) => {
                self.outcome.names.extend(remove.lost.clone());
                self.drop_link(self.rows.directory_in(self.volume, remove.directory())?);
            }
            Kind::ChangePartition(change) => match change.change.as_ref().ok_or(Errno::NOSYS)? {
                Change::SetAttributes(set) => self.set_attributes(set)?,
                Change::SetXattr(set) => self.set_xattr(set)?,
            },
            Kind::SplitOff(directory) => self.split_off(InodeNumber(*directory), decision)?,
            Kind::Activate(directory) => self.rows.remove(keys::construction(InodeNumber(*directory))),
            Kind::RemoveGroup(id) => self.forget_group(*id)?,
            Kind::MakeDirectory(_) | Kind::LockTree(_) => {}
        }
        Ok(())
    }

    fn take_set_entry(&mut self, set: &SetEntry, decision: &Decision) -> Result {
        let mut new = set.new;
        if let Some(new) = &mut new {
            // The plan has no number for a directory that the transaction itself makes.
            if new.inode == 0 {
                new.inode = decision.made;
            }
            self.note_arrival(set.directory(), *new)?;
        }
        self.put_entry(set.directory(), &set.name, set.old, new)
    }

    /// Changes an inode whose name is on another shard: it gains a name, loses one, or is renamed.
    fn relink(&mut self, relink: &Relink) -> Result {
        let mut inode = self.inode(relink.inode())?;
        self.outcome.names.extend(relink.lost.clone());
        if relink.change < 0 {
            self.drop_link(inode);
            return Ok(());
        }
        if relink.change > 0 {
            self.add_link(&mut inode)?;
        }
        self.save_renamed(&mut inode, InodeNumber(relink.parent));
        Ok(())
    }

    /// Changes and saves an inode, unless it has gone with its volume.
    fn edit_inode(&mut self, number: InodeNumber, edit: impl FnOnce(&mut Inode)) -> Result {
        if let Some(mut inode) = self.rows.get(&keys::inode(number))? {
            edit(&mut inode);
            self.save(&mut inode);
        }
        Ok(())
    }
}
