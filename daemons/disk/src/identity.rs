//! Whose directory this is. A server's identity is on its disk, never in its address.

use std::fmt;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cpfs_layout::levels;
use serde::{Deserialize, Serialize};

use crate::disk::Disk;
use crate::identity_files::{self, FILE, Unreadable};
use crate::local::LocalDisk;

/// The newest format that this program can open.
const FORMAT_VERSION: u32 = levels::NEWEST;

/// A server's place in a cluster. One disk at a time fills it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Slot {
    Meta { shard: u32, replica: u32 },
    Data { group: u32, role: u32 },
}

impl fmt::Display for Slot {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Meta { shard, replica } => write!(formatter, "meta-{shard}-{replica}"),
            Self::Data { group, role } => write!(formatter, "data-{group}-{role}"),
        }
    }
}

/// The content of `identity.json`: which disk this is, and of which slot and cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Identity {
    /// The newest feature level that anything in the directory may be of.
    pub(crate) version: u32,
    #[serde(flatten)]
    slot: Slot,
    pub disk_uuid: String,
    /// Empty until the server has joined a cluster.
    pub cluster: String,
    /// Empty on a metadata server.
    pub group_uuid: String,
}

/// The reason why a server cannot use a directory.
#[derive(Debug, thiserror::Error)]
pub enum DirectoryError {
    #[error("cannot use {0:?}: {1}; give the server a directory that it can write to")]
    Unusable(PathBuf, io::Error),
    #[error("{0:?} is in use by another server; stop that one, or choose another directory")]
    InUse(PathBuf),
    #[error(
        "{0:?} holds {1:?} but no {FILE}; restore that file if this is the server's directory, or else choose another"
    )]
    Foreign(PathBuf, String),
    #[error("{0:?} is damaged ({1}); restore it from a backup")]
    Damaged(PathBuf, serde_json::Error),
    #[error("{0:?} has format version {1}, newer than this program's {FORMAT_VERSION}; upgrade CPFS")]
    Newer(PathBuf, u32),
    #[error("{0:?} cannot be raised to feature level {1}, which this program lacks; upgrade CPFS")]
    UnknownLevel(PathBuf, u32),
    #[error("{0:?} belongs to {1}, not {2}; start {1} with it, or choose another directory")]
    OtherSeat(PathBuf, Slot, Slot),
}

/// A server's directory, opened and checked against its slot.
pub struct Directory {
    /// Where it is. Only messages use this.
    pub path: PathBuf,
    pub disk: Arc<dyn Disk>,
    pub identity: Identity,
}

