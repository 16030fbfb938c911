//! Checking that the files are what the index says, without reading their blocks.
//!
//! A pass reads both copies of each tree, and mends them. On the way it checks that every file is there and long
//! enough for its extents. It can then look for *strays*: files that the index has no use for, which a crash left.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use cpfs_layout::InodeNumber;

use super::blocks::places_of;
use super::indexed::{Item, decode};
use super::snapshot::Base;
use crate::files::{INDEX_COPIES, LocalFile, Patience, Writer};
use crate::index::Key;

const LEAVES_PER_STEP: usize = 64;
const OBJECTS_PER_STEP: usize = 512;

/// Where a pass has got to.
#[derive(Clone, Copy, Debug)]
pub enum AuditPlace {
    Objects(Key),
    Packs(Key),
    Strays(InodeNumber),
}

/// What one step has found. A checkpoint that ran beside it may have removed a file for good reason.
#[derive(Default)]
pub struct Findings {
    /// The objects whose blocks should be read and checked.
    pub suspects: BTreeSet<InodeNumber>,
    pub strays: Vec<InodeNumber>,
    pub mended_pages: u64,
    /// `None` at the end of the pass.
    pub next: Option<AuditPlace>,
}

impl Base {
    /// Takes one step of a pass. Every object with a block in one of `damaged_packs` is a suspect.
    pub fn audit(&self, place: AuditPlace, damaged_packs: &BTreeSet<u64>) -> io::Result<Findings> {
        let mut findings = Findings::default();
        let mut writer = Writer::with_reserve(&self.files);
        for copy in INDEX_COPIES {
            self.files.reopen(copy)?;
        }
        match place {
            AuditPlace::Objects(from) => {
                let verified = self.objects.verify(from, LEAVES_PER_STEP, &mut writer)?;
                let mut lengths = BTreeMap::new();
                for entry in &verified.entries {
                    let (object, Item::Extent(extent)) = decode(entry)? else { continue };
                    for (file, bytes) in places_of(object, self.membership, &extent) {
                        let length = *lengths.entry(file).or_insert_with(|| self.length_by_name(file));
                        let is_in_damaged_pack =
                            matches!(file, LocalFile::Pack(pack) if damaged_packs.contains(&pack));
                        if length < bytes.end || is_in_damaged_pack {
                            findings.suspects.insert(object);
                        }
                    }
                }
                findings.mended_pages = verified.mended_pages;
                findings.next = Some(verified.next.map_or(AuditPlace::Packs(0), AuditPlace::Objects));
            }
            AuditPlace::Packs(from) => {
                let verified = self.packs.verify(from, LEAVES_PER_STEP, &mut writer)?;
                findings.mended_pages = verified.mended_pages;
                findings.next = verified.next.map(AuditPlace::Packs);
            }
            AuditPlace::Strays(from) => self.find_strays(from, &mut findings)?,
        }
        writer.sync()?;
        Ok(findings)
    }

    /// A file that cannot be opened counts as empty.
    fn length_by_name(&self, file: LocalFile) -> u64 {
        self.files.reopen(file).ok().flatten().and_then(|opened| opened.length().ok()).unwrap_or(0)
    }

    fn find_strays(&self, from: InodeNumber, findings: &mut Findings) -> io::Result<()> {
        let objects = self.files.objects_in(from..=InodeNumber(u64::MAX), OBJECTS_PER_STEP)?;
        for &object in objects.iter().filter(|object| self.has_converted_all(**object)) {
            let header = self.indexed(object, Patience::Waiting).header()?;
            let has_sidecar = self.files.open(LocalFile::Sidecar(object), Patience::Waiting)?.is_some();
            if has_sidecar || !header.is_some_and(|header| header.has_files) {
                findings.strays.push(object);
            }
        }
        let after_last = objects.get(OBJECTS_PER_STEP - 1).and_then(|last| last.0.checked_add(1));
        findings.next = after_last.map(|next| AuditPlace::Strays(InodeNumber(next)));
        Ok(())
    }
}
