//! Making, moving and removing names. The client's kernel has already checked permissions.
//!
//! An *anonymous* file is made with no name, as by `O_TMPFILE`. It is an orphan until it is given one.

use cpfs_layout::levels::BIRTH_TIMES;
use cpfs_layout::partitions::PARTITIONS_XATTR;
use cpfs_layout::placement::{NDSG_XATTR, PLACEMENT_XATTR};
use cpfs_layout::{InodeNumber, limits};
use cpfs_proto::{Create, Entry, FileKind, Inode, Remove, Rename, RenameMode, SETGID, SessionMutation};
use rustix::io::Errno;

use super::{Applier, Result, acl, require};
use crate::replicated::store::keys::Counter;

/// The extended attributes that a new directory takes from its parent. ACLs have rules of their own.
const INHERITED_XATTRS: [&[u8]; 3] = [NDSG_XATTR, PLACEMENT_XATTR, PARTITIONS_XATTR];

impl Applier<'_> {
    /// `request` has all that the leader drew for it: a directory's bucket, or a file's groups.
    pub(super) fn create(&mut self, create: &Create, request: &SessionMutation) -> Result {
        let parent = self.rows.directory_in(self.volume, create.directory())?;
        if !create.anonymous {
            require(self.rows.look_up(parent.number(), &create.name)?.is_none(), Errno::EXIST)?;
        }
        let mut inode = self.new_child(create, &parent, request.bucket)?;
        if inode.is(FileKind::File) {
            self.place(&mut inode, parent.number(), request.drawn.as_ref().ok_or(Errno::NOSPC)?)?;
            if create.write {
                self.add_exclusive_writer(&mut inode);
            }
        }
        self.outcome.subject = inode.number;
        if create.anonymous {
            require(!inode.writers.is_empty(), Errno::INVAL)?;
            self.save_anonymous(inode);
            return Ok(());
        }
        self.set_entry(parent.number(), &create.name, None, Some(&mut inode))?;
        // `spares` has the groups of each inode that is to be preallocated.
        for drawn in &request.spares {
            self.preallocate(create, &parent, drawn)?;
        }
        Ok(())
    }

    /// Numbers a new inode of the command's volume. The caller saves it.
    pub(super) fn new_inode(&mut self, bucket: u32, mode: u32) -> Result<Inode> {
        let counter = self.next_number(Counter::Inode)?;
        let number = InodeNumber::new(bucket, self.rows.shard, counter).ok_or(Errno::NOSPC)?;
        self.account(self.volume, 0, 1)?;
        let birth_time = if BIRTH_TIMES.is_in(self.rows.level()?) { self.now } else { None };
        Ok(Inode {
            number: number.0,
            volume: self.volume.0,
            mode,
            atime: self.now,
            mtime: self.now,
            ctime: self.now,
            birth_time,
            ..Inode::default()
        })
    }

    /// A new inode with all that it inherits from `parent`, but with no name, layout or lease.
    ///
    /// Only a directory goes in `bucket`. Any other inode goes in its parent's.
    pub(super) fn new_child(&mut self, create: &Create, parent: &Inode, bucket: u32) -> Result<Inode> {
        let kind = FileKind::of_mode(create.mode).ok_or(Errno::INVAL)?;
        let bucket = if kind == FileKind::Directory { bucket } else { parent.number().bucket() };
        let mut inode = self.new_inode(bucket, create.mode)?;
        inode.uid = create.uid;
        inode.gid = if parent.mode & SETGID != 0 { parent.gid } else { create.gid };
        inode.links = 1;
        match kind {
            FileKind::Directory => {
                inode.links = 2;
                inode.mode |= parent.mode & SETGID;
                let inherited =
                    parent.xattrs.iter().filter(|xattr| INHERITED_XATTRS.contains(&&xattr.name[..]));
                inode.xattrs.extend(inherited.cloned());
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

    /// Saves a new file as an anonymous one of the command's session.
    pub(super) fn save_anonymous(&mut self, mut inode: Inode) {
        inode.anonymous_of = self.session.map_or(0, |session| session.0);
        self.drop_link(inode);
    }

    pub(super) fn link(&mut self, entry: &Entry) -> Result {
        require(self.look_up(entry.directory(), &entry.name)?.is_none(), Errno::EXIST)?;
        let mut inode = self.inode(InodeNumber(entry.inode))?;
        self.require_unabandoned(&inode)?;
        self.add_link(&mut inode)?;
        self.outcome.subject = inode.number;
        self.note_arrival(entry.directory(), inode.entry())?;
        self.set_entry(entry.directory(), &entry.name, None, Some(&mut inode))
    }

    pub(super) fn remove(&mut self, remove: &Remove) -> Result {
        let inode = self.child(remove.directory(), &remove.name)?.ok_or(Errno::NOENT)?;
        require_removable(&inode, remove.is_directory)?;
        self.set_entry(remove.directory(), &remove.name, Some(&inode), None)?;
        self.drop_link(inode);
        Ok(())
    }

    pub(super) fn rename(&mut self, rename: &Rename) -> Result {
        let mode = RenameMode::try_from(rename.mode).map_err(|_| Errno::INVAL)?;
        let from = rename.from_directory();
        let to = rename.to_directory();
        require(self.look_up(from, &rename.from_name)?.is_some(), Errno::NOENT)?;
        // A bad new name brings the rename here even if the inode is elsewhere, so it is checked first.
        self.look_up(to, &rename.to_name)?;
        let mut moved = self.child(from, &rename.from_name)?.ok_or(Errno::NOENT)?;
        let target = self.child(to, &rename.to_name)?;
        require(mode != RenameMode::NoReplace || target.is_none(), Errno::EXIST)?;
        require(mode != RenameMode::Exchange || target.is_some(), Errno::NOENT)?;
        if target.as_ref().is_some_and(|target| target.number == moved.number) {
            return Ok(());
        }
        self.require_outside(to, &moved)?;
        match &target {
            Some(target) if mode == RenameMode::Exchange => self.require_outside(from, target)?,
            Some(target) => require_removable(target, moved.is(FileKind::Directory))?,
            None => {}
        }
        self.set_entry(to, &rename.to_name, target.as_ref(), Some(&mut moved))?;
        self.note_arrival(to, moved.entry())?;
        match target {
            Some(mut exchanged) if mode == RenameMode::Exchange => {
                self.note_arrival(from, exchanged.entry())?;
                self.set_entry(from, &rename.from_name, Some(&moved), Some(&mut exchanged))?;
            }
            Some(replaced) => {
                self.set_entry(from, &rename.from_name, Some(&moved), None)?;
                self.drop_link(replaced);
            }
            None => self.set_entry(from, &rename.from_name, Some(&moved), None)?,
        }
        Ok(())
    }

    /// Refuses to move a directory to a `destination` within itself.
    ///
    /// Each client's kernel checks this too, but two clients together could still make a loop.
    fn require_outside(&self, destination: InodeNumber, moved: &Inode) -> Result {
        if !moved.is(FileKind::Directory) {
            return Ok(());
        }
        let mut next = InodeNumber::nonzero(destination.0);
        while let Some(ancestor) = next
            && next != moved.parent()
        {
            require(ancestor != moved.number(), Errno::INVAL)?;
            next = self.inode(ancestor)?.parent();
        }
        Ok(())
    }
}

fn require_removable(inode: &Inode, as_directory: bool) -> Result {
    let wrong_kind = if as_directory { Errno::NOTDIR } else { Errno::ISDIR };
    require(inode.is(FileKind::Directory) == as_directory, wrong_kind)?;
    require(inode.entries == 0, Errno::NOTEMPTY)
}
