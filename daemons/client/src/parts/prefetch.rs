//! The files that are fetched ahead of a program that has listed a directory and is going through it.
//!
//! A *miss* is a lookup that the cache could not answer. After the second miss in a listed directory, the next
//! names are looked up together, as a *batch*. When one file of a batch is read, the small ones are all fetched.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_proto::{FileKind, Listing};

use crate::parts::read_ahead::Fetch;

const DIRECTORIES: usize = 8;
const NAMES: usize = 16_384;
const FILES_PER_BATCH: usize = 64;
pub const BATCHES: usize = 4;
const LIFETIME: Duration = Duration::from_secs(2);

/// A directory that was lately listed.
struct Listed {
    directory: InodeNumber,
    /// The files that have not been asked for, by cookie.
    names: BTreeMap<u64, Bytes>,
    has_missed: bool,
    used: Instant,
}

/// The whole of a small file.
pub struct Content {
    /// The file's data version when the fetch began.
    pub version: u64,
    pub fetch: Fetch,
}

/// Files that were looked up together. The batch has a reference to each.
pub struct Batch {
    inodes: Vec<InodeNumber>,
    /// The small files' bytes, once any of the batch has been read.
    contents: Option<BTreeMap<InodeNumber, Content>>,
    made: Instant,
}

impl Batch {
    /// Its files, unless their contents have been asked for.
    pub fn unfetched(&self) -> Option<Vec<InodeNumber>> {
        if self.contents.is_none() { Some(self.inodes.clone()) } else { None }
    }

    pub fn keep_contents(&mut self, contents: BTreeMap<InodeNumber, Content>) {
        self.contents = Some(contents);
    }

    /// Gives out a file's bytes once, if the file has not changed since they were fetched.
    pub fn take_content(&mut self, inode: InodeNumber, current_version: Option<u64>) -> Option<Fetch> {
        let content = self.contents.as_mut()?.remove(&inode)?;
        if current_version != Some(content.version) {
            return None;
        }
        Some(content.fetch)
    }
}

/// The directories that were lately listed, and the batches that were looked up in them.
#[derive(Default)]
pub struct Prefetch {
    /// The latest listing is first.
    listed: VecDeque<Listed>,
    /// The oldest batch is first.
    batches: VecDeque<Batch>,
}

impl Prefetch {
    pub fn note_listing(&mut self, directory: InodeNumber, listing: &Listing) {
        let used = Instant::now();
        let position = self.listed.iter().position(|listed| listed.directory == directory);
        let mut listed = match position.and_then(|index| self.listed.remove(index)) {
            Some(known) => Listed { used, ..known },
            None => Listed { directory, names: BTreeMap::new(), has_missed: false, used },
        };
        let files = listing.entries.iter().filter(|entry| entry.kind == FileKind::File as u32);
        let room = NAMES.saturating_sub(listed.names.len());
        listed.names.extend(files.take(room).map(|entry| (entry.cookie, entry.name.clone())));
        self.listed.push_front(listed);
        self.listed.truncate(DIRECTORIES);
    }

    /// Notes a miss, and returns the names to look up after it. A single miss is not a pattern.
    pub fn note_miss(&mut self, directory: InodeNumber, cookie: u64) -> Vec<Bytes> {
        let Some(listed) = self.listed.iter_mut().find(|listed| listed.directory == directory) else {
            return Vec::new();
        };
        listed.used = Instant::now();
        if listed.names.remove(&cookie).is_none() {
            return Vec::new();
        }
        if !listed.has_missed {
            listed.has_missed = true;
            return Vec::new();
        }
        let next = listed.names.range(cookie..).chain(listed.names.range(..cookie)).take(FILES_PER_BATCH);
        let cookies: Vec<_> = next.map(|(cookie, _)| *cookie).collect();
        cookies.iter().filter_map(|cookie| listed.names.remove(cookie)).collect()
    }

    /// Takes over a reference to each of the inodes.
    pub fn add_batch(&mut self, inodes: Vec<InodeNumber>) {
        self.batches.push_back(Batch { inodes, contents: None, made: Instant::now() });
    }

    /// The latest batch that has a file.
    pub fn batch_of(&mut self, inode: InodeNumber) -> Option<&mut Batch> {
        self.batches.iter_mut().rfind(|batch| batch.inodes.contains(&inode))
    }

    /// Drops what is old or too much, and the files that are not worth keeping. Returns the references to give back.
    pub fn prune(
        &mut self,
        now: Instant,
        is_worth_keeping: impl Fn(InodeNumber) -> bool,
    ) -> Vec<InodeNumber> {
        self.listed.retain(|listed| now - listed.used < LIFETIME);
        let mut dropped = Vec::new();
        for batch in &mut self.batches {
            dropped.extend(batch.inodes.extract_if(.., |inode| !is_worth_keeping(*inode)));
        }
        loop {
            let is_full = self.batches.len() > BATCHES;
            match self.batches.pop_front_if(|batch| is_full || now - batch.made >= LIFETIME) {
                Some(oldest) => dropped.extend(oldest.inodes),
                None => return dropped,
            }
        }
    }
}
