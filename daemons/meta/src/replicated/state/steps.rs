//! The steps that transactions are made of. Each is tried, locked, unlocked, and then taken or not.
//!
//! A lock is never waited for: a step that meets one gets EAGAIN, and its transaction is given up.
//! Locking and unlocking save the inode, so that every client's lease on it is recalled.

use cpfs_proto::change_partition::Change as Asked;
use cpfs_proto::step::Kind;
use cpfs_proto::{
    Decision, EntryRecord, FileKind, Inode, MakeDirectory, Prepare, Relink, SetEntry, SplitStage, Step,
};
use rustix::io::Errno;

use super::{Change, Reach, Result, require};
use crate::replicated::store::keys;

fn kind_of(step: &Step) -> Result<&Kind> {
    Ok(step.kind.as_ref().ok_or(Errno::NOSYS)?)
}

/// The inode that a step locks whole, if it exists beforehand.
fn locked_by(kind: &Kind) -> Option<u64> {
    match kind {
        Kind::Relink(relink) => Some(relink.inode),
        Kind::RemovePartition(remove) => Some(remove.directory),
        Kind::ChangePartition(change) => Some(change.directory),
        Kind::SplitOff(directory) => Some(*directory),
        _ => None,
    }
}

impl Change<'_> {
    /// What it changes is rolled back.
    pub(super) fn try_step(&mut self, step: &Step) -> Result {
        let kind = kind_of(step)?;
        let inode = locked_by(kind).map(|number| self.inode(number)).transpose()?.unwrap_or_default();
        require(!inode.is_locked, Errno::AGAIN)?;
        let is_as_planned = match kind {
            Kind::SetEntry(SetEntry { directory, name, old, .. }) => {
                self.rows.reach_name(self.volume, *directory, name)? == Reach::Here
                    && self.rows.entry(*directory, name)? == *old
            }
            Kind::RemovePartition(remove) => {
                require(inode.entries == 0, Errno::NOTEMPTY)?;
                inode.depth == remove.depth
                    && inode.locked_names == 0
                    && inode.split_stage() == SplitStage::None
            }
            Kind::ChangePartition(change) => inode.depth == change.depth,
            Kind::LockTree(_) => self.rows.get(&keys::tree_lock(self.volume))?.is_none(),
            Kind::SplitOff(_) => inode.split_stage() == SplitStage::Splitting,
            Kind::RemoveGroup(id) => return self.require_removable_group(*id),
            Kind::Relink(_) => self.require_unabandoned(&inode).map(|()| true)?,
            Kind::MakeDirectory(_) | Kind::Activate(_) => true,
        };
        require(is_as_planned, Errno::AGAIN)?;
        self.take_step(step, &Decision::default())
    }

    pub(super) fn lock_step(&mut self, step: &Step, prepare: &Prepare) -> Result {
        match kind_of(step)? {
            Kind::SetEntry(SetEntry { directory, name, .. }) => {
                let version = self.inode(*directory)?.version;
                self.rows.put(keys::name_lock(*directory, name), &version);
                self.edit(*directory, |directory| directory.locked_names += 1)
            }
            // It exists from now on, so that whoever is led to it waits for it.
            Kind::MakeDirectory(MakeDirectory { create: Some(create), parent: Some(parent), bucket }) => {
                let mut made = Inode {
                    is_locked: true,
                    parent: parent.number,
                    ..self.new_child(create, parent, *bucket)?
                };
                require(made.is(FileKind::Directory), Errno::INVAL)?;
                self.save(&mut made);
                self.outcome.prepared.get_or_insert_default().made = made.number;
                Ok(())
            }
            Kind::LockTree(_) => {
                self.rows.put(keys::tree_lock(self.volume), &());
                Ok(())
            }
            Kind::Activate(directory) => self.make_partition(*directory, prepare),
            Kind::RemoveGroup(id) => {
                self.set_group_closed(*id, true);
                Ok(())
            }
            kind => self.edit(locked_by(kind).ok_or(Errno::INVAL)?, |inode| inode.is_locked = true),
        }
    }

    /// What was made for a transaction that is given up goes again.
    pub(super) fn unlock_step(&mut self, step: &Step, made: u64, commits: bool) -> Result {
        let unlock = |inode: &mut Inode| inode.is_locked = false;
        match kind_of(step)? {
            Kind::SetEntry(SetEntry { directory, name, .. }) => {
                self.rows.remove(keys::name_lock(*directory, name));
                self.edit(*directory, |directory| {
                    directory.locked_names = directory.locked_names.saturating_sub(1)
                })?;
            }
            Kind::MakeDirectory(_) if commits => self.edit(made, unlock)?,
            Kind::MakeDirectory(_) => {
                self.rows.remove(keys::inode(made));
                self.account(self.volume, 0, -1)?;
            }
            Kind::LockTree(_) => self.rows.remove(keys::tree_lock(self.volume)),
            Kind::Activate(directory) if commits => self.edit(*directory, unlock)?,
            Kind::Activate(directory) => {
                self.rows.remove(keys::inode(*directory));
                self.rows.remove(keys::directory(*directory));
            }
            Kind::RemoveGroup(id) => self.set_group_closed(*id, commits),
            kind => self.edit(locked_by(kind).unwrap_or_default(), unlock)?,
        }
        Ok(())
    }

    pub(super) fn take_step(&mut self, step: &Step, decision: &Decision) -> Result {
        match kind_of(step)? {
            Kind::SetEntry(SetEntry { directory, name, old, new }) => {
                let new =
                    new.map(
                        |new| if new.inode == 0 { EntryRecord { inode: decision.made, ..new } } else { new },
                    );
                new.into_iter().try_for_each(|new| self.welcome(*directory, new))?;
                self.put_entry(*directory, name, *old, new)
            }
            Kind::Relink(relink) => self.relink(relink),
            Kind::RemovePartition(remove) => {
                self.outcome.names.extend(remove.lost.clone());
                self.drop_link(self.rows.directory_in(self.volume, remove.directory)?);
                Ok(())
            }
            Kind::ChangePartition(change) => match change.change.as_ref().ok_or(Errno::NOSYS)? {
                Asked::SetAttributes(set) => self.set_attributes(set),
                Asked::SetXattr(set) => self.set_xattr(set),
            },
            Kind::SplitOff(directory) => self.split_off(*directory, decision),
            Kind::Activate(directory) => {
                self.rows.remove(keys::construction(*directory));
                Ok(())
            }
            Kind::RemoveGroup(id) => self.forget_group(*id),
            Kind::MakeDirectory(_) | Kind::LockTree(_) => Ok(()),
        }
    }

    fn relink(&mut self, relink: &Relink) -> Result {
        let mut inode = self.inode(relink.inode)?;
        self.outcome.names.extend(relink.lost.clone());
        if relink.change < 0 {
            self.drop_link(inode);
            return Ok(());
        } else if relink.change > 0 {
            self.add_link(&mut inode)?;
        }
        (inode.ctime, inode.parent) =
            (self.now, if inode.is(FileKind::Directory) { relink.parent } else { 0 });
        self.save(&mut inode);
        Ok(())
    }

    /// One that has gone with its volume is left alone.
    fn edit(&mut self, number: u64, edit: impl FnOnce(&mut Inode)) -> Result {
        if let Some(mut inode) = self.rows.get(&keys::inode(number))? {
            edit(&mut inode);
            self.save(&mut inode);
        }
        Ok(())
    }
}
