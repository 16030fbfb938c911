//! The two sides of a split. daemons/meta/src/shards/splitter.rs gives the protocol.

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_layout::partitions::Partition;
use cpfs_net::files::partition_of;
use cpfs_proto::{
    Construction, Decision, DirectoryRecord, EntryRecord, FileKind, Inode, Prepare, PullCursor, Pulled,
    PulledEntry, Settlement, SplitStage,
};
use rustix::io::Errno;

use super::{Change, Result, require};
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

/// A page of the entries in a partition's range. It begins at the name `from`, or at the first if that is empty.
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

impl Change<'_> {
    pub(super) fn begin_split(&mut self, number: u64) -> Result {
        let mut directory = self.rows.get(&keys::inode(number))?.ok_or(Errno::STALE)?;
        let has_room = partition_of(&directory).next_child().index < self.rows.cluster()?.shard_count();
        require(directory.is(FileKind::Directory) && directory.links > 0 && has_room, Errno::STALE)?;
        require(!directory.is_locked && directory.split_stage() == SplitStage::None, Errno::AGAIN)?;
        directory.set_split_stage(SplitStage::Splitting);
        self.rows.put(keys::inode(number), &directory);
        self.rows.put(keys::split(number), &());
        Ok(())
    }

    pub(super) fn log_change(&mut self, directory: &Inode, hash: u64, name: &Bytes) {
        if directory.split_stage() == SplitStage::Splitting && partition_of(directory).next_child().has(hash)
        {
            self.rows.put(keys::change(directory.number, directory.version), name);
        }
    }

    pub(super) fn pulled(&mut self, pulled: &Pulled) -> Result {
        let directory = pulled.directory;
        let volume = pulled.volume;
        let mut construction = self.rows.get(&keys::construction(directory))?.unwrap_or_default();
        let is_wanted = self.rows.get(&keys::volume(volume))?.is_some()
            && self.rows.get(&keys::inode(directory))?.is_none();
        require(
            is_wanted && construction.cursor.unwrap_or_default() == pulled.from.clone().unwrap_or_default(),
            Errno::AGAIN,
        )?;
        for PulledEntry { name, entry } in &pulled.entries {
            let key = self.rows.entry_key(directory, name)?;
            for (entry, change) in [(self.rows.get(&key)?, -1), (*entry, 1)] {
                let subdirectories =
                    if entry.is_some_and(|it| it.is(FileKind::Directory)) { change } else { 0 };
                construction.entries =
                    construction.entries.saturating_add_signed(entry.map_or(0, |_| change.into()));
                construction.subdirectories =
                    construction.subdirectories.saturating_add_signed(subdirectories);
            }
            match entry {
                Some(entry) => self.rows.put(key, entry),
                None => self.rows.remove(key),
            }
        }
        self.rows.put(
            keys::construction(directory),
            &Construction { volume, cursor: pulled.to.clone(), ..construction },
        );
        Ok(())
    }

    /// Gives a construction that has caught up its record, which is locked until the switch.
    pub(super) fn make_partition(&mut self, number: u64, prepare: &Prepare) -> Result {
        let old = prepare.directory.clone().ok_or(Errno::AGAIN)?;
        let construction = self.rows.get(&keys::construction(number))?;
        let Construction { entries, subdirectories, .. } = construction.ok_or(Errno::AGAIN)?;
        require(self.rows.get(&keys::inode(number))?.is_none(), Errno::AGAIN)?;
        let Partition { index: partition, depth } = partition_of(&old).next_child();
        let links = 2 + subdirectories;
        let split_stage = SplitStage::None.into();
        self.save(&mut Inode {
            partition,
            depth,
            entries,
            links,
            split_stage,
            parent: 0,
            is_locked: true,
            ..old
        });
        if let Some(placement) = prepare.placement.clone() {
            // A rebalance that is listing the old partition will not see these files.
            let is_settled = placement.settlement() == Settlement::Settled;
            let settlement = if is_settled { Settlement::Settled } else { Settlement::Unsettled }.into();
            self.rows.put(keys::directory(number), &DirectoryRecord { settlement, ..placement });
        }
        self.outcome.prepared = Some(Decision { entries, subdirectories, ..Decision::default() });
        Ok(())
    }

    pub(super) fn split_off(&mut self, number: u64, taken: &Decision) -> Result {
        let mut directory = self.rows.directory_in(self.volume, number)?;
        directory.entries = directory.entries.saturating_sub(taken.entries);
        directory.links = directory.links.saturating_sub(taken.subdirectories);
        directory.depth += 1;
        directory.set_split_stage(SplitStage::Trimming);
        self.save(&mut directory);
        Ok(())
    }

    pub(super) fn trim(&mut self, number: u64) -> Result {
        let mut directory = self.rows.get(&keys::inode(number))?.ok_or(Errno::STALE)?;
        let child = partition_of(&directory)
            .children()
            .next_back()
            .filter(|_| directory.split_stage() == SplitStage::Trimming);
        let entries = entries_of(self.rows, InodeNumber(number), child.ok_or(Errno::STALE)?, b"")?;
        let changes = self.rows.scan(keys::changes_after(number, 0), ENTRIES_PER_PAGE)?;
        if entries.len().max(changes.len()) < ENTRIES_PER_PAGE {
            directory.set_split_stage(SplitStage::None);
            self.rows.put(keys::inode(number), &directory);
            self.rows.remove(keys::split(number));
        }
        entries.into_iter().for_each(|(key, _)| self.rows.remove(key));
        changes.into_iter().for_each(|(key, _)| self.rows.remove(key));
        Ok(())
    }
}
