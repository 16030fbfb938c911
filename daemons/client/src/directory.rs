//! Listings. A position is a hash of a name, so it stays right while the directory changes.

use std::sync::Arc;

use bytes::Bytes;
use cpfs_layout::names::LAST_RESERVED_COOKIE;
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{FileKind, ListedEntry, Listing, ReadDirectory};

use crate::{Client, Errno, HandleId, Result};

/// The entries that follow a cookie, kept because a kernel takes them a few at a time.
pub(crate) struct Page {
    after: u64,
    listing: Arc<Listing>,
}

/// Some of the entries after a cookie. It has none only at the end of the directory.
pub struct Entries {
    after: u64,
    dots: [ListedEntry; 2],
    listing: Arc<Listing>,
}

impl Entries {
    pub fn entries(&self) -> impl Iterator<Item = &ListedEntry> {
        self.dots.iter().chain(&self.listing.entries).skip_while(|entry| entry.cookie <= self.after)
    }
}

impl Client {
    /// A listing starts after cookie 0, with `.` and `..`.
    pub async fn list(&self, handle: HandleId, after: u64) -> Result<Entries> {
        let (directory, listing) = self.page(handle, after).await?;
        let dot = |name, inode, cookie| ListedEntry {
            name: Bytes::from_static(name),
            inode,
            kind: FileKind::Directory as u32,
            cookie,
        };
        let parent = if listing.parent == 0 { directory } else { listing.parent };
        Ok(Entries {
            after,
            dots: [dot(b".", directory, 1), dot(b"..", parent, LAST_RESERVED_COOKIE)],
            listing,
        })
    }

    async fn page(&self, handle: HandleId, after: u64) -> Result<(u64, Arc<Listing>)> {
        let (directory, cached) = {
            let mut state = self.state.lock();
            let open = state.handle(handle)?;
            let covers = |page: &&Page| {
                let goes_on = page.listing.entries.last().is_some_and(|last| last.cookie > after);
                // Going back to the start is how a program asks to see the directory afresh.
                after > 0 && page.after <= after && (goes_on || page.listing.complete)
            };
            if let Some(page) = open.page.as_ref().filter(covers) {
                return Ok((open.inode, page.listing.clone()));
            }
            let directory = open.inode;
            (directory, state.leased(directory).and_then(|node| node.names.as_ref()?.only_page.clone()))
        };
        let listing = match cached {
            Some(listing) => listing,
            None => Arc::new(self.read_page(directory, after).await?),
        };
        self.state.lock().handle(handle)?.page = Some(Page { after, listing: listing.clone() });
        Ok((directory, listing))
    }

    /// Passes over partitions that have nothing more.
    async fn read_page(&self, directory: u64, mut after: u64) -> Result<Listing> {
        let mut parent = 0;
        loop {
            let reply = self.insist(|_| Operation::ReadDirectory(ReadDirectory { directory, after })).await?;
            let Some(Answer::Listing(listing)) = reply.answer else { return Err(Errno::IO) };
            parent = parent.max(listing.parent);
            self.state.lock().prefetched.note_listing(directory, &listing);
            if !listing.entries.is_empty() || listing.goes_on_after <= after {
                return Ok(Listing { parent, ..listing });
            }
            after = listing.goes_on_after;
        }
    }
}
