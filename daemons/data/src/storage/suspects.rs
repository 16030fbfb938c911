//! Finding damage before a reader does.
//!
//! A *suspect* is an object whose blocks should all be read, and repaired if they are bad. An object becomes one when
//! any of its blocks is found bad, when it shares a pack with such a block, or when an audit finds one of its files
//! missing or short. An audit runs at each start, after any damage, and from time to time.

use std::collections::BTreeSet;

use cpfs_layout::InodeNumber;

use super::jobs::{JobKind, Outcome};
use super::reads::CheckedBlocks;
use super::store::Store;
use crate::base::{AuditPlace, Findings};
use crate::files::LocalFile;

/// An audit waits while there are this many.
const MOST_SUSPECTS: usize = 4096;
/// The pause between two passes is this many ticks, and [`PAUSE_TICKS_PER_STEP`] more for each step of the last.
const LEAST_PAUSE_TICKS: u64 = 120;
const PAUSE_TICKS_PER_STEP: u64 = 40;

/// An audit's pass that is under way.
struct Pass {
    place: AuditPlace,
    /// Every object that has a block in one of these is a suspect.
    damaged_packs: BTreeSet<u64>,
    /// It follows damage, and so takes its steps with no pause.
    is_urgent: bool,
    steps: u64,
}

/// The suspects, and the audits that find them.
pub struct Suspects {
    objects: BTreeSet<InodeNumber>,
    /// Whether any suspect has turned out to be damaged since there were none.
    has_found_damage: bool,
    /// Objects that could not be wholly repaired. They are left to reads and to scrubs.
    given_up: BTreeSet<InodeNumber>,
    pass: Option<Pass>,
    /// While a step runs, how many checkpoints had been made when it began.
    reading: Option<u64>,
    ticks_to_wait: u64,
    /// Damage has been found since the last pass began, in these packs among other files.
    new_damage: Option<BTreeSet<u64>>,
    /// A pass has looked at every file since the start.
    has_audited: bool,
    /// Only a crash leaves strays, so they are looked for once.
    has_looked_for_strays: bool,
}

impl Suspects {
    pub(super) fn new() -> Self {
        Self {
            objects: BTreeSet::new(),
            has_found_damage: false,
            given_up: BTreeSet::new(),
            pass: None,
            reading: None,
            ticks_to_wait: 0,
            new_damage: None,
            has_audited: false,
            has_looked_for_strays: false,
        }
    }

    pub(super) fn tick(&mut self) {
        self.ticks_to_wait = self.ticks_to_wait.saturating_sub(1);
    }

    /// Whether a step is reading, and perhaps mending, pages that the next checkpoint may reuse.
    pub(super) fn is_reading_before(&self, checkpoints_made: u64) -> bool {
        self.reading.is_some_and(|made| made < checkpoints_made)
    }

    fn add(&mut self, object: InodeNumber) -> bool {
        !self.given_up.contains(&object) && self.objects.insert(object)
    }
}

impl Store {
    /// Takes note of any damage that a read has found.
    pub fn note_damage(&mut self, object: InodeNumber, checked: &CheckedBlocks) {
        let suspects = &mut self.suspects;
        if checked.damaged_files.is_empty() || suspects.given_up.contains(&object) {
            return;
        }
        suspects.has_found_damage = true;
        if suspects.objects.len() < 2 * MOST_SUSPECTS && !suspects.add(object) {
            return;
        }
        let packs = suspects.new_damage.get_or_insert_default();
        for file in &checked.damaged_files {
            if let LocalFile::Pack(pack) = file {
                packs.insert(*pack);
            }
        }
    }

    /// The first suspects.
    pub fn suspects(&self) -> impl Iterator<Item = InodeNumber> {
        self.suspects.objects.iter().copied()
    }

    /// Ends the suspicion of an object whose blocks have all been checked.
    pub fn clear_suspect(&mut self, object: InodeNumber, is_sound: bool) {
        let suspects = &mut self.suspects;
        suspects.objects.remove(&object);
        suspects.has_found_damage &= !suspects.objects.is_empty();
        if !is_sound {
            if suspects.given_up.len() >= MOST_SUSPECTS {
                suspects.given_up.pop_first();
            }
            suspects.given_up.insert(object);
        }
    }

    /// Whether damage has been found that is still to be repaired.
    pub fn is_damaged(&self) -> bool {
        self.suspects.has_found_damage && !self.suspects.objects.is_empty()
    }

    /// Whether damage may yet be found with no scrub. Format 1 has no audit.
    pub fn is_checking(&self) -> bool {
        (self.base.boundary > 0 && !self.suspects.has_audited) || !self.suspects.objects.is_empty()
    }

    pub(super) fn advance_audit(&mut self) {
        let suspects = &mut self.suspects;
        if self.base.pages.take_damage() {
            suspects.new_damage.get_or_insert_default();
        }
        if self.base.boundary == 0 || suspects.reading.is_some() || suspects.objects.len() >= MOST_SUSPECTS {
            return;
        }
        let is_urgent =
            suspects.new_damage.is_some() || suspects.pass.as_ref().is_some_and(|pass| pass.is_urgent);
        if suspects.ticks_to_wait > 0 && !is_urgent {
            return;
        }
        let pass = suspects.pass.get_or_insert_with(|| {
            let damaged_packs = suspects.new_damage.take().unwrap_or_default();
            Pass { place: AuditPlace::Objects(0), damaged_packs, is_urgent, steps: 0 }
        });
        suspects.reading = Some(self.checkpoints.made());
        let base = self.base.clone();
        let place = pass.place;
        let damaged_packs = pass.damaged_packs.clone();
        self.jobs.start(JobKind::Background, move || Outcome::Audit(base.audit(place, &damaged_packs)));
    }

    /// `None` if the step found no room to mend the index. It is then taken again.
    pub(super) fn finish_audit_step(&mut self, findings: Option<Findings>) {
        let suspects = &mut self.suspects;
        suspects.reading = None;
        suspects.ticks_to_wait = 1;
        let Some(mut pass) = suspects.pass.take() else { return };
        let Some(findings) = findings else {
            suspects.new_damage = None;
            suspects.ticks_to_wait = LEAST_PAUSE_TICKS;
            suspects.pass = Some(Pass { is_urgent: false, ..pass });
            return;
        };
        if findings.mended_pages > 0 {
            tracing::warn!(pages = findings.mended_pages, "mended one copy of the index from the other");
            pass.is_urgent = true;
        }
        for object in findings.suspects {
            pass.is_urgent |= suspects.add(object);
        }
        for object in findings.strays {
            self.overlay.note_strays(object);
        }
        let mut next = findings.next;
        suspects.has_audited |= next.is_none();
        if next.is_none() && self.base.is_converted() && !suspects.has_looked_for_strays {
            suspects.has_looked_for_strays = true;
            next = Some(AuditPlace::Strays(InodeNumber(0)));
        }
        match next {
            Some(place) => suspects.pass = Some(Pass { place, steps: pass.steps + 1, ..pass }),
            None => suspects.ticks_to_wait = LEAST_PAUSE_TICKS + PAUSE_TICKS_PER_STEP * pass.steps,
        }
    }
}
