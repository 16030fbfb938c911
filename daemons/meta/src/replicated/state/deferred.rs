//! Creates and unlinks that a client has answered already, under a claim. Each can be repeated.

use cpfs_layout::limits::DEFERRED_CHANGES;
use cpfs_proto::{Bequest, Create, Creation, Creations, Drawn, Entry, FileKind, Inode, Unlinks};
use rustix::io::Errno;

use super::{Change, Fault, Reach, Result, require};
use crate::replicated::store::keys;

impl Change<'_> {
    /// It is an orphan until it is named, so one that is never used goes like any other.
    pub(super) fn make_spare(&mut self, create: &Create, parent: &Inode, place: &Drawn) -> Result {
        let mut inode = self.new_child(create, parent, 0)?;
        self.place(&mut inode, parent.number, place)?;
        self.add_writer(&mut inode, true);
        inode.anonymous_of = self.session;
        self.outcome.spares.push(inode.number);
        self.drop_link(inode);
        Ok(())
    }

    /// The reply says where each name leads, from which the client learns of any that could not be given.
    pub(super) fn create_all(&mut self, Creations { session, creations }: &Creations) -> Result {
        require(*session == self.session, Errno::STALE)?;
        require(creations.len() <= DEFERRED_CHANGES, Errno::INVAL)?;
        for Creation { entry, time } in creations {
            let entry = entry.as_ref().ok_or(Errno::INVAL)?;
            self.now = time.or(self.now);
            match self.nameable(entry) {
                Ok(spare) => self.name_spare(entry, spare)?,
                Err(Fault::Refused(..) | Fault::Retry(..))
                    if self.named(entry.directory, &entry.name).is_ok() =>
                {
                    self.outcome.names.push(Entry { inode: 0, ..entry.clone() });
                }
                Err(Fault::Refused(..) | Fault::Retry(..)) => {}
                Err(fault) => return Err(fault),
            }
        }
        Ok(())
    }

    pub(super) fn bequeath(&mut self, bequest: &Bequest) -> Result {
        let creations = bequest.creations.as_ref().ok_or(Errno::INVAL)?;
        let Some(session) = self.rows.get(&keys::session(creations.session))? else { return Ok(()) };
        self.session = session.id;
        self.volume = session.volume;
        // Nothing that a client has sent may keep its session from ending.
        match self.create_all(creations) {
            Err(fault @ Fault::Disk(_)) => Err(fault),
            _ if bequest.closes => self.close_session(session.id),
            _ => Ok(()),
        }
    }

    fn nameable(&self, Entry { directory, name, inode }: &Entry) -> Result<Inode> {
        require(self.named(*directory, name)? == 0, Errno::EXIST)?;
        require(self.rows.reach_name(self.volume, *directory, name)? == Reach::Here, Errno::AGAIN)?;
        let spare = self.inode(*inode)?;
        require(spare.anonymous_of == self.session && !spare.is_locked, Errno::NOENT)?;
        Ok(spare)
    }

    fn name_spare(&mut self, entry: &Entry, mut spare: Inode) -> Result {
        self.add_link(&mut spare)?;
        spare.atime = self.now;
        spare.mtime = self.now;
        spare.birth_time = spare.birth_time.and(self.now);
        self.welcome(entry.directory, spare.entry())?;
        self.set_entry(entry.directory, &entry.name, None, Some(&mut spare))
    }

    /// They are all in one directory, whose record is changed once.
    pub(super) fn unlink_all(&mut self, Unlinks { session, entries }: &Unlinks) -> Result {
        require(*session == self.session, Errno::STALE)?;
        require((1..=DEFERRED_CHANGES).contains(&entries.len()), Errno::INVAL)?;
        // It may have been removed, if this is a repeat.
        let mut directory = self.inode(entries[0].directory)?;
        require(directory.is(FileKind::Directory), Errno::NOTDIR)?;
        for entry in entries {
            require(entry.directory == directory.number, Errno::INVAL)?;
            let key = self.rows.entry_key(directory.number, &entry.name)?;
            let Some(inode) = self.rows.get(&keys::inode(entry.inode))?.filter(|it| it.volume == self.volume)
            else {
                continue;
            };
            // Even if it is gone. The leader that committed it the first time may have told nobody.
            self.outcome.names.push(entry.clone());
            if self.rows.get(&key)?.is_some_and(|named| named.inode == entry.inode) {
                require(!inode.is(FileKind::Directory), Errno::ISDIR)?;
                // A split logs each change under a version of its own.
                (directory.entries, directory.version) =
                    (directory.entries.saturating_sub(1), directory.version + 1);
                directory.mtime = self.now;
                directory.ctime = self.now;
                self.log_change(&directory, key.hash(), &entry.name);
                self.rows.remove(key);
                self.drop_link(inode);
            }
        }
        self.save(&mut directory);
        Ok(())
    }
}
