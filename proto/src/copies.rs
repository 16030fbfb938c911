//! Readings of a file's copies, and of the work that moves them.

use cpfs_layout::limits::FILE_BYTES;

use crate::{ByteRange, ErasureCode, Inode, LayoutCopy, RebalanceStage, RebalanceStatus};

impl ByteRange {
    pub const EVERYTHING: Self = Self { start: 0, end: u64::MAX };
}

impl LayoutCopy {
    pub fn is_current(&self) -> bool {
        self.missing.is_none()
    }

    /// Whether the two would be the same files on some group's servers.
    pub fn collides_with(&self, other: &Self) -> bool {
        self.is_alternate == other.is_alternate
            && self.groups.iter().any(|group| other.groups.contains(group))
    }
}

impl Inode {
    pub fn copies(&self) -> &[LayoutCopy] {
        self.layout.as_ref().map_or(&[], |layout| &layout.copies)
    }

    /// The groups of all its copies.
    pub fn groups(&self) -> impl Iterator<Item = u32> {
        self.copies().iter().flat_map(|copy| copy.groups.iter().copied())
    }

    /// The greatest length that all its copies' codes allow.
    pub fn most_bytes(&self) -> u64 {
        let codes = self.copies().iter().filter_map(|copy| ErasureCode::read(copy.code).ok());
        codes.map(|code| code.file_bytes()).fold(FILE_BYTES, u64::min)
    }

    pub fn layout_generation(&self) -> u64 {
        self.layout.as_ref().map_or(0, |layout| layout.generation)
    }

    /// How many times its bytes count against the quota. One that is moving counts once.
    pub fn charged_copies(&self) -> u64 {
        self.copies().iter().filter(|copy| !copy.is_leaving).count() as u64
    }

    pub fn is_behind(&self) -> bool {
        !self.copies().iter().all(LayoutCopy::is_current)
    }

    pub fn is_moving(&self) -> bool {
        self.copies().iter().any(|copy| copy.is_leaving)
    }

    /// Whether no data server can have anything of it.
    pub fn is_untouched(&self) -> bool {
        self.written_end == 0 && self.lease_generation <= 1 && self.writers.is_empty()
    }
}

impl RebalanceStatus {
    pub fn is_running(&self) -> bool {
        matches!(self.stage(), RebalanceStage::FixingLayouts | RebalanceStage::Moving)
    }

    /// How far it has come, for a person.
    pub fn describe(&self) -> String {
        let Self { directories, done_directories, moved_files, moved_bytes, .. } = self;
        match self.stage() {
            RebalanceStage::FixingLayouts => format!("fixing layouts: {directories} directories so far"),
            _ => format!(
                "{done_directories} of {directories} directories, {moved_files} files and {} MiB moved",
                moved_bytes >> 20
            ),
        }
    }
}
