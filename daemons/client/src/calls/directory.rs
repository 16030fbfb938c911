//! Listings. A *cookie* is a position in one. It is a hash of a name, so it stays right while the directory changes.

use std::sync::Arc;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_layout::names::LAST_RESERVED_COOKIE;
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{FileKind, ListedEntry, Listing, ReadDirectory};

use crate::failure::{Failure, Fallible};
use crate::metadata::request_with_retries;
use crate::mount::Mount;
use crate::parts::handles::HandleId;

/// Some of the entries after a cookie. It has none only at the end of the directory.
pub struct Entries {
    after: u64,
    dots: [ListedEntry; 2],
    listing: Arc<Listing>,
}

impl Entries {
    fn new(directory: InodeNumber, after: u64, listing: Arc<Listing>) -> Self {
        let dot = |name, inode: InodeNumber, cookie| ListedEntry {
            name: Bytes::from_static(name),
            inode: inode.0,
            kind: FileKind::Directory as u32,
            cookie,
        };
        let parent = InodeNumber::nonzero(listing.parent).unwrap_or(directory);
        Self { after, dots: [dot(b".", directory, 1), dot(b"..", parent, LAST_RESERVED_COOKIE)], listing }
    }

    pub fn entries(&self) -> impl Iterator<Item = &ListedEntry> {
        self.dots.iter().chain(&self.listing.entries).skip_while(|entry| entry.cookie <= self.after)
    }
}

/// Answers from the handle's last page, or else from the cache, or else from the server.
pub async fn list(mount: &Mount, handle: HandleId, after: u64) -> Fallible<Entries> {
    let directory;
    let only_page = {
        let mut state = mount.state();
        let open = state.handles.usable(handle)?;
        directory = open.inode();
        if let Some(listing) = open.page_after(after) {
            return Ok(Entries::new(directory, after, listing));
        }
        state.leased(directory).and_then(|cached| cached.only_page())
    };
    let listing = match only_page {
        Some(listing) => listing,
        None => Arc::new(read_page(mount, directory, after).await?),
    };
    mount.state().handles.usable(handle)?.keep_page(after, listing.clone());
    Ok(Entries::new(directory, after, listing))
}

/// Passes over partitions that have nothing more.
async fn read_page(mount: &Mount, directory: InodeNumber, mut after: u64) -> Fallible<Listing> {
    let mut parent = 0;
    loop {
        let read = ReadDirectory { directory: directory.0, after };
        let reply = request_with_retries(mount, |_| Operation::ReadDirectory(read)).await?;
        let Some(Answer::Listing(listing)) = reply.answer else { return Err(Failure::wrong_answer()) };
        parent = parent.max(listing.parent);
        mount.state().prefetch.note_listing(directory, &listing);
        if !listing.entries.is_empty() || listing.goes_on_after <= after {
            return Ok(Listing { parent, ..listing });
        }
        after = listing.goes_on_after;
    }
}
