//! A tree of names in memory. Each change is atomic, and has Linux's errnos in Linux's order of precedence.

use std::collections::BTreeMap;

use rustix::io::Errno;

use super::call::{Inode, Kind, Outcome, Rename};
use super::listing::{Listed, Listing};

pub const ROOT: Inode = Inode { kind: Kind::Directory, label: 0o777 };

/// A name in a directory. The name may be absent, and the directory may have been removed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Entry {
    pub directory: Inode,
    pub name: &'static str,
}

/// Every name under the root, and the inode that it stands for.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Tree {
    entries: BTreeMap<Entry, Inode>,
}

/// The names that a change touched, and what each stood for before it.
pub type Undo = BTreeMap<Entry, Option<Inode>>;

impl Tree {
    /// What would take this tree back to an earlier one.
    pub fn undo_to(&self, earlier: &Self) -> Undo {
        let names = self.entries.keys().chain(earlier.entries.keys());
        let changed = names.filter(|entry| self.lookup(**entry) != earlier.lookup(**entry));
        changed.map(|entry| (*entry, earlier.lookup(*entry).ok())).collect()
    }

    pub fn undone(&self, undo: &Undo) -> Self {
        let mut entries = self.entries.clone();
        for (entry, inode) in undo {
            match inode {
                Some(inode) => entries.insert(*entry, *inode),
                None => entries.remove(entry),
            };
        }
        Self { entries }
    }

    pub fn lookup(&self, entry: Entry) -> Result<Inode, Errno> {
        self.entries.get(&entry).copied().ok_or(Errno::NOENT)
    }

    pub fn make(&mut self, entry: Entry, inode: Inode) -> Outcome {
        self.check_free(entry)?;
        self.entries.insert(entry, inode);
        Ok(())
    }

    pub fn link(&mut self, source: Inode, entry: Entry) -> Outcome {
        self.check_free(entry)?;
        if source.kind == Kind::Directory {
            return Err(Errno::PERM);
        }
        if self.is_removed(source) {
            return Err(Errno::NOENT);
        }
        self.entries.insert(entry, source);
        Ok(())
    }

    pub fn unlink(&mut self, entry: Entry) -> Outcome {
        if self.lookup(entry)?.kind == Kind::Directory {
            return Err(Errno::ISDIR);
        }
        self.entries.remove(&entry);
        Ok(())
    }

    pub fn rmdir(&mut self, entry: Entry) -> Outcome {
        let inode = self.lookup(entry)?;
        if inode.kind != Kind::Directory {
            return Err(Errno::NOTDIR);
        }
        if self.children(inode).next().is_some() {
            return Err(Errno::NOTEMPTY);
        }
        self.entries.remove(&entry);
        Ok(())
    }

    pub fn rename(&mut self, from: Entry, to: Entry, variety: Rename) -> Outcome {
        match variety {
            Rename::Plain => self.replace(from, to),
            Rename::NoReplace => {
                self.lookup(from)?;
                self.check_free(to)?;
                self.replace(from, to)
            }
            Rename::Exchange => self.exchange(from, to),
        }
    }

    fn replace(&mut self, from: Entry, to: Entry) -> Outcome {
        let source = self.lookup(from)?;
        if self.is_removed(to.directory) {
            return Err(Errno::NOENT);
        }
        if self.contains(source, to.directory) {
            return Err(Errno::INVAL);
        }
        if let Ok(target) = self.lookup(to) {
            if self.contains(target, from.directory) {
                return Err(Errno::NOTEMPTY);
            }
            // POSIX: if both names are links to one inode, both stay.
            if target == source {
                return Ok(());
            }
            if source.kind == Kind::Directory {
                self.rmdir(to)?;
            } else {
                self.unlink(to)?;
            }
        }
        self.entries.remove(&from);
        self.entries.insert(to, source);
        Ok(())
    }

    fn exchange(&mut self, from: Entry, to: Entry) -> Outcome {
        let source = self.lookup(from)?;
        let target = self.lookup(to)?;
        if self.contains(source, to.directory) || self.contains(target, from.directory) {
            return Err(Errno::INVAL);
        }
        self.entries.insert(from, target);
        self.entries.insert(to, source);
        Ok(())
    }

    /// Succeeds if a new name can be made here.
    fn check_free(&self, entry: Entry) -> Outcome {
        if self.is_removed(entry.directory) {
            return Err(Errno::NOENT);
        }
        if self.entries.contains_key(&entry) {
            return Err(Errno::EXIST);
        }
        Ok(())
    }

    fn is_removed(&self, inode: Inode) -> bool {
        inode != ROOT && self.count_names(inode) == 0
    }

    fn count_names(&self, inode: Inode) -> usize {
        self.entries.values().filter(|other| **other == inode).count()
    }

    /// Whether `inner` is `outer`, or anywhere under it.
    fn contains(&self, outer: Inode, inner: Inode) -> bool {
        outer == inner || self.children(outer).any(|(_, child)| self.contains(child, inner))
    }

    fn children(&self, directory: Inode) -> impl Iterator<Item = (&'static str, Inode)> {
        let inside = self.entries.iter().filter(move |(entry, _)| entry.directory == directory);
        inside.map(|(entry, inode)| (entry.name, *inode))
    }

    /// What a mount with this tree would list.
    pub fn listing(&self) -> Listing {
        let mut listing = Listing::new();
        let mut unlisted = vec![(String::new(), ROOT)];
        while let Some((prefix, directory)) = unlisted.pop() {
            for (name, inode) in self.children(directory) {
                listing.insert(format!("{prefix}{name}"), Listed { inode, links: self.count_links(inode) });
                unlisted.push((format!("{prefix}{name}/"), inode));
            }
        }
        listing
    }

    fn count_links(&self, inode: Inode) -> usize {
        if inode.kind != Kind::Directory {
            return self.count_names(inode);
        }
        // Its name, its own `.`, and the `..` of each subdirectory.
        2 + self.children(inode).filter(|(_, child)| child.kind == Kind::Directory).count()
    }
}
