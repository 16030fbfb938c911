//! Reading one tree as it was at one checkpoint.

use std::io;
use std::ops::{ControlFlow, RangeInclusive};
use std::sync::Arc;

use cpfs_proto::IndexEntry;

use super::node::{Entry, Key, PageLink, Weight};
use super::pages::Pages;
use crate::files::{Patience, Writer};

/// A tree that never changes. It can be read until the checkpoint after the next reuses its pages.
#[derive(Clone)]
pub struct Tree {
    pub(super) pages: Arc<Pages>,
    /// `None` if the tree is empty.
    pub(super) root: Option<Entry>,
}

/// How far [`Tree::verify`] got.
pub struct Verified {
    /// The entries of the leaves that it read.
    pub entries: Vec<Entry>,
    /// The key to go on from, unless it reached the end.
    pub next: Option<Key>,
    pub mended_pages: u64,
}

impl Tree {
    pub fn new(pages: Arc<Pages>, root: Option<IndexEntry>) -> Self {
        Self { pages, root: root.map(Into::into) }
    }

    pub fn stored_root(&self) -> Option<IndexEntry> {
        self.root.as_ref().map(Into::into)
    }

    pub fn weight(&self) -> Weight {
        self.root.as_ref().map(|root| root.weight).unwrap_or_default()
    }

    pub fn get(&self, key: Key, patience: Patience) -> io::Result<Option<Entry>> {
        self.first_in(key..=key, patience)
    }

    pub fn first_in(&self, keys: RangeInclusive<Key>, patience: Patience) -> io::Result<Option<Entry>> {
        let mut found = None;
        self.scan(keys, patience, |entry| {
            found = Some(entry.clone());
            Ok(ControlFlow::Break(()))
        })?;
        Ok(found)
    }

    /// Visits the entries in a range, in order, until the visitor breaks off.
    pub fn scan(
        &self,
        keys: RangeInclusive<Key>,
        patience: Patience,
        visit: impl FnMut(&Entry) -> io::Result<ControlFlow<()>>,
    ) -> io::Result<()> {
        self.scan_where(keys, patience, |_| true, visit)
    }

    /// Scans as [`Self::scan`] does, but passes by each entry or subtree whose weight is not wanted.
    pub fn scan_where(
        &self,
        keys: RangeInclusive<Key>,
        patience: Patience,
        is_wanted: impl Fn(Weight) -> bool,
        mut visit: impl FnMut(&Entry) -> io::Result<ControlFlow<()>>,
    ) -> io::Result<()> {
        let Some(root) = self.root.as_ref().filter(|root| root.key >= *keys.start()) else { return Ok(()) };
        self.scan_page(root.child, &keys, patience, &is_wanted, &mut visit).map(drop)
    }

    /// The total weight of the entries in a range.
    pub fn weigh(&self, keys: RangeInclusive<Key>, patience: Patience) -> io::Result<Weight> {
        let mut total = Weight::default();
        if let Some(root) = &self.root {
            self.weigh_page(root.child, 0, &keys, patience, &mut total)?;
        }
        Ok(total)
    }

    /// Reads about `leaves` leaves from a key on, and their ancestors, from both copies. It mends each that is wrong.
    pub fn verify(&self, from: Key, leaves: usize, writer: &mut Writer) -> io::Result<Verified> {
        let mut verified = Verified { entries: Vec::new(), next: None, mended_pages: 0 };
        let mut leaves_left = leaves;
        let mut to_read: Vec<_> = self.root.iter().map(|root| root.child).collect();
        while leaves_left > 0
            && let Some(link) = to_read.pop()
        {
            let (node, is_mended) = self.pages.verify(link, writer)?;
            verified.mended_pages += u64::from(is_mended);
            if node.is_leaf() {
                verified.entries.extend_from_slice(node.entries_from(from));
                leaves_left -= 1;
            } else {
                to_read.extend(node.entries_from(from).iter().rev().map(|entry| entry.child));
            }
        }
        if !to_read.is_empty() {
            verified.next = verified.entries.last().and_then(|last| last.key.checked_add(1));
        }
        Ok(verified)
    }

    fn scan_page(
        &self,
        link: PageLink,
        keys: &RangeInclusive<Key>,
        patience: Patience,
        is_wanted: &impl Fn(Weight) -> bool,
        visit: &mut impl FnMut(&Entry) -> io::Result<ControlFlow<()>>,
    ) -> io::Result<ControlFlow<()>> {
        let node = self.pages.load(link, patience)?;
        for entry in node.entries_from(*keys.start()) {
            let flow = if !is_wanted(entry.weight) {
                ControlFlow::Continue(())
            } else if !node.is_leaf() {
                self.scan_page(entry.child, keys, patience, is_wanted, visit)?
            } else if entry.key <= *keys.end() {
                visit(entry)?
            } else {
                ControlFlow::Break(())
            };
            if flow.is_break() || entry.key >= *keys.end() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// No key in the page is below `least`.
    fn weigh_page(
        &self,
        link: PageLink,
        mut least: Key,
        keys: &RangeInclusive<Key>,
        patience: Patience,
        total: &mut Weight,
    ) -> io::Result<()> {
        let node = self.pages.load(link, patience)?;
        let entries = node.entries_from(*keys.start());
        if let Some(skipped) = node.entries[..node.entries.len() - entries.len()].last() {
            least = skipped.key + 1;
        }
        for entry in entries {
            let is_inside = entry.key <= *keys.end() && (node.is_leaf() || least >= *keys.start());
            if is_inside {
                *total += entry.weight;
            } else if !node.is_leaf() {
                self.weigh_page(entry.child, least, keys, patience, total)?;
            }
            if entry.key >= *keys.end() {
                break;
            }
            least = entry.key + 1;
        }
        Ok(())
    }
}
