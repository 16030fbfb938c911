//! A file's copies: which there are, and which are current. One always is.

use cpfs_net::files::stored_as;
use cpfs_proto::{ByteRange, DiscardRecord, Discarded, Filled, Inode, LayoutCopy, Outdate, Relocate};
use rustix::io::Errno;

use super::{Change, Fault, Result, require};
use crate::replicated::store::keys;

impl Change<'_> {
    /// New copies begin by lacking everything. Current ones that are not wanted stay until all the rest are.
    pub(super) fn relocate(&mut self, relocate: &Relocate) -> Result {
        let mut inode = self.idle_file(relocate.inode)?;
        require(
            inode.layout_generation() == relocate.from_generation && !relocate.copies.is_empty(),
            Errno::AGAIN,
        )?;
        let mut groups: Vec<_> = relocate.copies.iter().flat_map(|copy| &copy.groups).collect();
        groups.sort();
        if !groups.is_sorted_by(|one, next| one < next) {
            return Err(refusal(Errno::INVAL, "two of its copies would share a group"));
        }
        let mut wanted = Vec::new();
        let mut others = inode.copies().to_vec();
        for LayoutCopy { groups, .. } in &relocate.copies {
            let kept =
                others.iter().position(|copy| copy.groups == *groups).map(|index| others.remove(index));
            wanted.push((groups, kept));
        }
        others.retain(LayoutCopy::is_current);
        others.iter_mut().for_each(|copy| copy.is_leaving = true);
        let mut copies = Vec::new();
        for (groups, kept) in wanted {
            let copy = kept.map_or_else(|| self.new_copy(groups, &mut others, &relocate.down_groups), Ok)?;
            copies.push(LayoutCopy { is_leaving: false, ..copy });
        }
        self.require_quota(&inode, copies.len() as u64, relocate.used_elsewhere_bytes)?;
        inode.lease_generation += 1;
        self.set_copies(&mut inode, [copies, others].concat())
    }

    /// Under a number that no leaving copy has on its groups. If they have both, those under one go at once.
    fn new_copy(
        &self,
        groups: &[u32],
        leaving: &mut Vec<LayoutCopy>,
        down_groups: &[u32],
    ) -> Result<LayoutCopy> {
        let missing = Some(ByteRange::EVERYTHING);
        let mut choices = [false, true].map(|is_alternate| LayoutCopy {
            groups: groups.to_vec(),
            is_alternate,
            missing,
            is_leaving: false,
        });
        choices.sort_by_key(|new| leaving.iter().filter(|old| old.collides_with(new)).count());
        for new in choices {
            let rest: Vec<_> = leaving.iter().filter(|old| !old.collides_with(&new)).cloned().collect();
            let up: Vec<_> = rest
                .iter()
                .filter(|it| !it.groups.iter().any(|id| down_groups.contains(id)))
                .cloned()
                .collect();
            if rest.len() == leaving.len() || self.has_sound_copy(&up)? {
                *leaving = rest;
                return Ok(new);
            }
        }
        Err(refusal(Errno::BUSY, "each of its copies is on a group that is down"))
    }

    /// No client uses what this changes before it next writes, so caches are left alone.
    pub(super) fn begin_fill(&mut self, number: u64) -> Result {
        let mut inode = self.idle_file(number)?;
        inode.lease_generation += 1;
        self.outcome.subject = inode.lease_generation;
        self.rows.put(keys::inode(number), &inode);
        Ok(())
    }

    pub(super) fn filled(&mut self, filled: &Filled) -> Result {
        let mut inode = self.idle_file(filled.inode)?;
        let generations = (inode.lease_generation, inode.layout_generation());
        require(generations == (filled.lease_generation, filled.layout_generation), Errno::AGAIN)?;
        let mut copies = inode.copies().to_vec();
        copies.get_mut(filled.copy as usize).ok_or(Errno::INVAL)?.missing = filled.missing;
        if filled.missing.is_none() {
            // The list may get shorter.
            inode.lease_generation += 1;
            return self.set_copies(&mut inode, copies);
        }
        inode.layout.get_or_insert_default().copies = copies;
        self.rows.put(keys::inode(inode.number), &inode);
        Ok(())
    }

    /// A session may ask this only of a file that it is writing.
    pub(super) fn outdate(&mut self, outdate: &Outdate) -> Result {
        let mut inode = self.rows.get(&keys::inode(outdate.inode))?.ok_or(Errno::STALE)?;
        require(self.session == 0 || inode.writers.contains(&self.session), Errno::STALE)?;
        require(inode.lease_generation == outdate.lease_generation, Errno::STALE)?;
        self.outdate_copies(&mut inode, |index| index == outdate.copy)
    }

    /// EBUSY if that would leave no copy that can be believed.
    pub(super) fn outdate_copies(&mut self, inode: &mut Inode, is_outdated: impl Fn(u32) -> bool) -> Result {
        let mut copies = inode.copies().to_vec();
        if !(0..copies.len() as u32).any(&is_outdated) {
            return Ok(());
        }
        let had_sound_copy = self.has_sound_copy(&copies)?;
        for (_, copy) in (0..).zip(&mut copies).filter(|(index, _)| is_outdated(*index)) {
            copy.missing = Some(ByteRange::EVERYTHING);
        }
        let is_safe = if had_sound_copy {
            self.has_sound_copy(&copies)?
        } else {
            copies.iter().any(LayoutCopy::is_current)
        };
        require(is_safe, Errno::BUSY)?;
        self.store_copies(inode, copies)
    }

    /// Whether one is current, and not on a group that is accepting a loss.
    pub(super) fn has_sound_copy(&self, copies: &[LayoutCopy]) -> Result<bool> {
        let groups = self.rows.cluster()?.groups;
        let is_lossy = |id: &u32| groups.iter().any(|group| group.id == *id && !group.lost.is_empty());
        Ok(copies.iter().any(|copy| copy.is_current() && !copy.groups.iter().any(is_lossy)))
    }

    /// Changes which copies there are. The caller has raised the lease generation.
    pub(super) fn set_copies(&mut self, inode: &mut Inode, mut copies: Vec<LayoutCopy>) -> Result {
        let staying: Vec<_> = copies.iter().filter(|copy| !copy.is_leaving).cloned().collect();
        if staying.iter().all(LayoutCopy::is_current) && self.has_sound_copy(&staying)? {
            copies = staying;
        }
        self.count_file(inode.groups(), -1)?;
        self.count_file(copies.iter().flat_map(|copy| copy.groups.iter().copied()), 1)?;
        inode.copies().iter().for_each(|copy| self.discard(inode, copy, inode.lease_generation));
        // A new copy's first step empties its place, and fences off any removal that is on its way there.
        for copy in &copies {
            copy.groups
                .iter()
                .for_each(|group| self.rows.remove(keys::discard(*group, stored_as(inode.number, copy).0)));
        }
        let charged = inode.charged_copies() as i64;
        self.store_copies(inode, copies)?;
        self.account(inode.volume, (inode.charged_copies() as i64 - charged) * inode.allocated as i64, 0)
    }

    pub(super) fn discard(&mut self, inode: &Inode, copy: &LayoutCopy, lease_generation: u64) {
        let record = DiscardRecord { inode: inode.number, volume: inode.volume, lease_generation };
        copy.groups
            .iter()
            .for_each(|group| self.rows.put(keys::discard(*group, stored_as(inode.number, copy).0), &record));
    }

    pub(super) fn discarded(&mut self, discarded: &Discarded) -> Result {
        for copy in &discarded.copies {
            let key = keys::discard(discarded.group, copy.inode);
            if self.rows.get(&key)?.is_some_and(|record| record.lease_generation == copy.lease_generation) {
                self.rows.remove(key);
            }
        }
        Ok(())
    }

    /// Puts a file on the list, with whether it is moving, or takes it off.
    pub(super) fn set_behind(&mut self, inode: u64, new: Option<bool>) -> Result {
        let old = self.rows.get(&keys::behind(inode))?;
        for (is_moving, change) in old.map(|old| (old, -1)).into_iter().chain(new.map(|new| (new, 1))) {
            let count = self.rows.get(&keys::behind_count(is_moving))?.unwrap_or(0);
            self.rows.put(keys::behind_count(is_moving), &count.saturating_add_signed(change));
        }
        match new {
            Some(is_moving) => self.rows.put(keys::behind(inode), &is_moving),
            None if old.is_some() => self.rows.remove(keys::behind(inode)),
            None => {}
        }
        Ok(())
    }

    fn store_copies(&mut self, inode: &mut Inode, copies: Vec<LayoutCopy>) -> Result {
        let layout = inode.layout.as_mut().ok_or(Errno::INVAL)?;
        (layout.copies, layout.generation) = (copies, layout.generation + 1);
        self.outcome.moved.push(inode.number);
        self.save(inode);
        self.set_behind(inode.number, inode.is_behind().then(|| inode.is_moving()))
    }

    fn idle_file(&self, number: u64) -> Result<Inode> {
        let inode =
            self.rows.get(&keys::inode(number))?.filter(|it| it.layout.is_some()).ok_or(Errno::NOENT)?;
        require(inode.writers.is_empty() && inode.clearing.is_none(), Errno::AGAIN)?;
        Ok(inode)
    }

    fn require_quota(&self, inode: &Inode, copies: u64, used_elsewhere_bytes: u64) -> Result {
        let volume = self.rows.get(&keys::volume(inode.volume))?.ok_or(Errno::NOENT)?;
        let more_bytes = copies.saturating_sub(inode.charged_copies()) * inode.allocated;
        let quota_bytes = volume.spec.unwrap_or_default().quota_bytes;
        if more_bytes > 0
            && quota_bytes > 0
            && volume.used_bytes + used_elsewhere_bytes + more_bytes > quota_bytes
        {
            return Err(refusal(Errno::DQUOT, "its volume's quota has no room for more copies"));
        }
        Ok(())
    }
}

fn refusal(errno: Errno, reason: &str) -> Fault {
    Fault::Refused(errno, reason.to_owned())
}
