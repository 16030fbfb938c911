//! The reference: a filesystem in memory, as plain as it can be.

use std::collections::BTreeMap;

use cpfs_client::{Errno, FileKind, LockKind, RenameMode, Result};

pub const ROOT: usize = 0;

/// A file of any kind.
pub struct File {
    pub kind: FileKind,
    pub permissions: u32,
    pub bytes: Vec<u8>,
    pub entries: BTreeMap<u8, usize>,
    pub xattr: Option<u8>,
    /// Whether each owner's lock on each byte is exclusive.
    pub locks: BTreeMap<(u64, u64), bool>,
}

/// Every file that was ever made. The index of each is its number.
pub struct Reference {
    pub files: Vec<File>,
}

/// A directory, and a name in it.
pub type Place = (usize, u8);

impl Reference {
    pub fn new() -> Self {
        let mut reference = Self { files: Vec::new() };
        reference.add(FileKind::Directory);
        reference
    }

    pub fn resolve(&self, path: &[u8]) -> Result<usize> {
        if path.is_empty() { Ok(ROOT) } else { self.at(self.place(path)?).ok_or(Errno::NOENT) }
    }

    pub fn place(&self, path: &[u8]) -> Result<Place> {
        let directory = self.resolve(&path[..path.len() - 1])?;
        if self.is_directory(directory) { Ok((directory, path[path.len() - 1])) } else { Err(Errno::NOTDIR) }
    }

    pub fn links(&self, file: usize) -> usize {
        if self.is_directory(file) {
            return 2 + self.files[file].entries.values().filter(|child| self.is_directory(**child)).count();
        }
        self.files
            .iter()
            .flat_map(|directory| directory.entries.values())
            .filter(|child| **child == file)
            .count()
    }

    pub fn create(&mut self, path: &[u8], kind: FileKind) -> Result<usize> {
        let place = self.vacant(path)?;
        let file = self.add(kind);
        self.set(place, Some(file));
        Ok(file)
    }

    pub fn link(&mut self, from: &[u8], to: &[u8]) -> Result {
        let file = self.resolve(from)?;
        let place = self.vacant(to)?;
        if self.is_directory(file) {
            return Err(Errno::PERM);
        }
        self.set(place, Some(file));
        Ok(())
    }

    pub fn remove(&mut self, path: &[u8], is_directory: bool) -> Result {
        self.require_removable(self.resolve(path)?, is_directory)?;
        self.set(self.place(path)?, None);
        Ok(())
    }

    pub fn rename(&mut self, from: &[u8], to: &[u8], mode: RenameMode) -> Result {
        let source = self.place(from)?;
        let destination = self.place(to)?;
        let moved = self.at(source).ok_or(Errno::NOENT)?;
        let target = self.at(destination);
        match (mode, target) {
            (RenameMode::NoReplace, Some(_)) => return Err(Errno::EXIST),
            (RenameMode::Exchange, None) => return Err(Errno::NOENT),
            _ if target == Some(moved) => return Ok(()),
            _ if to.starts_with(from) => return Err(Errno::INVAL),
            (RenameMode::Exchange, _) if from.starts_with(to) => return Err(Errno::INVAL),
            (RenameMode::Replace, Some(target)) => {
                self.require_removable(target, self.is_directory(moved))?
            }
            _ => {}
        }
        self.set(destination, Some(moved));
        self.set(source, if mode == RenameMode::Exchange { target } else { None });
        Ok(())
    }

    fn add(&mut self, kind: FileKind) -> usize {
        let (bytes, entries, locks) = Default::default();
        self.files.push(File { kind, permissions: 0o755, bytes, entries, xattr: None, locks });
        self.files.len() - 1
    }

    fn at(&self, (directory, name): Place) -> Option<usize> {
        self.files[directory].entries.get(&name).copied()
    }

    fn set(&mut self, (directory, name): Place, file: Option<usize>) {
        self.files[directory].entries.remove(&name);
        self.files[directory].entries.extend(file.map(|file| (name, file)));
    }

    fn vacant(&self, path: &[u8]) -> Result<Place> {
        Some(self.place(path)?).filter(|place| self.at(*place).is_none()).ok_or(Errno::EXIST)
    }

    fn is_directory(&self, file: usize) -> bool {
        self.files[file].kind == FileKind::Directory
    }

    fn require_removable(&self, file: usize, as_directory: bool) -> Result {
        match (self.is_directory(file), as_directory) {
            (true, false) => Err(Errno::ISDIR),
            (false, true) => Err(Errno::NOTDIR),
            _ if !self.files[file].entries.is_empty() => Err(Errno::NOTEMPTY),
            _ => Ok(()),
        }
    }
}

impl File {
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.bytes.resize(self.bytes.len().max(offset + bytes.len()), 0);
        self.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    pub fn lock(&mut self, owner: u64, bytes: std::ops::Range<u64>, kind: LockKind) -> Result {
        let exclusive = kind == LockKind::Exclusive;
        let conflicts = |((other, byte), held): (&(u64, u64), &bool)| {
            *other != owner && bytes.contains(byte) && (*held || exclusive)
        };
        if kind == LockKind::Unlock {
            self.locks.retain(|(other, byte), _| *other != owner || !bytes.contains(byte));
        } else if self.locks.iter().any(conflicts) {
            return Err(Errno::AGAIN);
        } else {
            self.locks.extend(bytes.map(|byte| ((owner, byte), exclusive)));
        }
        Ok(())
    }
}
