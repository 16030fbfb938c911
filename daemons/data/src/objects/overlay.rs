//! Changes to objects that are only in memory and in the journal. Reads lay them over what is on the disk.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use cpfs_layout::InodeNumber;
use cpfs_proto::FileState;

use super::blocks::BLOCK;
use super::extent::{Content, Extent, ExtentMap};

/// About what an object or an extent takes in memory, apart from its blocks.
const ENTRY_BYTES: u64 = 512;

/// A change to an object's header.
#[derive(Clone, Copy, Debug, Default)]
pub struct HeaderChange {
    /// It is merged into the header, unless a flag says otherwise.
    pub state: FileState,
    /// It takes the header's place.
    pub replaces: bool,
    /// It takes the place of a header that is damaged, which would otherwise stay so.
    pub mends: bool,
    /// The header is lost. Only the conversion of a damaged one says so.
    pub is_damaged: bool,
}

impl HeaderChange {
    pub fn damaged() -> Self {
        Self { is_damaged: true, ..Self::default() }
    }

    pub fn merging(state: FileState) -> Self {
        Self { state, ..Self::default() }
    }

    pub fn mending(state: FileState) -> Self {
        Self { state, mends: true, ..Self::default() }
    }

    pub fn replacing(state: FileState) -> Self {
        Self { state, replaces: true, ..Self::default() }
    }

    /// The header after the change. `None` stands for one that is damaged.
    pub fn applied_to(self, old: Option<FileState>) -> Option<FileState> {
        match old {
            _ if self.is_damaged => None,
            Some(old) if !self.replaces => Some(old.merged(self.state)),
            None if !self.replaces && !self.mends => None,
            _ => Some(self.state),
        }
    }

    fn followed_by(self, later: Self) -> Self {
        if later.replaces || later.is_damaged {
            return later;
        }
        Self { state: self.state.merged(later.state), mends: self.mends || later.mends, ..self }
    }
}

/// All that has changed in one object.
#[derive(Clone, Debug, Default)]
pub struct ObjectChange {
    /// The object was removed first. If there are other changes, they make a new one.
    pub is_removed: bool,
    /// It is present whenever `extents` has any.
    pub header: Option<HeaderChange>,
    pub extents: ExtentMap,
    /// A direct write has put blocks in its own files, even if they have been overwritten since.
    pub is_written_directly: bool,
    /// The object may have local files that the index has no use for.
    pub may_have_strays: bool,
}

impl ObjectChange {
    /// Whether a checkpoint of this change may write, punch or remove the blocks of some bands.
    pub fn disturbs(&self, bands: &Range<u64>) -> bool {
        self.is_removed || self.may_have_strays || self.extents.touching(bands).next().is_some()
    }

    fn follow_with(&mut self, later: Self) {
        let mut may_have_strays = self.may_have_strays || later.may_have_strays;
        if later.is_removed {
            may_have_strays |= self.is_written_directly;
            *self = later;
        } else {
            self.is_written_directly |= later.is_written_directly;
            if let Some(header) = later.header {
                self.header = Some(self.header.unwrap_or_default().followed_by(header));
            }
            self.extents.extend(later.extents.iter().cloned());
        }
        self.may_have_strays = may_have_strays;
    }
}

/// The changes to all objects since some moment.
#[derive(Clone, Default)]
pub struct Overlay {
    changes: BTreeMap<InodeNumber, ObjectChange>,
    /// At least the memory that it takes. It does not fall when a change is overwritten.
    memory_bytes: u64,
    /// The disk space that its blocks will take, beyond that of the blocks that they replace.
    growth_bytes: u64,
    /// The size of the blocks that direct writes have put in files.
    direct_bytes: u64,
    /// Whether a checkpoint of it may give back space.
    frees_space: bool,
}

impl Overlay {
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub fn get(&self, object: InodeNumber) -> Option<&ObjectChange> {
        self.changes.get(&object)
    }

    pub fn iter(&self) -> impl Iterator<Item = (InodeNumber, &ObjectChange)> {
        self.changes.iter().map(|(object, change)| (*object, change))
    }

