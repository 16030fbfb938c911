//! Making, moving and removing names. The client's kernel has already checked permissions.

use bytes::Bytes;
use cpfs_layout::levels::BIRTH_TIMES;
use cpfs_layout::partitions::PARTITIONS_XATTR;
use cpfs_layout::placement::{NDSG_XATTR, PLACEMENT_XATTR};
use cpfs_layout::{InodeNumber, limits};
use cpfs_proto::{
    Create, Entry, EntryRecord, FileKind, Inode, Remove, Rename, RenameMode, SETGID, SessionMutation, Xattr,
};
use rustix::io::Errno;

use super::{Change, Result, acl, require};
use crate::replicated::store::keys::{self, Counter};

impl Change<'_> {
    pub(super) fn new_inode(&mut self, bucket: u32, mode: u32) -> Result<Inode> {
        let number =
            InodeNumber::new(bucket, self.rows.shard, self.next(Counter::Inode)?).ok_or(Errno::NOSPC)?.0;
        self.account(self.volume, 0, 1)?;
        let volume = self.volume;
        let now = self.now;
        let birth_time = if BIRTH_TIMES.is_in(self.rows.level()?) { now } else { None };
        Ok(Inode { number, volume, mode, atime: now, mtime: now, ctime: now, birth_time, ..Inode::default() })
    }

    /// Without a name, a layout or a lease.
    pub(super) fn new_child(&mut self, create: &Create, parent: &Inode, bucket: u32) -> Result<Inode> {
        let kind = FileKind::of_mode(create.mode).ok_or(Errno::INVAL)?;
        let bucket = if kind == FileKind::Directory { bucket } else { InodeNumber(parent.number).bucket() };
        let mut inode =
            Inode { uid: create.uid, gid: create.gid, links: 1, ..self.new_inode(bucket, create.mode)? };
        if parent.mode & SETGID != 0 {
            inode.gid = parent.gid;
        }
        match kind {
            FileKind::Directory => {
                (inode.links, inode.mode) = (2, inode.mode | parent.mode & SETGID);
                let is_inherited = |xattr: &&Xattr| {
                    [NDSG_XATTR, PLACEMENT_XATTR, PARTITIONS_XATTR].contains(&&xattr.name[..])
                };
                inode.xattrs.extend(parent.xattrs.iter().filter(is_inherited).cloned());
            }
            FileKind::File => {}
            FileKind::Symlink => {
                require(!create.target.is_empty(), Errno::NOENT)?;
                require(create.target.len() <= limits::SYMLINK_BYTES, Errno::NAMETOOLONG)?;
                inode.size = create.target.len() as u64;
                inode.target = create.target.clone();
            }
            _ => inode.device = create.device,
        }
        if kind != FileKind::Symlink {
            acl::inherit(&mut inode, parent, create.umask)?;
        }
        Ok(inode)
    }

    pub(super) fn create(&mut self, create: &Create, drawn: &SessionMutation) -> Result {
        let parent = self.rows.directory_in(self.volume, create.directory)?;
        require(create.anonymous || self.rows.find(parent.number, &create.name)? == 0, Errno::EXIST)?;
        let mut inode = self.new_child(create, &parent, drawn.bucket)?;
        if inode.is(FileKind::File) {
            self.place(&mut inode, parent.number, drawn.drawn.as_ref().ok_or(Errno::NOSPC)?)?;
            if create.write {
                self.add_writer(&mut inode, true);
            }
        }
        self.outcome.subject = inode.number;
        if create.anonymous {
            require(!inode.writers.is_empty(), Errno::INVAL)?;
            inode.anonymous_of = self.session;
            self.drop_link(inode);
            return Ok(());
        }
        self.set_entry(parent.number, &create.name, None, Some(&mut inode))?;
        drawn.spares.iter().try_for_each(|place| self.make_spare(create, &parent, place))
    }

    pub(super) fn link(&mut self, entry: &Entry) -> Result {
        require(self.named(entry.directory, &entry.name)? == 0, Errno::EXIST)?;
        let mut inode = self.inode(entry.inode)?;
        self.require_unabandoned(&inode)?;
        self.add_link(&mut inode)?;
        self.outcome.subject = inode.number;
        self.welcome(entry.directory, inode.entry())?;
        self.set_entry(entry.directory, &entry.name, None, Some(&mut inode))
    }

    /// Only its maker can hold an anonymous file, so its data may be going once that session has ended.
    pub(super) fn require_unabandoned(&self, inode: &Inode) -> Result {
        require(
            inode.anonymous_of == 0 || self.rows.get(&keys::session(inode.anonymous_of))?.is_some(),
            Errno::NOENT,
        )
    }

    pub(super) fn add_link(&mut self, inode: &mut Inode) -> Result {
        require(!inode.is(FileKind::Directory), Errno::PERM)?;
        if std::mem::take(&mut inode.anonymous_of) != 0 {
            self.rows.remove(keys::orphan(inode.number));
        } else {
            require(inode.links > 0, Errno::NOENT)?;
        }
        require(inode.links < limits::LINKS, Errno::MLINK)?;
        inode.links += 1;
        Ok(())
    }

    pub(super) fn remove(&mut self, remove: &Remove) -> Result {
        let inode = self.child(remove.directory, &remove.name)?.ok_or(Errno::NOENT)?;
        require_removable(&inode, remove.is_directory)?;
        self.set_entry(remove.directory, &remove.name, Some(&inode), None)?;
        self.drop_link(inode);
        Ok(())
    }

    pub(super) fn rename(&mut self, rename: &Rename) -> Result {
        let mode = RenameMode::try_from(rename.mode).map_err(|_| Errno::INVAL)?;
        require(self.named(rename.from_directory, &rename.from_name)? != 0, Errno::NOENT)?;
        // A bad new name brings the rename here even if the inode is elsewhere.
        self.named(rename.to_directory, &rename.to_name)?;
        let mut moved = self.child(rename.from_directory, &rename.from_name)?.ok_or(Errno::NOENT)?;
        let mut target = self.child(rename.to_directory, &rename.to_name)?;
        require(mode != RenameMode::NoReplace || target.is_none(), Errno::EXIST)?;
        require(mode != RenameMode::Exchange || target.is_some(), Errno::NOENT)?;
        if target.as_ref().is_some_and(|target| target.number == moved.number) {
            return Ok(());
        }
        self.require_outside(rename.to_directory, &moved)?;
        match &target {
            Some(target) if mode == RenameMode::Exchange => {
                self.require_outside(rename.from_directory, target)?
            }
            Some(target) => require_removable(target, moved.is(FileKind::Directory))?,
            None => {}
        }
        self.set_entry(rename.to_directory, &rename.to_name, target.as_ref(), Some(&mut moved))?;
        let mut exchanged = target.take_if(|_| mode == RenameMode::Exchange);
        self.welcome(rename.to_directory, moved.entry())?;
        exchanged.iter().try_for_each(|inode| self.welcome(rename.from_directory, inode.entry()))?;
        self.set_entry(rename.from_directory, &rename.from_name, Some(&moved), exchanged.as_mut())?;
        if let Some(replaced) = target {
            self.drop_link(replaced);
        }
        Ok(())
    }

    /// Takes away one name. An inode with none is kept as an orphan until no client holds it.
    pub(super) fn drop_link(&mut self, mut inode: Inode) {
        inode.links = if inode.is(FileKind::Directory) { 0 } else { inode.links.saturating_sub(1) };
        inode.ctime = self.now.or(inode.ctime);
        if inode.links == 0 {
            self.rows.put(keys::orphan(inode.number), &inode.volume);
        }
        self.save(&mut inode);
    }

    /// A new name moves no data, so a file may now be out of place.
    pub(super) fn welcome(&mut self, directory: u64, inode: EntryRecord) -> Result {
        if inode.is(FileKind::File) { self.unsettle(directory) } else { Ok(()) }
    }

    /// The inode that a name leads to, which may be on another shard, or 0.
    pub(super) fn named(&self, directory: u64, name: &[u8]) -> Result<u64> {
        self.rows.find(self.rows.directory_in(self.volume, directory)?.number, name)
    }

    fn child(&self, directory: u64, name: &[u8]) -> Result<Option<Inode>> {
        let number = self.named(directory, name)?;
        (number != 0).then(|| self.inode(number)).transpose()
    }

    /// Points a name from `old` to `new`, and saves the directory and `new`.
    pub(super) fn set_entry(
        &mut self,
        number: u64,
        name: &Bytes,
        old: Option<&Inode>,
        new: Option<&mut Inode>,
    ) -> Result {
        let entry = new.as_deref().map(Inode::entry);
        if let Some(new) = new {
            (new.ctime, new.parent) = (self.now, if new.is(FileKind::Directory) { number } else { 0 });
            self.save(new);
        }
        self.put_entry(number, name, old.map(Inode::entry), entry)
    }

    /// Changes the directory alone.
    pub(super) fn put_entry(
        &mut self,
        number: u64,
        name: &Bytes,
        old: Option<EntryRecord>,
        new: Option<EntryRecord>,
    ) -> Result {
        let mut directory = self.inode(number)?;
        let key = self.rows.entry_key(number, name)?;
        let subdirectories =
            |entry: Option<EntryRecord>| u32::from(entry.is_some_and(|it| it.is(FileKind::Directory)));
        directory.entries =
            (directory.entries + u64::from(new.is_some())).saturating_sub(old.is_some().into());
        directory.links = directory
            .links
            .saturating_sub(subdirectories(old))
            .checked_add(subdirectories(new))
            .ok_or(Errno::MLINK)?;
        directory.mtime = self.now;
        directory.ctime = self.now;
        self.save(&mut directory);
        self.log_change(&directory, key.hash(), name);
        match new {
            Some(new) => self.rows.put(key, &new),
            None => self.rows.remove(key),
        }
        self.outcome.names.push(Entry {
            directory: number,
            name: name.clone(),
            inode: old.map_or(0, |old| old.inode),
        });
        Ok(())
    }

    /// Each client's kernel checks this too, but two clients together could still make a loop.
    fn require_outside(&self, mut directory: u64, moved: &Inode) -> Result {
        while moved.is(FileKind::Directory) && directory != 0 && directory != moved.parent {
            require(directory != moved.number, Errno::INVAL)?;
            directory = self.inode(directory)?.parent;
        }
        Ok(())
    }
}

fn require_removable(inode: &Inode, as_directory: bool) -> Result {
    require(
        inode.is(FileKind::Directory) == as_directory,
        if as_directory { Errno::NOTDIR } else { Errno::ISDIR },
    )?;
    require(inode.entries == 0, Errno::NOTEMPTY)
}
