//! Creates and unlinks that a client has answered already, under a directory's delegation. Each can be
//! repeated.
//!
//! A *preallocated* inode is an anonymous file that has its layout and its write lease, and the messages call
//! it a spare. A deferred create only gives one a name. A create is *staged* once the leader has it in
//! memory.

use cpfs_layout::limits::DEFERRED_CHANGES;
use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_proto::{Bequest, Create, Creation, Creations, Drawn, Entry, FileKind, Inode, Unlinks};
use rustix::io::Errno;

use super::{Applier, Fault, Reach, Result, require};
use crate::replicated::store::keys;

impl Applier<'_> {
    /// The inode is an orphan until it is named, so one that is never used is reaped like any other.
    pub(super) fn preallocate(&mut self, create: &Create, parent: &Inode, drawn: &Drawn) -> Result {
        let mut inode = self.new_child(create, parent, 0)?;
        self.place(&mut inode, parent.number(), drawn)?;
        self.add_exclusive_writer(&mut inode);
        self.outcome.spares.push(inode.number);
        self.save_anonymous(inode);
        Ok(())
    }

    /// Names preallocated inodes, and passes over each name that cannot be given.
    ///
    /// The reply says where each name leads, from which the client learns of those.
    pub(super) fn create_all(&mut self, deferred: &Creations) -> Result {
        self.require_session(deferred.session())?;
        require(deferred.creations.len() <= DEFERRED_CHANGES, Errno::INVAL)?;
        for Creation { entry, time } in &deferred.creations {
            let entry = entry.as_ref().ok_or(Errno::INVAL)?;
            self.now = time.or(self.now);
            match self.preallocated_for(entry) {
                Ok(inode) => self.name_preallocated(entry, inode)?,
                Err(fault @ Fault::Disk(_)) => return Err(fault),
                Err(fault) => {
                    tracing::debug!(directory = %entry.directory(), ?fault, "a deferred create is passed over");
                    if self.look_up(entry.directory(), &entry.name).is_ok() {
                        self.outcome.names.push(Entry { inode: 0, ..entry.clone() });
                    }
                }
            }
        }
        Ok(())
    }

    /// Commits the creates that a session has staged and not sent again, and may end it. A `Bequest` lists
    /// them.
    pub(super) fn commit_staged(&mut self, staged: &Bequest) -> Result {
        let creations = staged.creations.as_ref().ok_or(Errno::INVAL)?;
        let Some(session) = self.rows.get(&keys::session(creations.session()))? else { return Ok(()) };
        self.act_for(&session);
        // Nothing that a client has sent may keep its session from ending.
        if let Err(fault @ Fault::Disk(_)) = self.create_all(creations) {
            return Err(fault);
        }
        if staged.closes {
            self.close_session(session.id())?;
        }
        Ok(())
    }

    /// The inode of a deferred create, if it is the session's to name and the name is free.
    fn preallocated_for(&self, entry: &Entry) -> Result<Inode> {
        require(self.look_up(entry.directory(), &entry.name)?.is_none(), Errno::EXIST)?;
        Reach::of_name(self.rows, self.volume, entry.directory(), &entry.name)?.require_here()?;
        let inode = self.inode(InodeNumber(entry.inode))?;
        require(inode.anonymous_of() == self.session && !inode.is_locked, Errno::NOENT)?;
        Ok(inode)
    }

    fn name_preallocated(&mut self, entry: &Entry, mut inode: Inode) -> Result {
        self.add_link(&mut inode)?;
        inode.atime = self.now;
        inode.mtime = self.now;
        if inode.birth_time.is_some() {
            inode.birth_time = self.now;
        }
        self.note_arrival(entry.directory(), inode.entry())?;
        self.set_entry(entry.directory(), &entry.name, None, Some(&mut inode))
    }

    /// Removes each name that still leads to its inode. All are in one directory, whose record is saved once.
    pub(super) fn unlink_all(&mut self, deferred: &Unlinks) -> Result {
        self.require_session(deferred.session())?;
        let entries = &deferred.entries;
        require((1..=DEFERRED_CHANGES).contains(&entries.len()), Errno::INVAL)?;
        // The directory may have been removed, if this is a repeat.
        let mut directory = self.inode(entries[0].directory())?;
        require(directory.is(FileKind::Directory), Errno::NOTDIR)?;
        for entry in entries {
            self.unlink_from(&mut directory, entry)?;
        }
        self.save(&mut directory);
        Ok(())
    }

    fn unlink_from(&mut self, directory: &mut Inode, entry: &Entry) -> Result {
        require(entry.directory() == directory.number(), Errno::INVAL)?;
        let key = self.rows.entry_key(directory.number(), &entry.name)?;
        let inode = match self.rows.get(&keys::inode(InodeNumber(entry.inode)))? {
            Some(inode) if inode.volume() == self.volume => inode,
            _ => return Ok(()),
        };
        // The name is reported even if it is gone. The leader that committed it the first time may have told
        // nobody.
        self.outcome.names.push(entry.clone());
        if self.rows.get(&key)?.is_none_or(|stored| stored.inode != entry.inode) {
            return Ok(());
        }
        require(!inode.is(FileKind::Directory), Errno::ISDIR)?;
        directory.entries = directory.entries.saturating_sub(1);
        // A split logs each change under a version of its own.
        directory.version += 1;
        directory.mtime = self.now;
        directory.ctime = self.now;
        self.log_change(directory, key.hash(), &entry.name);
        self.rows.remove(key);
        self.drop_link(inode);
        Ok(())
    }

    /// Changes that were deferred under one session must not be applied under another.
    fn require_session(&self, deferred_under: SessionNumber) -> Result {
        require(SessionNumber::nonzero(deferred_under.0) == self.session, Errno::STALE)
    }
}