    pub fn objects_in(&self, range: RangeInclusive<InodeNumber>) -> impl Iterator<Item = InodeNumber> {
        self.changes.range(range).map(|(object, _)| *object)
    }

    pub fn memory_bytes(&self) -> u64 {
        self.memory_bytes
    }

    pub fn growth_bytes(&self) -> u64 {
        self.growth_bytes
    }

    pub fn direct_bytes(&self) -> u64 {
        self.direct_bytes
    }

    pub fn frees_space(&self) -> bool {
        self.frees_space
    }

    pub fn count_growth(&mut self, bytes: u64) {
        self.growth_bytes += bytes;
    }

    pub fn change_header(&mut self, object: InodeNumber, header: HeaderChange) {
        let change = self.entry(object);
        change.header = Some(change.header.unwrap_or_default().followed_by(header));
    }

    pub fn paint(&mut self, object: InodeNumber, extent: Extent) {
        self.memory_bytes += ENTRY_BYTES;
        match &extent.content {
            Content::InMemory(bytes) => self.memory_bytes += bytes.len() as u64,
            Content::InFile { .. } | Content::Packed { .. } => {
                self.memory_bytes += extent.blocks() * size_of::<u32>() as u64;
                self.direct_bytes += extent.blocks() * BLOCK;
            }
            Content::Hole | Content::Zeros | Content::Poisoned => self.frees_space = true,
        }
        let change = self.entry(object);
        change.header.get_or_insert_default();
        change.is_written_directly |= matches!(extent.content, Content::InFile { .. });
        change.extents.paint(extent);
    }

    pub fn remove(&mut self, object: InodeNumber) {
        self.frees_space = true;
        self.entry(object).follow_with(ObjectChange { is_removed: true, ..ObjectChange::default() });
    }

    pub fn note_strays(&mut self, object: InodeNumber) {
        self.frees_space = true;
        self.entry(object).may_have_strays = true;
    }

    /// Adds the changes that were made after these.
    pub fn follow_with(&mut self, later: Self) {
        self.memory_bytes += later.memory_bytes;
        self.growth_bytes += later.growth_bytes;
        self.direct_bytes += later.direct_bytes;
        self.frees_space |= later.frees_space;
        for (object, change) in later.changes {
            self.changes.entry(object).or_default().follow_with(change);
        }
    }

    fn entry(&mut self, object: InodeNumber) -> &mut ObjectChange {
        self.changes.entry(object).or_insert_with(|| {
            self.memory_bytes += ENTRY_BYTES;
            ObjectChange::default()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OBJECT: InodeNumber = InodeNumber(1);

    fn ending_at(end: u64) -> FileState {
        FileState { end, ..FileState::default() }
    }

    #[test]
    fn changes_to_a_header_add_up_as_they_would_one_at_a_time() {
        let kinds = [HeaderChange::merging, HeaderChange::mending, HeaderChange::replacing];
        for (first, second) in kinds.iter().flat_map(|first| kinds.iter().map(move |second| (first, second)))
        {
            let first = first(ending_at(3));
            let second = second(ending_at(4));
            for old in [None, Some(ending_at(2)), Some(ending_at(9))] {
                let expected = second.applied_to(first.applied_to(old));
                assert_eq!(first.followed_by(second).applied_to(old), expected, "{first:?} {second:?}");
            }
        }
    }

    #[test]
    fn a_removal_forgets_earlier_changes_and_keeps_later_ones() {
        let mut earlier = Overlay::default();
        earlier.paint(OBJECT, Extent::new(0..1, Content::Zeros));
        let mut later = Overlay::default();
        later.remove(OBJECT);
        later.paint(OBJECT, Extent::new(5..6, Content::Poisoned));
        earlier.follow_with(later);
        let change = earlier.get(OBJECT).unwrap();
        assert!(change.is_removed && change.disturbs(&(0..1)));
        assert_eq!(change.extents.iter().collect::<Vec<_>>(), [&Extent::new(5..6, Content::Poisoned)]);
    }
}
