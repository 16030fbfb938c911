//! Fetching the files of a directory ahead of a program that has listed it and is going through them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cpfs_layout::names;
use cpfs_proto::request::Operation;
use cpfs_proto::{Entry, FileKind, Listing};
use futures::FutureExt;
use futures::future::join_all;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::read::{Fetch, View};
use crate::{Client, State};

const DIRECTORIES: usize = 8;
const NAMES: usize = 16_384;
const BATCH: usize = 64;
const BATCHES: usize = 4;
const SMALL_FILE_BYTES: u64 = 64 << 10;
/// All batches' bytes together take at most the buffer divided by this.
const BUFFER_DIVISOR: u64 = 8;
const LIFETIME: Duration = Duration::from_secs(2);
/// The lookup that begins a batch waits this long for the rest, or the next ones would be asked twice. It holds
/// the directory meanwhile, so this must be less than an invalidation waits for a call.
const PATIENCE: Duration = Duration::from_millis(5);

struct Listed {
    directory: u64,
    /// By cookie, the files that have not been asked for.
    names: BTreeMap<u64, Bytes>,
    has_missed: bool,
    used: Instant,
}

/// Files of which it has a reference each.
struct Batch {
    inodes: Vec<u64>,
    /// Once one has been read, the bytes of the small ones, each with the `data_version` that they are of.
    contents: Option<BTreeMap<u64, (u64, Fetch)>>,
    made: Instant,
}

#[derive(Default)]
pub(crate) struct Prefetched {
    listed: VecDeque<Listed>,
    batches: VecDeque<Batch>,
}

impl Prefetched {
    pub fn note_listing(&mut self, directory: u64, listing: &Listing) {
        let known = self.listed.iter().position(|listed| listed.directory == directory);
        let fresh = || Listed { directory, names: BTreeMap::new(), has_missed: false, used: Instant::now() };
        let mut listed = known.and_then(|index| self.listed.remove(index)).unwrap_or_else(fresh);
        let files = listing.entries.iter().filter(|entry| entry.kind == FileKind::File as u32);
        let room = NAMES.saturating_sub(listed.names.len());
        listed.names.extend(files.take(room).map(|entry| (entry.cookie, entry.name.clone())));
        self.listed.push_front(Listed { used: Instant::now(), ..listed });
        self.listed.truncate(DIRECTORIES);
    }

    /// The names to ask for after one that was missing. A single miss is not a pattern.
    fn next_names(&mut self, directory: u64, cookie: u64) -> Vec<Bytes> {
        let Some(listed) = self.listed.iter_mut().find(|listed| listed.directory == directory) else {
            return Vec::new();
        };
        listed.used = Instant::now();
        if listed.names.remove(&cookie).is_none() || !std::mem::replace(&mut listed.has_missed, true) {
            return Vec::new();
        }
        let cookies = listed.names.range(cookie..).chain(listed.names.range(..cookie)).take(BATCH);
        let cookies: Vec<_> = cookies.map(|(cookie, _)| *cookie).collect();
        cookies.iter().filter_map(|cookie| listed.names.remove(cookie)).collect()
    }
}

impl State {
    pub fn prune_prefetched(&mut self) {
        self.prefetched.listed.retain(|listed| listed.used.elapsed() < LIFETIME);
        // Holding one that has been unlinked would keep its space.
        let is_named =
            |inode: &u64| self.nodes.get(inode).is_some_and(|node| node.is_leased && node.inode.links > 0);
        let doubtful = self
            .prefetched
            .batches
            .iter_mut()
            .flat_map(|batch| batch.inodes.extract_if(.., |inode| !is_named(inode)));
        doubtful.collect::<Vec<_>>().into_iter().for_each(|inode| self.release(inode, 1));
        loop {
            let is_full = self.prefetched.batches.len() > BATCHES;
            let oldest =
                self.prefetched.batches.pop_front_if(|batch| is_full || batch.made.elapsed() >= LIFETIME);
            let Some(Batch { inodes, .. }) = oldest else { return };
            inodes.into_iter().for_each(|inode| self.release(inode, 1));
        }
    }
}

impl Client {
    /// After a name has had to be asked of the server.
    pub(crate) async fn look_ahead(self: &Arc<Self>, directory: u64, name: &[u8]) {
        let lookups: Vec<_> = {
            let mut state = self.state.lock();
            if !state.deferred.is_empty() {
                return;
            }
            let cookie = names::cookie(names::hash(state.hash_key, name));
            let names = state.prefetched.next_names(directory, cookie).into_iter();
            names.map(|name| state.call(Operation::Lookup(Entry { directory, name, inode: 0 }))).collect()
        };
        if lookups.is_empty() {
            return;
        }
        let client = self.clone();
        let batch = tokio::spawn(join_all(lookups).map(move |replies| {
            let inodes = replies
                .into_iter()
                .flatten()
                .map(|reply| reply.handed_out)
                .filter(|inode| *inode != 0)
                .collect();
            let mut state = client.state.lock();
            state.prefetched.batches.push_back(Batch { inodes, contents: None, made: Instant::now() });
            state.prune_prefetched();
        }));
        timeout(PATIENCE, batch).await.ok();
    }

    /// The whole of a small file, if it has been fetched ahead and has not changed. The first that is read of a
    /// batch has the others fetched.
    pub(crate) fn prefetched(self: &Arc<Self>, view: &View) -> Option<Fetch> {
        let mut state = self.state.lock();
        let index = state.prefetched.batches.iter().rposition(|batch| batch.inodes.contains(&view.inode))?;
        if state.prefetched.batches[index].contents.is_none() {
            let inodes = state.prefetched.batches[index].inodes.clone();
            state.prefetched.batches[index].contents = Some(self.fetch_small(&mut state, inodes));
        }
        let (version, bytes) = state.prefetched.batches[index].contents.as_mut()?.remove(&view.inode)?;
        (view.version == Some(version)).then_some(bytes)
    }

    fn fetch_small(self: &Arc<Self>, state: &mut State, inodes: Vec<u64>) -> BTreeMap<u64, (u64, Fetch)> {
        let mut room_bytes = self.options.buffer_bytes / BUFFER_DIVISOR / BATCHES as u64;
        let fetch = |inode| {
            state.leased(inode).filter(|node| node.inode.writers.is_empty() && node.lease().is_none())?;
            let view =
                state.view(inode, None).ok()?.filter(|view| (1..=SMALL_FILE_BYTES).contains(&view.size))?;
            let client = self.clone();
            let version = view.version?;
            room_bytes = room_bytes.checked_sub(view.size)?;
            let task = tokio::spawn(async move { client.fetch(&view, 0..view.size).await });
            Some((
                inode,
                (version, AbortOnDropHandle::new(task).map(|joined| joined.ok()?.ok()).boxed().shared()),
            ))
        };
        inodes.into_iter().filter_map(fetch).collect()
    }
}
