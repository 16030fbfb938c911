//! Writing a changed tree beside the old one.
//!
//! An update goes down from the root. Each run of neighbouring children that it changes is merged into one list of
//! entries, and cut into pages again, which both splits full pages and joins sparse ones.

use std::collections::BTreeMap;
use std::io;
use std::ops::{Range, RangeInclusive};

use cpfs_layout::checksum::crc32c;
use cpfs_layout::spans::SpanSet;
use cpfs_proto::Run;

use super::node::{ENTRY_BYTES_PER_PAGE, Entry, Key, Node, PAGE_BYTES, PageLink, Weight};
use super::pages::{Pages, STAMP_PAGES};
use super::tree::Tree;
use crate::files::{INDEX_COPIES, Patience, Writer};

/// A run of entries that is smaller than this takes in a neighbour's.
const SPARSE_BYTES: usize = ENTRY_BYTES_PER_PAGE / 3;
/// New pages that follow each other go to the disk in one write, up to this size.
const WRITE_BYTES: usize = 256 << 10;

/// Changes to make to a tree. The removals come first.
#[derive(Default)]
pub struct Edits {
    removed: SpanSet,
    put: BTreeMap<Key, Entry>,
}

impl Edits {
    pub fn put(&mut self, entry: Entry) {
        self.put.insert(entry.key, entry);
    }

    /// Removes what the old tree has under some keys. `Key::MAX` is never a key.
    pub fn remove(&mut self, keys: RangeInclusive<Key>) {
        self.removed.insert(*keys.start()..keys.end().saturating_add(1));
    }

    fn touches(&self, keys: &Range<Key>) -> bool {
        self.put.range(keys.clone()).next().is_some() || self.removed.overlaps(keys.clone())
    }

    fn empties(&self, keys: &Range<Key>) -> bool {
        self.removed.contains(keys.clone()) && self.put.range(keys.clone()).next().is_none()
    }
}

/// Which pages one checkpoint may write, and which it has freed.
pub struct PageAllocator {
    /// Pages below `end` that the last durable checkpoint does not have.
    free: SpanSet,
    /// They cannot be used again until this checkpoint is durable.
    freed: SpanSet,
    end: u64,
}

impl PageAllocator {
    pub fn new(end: u64, free: &[Run]) -> Self {
        let free = free
            .iter()
            .map(|run| Key::from(run.first)..Key::from(run.first) + Key::from(run.count))
            .collect();
        Self { free, freed: SpanSet::default(), end: end.max(STAMP_PAGES) }
    }

    /// Gives the free pages' space back to the filesystem.
    pub fn punch_free(&self, writer: &mut Writer) -> io::Result<()> {
        for copy in INDEX_COPIES {
            for pages in self.free.spans() {
                writer.clear(copy, pages.start as u64 * PAGE_BYTES..pages.end as u64 * PAGE_BYTES)?;
            }
            writer.clear(copy, self.end * PAGE_BYTES..u64::MAX)?;
        }
        Ok(())
    }

    /// The end and the free pages, as the checkpoint records them.
    pub fn finish(mut self) -> (u64, Vec<Run>) {
        self.free.extend(self.freed.spans());
        let run =
            |pages: Range<Key>| Run { first: pages.start as u64, count: (pages.end - pages.start) as u64 };
        let mut free: Vec<_> = self.free.spans().map(run).collect();
        let last = free.pop_if(|last| last.first + last.count == self.end);
        (last.map_or(self.end, |last| last.first), free)
    }

    /// Takes the lowest free page, so that the files shrink when they can.
    fn take(&mut self) -> u64 {
        let Some(first) = self.free.spans().next().map(|pages| pages.start) else {
            self.end += 1;
            return self.end - 1;
        };
        self.free.remove(first..first + 1);
        first as u64
    }
}

/// One update of one tree.
struct Update<'a, 'w> {
    pages: &'a Pages,
    edits: &'a Edits,
    allocator: &'a mut PageAllocator,
    writer: &'a mut Writer<'w>,
    /// New pages that have not been written yet, from the one numbered `unwritten_from`.
    unwritten: Vec<u8>,
    unwritten_from: u64,
}

impl Tree {
    /// Writes the tree as the edits leave it. The new pages are durable once `writer` has synced.
    pub fn updated(
        &self,
        edits: &Edits,
        allocator: &mut PageAllocator,
        writer: &mut Writer,
    ) -> io::Result<Self> {
        let all = 0..Key::MAX;
        if !edits.touches(&all) {
            return Ok(self.clone());
        }
        let pages = &*self.pages;
        let mut update = Update { pages, edits, allocator, writer, unwritten: Vec::new(), unwritten_from: 0 };
        let mut top = match &self.root {
            Some(root) => update.rewrite(root.child, all)?,
            None => Node { height: 0, entries: edits.put.values().cloned().collect() },
        };
        // The root is the one entry that is left, unless that is a value.
        while top.entries.len() > 1 || (top.is_leaf() && !top.entries.is_empty()) {
            top = Node { height: top.height + 1, entries: update.write_pages(top.height, top.entries)? };
        }
        update.flush()?;
        let mut root = top.entries.pop();
        while let Some(entry) = &root
            && let node = pages.load(entry.child, Patience::Waiting)?
            && node.height > 0
            && let [only] = &node.entries[..]
        {
            update.free(entry.child);
            root = Some(only.clone());
        }
        Ok(Self { pages: self.pages.clone(), root })
    }
}

