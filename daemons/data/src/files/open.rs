//! Opening, reading and listing a server's files.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;

use cpfs_disk::{Disk, DiskFile, Reserve};
use cpfs_layout::InodeNumber;
use parking_lot::{Mutex, MutexGuard, RwLock};

use super::names::{LocalFile, bucket_named, folder_of, object_named};

/// The most files that are kept open, within the usual limit of 1,024 descriptors.
const OPEN_FILES: usize = 384;
/// Objects share this many locks of each kind.
const LOCKS: usize = 61;

/// Whether a call may wait for the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// It fails with [`would_block`] unless the answer is in memory.
    Cached,
    Waiting,
}

impl Patience {
    /// Fails unless the call may wait.
    pub fn require_waiting(self) -> io::Result<()> {
        if self == Self::Waiting { Ok(()) } else { Err(would_block()) }
    }
}

pub fn would_block() -> io::Error {
    io::ErrorKind::WouldBlock.into()
}

/// An open file, or `None` for one that does not exist.
type Opened = Option<Arc<dyn DiskFile>>;

/// The files that were lately used, each with the time of its last use.
#[derive(Default)]
struct Cache {
    files: BTreeMap<LocalFile, (Opened, u64)>,
    /// It counts the uses.
    clock: u64,
}

/// The objects that have files in one bucket.
struct Listing {
    bucket: u32,
    objects: BTreeSet<InodeNumber>,
}

/// The files of one server.
///
/// The order of locks is `contents`, `names`, `folders`, `listing`, `cache`. Only `cache` is never held during a
/// call to the disk, so only it may be waited for by the thread that serves sockets.
pub struct LocalFiles {
    pub(super) disk: Arc<dyn Disk>,
    pub(super) reserve: Reserve,
    /// One is held while an object's files are changed, since punching a file's end shortens the file.
    contents: [Mutex<()>; LOCKS],
    /// One is held while a file is opened, made or removed, so that `cache` agrees with the disk.
    names: [Mutex<()>; LOCKS],
    /// It is shared while a file is made, and exclusive while a folder is removed.
    folders: RwLock<()>,
    /// The bucket that was last listed. It is kept because objects are listed a few at a time.
    listing: Mutex<Option<Listing>>,
    cache: Mutex<Cache>,
}

impl LocalFiles {
    pub fn new(disk: Arc<dyn Disk>, reserve: Reserve) -> Self {
        Self {
            disk,
            reserve,
            contents: std::array::from_fn(|_| Mutex::new(())),
            names: std::array::from_fn(|_| Mutex::new(())),
            folders: RwLock::new(()),
            listing: Mutex::new(None),
            cache: Mutex::default(),
        }
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.disk
    }

    pub fn reserve(&self) -> &Reserve {
        &self.reserve
    }

