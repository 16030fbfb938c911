//! A call of `read`. It uses what was prefetched or read ahead, and fetches the rest.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_net::striping::DataError;

use super::fetch::{begin_fetch, current_view, fetch, require_overtaken, unless_moved};
use crate::failure::{Failure, Fallible};
use crate::mount::Mount;
use crate::parts::handles::HandleId;
use crate::parts::pages::OverlayNumber;
use crate::parts::prefetch::{BATCHES, Content};
use crate::parts::read_ahead::Fetch;
use crate::state::{State, View};

/// The largest file whose bytes are prefetched.
const SMALL_FILE_BYTES: u64 = 64 << 10;
/// All prefetched bytes together take at most the buffer divided by this.
const BUFFER_DIVISOR: u64 = 8;

/// Why one attempt at a read has failed.
enum ReadError {
    /// A data server refused. Another view may do better.
    Refused(DataError),
    Failed(Failure),
}

impl From<Failure> for ReadError {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

/// A read that fills the page cache.
pub async fn read_pages(mount: &Arc<Mount>, handle: HandleId, offset: u64, length: u32) -> Fallible<Bytes> {
    let mut last_earlier_overlay = OverlayNumber::default();
    let inode = {
        let mut state = mount.state();
        let inode = state.inode_of(handle)?;
        state.cache.present_mut(inode)?.note_pages();
        // Mapping a file through an O_APPEND descriptor drops its pages.
        let may_be_evicting = state.write_back.is_open_for_append(inode);
        if let Some(watch) = state.write_back.page_watch(inode) {
            last_earlier_overlay =
                watch.begin_fetch(offset..offset.saturating_add(length.into()), may_be_evicting);
        }
        inode
    };
    let pages = read(mount, handle, offset, length).await?;
    if let Some(watch) = mount.state().write_back.page_watch(inode) {
        watch.finish_fetch(last_earlier_overlay, offset, &pages);
    }
    Ok(pages)
}

/// The result is short only at the end of the file.
pub async fn read(mount: &Arc<Mount>, handle: HandleId, offset: u64, length: u32) -> Fallible<Bytes> {
    let inode = mount.state().inode_of(handle)?;
    let wanted = offset..offset.saturating_add(length.into());
    loop {
        let view = current_view(mount, inode, wanted.clone()).await?;
        match unless_moved(mount, &view, read_by(mount, handle, &view, &wanted)).await {
            Some(Ok(bytes)) => return Ok(bytes),
            Some(Err(ReadError::Failed(failure))) => return Err(failure),
            Some(Err(ReadError::Refused(error))) => require_overtaken(mount, &view, error).await?,
            None => mount.wait_for_session_lease(inode.shard()).await?,
        }
    }
}

/// One attempt, by one view.
async fn read_by(
    mount: &Arc<Mount>,
    handle: HandleId,
    view: &View,
    wanted: &Range<u64>,
) -> Result<Bytes, ReadError> {
    let range = wanted.start.min(view.size)..wanted.end.min(view.size);
    let whole = if range.is_empty() { None } else { take_prefetched(mount, view) };
    let fetches = match whole {
        Some(fetch) => vec![fetch],
        None => read_ahead(mount, handle, view, &range)?,
    };
    let mut parts = Vec::new();
    let mut reached = range.start;
    for Fetch { range: covered, bytes } in fetches {
        // An error may lie in bytes that were not asked for.
        let Some(bytes) = bytes.await else { break };
        if bytes.len() as u64 != covered.end - covered.start {
            break;
        }
        let end = covered.end.min(range.end);
        parts.push(bytes.slice((reached - covered.start) as usize..(end - covered.start) as usize));
        reached = end;
    }
    if reached < range.end {
        parts.push(fetch(mount, view, reached..range.end).await.map_err(ReadError::Refused)?);
    }
    doubt_unless_leased(mount, view)?;
    Ok(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
}

/// Keeps the kernel from holding on to bytes that no lease covers.
fn doubt_unless_leased(mount: &Mount, view: &View) -> Fallible {
    let mut state = mount.state();
    let version = state.cache.present(view.inode)?.data_version();
    if view.version != Some(version) && !state.owns_data(view.inode) {
        state.doubt_data(view.inode);
    }
    Ok(())
}

/// Tops up the handle's window, and returns the fetches that have the start of the range.
fn read_ahead(mount: &Arc<Mount>, handle: HandleId, view: &View, range: &Range<u64>) -> Fallible<Vec<Fetch>> {
    let mut state = mount.state();
    let window = state.handles.usable(handle)?.read_ahead();
    let start_fetch = |chunk| begin_fetch(mount, view.clone(), chunk);
    Ok(window.advance(range, view.size, view.version, &mount.read_ahead, start_fetch))
}

/// The whole of a small file, if it has been prefetched and has not changed. The first file that is read of a batch
/// has the others fetched.
fn take_prefetched(mount: &Arc<Mount>, view: &View) -> Option<Fetch> {
    let mut state = mount.state();
    if let Some(inodes) = state.prefetch.batch_of(view.inode)?.unfetched() {
        let contents = prefetch_small_files(mount, &mut state, inodes);
        state.prefetch.batch_of(view.inode)?.keep_contents(contents);
    }
    let fetch = state.prefetch.batch_of(view.inode)?.take_content(view.inode, view.version)?;
    // The bytes are used only if they are as long as the file is now.
    Some(Fetch { range: 0..view.size, ..fetch })
}

fn prefetch_small_files(
    mount: &Arc<Mount>,
    state: &mut State,
    inodes: Vec<InodeNumber>,
) -> BTreeMap<InodeNumber, Content> {
    let mut room_bytes = mount.options.buffer_bytes / BUFFER_DIVISOR / BATCHES as u64;
    let mut contents = BTreeMap::new();
    for inode in inodes {
        let has_no_writers = state.leased(inode).is_some_and(|cached| cached.record().writers.is_empty());
        if !has_no_writers || state.write_back.lease(inode).is_some() {
            continue;
        }
        let Ok(Some(view)) = state.view(inode, None) else { continue };
        let Some(version) = view.version else { continue };
        let size = view.size;
        if (1..=SMALL_FILE_BYTES).contains(&size) && size <= room_bytes {
            room_bytes -= size;
            contents.insert(inode, Content { version, fetch: begin_fetch(mount, view, 0..size) });
        }
    }
    contents
}