impl Directory {
    /// Takes a directory that is this slot's, or absent, or empty. Any other is left untouched.
    ///
    /// It is locked for as long as its `disk` lives.
    pub fn claim(path: &Path, slot: Slot, new_disk_uuid: String) -> Result<Self, DirectoryError> {
        let unusable = |error| DirectoryError::Unusable(path.to_owned(), error);
        if !path.exists() {
            fs::create_dir_all(path).map_err(unusable)?;
            let parent = File::open(path.join("..")).map_err(unusable)?;
            parent.sync_all().map_err(unusable)?;
        }
        let disk = LocalDisk::new(path.to_owned()).map_err(unusable)?;
        disk.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => DirectoryError::InUse(path.to_owned()),
            TryLockError::Error(error) => unusable(error),
        })?;
        Self::on(Arc::new(disk), path, slot, new_disk_uuid)
    }

    /// Takes a directory as [`Self::claim`] does, but on a disk that nobody else uses, and so with no lock.
    pub fn on(
        disk: Arc<dyn Disk>,
        path: &Path,
        slot: Slot,
        disk_uuid: String,
    ) -> Result<Self, DirectoryError> {
        let unusable = |error| DirectoryError::Unusable(path.to_owned(), error);
        let stored = identity_files::read(&*disk).map_err(|cause| match cause {
            Unreadable::Disk(error) => unusable(error),
            Unreadable::Damaged(error) => DirectoryError::Damaged(path.join(FILE), error),
            Unreadable::Newer(version) => DirectoryError::Newer(path.to_owned(), version),
        })?;
        if let Some(identity) = stored {
            if identity.slot != slot {
                return Err(DirectoryError::OtherSeat(path.to_owned(), identity.slot, slot));
            }
            let directory = Self { path: path.to_owned(), disk, identity };
            // A full disk must not keep the server from starting.
            if let Err(error) = directory.mend() {
                tracing::warn!(%error, "the identity has only one sound copy");
            }
            return Ok(directory);
        }
        let is_foreign = |name: &String| name != "lost+found" && name != identity_files::DRAFT;
        if let Some(name) = disk.list("").map_err(unusable)?.into_iter().find(is_foreign) {
            return Err(DirectoryError::Foreign(path.to_owned(), name));
        }
        // The cluster that it joins may be at any level, and an earlier release may yet come back.
        let identity = Identity {
            version: levels::FIRST,
            slot,
            disk_uuid,
            cluster: String::new(),
            group_uuid: String::new(),
        };
        let directory = Self { path: path.to_owned(), disk, identity };
        directory.save()?;
        Ok(directory)
    }

    /// The newest feature level that anything in the directory may be of.
    pub fn level(&self) -> u32 {
        self.identity.version
    }

    /// Makes releases before this level refuse the directory. Call it before storing anything of the level.
    pub fn raise_level(&mut self, level: u32) -> Result<(), DirectoryError> {
        let before = self.identity.version;
        if level <= before {
            return Ok(());
        }
        if level > FORMAT_VERSION {
            return Err(DirectoryError::UnknownLevel(self.path.clone(), level));
        }
        self.identity.version = level;
        if let Err(error) = self.save() {
            self.identity.version = before;
            return Err(error);
        }
        tracing::info!(level, "raised the directory's feature level; earlier releases now refuse it");
        Ok(())
    }

    /// Makes the identity durable, whole or not at all.
    pub fn save(&self) -> Result<(), DirectoryError> {
        identity_files::write(&*self.disk, &self.identity)
            .map_err(|error| DirectoryError::Unusable(self.path.clone(), error))
    }

    /// Saves the identity again unless its files hold just that. A running server calls this now and then.
    pub fn mend(&self) -> Result<(), DirectoryError> {
        if identity_files::hold(&*self.disk, &self.identity) {
            return Ok(());
        }
        tracing::warn!("a file of the directory's identity is missing or damaged; writing it again");
        self.save()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLOT: Slot = Slot::Data { group: 1, role: 2 };

    #[test]
    fn a_directory_keeps_its_identity_and_admits_one_server_of_its_own_slot() {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join("lost+found")).unwrap();
        let claim = |slot, uuid: &str| Directory::claim(root.path(), slot, uuid.to_owned());
        let first = claim(SLOT, "first").unwrap();
        assert!(matches!(claim(SLOT, "second"), Err(DirectoryError::InUse(_))));
        drop(first);
        assert!(matches!(claim(Slot::Data { group: 1, role: 3 }, ""), Err(DirectoryError::OtherSeat(..))));
        assert_eq!(claim(SLOT, "second").unwrap().identity.disk_uuid, "first");
    }

    #[test]
    fn a_slot_keeps_its_stored_and_printed_forms() {
        assert_eq!(serde_json::to_string(&SLOT).unwrap(), r#"{"kind":"data","group":1,"role":2}"#);
        assert_eq!(SLOT.to_string(), "data-1-2");
    }

    #[test]
    fn a_level_is_raised_only_once_that_is_durable_and_is_never_lowered() {
        let open = |disk| Directory::on(disk, Path::new(""), SLOT, String::new()).unwrap();
        let disk = Arc::new(crate::MemoryDisk::default());
        let mut directory = open(disk.clone());
        assert_eq!(directory.level(), 1);
        disk.set_full(true);
        assert!(directory.raise_level(2).is_err());
        assert_eq!(directory.level(), 1);
        disk.heal();
        assert!(directory.raise_level(FORMAT_VERSION + 1).is_err());
        directory.raise_level(2).unwrap();
        directory.raise_level(1).unwrap();
        assert_eq!(open(Arc::new(disk.after_power_loss(&mut rand::rng()))).level(), 2);
    }

    #[test]
    fn foreign_damaged_and_newer_directories_are_refused_and_left_alone() {
        let cases = [
            ("notes", "x", "no identity.json"),
            (FILE, "{", "damaged"),
            (FILE, r#"{"version":1000}"#, "upgrade"),
        ];
        for (name, content, complaint) in cases {
            let root = tempfile::tempdir().unwrap();
            fs::write(root.path().join(name), content).unwrap();
            let error = Directory::claim(root.path(), SLOT, String::new()).err().unwrap();
            assert!(error.to_string().contains(complaint), "{error}");
            assert_eq!(fs::read_dir(root.path()).unwrap().count(), 1);
            assert_eq!(fs::read_to_string(root.path().join(name)).unwrap(), content);
        }
    }
}
