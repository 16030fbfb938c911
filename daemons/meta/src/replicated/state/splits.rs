//! The two sides of the split of a directory's partition. `tasks/shards/splitter.rs` gives the protocol.
//!
//! The old partition is *splitting* while it logs the names that change in the half that it will give away.
//! It is *trimming* after the switch, until it has dropped that half and its log. The new partition is a
//! *construction* while it *pulls* the half: it has entries, and no inode yet.

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_layout::partitions::Partition;
use cpfs_net::striping::files::partition_of;
use cpfs_proto::{
    Construction, Decision, EntryRecord, FileKind, Inode, Prepare, PullCursor, Pulled, PulledEntry, Retry,
    Settlement, SplitStage,
};
use rustix::io::Errno;

use super::entries::subdirectories_in;
use super::{Applier, Result, require};
use crate::replicated::store::Rows;
use crate::replicated::store::keys::{self, EntryKey};

const ENTRIES_PER_PAGE: usize = 1024;

/// A page of entries or changes that a new partition pulls from the old one.
pub struct PullPage {
    pub pulled: Pulled,
    /// Whether the old partition has no more for now.
    pub is_caught_up: bool,
}

/// The next page for a splitting directory's new partition.
///
/// The entries come first, and then those names that have changed since the split began, as they are now.
pub fn page_to_pull(rows: &Rows, directory: &Inode, from: PullCursor) -> Result<PullPage> {
    require(directory.split_stage() == SplitStage::Splitting, Errno::STALE)?;
    let number = directory.number();
    let mut to = from.clone();
    let mut entries = Vec::new();
    if from.has_copied {
        for (key, name) in rows.scan(keys::changes_after(number, from.version), ENTRIES_PER_PAGE)? {
            to.version = key.version();
            entries.push(PulledEntry { entry: rows.entry(number, &name)?, name });
        }
    } else {
        let mut page = entries_of(rows, number, partition_of(directory).next_child(), &from.after)?;
        to.has_copied = page.len() < ENTRIES_PER_PAGE;
        page.retain(|(key, _)| key.name() != from.after);
        to.after = page.last().map(|(key, _)| key.name()).unwrap_or_default();
        for (key, entry) in page {
            entries.push(PulledEntry { name: key.name(), entry: Some(entry) });
        }
    }
    let is_caught_up = from.has_copied && entries.len() < ENTRIES_PER_PAGE;
    let pulled =
        Pulled { directory: number.0, volume: directory.volume, from: Some(from), to: Some(to), entries };
    Ok(PullPage { pulled, is_caught_up })
}

/// A page of the entries in a partition's range. It begins at the name `from`, or at the first if that is
/// empty.
fn entries_of(
    rows: &Rows,
    directory: InodeNumber,
    partition: Partition,
    from: &[u8],
) -> Result<Vec<(EntryKey, EntryRecord)>> {
    let mut range = keys::entries(directory, *partition.hashes().start());
    if !from.is_empty() {
        range.start = rows.entry_key(directory, from)?;
    }
    let mut page = rows.scan(range, ENTRIES_PER_PAGE)?;
    page.retain(|(key, _)| partition.has(key.hash()));
    Ok(page)
}