    /// Keeps others from changing an object's files.
    pub fn lock(&self, object: InodeNumber, patience: Patience) -> io::Result<MutexGuard<'_, ()>> {
        let lock = &self.contents[(object.0 % LOCKS as u64) as usize];
        match patience {
            Patience::Cached => lock.try_lock().ok_or_else(would_block),
            Patience::Waiting => Ok(lock.lock()),
        }
    }

    pub fn open(&self, file: LocalFile, patience: Patience) -> io::Result<Opened> {
        if let Some(opened) = self.cached(file) {
            return Ok(opened);
        }
        patience.require_waiting()?;
        let _name = self.lock_name(file);
        let opened = self.disk.open(&file.name())?.map(Arc::from);
        self.remember(file, opened.clone());
        Ok(opened)
    }

    /// Opens a file by its name even if it is open already, in case it has been deleted or replaced meanwhile.
    pub fn reopen(&self, file: LocalFile) -> io::Result<Opened> {
        let forgotten = self.cache.lock().files.remove(&file);
        drop(forgotten);
        self.open(file, Patience::Waiting)
    }

    /// The result is short where the file ends, and empty if there is no such file.
    pub fn read(
        &self,
        file: LocalFile,
        offset: u64,
        length: usize,
        patience: Patience,
    ) -> io::Result<Vec<u8>> {
        let Some(opened) = self.open(file, patience)? else { return Ok(Vec::new()) };
        match patience {
            Patience::Cached => opened.read_cached(offset, length)?.ok_or_else(would_block),
            Patience::Waiting => opened.read(offset, length),
        }
    }

    /// The first offset of a file, from this one on, that takes space.
    pub fn next_data(&self, file: LocalFile, offset: u64, patience: Patience) -> io::Result<Option<u64>> {
        let Some(opened) = self.open(file, patience)? else { return Ok(None) };
        patience.require_waiting()?;
        opened.next_data(offset)
    }

    /// The space that an object's own files take.
    pub fn allocated_bytes(&self, object: InodeNumber) -> io::Result<u64> {
        let mut bytes = 0;
        for file in LocalFile::all_of(object) {
            if let Some(opened) = self.open(file, Patience::Waiting)? {
                bytes += opened.allocated_bytes()?;
            }
        }
        Ok(bytes)
    }

    /// The buckets that have folders.
    pub fn buckets(&self) -> io::Result<BTreeSet<u32>> {
        Ok(self.disk.list("")?.iter().filter_map(|name| bucket_named(name)).collect())
    }

    /// The first `most` objects in a range that have files of their own.
    pub fn objects_in(
        &self,
        range: RangeInclusive<InodeNumber>,
        most: usize,
    ) -> io::Result<Vec<InodeNumber>> {
        let mut objects = Vec::new();
        if range.start() == range.end() {
            for file in LocalFile::all_of(*range.start()) {
                if self.open(file, Patience::Waiting)?.is_some() {
                    return Ok(vec![*range.start()]);
                }
            }
            return Ok(objects);
        }
        for bucket in self.buckets()?.range(range.start().bucket()..=range.end().bucket()).copied() {
            let mut last = self.listing.lock();
            let listing = match &mut *last {
                Some(listing) if listing.bucket == bucket => listing,
                other => other.insert(self.list_bucket(bucket)?),
            };
            objects.extend(listing.objects.range(range.clone()).take(most - objects.len()));
            if objects.len() == most {
                return Ok(objects);
            }
        }
        Ok(objects)
    }

    /// Opens a file, first making it if need be.
    pub(super) fn create(&self, file: LocalFile) -> io::Result<Arc<dyn DiskFile>> {
        if let Some(Some(opened)) = self.cached(file) {
            return Ok(opened);
        }
        let _name = self.lock_name(file);
        let _folders = self.folders.read();
        let opened: Arc<dyn DiskFile> = self.disk.create(&file.name())?.into();
        if let Some(object) = file.object()
            && let Some(listing) = &mut *self.listing.lock()
            && listing.bucket == object.bucket()
        {
            listing.objects.insert(object);
        }
        self.remember(file, Some(opened.clone()));
        Ok(opened)
    }

    pub(super) fn remove(&self, file: LocalFile) -> io::Result<()> {
        let _name = self.lock_name(file);
        self.disk.remove(&file.name())?;
        let forgotten = self.cache.lock().files.remove(&file);
        drop(forgotten);
        Ok(())
    }

    /// Takes an object off the listing. Its lock must have been held since its files were removed.
    pub(super) fn unlist(&self, object: InodeNumber) {
        if let Some(listing) = &mut *self.listing.lock() {
            listing.objects.remove(&object);
        }
    }

    pub(super) fn remove_empty_folder(&self, folder: &str) -> io::Result<()> {
        let _folders = self.folders.write();
        self.disk.remove_empty_folder(folder)
    }

    fn list_bucket(&self, bucket: u32) -> io::Result<Listing> {
        let names = self.disk.list(&folder_of(bucket))?;
        let objects = names.iter().filter_map(|name| object_named(name));
        Ok(Listing { bucket, objects: objects.filter(|object| object.bucket() == bucket).collect() })
    }

    fn lock_name(&self, file: LocalFile) -> MutexGuard<'_, ()> {
        let number = match file {
            LocalFile::Part(object, _) | LocalFile::Sidecar(object) => object.0,
            LocalFile::Pack(number) => number,
            LocalFile::Index(copy) => copy.into(),
        };
        self.names[(number % LOCKS as u64) as usize].lock()
    }

    fn cached(&self, file: LocalFile) -> Option<Opened> {
        let Cache { files, clock } = &mut *self.cache.lock();
        let (opened, last_use) = files.get_mut(&file)?;
        *clock += 1;
        *last_use = *clock;
        Some(opened.clone())
    }

    /// When the cache is full, the half that was used longest ago is closed.
    fn remember(&self, file: LocalFile, opened: Opened) {
        let mut cache = self.cache.lock();
        cache.clock += 1;
        let now = cache.clock;
        let replaced = cache.files.insert(file, (opened, now));
        let mut closed = Vec::new();
        if cache.files.len() > OPEN_FILES {
            let mut uses: Vec<_> = cache.files.values().map(|(_, last_use)| *last_use).collect();
            let median = *uses.select_nth_unstable(OPEN_FILES / 2).1;
            closed.extend(cache.files.extract_if(.., |_, (_, last_use)| *last_use < median));
        }
        // Closing a file can wait for the disk, so the lock goes first.
        drop(cache);
        drop((replaced, closed));
    }
}
