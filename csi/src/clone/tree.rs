//! Walks the source depth first, and copies several of its files at once.
//!
//! It keeps a page of names for each directory that it is in, and three numbers for each file whose
//! other hard links are still to come. Nothing else grows with the volume.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use cpfs_client::{Access, Attributes, Client, Errno, FileKind, HandleId};
use cpfs_layout::names::LAST_RESERVED_COOKIE;
use tokio::task::JoinSet;

use super::CloneError;
use super::inodes::{Copier, is};

const JOBS_AT_ONCE: usize = 16;
static ROOT: Bytes = Bytes::from_static(b"/");

type Result<T = ()> = std::result::Result<T, CloneError>;

/// The files and bytes that have been copied.
#[derive(Default)]
pub struct Progress {
    files: AtomicU64,
    bytes: AtomicU64,
}

impl Progress {
    pub fn add_file(&self) {
        self.files.fetch_add(1, Relaxed);
    }

    pub fn add_bytes(&self, bytes: u64) {
        self.bytes.fetch_add(bytes, Relaxed);
    }

    pub fn so_far(&self) -> CloneError {
        CloneError::InProgress { files: self.files.load(Relaxed), bytes: self.bytes.load(Relaxed) }
    }
}

/// Shared by all who have still to make an entry in the copy. The last of them completes it.
struct Directory {
    name: Bytes,
    original: Attributes,
    copy: u64,
}

impl Directory {
    async fn leave(self: Arc<Self>, copier: &Copier) -> Result {
        let Some(Self { name, original, copy }) = Arc::into_inner(self) else { return Ok(()) };
        copier.complete(&original, copy).await.map_err(CloneError::copying(&name))
    }
}

/// An open directory of the source, and how far it has been read.
struct Listing {
    directory: Arc<Directory>,
    handle: HandleId,
    after: u64,
    names: Vec<Bytes>,
}

impl Listing {
    fn open(from: &Arc<Client>, directory: Directory) -> Result<Self> {
        let opened = from.open(directory.original.inode, Access { read: true, write: false });
        let handle = opened.map_err(CloneError::copying(&directory.name))?.handle;
        Ok(Self { directory: Arc::new(directory), handle, after: LAST_RESERVED_COOKIE, names: Vec::new() })
    }

    async fn next(&mut self, from: &Client) -> Result<Option<Bytes>> {
        if self.names.is_empty() {
            let page = match from.list(self.handle, self.after).await {
                Err(Errno::NOENT) => return Ok(None),
                page => page.map_err(CloneError::copying(&self.directory.name))?,
            };
            for entry in page.entries() {
                self.after = entry.cookie;
                self.names.push(entry.name.clone());
            }
        }
        Ok(self.names.pop())
    }
}

/// A walk over the source's tree, with the copies that it has in flight.
struct Walk {
    copier: Arc<Copier>,
    jobs: JoinSet<Result>,
    /// By the original's number: the copy's, and how many links it lacks.
    linked: HashMap<u64, (u64, u32)>,
}

/// Everything is durable when it returns. After an error, neither client is of any further use.
pub async fn copy(from: Arc<Client>, to: Arc<Client>, progress: Arc<Progress>) -> Result {
    let at_root = || CloneError::copying(&ROOT);
    let copier = Arc::new(Copier::new(from.clone(), to.clone(), progress).await.map_err(at_root())?);
    let original = from.attributes(from.root()).await.map_err(at_root())?;
    copier.place(from.root(), to.root()).await.map_err(at_root())?;

    let mut walk = Walk { copier, jobs: JoinSet::new(), linked: HashMap::new() };
    let walked = walk.descend(Directory { name: ROOT.clone(), original, copy: to.root() }).await;
    walk.jobs.shutdown().await;
    walked?;
    to.flush_all().await;
    // Names that vanish are passed over, so a source that was deleted must not pass for one that was emptied.
    from.usage().await.map(drop).map_err(at_root())
}

impl Walk {
    async fn descend(&mut self, root: Directory) -> Result {
        let from = self.copier.from.clone();
        let mut path = vec![Listing::open(&from, root)?];
        while let Some(mut listing) = path.pop() {
            self.wait_for_fewer_than(JOBS_AT_ONCE).await?;
            let Some(name) = listing.next(&from).await? else {
                let Listing { directory, handle, .. } = listing;
                let copier = self.copier.clone();
                from.release(handle).await.map_err(CloneError::copying(&directory.name))?;
                self.jobs.spawn(async move { directory.leave(&copier).await });
                continue;
            };
            let below =
                self.visit(&listing.directory, name.clone()).await.map_err(CloneError::copying(&name))?;
            path.push(listing);
            path.extend(below.map(|directory| Listing::open(&from, directory)).transpose()?);
        }
        self.wait_for_fewer_than(1).await
    }

    /// Returns the entry if it is a directory, and otherwise starts a job for it.
    async fn visit(
        &mut self,
        parent: &Arc<Directory>,
        name: Bytes,
    ) -> cpfs_client::Result<Option<Directory>> {
        let copier = self.copier.clone();
        let parent = parent.clone();
        let original = match copier.find(parent.original.inode, name.clone()).await {
            Err(Errno::NOENT) => return Ok(None),
            found => found?,
        };
        if is(&original, FileKind::Directory) {
            let copy = copier.create(&original, parent.copy, name.clone()).await?;
            return Ok(Some(Directory { name, original, copy }));
        }
        let earlier = self.earlier_copy(original.inode);
        let mut created = None;
        if earlier.is_none() && original.links > 1 {
            // Its number must be known before the walk meets its next link.
            let copy = *created.insert(copier.create(&original, parent.copy, name.clone()).await?);
            self.linked.insert(original.inode, (copy, original.links - 1));
        }
        self.jobs.spawn(async move {
            let work = async {
                if let Some(copy) = earlier {
                    copier.to.link(copy, parent.copy, name.clone()).await?;
                    copier.from.forget(original.inode, 1);
                    copier.to.forget(copy, 1);
                    return Ok(());
                }
                let copy = match created {
                    Some(copy) => copy,
                    None => copier.create(&original, parent.copy, name.clone()).await?,
                };
                copier.complete(&original, copy).await
            };
            work.await.map_err(CloneError::copying(&name))?;
            parent.leave(&copier).await
        });
        Ok(None)
    }

    /// Counts one more link to a file that has been met before.
    fn earlier_copy(&mut self, original: u64) -> Option<u64> {
        let Entry::Occupied(mut entry) = self.linked.entry(original) else { return None };
        entry.get_mut().1 -= 1;
        Some(if entry.get().1 == 0 { entry.remove().0 } else { entry.get().0 })
    }

    async fn wait_for_fewer_than(&mut self, jobs: usize) -> Result {
        while self.jobs.len() >= jobs
            && let Some(ended) = self.jobs.join_next().await
        {
            ended.map_err(|_| CloneError::Stopped)??;
        }
        Ok(())
    }
}