impl Applier<'_> {
    pub(super) fn begin_split(&mut self, number: InodeNumber) -> Result {
        let mut directory = self.any_inode(number)?;
        let has_room = partition_of(&directory).next_child().index < self.rows.cluster()?.shard_count();
        require(directory.is(FileKind::Directory) && directory.links > 0 && has_room, Errno::STALE)?;
        require(!directory.is_locked && directory.split_stage() == SplitStage::None, Retry::Busy)?;
        directory.set_split_stage(SplitStage::Splitting);
        self.rows.put(keys::inode(number), &directory);
        self.rows.put(keys::split(number), &());
        Ok(())
    }

    /// Logs a changed name under the directory's version, if a split is to give that name away.
    pub(super) fn log_change(&mut self, directory: &Inode, hash: u64, name: &Bytes) {
        if directory.split_stage() == SplitStage::Splitting && partition_of(directory).next_child().has(hash)
        {
            self.rows.put(keys::change(directory.number(), directory.version), name);
        }
    }

    /// Adds a page to a construction, if it follows on from the last.
    pub(super) fn store_pulled(&mut self, pulled: &Pulled) -> Result {
        let directory = pulled.directory();
        let mut construction = self.rows.get(&keys::construction(directory))?.unwrap_or_default();
        let is_wanted = self.rows.get(&keys::volume(pulled.volume()))?.is_some()
            && self.rows.get(&keys::inode(directory))?.is_none();
        let follows_on = construction.cursor.unwrap_or_default() == pulled.from.clone().unwrap_or_default();
        require(is_wanted && follows_on, Retry::Overtaken)?;
        construction.cursor = pulled.to.clone();
        construction.volume = pulled.volume;
        for PulledEntry { name, entry } in &pulled.entries {
            let key = self.rows.entry_key(directory, name)?;
            count_replacement(&mut construction, self.rows.get(&key)?, *entry);
            match entry {
                Some(entry) => self.rows.put(key, entry),
                None => self.rows.remove(key),
            }
        }
        self.rows.put(keys::construction(directory), &construction);
        Ok(())
    }

    /// Gives a construction that has caught up its inode, which is locked until the switch.
    pub(super) fn make_partition(&mut self, number: InodeNumber, prepare: &Prepare) -> Result {
        let old = prepare.directory.clone().ok_or(Retry::Overtaken)?;
        let construction = self.rows.get(&keys::construction(number))?;
        let Construction { entries, subdirectories, .. } = construction.ok_or(Retry::Overtaken)?;
        require(self.rows.get(&keys::inode(number))?.is_none(), Retry::Overtaken)?;
        let Partition { index, depth } = partition_of(&old).next_child();
        self.save(&mut Inode {
            partition: index,
            depth,
            entries,
            links: 2 + subdirectories,
            split_stage: SplitStage::None.into(),
            parent: 0,
            is_locked: true,
            ..old
        });
        if let Some(mut placement) = prepare.placement.clone() {
            // A rebalance that is listing the old partition will not see these files.
            if placement.settlement() != Settlement::Settled {
                placement.set_settlement(Settlement::Unsettled);
            }
            self.rows.put(keys::directory(number), &placement);
        }
        self.outcome.prepared = Some(Decision { entries, subdirectories, ..Decision::default() });
        Ok(())
    }

    /// The old partition's side of the switch. `taken` counts what the new one has.
    pub(super) fn split_off(&mut self, number: InodeNumber, taken: &Decision) -> Result {
        let mut directory = self.rows.directory_in(self.volume, number)?;
        directory.entries = directory.entries.saturating_sub(taken.entries);
        directory.links = directory.links.saturating_sub(taken.subdirectories);
        directory.depth += 1;
        directory.set_split_stage(SplitStage::Trimming);
        self.save(&mut directory);
        Ok(())
    }

    /// Drops a page of the entries that were given away, and one of the log. The split ends with the last.
    pub(super) fn trim(&mut self, number: InodeNumber) -> Result {
        let mut directory = self.any_inode(number)?;
        let given_away = partition_of(&directory).children().next_back().ok_or(Errno::STALE)?;
        require(directory.split_stage() == SplitStage::Trimming, Errno::STALE)?;
        let entries = entries_of(self.rows, number, given_away, b"")?;
        let changes = self.rows.scan(keys::changes_after(number, 0), ENTRIES_PER_PAGE)?;
        if entries.len() < ENTRIES_PER_PAGE && changes.len() < ENTRIES_PER_PAGE {
            directory.set_split_stage(SplitStage::None);
            self.rows.put(keys::inode(number), &directory);
            self.rows.remove(keys::split(number));
        }
        for (key, _) in entries {
            self.rows.remove(key);
        }
        for (key, _) in changes {
            self.rows.remove(key);
        }
        Ok(())
    }
}

/// Changes a construction's counts for a name whose entry was `old`, and is `new`.
fn count_replacement(construction: &mut Construction, old: Option<EntryRecord>, new: Option<EntryRecord>) {
    let other_entries = construction.entries.saturating_sub(old.is_some().into());
    construction.entries = other_entries.saturating_add(new.is_some().into());
    let other_subdirectories = construction.subdirectories.saturating_sub(subdirectories_in(old));
    construction.subdirectories = other_subdirectories.saturating_add(subdirectories_in(new));
}
