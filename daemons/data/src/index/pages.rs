//! Reading the index's pages from whichever copy is sound.
//!
//! Page 0 of each copy is its *stamp*: the number of a checkpoint that was durable in the journal when the stamp was
//! written. A journal that has only an earlier one is an old copy.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use cpfs_layout::checksum::crc32c;
use parking_lot::Mutex;

use super::node::{Entry, Node, PAGE_BYTES, PageLink, damaged};
use crate::files::{INDEX_COPIES, LocalFile, LocalFiles, Patience, Writer, would_block};

pub const STAMP_PAGES: u64 = 1;
const CACHE_BYTES: usize = 16 << 20;
const STAMP_MAGIC: &[u8; 4] = b"CPI\x01";
const STAMP_BYTES: usize = 16;

/// Decoded pages, in two generations. When the young one is full, the old one goes.
#[derive(Default)]
struct Cache {
    young: BTreeMap<PageLink, Arc<Node>>,
    old: BTreeMap<PageLink, Arc<Node>>,
    young_bytes: usize,
}

impl Cache {
    fn get(&mut self, link: PageLink) -> Option<Arc<Node>> {
        if let Some(node) = self.young.get(&link) {
            return Some(node.clone());
        }
        let node = self.old.remove(&link)?;
        self.insert(link, node.clone());
        Some(node)
    }

    fn insert(&mut self, link: PageLink, node: Arc<Node>) {
        if self.young_bytes >= CACHE_BYTES / 2 {
            self.old = std::mem::take(&mut self.young);
            self.young_bytes = 0;
        }
        self.young_bytes += PAGE_BYTES as usize + node.entries.capacity() * size_of::<Entry>();
        self.young.insert(link, node);
    }
}

/// The pages of one server's index.
pub struct Pages {
    files: Arc<LocalFiles>,
    cache: Mutex<Cache>,
    has_met_damage: AtomicBool,
}

impl Pages {
    pub fn new(files: Arc<LocalFiles>) -> Self {
        Self { files, cache: Mutex::default(), has_met_damage: AtomicBool::new(false) }
    }

    /// Whether a page has had to be read from the second copy since the last call.
    pub fn take_damage(&self) -> bool {
        self.has_met_damage.swap(false, Ordering::Relaxed)
    }

    /// The latest checkpoint that either copy is stamped with.
    pub fn stamp(&self) -> Option<u64> {
        let stamp_of = |copy| {
            let stamp = self.files.read(copy, 0, STAMP_BYTES, Patience::Waiting).ok()?;
            let number = u64::from_le_bytes(*stamp.strip_prefix(STAMP_MAGIC)?.first_chunk()?);
            if stamp == encode_stamp(number) { Some(number) } else { None }
        };
        INDEX_COPIES.into_iter().filter_map(stamp_of).max()
    }

    pub fn write_stamp(&self, writer: &mut Writer, checkpoint: u64) -> io::Result<()> {
        for copy in INDEX_COPIES {
            // A copy that was deleted while it was open would swallow all later pages.
            self.files.reopen(copy)?;
            writer.write(copy, 0, &encode_stamp(checkpoint))?;
        }
        Ok(())
    }

    pub(super) fn load(&self, link: PageLink, patience: Patience) -> io::Result<Arc<Node>> {
        if let Some(node) = self.cache.lock().get(link) {
            return Ok(node);
        }
        let [first, second] = INDEX_COPIES;
        let page = match self.read(first, link, patience) {
            Ok(Some(page)) => page,
            _ if patience == Patience::Cached => return Err(would_block()),
            unsound => {
                let page = sound_page(link, [unsound, self.read(second, link, patience)])?;
                self.has_met_damage.store(true, Ordering::Relaxed);
                page
            }
        };
        let node = Arc::new(Node::decode(page.into())?);
        self.cache.lock().insert(link, node.clone());
        Ok(node)
    }

    /// Reads a page from both copies, and rewrites the one that is wrong. Returns too whether one was.
    pub(super) fn verify(&self, link: PageLink, writer: &mut Writer) -> io::Result<(Node, bool)> {
        let copies = INDEX_COPIES.map(|copy| self.read(copy, link, Patience::Waiting));
        let are_sound = copies.each_ref().map(|page| matches!(page, Ok(Some(_))));
        let cached = |error| self.cache.lock().get(link).map(|node| node.encode()).ok_or(error);
        let sound = sound_page(link, copies).or_else(cached)?;
        let mut is_mended = false;
        for (copy, is_sound) in INDEX_COPIES.into_iter().zip(are_sound) {
            if !is_sound {
                writer.write(copy, link.number * PAGE_BYTES, &sound)?;
                is_mended = true;
            }
        }
        Ok((Node::decode(sound.into())?, is_mended))
    }

    /// Drops a page from the cache, since no later tree has it.
    pub(super) fn forget(&self, link: PageLink) {
        let mut cache = self.cache.lock();
        cache.young.remove(&link);
        cache.old.remove(&link);
    }

    /// Returns `None` unless the copy has the page whole.
    fn read(&self, copy: LocalFile, link: PageLink, patience: Patience) -> io::Result<Option<Vec<u8>>> {
        let Some(offset) = link.number.checked_mul(PAGE_BYTES) else { return Ok(None) };
        let page = self.files.read(copy, offset, PAGE_BYTES as usize, patience)?;
        Ok(if page.len() as u64 == PAGE_BYTES && crc32c(&page) == link.checksum { Some(page) } else { None })
    }
}

/// The page, from whichever copy has it. An error may pass, so the page is lost only if both were read and are wrong.
fn sound_page(link: PageLink, copies: [io::Result<Option<Vec<u8>>>; 2]) -> io::Result<Vec<u8>> {
    match copies {
        [Ok(Some(page)), _] | [_, Ok(Some(page))] => Ok(page),
        [Err(error), _] | [_, Err(error)] => Err(io::Error::other(format!("cannot read the index: {error}"))),
        [Ok(None), Ok(None)] => Err(damaged(&format!("neither copy has page {}", link.number))),
    }
}

fn encode_stamp(checkpoint: u64) -> Vec<u8> {
    let body = [&STAMP_MAGIC[..], &checkpoint.to_le_bytes()].concat();
    [&body[..], &crc32c(&body).to_le_bytes()].concat()
}