impl Update<'_, '_> {
    /// Frees a page that has `keys`, and returns what takes its place, which may be any number of entries.
    fn rewrite(&mut self, link: PageLink, keys: Range<Key>) -> io::Result<Node> {
        let node = self.pages.load(link, Patience::Waiting)?;
        self.free(link);
        let entries = if node.is_leaf() {
            self.edit_leaf(&node.entries, keys)
        } else {
            self.edit_children(&node, keys)?
        };
        Ok(Node { height: node.height, entries })
    }

    fn edit_leaf(&self, old: &[Entry], keys: Range<Key>) -> Vec<Entry> {
        let Edits { removed, put } = self.edits;
        let is_kept =
            |entry: &&Entry| !put.contains_key(&entry.key) && !removed.overlaps(entry.key..entry.key + 1);
        let mut entries: Vec<_> = old.iter().filter(is_kept).cloned().collect();
        entries.extend(put.range(keys).map(|(_, entry)| entry.clone()));
        entries.sort_by_key(|entry| entry.key);
        entries
    }

    fn edit_children(&mut self, node: &Node, keys: Range<Key>) -> io::Result<Vec<Entry>> {
        let height = node.height - 1;
        let mut children = Vec::new();
        // The entries of the run of changed children that has just been passed.
        let mut loose = Vec::new();
        let mut start = keys.start;
        for (position, child) in node.entries.iter().enumerate() {
            let is_last = position + 1 == node.entries.len();
            let own_keys = start..if is_last { keys.end } else { child.key + 1 };
            start = own_keys.end;
            if self.edits.empties(&own_keys) {
                self.free_subtree(child.child, height)?;
            } else if self.edits.touches(&own_keys) || is_sparse(&loose) {
                loose.extend(self.rewrite(child.child, own_keys)?.entries);
            } else {
                children.extend(self.write_pages(height, std::mem::take(&mut loose))?);
                children.push(child.clone());
            }
        }
        children.extend(self.write_pages(height, loose)?);
        Ok(children)
    }

    /// A leaf is freed without being read.
    fn free_subtree(&mut self, link: PageLink, height: u32) -> io::Result<()> {
        if height > 0 {
            for child in &self.pages.load(link, Patience::Waiting)?.entries {
                self.free_subtree(child.child, height - 1)?;
            }
        }
        self.free(link);
        Ok(())
    }

    fn free(&mut self, link: PageLink) {
        self.pages.forget(link);
        self.allocator.freed.insert(Key::from(link.number)..Key::from(link.number) + 1);
    }

    /// Cuts entries into as few pages as will hold them, of about equal size. Returns the pages' entries.
    fn write_pages(&mut self, height: u32, entries: Vec<Entry>) -> io::Result<Vec<Entry>> {
        let sizes: Vec<_> = entries.iter().map(Entry::stored_bytes).collect();
        let mut bytes_left: usize = sizes.iter().sum();
        let mut entries = entries.into_iter().zip(sizes).peekable();
        let mut written = Vec::new();
        while bytes_left > 0 {
            let share = bytes_left.div_ceil(bytes_left.div_ceil(ENTRY_BYTES_PER_PAGE));
            let mut node = Node { height, entries: Vec::new() };
            let mut bytes = 0;
            while let Some((entry, size)) = entries
                .next_if(|(_, size)| bytes == 0 || (bytes < share && bytes + size <= ENTRY_BYTES_PER_PAGE))
            {
                node.entries.push(entry);
                bytes += size;
            }
            bytes_left -= bytes;
            written.push(self.write_page(&node)?);
        }
        Ok(written)
    }

    fn write_page(&mut self, node: &Node) -> io::Result<Entry> {
        let page = node.encode();
        let number = self.allocator.take();
        let follows = number == self.unwritten_from + self.unwritten.len() as u64 / PAGE_BYTES;
        if !follows || self.unwritten.len() >= WRITE_BYTES {
            self.flush()?;
            self.unwritten_from = number;
        }
        self.unwritten.extend_from_slice(&page);
        let mut weight = Weight::default();
        for entry in &node.entries {
            weight += entry.weight;
        }
        let key = node.entries.last().map_or(0, |last| last.key);
        Ok(Entry { key, weight, child: PageLink { number, checksum: crc32c(&page) }, ..Entry::default() })
    }

    fn flush(&mut self) -> io::Result<()> {
        if !self.unwritten.is_empty() {
            for copy in INDEX_COPIES {
                self.writer.write(copy, self.unwritten_from * PAGE_BYTES, &self.unwritten)?;
            }
            self.unwritten.clear();
        }
        Ok(())
    }
}

fn is_sparse(entries: &[Entry]) -> bool {
    let mut bytes = 0;
    !entries.is_empty()
        && entries.iter().all(|entry| {
            bytes += entry.stored_bytes();
            bytes < SPARSE_BYTES
        })
}
