//! A replica's directory, as its tasks share it.

use std::io;
use std::sync::Arc;

use cpfs_disk::{Directory, DirectoryError, Disk, Identity};
use cpfs_layout::levels::GUARDING_DIRECTORIES;
use parking_lot::Mutex;

use super::space::Space;

/// A handle on the server's directory. Reading its identity never waits for the disk.
#[derive(Clone)]
pub struct SharedDirectory(Arc<Shared>);

struct Shared {
    /// It spends the reserve when it is full.
    disk: Arc<dyn Disk>,
    space: Space,
    /// It is locked while the identity is saved, and before `saved`.
    directory: Mutex<Directory>,
    saved: Mutex<Saved>,
}

/// What the directory's identity says.
struct Saved {
    identity: Identity,
    level: u32,
}

impl Saved {
    fn of(directory: &Directory) -> Self {
        Self { identity: directory.identity.clone(), level: directory.level() }
    }
}

impl SharedDirectory {
    pub fn new(mut directory: Directory) -> io::Result<Self> {
        let space = Space::new(directory.disk.clone())?;
        let disk = space.spending_disk();
        directory.disk = disk.clone();
        let saved = Mutex::new(Saved::of(&directory));
        Ok(Self(Arc::new(Shared { disk, space, directory: Mutex::new(directory), saved })))
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.0.disk
    }

    pub fn space(&self) -> &Space {
        &self.0.space
    }

    pub fn identity(&self) -> Identity {
        self.0.saved.lock().identity.clone()
    }

    /// The newest feature level that anything in the directory may be of.
    pub fn level(&self) -> u32 {
        self.0.saved.lock().level
    }

    /// Whether the directory may have a reserve, and a record of where the log ends.
    pub fn is_guarded(&self) -> bool {
        GUARDING_DIRECTORIES.is_in(self.level())
    }

    /// See [`Directory::raise_level`]. It blocks only if the level rises.
    pub fn raise_level(&self, level: u32) -> io::Result<()> {
        if level <= self.level() {
            return Ok(());
        }
        self.update(|directory| directory.raise_level(level))
    }

    /// Blocks until a change to the identity is durable.
    pub fn change_identity(&self, change: impl FnOnce(&mut Identity)) -> io::Result<()> {
        self.update(|directory| {
            change(&mut directory.identity);
            directory.save()
        })
    }

    /// See [`Directory::mend`].
    pub fn mend_identity(&self) -> io::Result<()> {
        self.update(|directory| directory.mend())
    }

    fn update(&self, change: impl FnOnce(&mut Directory) -> Result<(), DirectoryError>) -> io::Result<()> {
        let mut directory = self.0.directory.lock();
        let Err(error) = change(&mut directory) else {
            *self.0.saved.lock() = Saved::of(&directory);
            return Ok(());
        };
        directory.identity = self.identity();
        match error {
            DirectoryError::Unusable(_, cause) => Err(cause),
            other => Err(io::Error::other(other)),
        }
    }
}
