//! A file's copies: which there are, and which are current. One always is.
//!
//! - A copy is *current* if it lacks no range. To *outdate* it is to record that it lacks everything.
//! - A *sound* copy is current, and on no group that is accepting a loss.
//! - A *leaving* copy is no longer wanted. It is dropped once all the others are current.
//! - To *fill* a copy is to write to it what it lacks. A file with a copy to fill is *behind*.
//! - A *discarded* copy is in no layout. It has a row until its group has removed the data.

use cpfs_layout::InodeNumber;
use cpfs_net::striping::files::stored_as;
use cpfs_proto::{
    ByteRange, DiscardRecord, Discarded, ErasureCode, Filled, Inode, LayoutCopy, Outdate, Relocate, Retry,
};
use rustix::io::Errno;

use super::{Applier, Fault, Result, require, writers};
use crate::replicated::store::keys;

/// Why a file has a copy that is not current.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Behind {
    /// It has missed writes, or the file is to have more copies.
    Lacking,
    /// It is to take the place of a leaving one.
    Moving,
}

impl Behind {
    fn of(inode: &Inode) -> Option<Self> {
        if !inode.is_behind() {
            None
        } else if inode.is_moving() {
            Some(Self::Moving)
        } else {
            Some(Self::Lacking)
        }
    }
}

