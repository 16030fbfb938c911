//! Reading and changing one name in a directory, and the counts of links that go with it.

use bytes::Bytes;
use cpfs_layout::{InodeNumber, limits};
use cpfs_proto::{Entry, EntryRecord, FileKind, Inode};
use rustix::io::Errno;

use super::{Applier, Result, require};
use crate::replicated::store::keys;

impl Applier<'_> {
    /// The number of the inode that a name leads to, which may be on another shard.
    pub(super) fn look_up(&self, directory: InodeNumber, name: &[u8]) -> Result<Option<InodeNumber>> {
        let directory = self.rows.directory_in(self.volume, directory)?;
        self.rows.look_up(directory.number(), name)
    }

    /// The inode that a name leads to. Fails if that is on another shard.
    pub(super) fn child(&self, directory: InodeNumber, name: &[u8]) -> Result<Option<Inode>> {
        match self.look_up(directory, name)? {
            Some(number) => Ok(Some(self.inode(number)?)),
            None => Ok(None),
        }
    }

    /// Points a name from `old` to `new`, and saves the directory and `new`. The caller counts their links.
    pub(super) fn set_entry(
        &mut self,
        directory: InodeNumber,
        name: &Bytes,
        old: Option<&Inode>,
        new: Option<&mut Inode>,
    ) -> Result {
        let entry = new.as_deref().map(Inode::entry);
        if let Some(new) = new {
            self.save_renamed(new, directory);
        }
        self.put_entry(directory, name, old.map(Inode::entry), entry)
    }

    /// Saves an inode that has been given a name in `parent`. Only a directory records its parent.
    pub(super) fn save_renamed(&mut self, inode: &mut Inode, parent: InodeNumber) {
        inode.ctime = self.now;
        inode.parent = if inode.is(FileKind::Directory) { parent.0 } else { 0 };
        self.save(inode);
    }

    /// Points a name from `old` to `new`, and changes no inode but the directory.
    pub(super) fn put_entry(
        &mut self,
        number: InodeNumber,
        name: &Bytes,
        old: Option<EntryRecord>,
        new: Option<EntryRecord>,
    ) -> Result {
        let mut directory = self.inode(number)?;
        let key = self.rows.entry_key(number, name)?;
        directory.entries =
            (directory.entries + u64::from(new.is_some())).saturating_sub(old.is_some().into());
        let other_links = directory.links.saturating_sub(subdirectories_in(old));
        directory.links = other_links.checked_add(subdirectories_in(new)).ok_or(Errno::MLINK)?;
        directory.mtime = self.now;
        directory.ctime = self.now;
        self.save(&mut directory);
        self.log_change(&directory, key.hash(), name);
        match new {
            Some(new) => self.rows.put(key, &new),
            None => self.rows.remove(key),
        }
        let led_to = old.map_or(0, |old| old.inode);
        self.outcome.names.push(Entry { directory: number.0, name: name.clone(), inode: led_to });
        Ok(())
    }

    /// Counts one more name of an inode, which the caller saves. An anonymous file stops being an orphan.
    pub(super) fn add_link(&mut self, inode: &mut Inode) -> Result {
        require(!inode.is(FileKind::Directory), Errno::PERM)?;
        if inode.anonymous_of().is_some() {
            inode.anonymous_of = 0;
            self.rows.remove(keys::orphan(inode.number()));
        } else {
            require(inode.links > 0, Errno::NOENT)?;
        }
        require(inode.links < limits::LINKS, Errno::MLINK)?;
        inode.links += 1;
        Ok(())
    }

    /// Takes away one name, and saves the inode. One with none left is kept as an orphan until no client
    /// holds it.
    pub(super) fn drop_link(&mut self, mut inode: Inode) {
        inode.links = if inode.is(FileKind::Directory) { 0 } else { inode.links.saturating_sub(1) };
        inode.ctime = self.now.or(inode.ctime);
        if inode.links == 0 {
            self.rows.put(keys::orphan(inode.number()), &inode.volume);
        }
        self.save(&mut inode);
    }

    /// Only its maker can hold an anonymous file, so its data may be going once that session has ended.
    pub(super) fn require_unabandoned(&self, inode: &Inode) -> Result {
        match inode.anonymous_of() {
            Some(maker) => require(self.rows.get(&keys::session(maker))?.is_some(), Errno::NOENT),
            None => Ok(()),
        }
    }
}

/// 1 if the entry leads to a directory, whose `..` is a link of its parent, and else 0.
pub(super) fn subdirectories_in(entry: Option<EntryRecord>) -> u32 {
    entry.is_some_and(|entry| entry.is(FileKind::Directory)).into()
}