impl Applier<'_> {
    /// New copies begin by lacking everything. Current ones that are not wanted stay until all the rest are.
    pub(super) fn relocate(&mut self, relocate: &Relocate) -> Result {
        let mut inode = self.idle_file(relocate.inode())?;
        let is_as_planned = inode.layout_generation() == relocate.from_generation;
        require(is_as_planned && !relocate.copies.is_empty(), Retry::Overtaken)?;
        if share_a_group(&relocate.copies) {
            return Err(Fault::refused(Errno::INVAL, "two of its copies would share a group"));
        }
        // Each wanted copy that the file has already is taken out, and those that remain are leaving.
        let mut leaving = inode.copies().to_vec();
        let mut existing = Vec::new();
        for wanted in &relocate.copies {
            let position = leaving.iter().position(|copy| copy.groups == wanted.groups);
            existing.push(position.map(|position| leaving.remove(position)));
        }
        leaving.retain(LayoutCopy::is_current);
        for copy in &mut leaving {
            copy.is_leaving = true;
        }
        let mut copies = Vec::new();
        for (wanted, existing) in relocate.copies.iter().zip(existing) {
            copies.push(match existing {
                Some(copy) => LayoutCopy { is_leaving: false, ..copy },
                None => self.new_copy(&wanted.groups, &mut leaving, &relocate.down_groups)?,
            });
        }
        let is_too_short =
            |copy: &LayoutCopy| ErasureCode::read(copy.code).is_ok_and(|code| code.file_bytes() < inode.size);
        if copies.iter().any(is_too_short) {
            return Err(Fault::refused(Errno::FBIG, "it is too long for the erasure code of its new groups"));
        }
        self.require_quota(&inode, copies.len() as u64, relocate.used_elsewhere_bytes)?;
        inode.lease_generation += 1;
        copies.extend(leaving);
        self.set_copies(&mut inode, copies)
    }

    /// A new copy, under the inode's number or its alternate: whichever no leaving copy has on the same
    /// groups.
    ///
    /// If leaving copies have both, those under one of the two go at once.
    fn new_copy(
        &self,
        groups: &[u32],
        leaving: &mut Vec<LayoutCopy>,
        down_groups: &[u32],
    ) -> Result<LayoutCopy> {
        let code = self.code_of(groups)?;
        let mut choices = [false, true].map(|is_alternate| LayoutCopy {
            groups: groups.to_vec(),
            is_alternate,
            missing: Some(ByteRange::EVERYTHING),
            is_leaving: false,
            code,
        });
        choices.sort_by_key(|new| leaving.iter().filter(|old| old.collides_with(new)).count());
        let is_up = |copy: &&LayoutCopy| !copy.groups.iter().any(|id| down_groups.contains(id));
        for new in choices {
            let rest: Vec<_> = leaving.iter().filter(|old| !old.collides_with(&new)).cloned().collect();
            let up: Vec<_> = rest.iter().filter(is_up).cloned().collect();
            if rest.len() == leaving.len() || self.has_sound_copy(&up)? {
                *leaving = rest;
                return Ok(new);
            }
        }
        Err(Fault::refused(Errno::BUSY, "each of its copies is on a group that is down"))
    }

    /// Gives the leader a lease generation of its own to fill under.
    ///
    /// No client uses what this changes before it next writes, so caches are left alone.
    pub(super) fn begin_fill(&mut self, number: InodeNumber) -> Result {
        let mut inode = self.idle_file(number)?;
        inode.lease_generation += 1;
        self.outcome.subject = inode.lease_generation;
        self.rows.put(keys::inode(number), &inode);
        Ok(())
    }

    /// Records what a copy still lacks. Caches are recalled only once that is nothing.
    pub(super) fn record_fill(&mut self, filled: &Filled) -> Result {
        let mut inode = self.idle_file(filled.inode())?;
        require(inode.lease_generation == filled.lease_generation, Retry::Overtaken)?;
        require(inode.layout_generation() == filled.layout_generation, Retry::Overtaken)?;
        let mut copies = inode.copies().to_vec();
        copies.get_mut(filled.copy as usize).ok_or(Errno::INVAL)?.missing = filled.missing;
        if filled.missing.is_none() {
            // The list may get shorter.
            inode.lease_generation += 1;
            return self.set_copies(&mut inode, copies);
        }
        inode.layout.get_or_insert_default().copies = copies;
        self.rows.put(keys::inode(inode.number()), &inode);
        Ok(())
    }

    /// A session may ask this only of a file that it is writing.
    pub(super) fn outdate(&mut self, outdate: &Outdate) -> Result {
        let mut inode = self.any_inode(outdate.inode())?;
        if let Some(session) = self.session {
            require(writers::has(&inode, session), Errno::STALE)?;
        }
        require(inode.lease_generation == outdate.lease_generation, Errno::STALE)?;
        self.outdate_copies(&mut inode, |index| index == outdate.copy)
    }

    /// Outdates the copies at some places in the list. Fails with EBUSY if that would leave none that can be
    /// believed.
    pub(super) fn outdate_copies(&mut self, inode: &mut Inode, is_outdated: impl Fn(u32) -> bool) -> Result {
        let mut copies = inode.copies().to_vec();
        if !(0..copies.len() as u32).any(&is_outdated) {
            return Ok(());
        }
        let had_sound_copy = self.has_sound_copy(&copies)?;
        for (index, copy) in copies.iter_mut().enumerate() {
            if is_outdated(index as u32) {
                copy.missing = Some(ByteRange::EVERYTHING);
            }
        }
        let is_safe = if had_sound_copy {
            self.has_sound_copy(&copies)?
        } else {
            copies.iter().any(LayoutCopy::is_current)
        };
        require(is_safe, Errno::BUSY)?;
        debug_assert!(copies.iter().any(LayoutCopy::is_current), "a file must keep a current copy");
        self.store_copies(inode, copies)
    }

    pub(super) fn has_sound_copy(&self, copies: &[LayoutCopy]) -> Result<bool> {
        let groups = self.rows.cluster()?.groups;
        let is_lossy = |id: &u32| groups.iter().any(|group| group.id == *id && !group.lost.is_empty());
        Ok(copies.iter().any(|copy| copy.is_current() && !copy.groups.iter().any(is_lossy)))
    }

    /// Changes which copies there are, and discards the rest. The caller has raised the lease generation.
    pub(super) fn set_copies(&mut self, inode: &mut Inode, mut copies: Vec<LayoutCopy>) -> Result {
        let staying: Vec<_> = copies.iter().filter(|copy| !copy.is_leaving).cloned().collect();
        if staying.iter().all(LayoutCopy::is_current) && self.has_sound_copy(&staying)? {
            copies = staying;
        }
        self.count_file(inode.groups(), -1)?;
        self.count_file(copies.iter().flat_map(|copy| copy.groups.iter().copied()), 1)?;
        for copy in inode.copies() {
            self.discard(inode, copy, inode.lease_generation);
        }
        // No place that the new list has stays discarded. A new copy's first step empties its place, and
        // fences off any removal that is on its way there.
        for copy in &copies {
            for group in &copy.groups {
                self.rows.remove(keys::discard(*group, stored_as(inode.number, copy)));
            }
        }
        let charged_before = inode.charged_copies() as i64;
        self.store_copies(inode, copies)?;
        let more_copies = inode.charged_copies() as i64 - charged_before;
        self.account(inode.volume(), more_copies * inode.allocated as i64, 0)
    }

    pub(super) fn discard(&mut self, inode: &Inode, copy: &LayoutCopy, lease_generation: u64) {
        let record = DiscardRecord { inode: inode.number, volume: inode.volume, lease_generation };
        for group in &copy.groups {
            self.rows.put(keys::discard(*group, stored_as(inode.number, copy)), &record);
        }
    }

    /// Drops the rows of copies that a group has removed, unless they have been discarded again since.
    pub(super) fn forget_discards(&mut self, discarded: &Discarded) -> Result {
        for copy in &discarded.copies {
            let key = keys::discard(discarded.group, copy.inode());
            if self.rows.get(&key)?.is_some_and(|record| record.lease_generation == copy.lease_generation) {
                self.rows.remove(key);
            }
        }
        Ok(())
    }

    /// Puts a file on the list of those that are behind, or takes it off.
    pub(super) fn set_behind(&mut self, inode: InodeNumber, behind: Option<Behind>) -> Result {
        let old = self.rows.get(&keys::behind(inode))?;
        if let Some(was_moving) = old {
            self.count_behind(was_moving, -1)?;
        }
        if let Some(behind) = behind {
            let is_moving = behind == Behind::Moving;
            self.count_behind(is_moving, 1)?;
            self.rows.put(keys::behind(inode), &is_moving);
        } else if old.is_some() {
            self.rows.remove(keys::behind(inode));
        }
        Ok(())
    }

    fn count_behind(&mut self, is_moving: bool, change: i64) -> Result {
        let count = self.rows.get(&keys::behind_count(is_moving))?.unwrap_or(0);
        self.rows.put(keys::behind_count(is_moving), &count.saturating_add_signed(change));
        Ok(())
    }

    /// Saves a file with these copies, as the next generation of its layout.
    fn store_copies(&mut self, inode: &mut Inode, copies: Vec<LayoutCopy>) -> Result {
        let layout = inode.layout.as_mut().ok_or(Errno::INVAL)?;
        layout.copies = copies;
        layout.generation += 1;
        self.outcome.moved.push(inode.number);
        self.save(inode);
        self.set_behind(inode.number(), Behind::of(inode))
    }

    /// A file of any volume that is not volatile.
    fn idle_file(&self, number: InodeNumber) -> Result<Inode> {
        let inode = self.rows.get(&keys::inode(number))?.ok_or(Errno::NOENT)?;
        require(inode.layout.is_some(), Errno::NOENT)?;
        require(inode.writers.is_empty() && inode.clearing.is_none(), Retry::Busy)?;
        Ok(inode)
    }

    /// Refuses to give a file so many copies if its volume has no room for those that are new.
    fn require_quota(&self, inode: &Inode, copies: u64, used_elsewhere_bytes: u64) -> Result {
        let volume = self.rows.get(&keys::volume(inode.volume()))?.ok_or(Errno::NOENT)?;
        let more_bytes = copies.saturating_sub(inode.charged_copies()) * inode.allocated;
        let quota_bytes = volume.spec.unwrap_or_default().quota_bytes;
        if more_bytes > 0
            && quota_bytes > 0
            && volume.used_bytes + used_elsewhere_bytes + more_bytes > quota_bytes
        {
            return Err(Fault::refused(Errno::DQUOT, "its volume's quota has no room for more copies"));
        }
        Ok(())
    }
}

/// Whether any group comes twice among the copies.
fn share_a_group(copies: &[LayoutCopy]) -> bool {
    let mut groups: Vec<_> = copies.iter().flat_map(|copy| &copy.groups).collect();
    groups.sort();
    groups.windows(2).any(|pair| pair[0] == pair[1])
}
