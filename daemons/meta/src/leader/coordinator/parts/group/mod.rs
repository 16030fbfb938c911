//! One group's heartbeats, and the changes of its roster that follow from them.
//!
//! A *member* is the data server in one of the group's five slots. A member that has missed writes is *stale*, and
//! the roster's `Absence` names it. It is *out* while it takes no requests, and *back* while it takes them and
//! rebuilds. To *evict* a member is to declare it out. The others are *sound* if each has just been heard from, and
//! no pair of them is unreachable.
//!
//! | From | When | To |
//! |---|---|---|
//! | Five current servers | One is silent, or cut off from a sibling, and its lease has lapsed | It is out |
//! | One is out | An empty disk has taken its place | That disk is out |
//! | One is out | It is heard from, and reaches its siblings | It is back |
//! | One is back | As in the first row | It is out |
//! | One is back | It has caught up | Five current servers |
//!
//! Each step but the last needs the other four to be sound, so at most one server is ever stale.

mod overview;
mod slot;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use cpfs_layout::Role;
use cpfs_proto::{Absence, GroupRecord, HeartbeatRequest, Phase, Roster, SetRoster};

use self::slot::{FRESH, LEASE, SILENCE, Slot};
use crate::failure::Failure;

/// Its siblings' complaints may be about the time before a server came back.
const PROBATION: Duration = Duration::from_secs(3);
/// Past any epoch that a server which has not been heard from can know.
const EPOCHS_AFTER_RESTORE: u64 = 1 << 10;

/// What a member is told in answer to its heartbeat.
pub struct MemberLease {
    pub roster: Roster,
    /// Zero for a member that is being evicted.
    pub duration: Duration,
}

/// A group of five data servers, as shard 0's leader knows it.
pub struct Group {
    record: GroupRecord,
    slots: [Slot; Role::COUNT],
    /// The roster that has been proposed. Invariant: there is one at a time, until the epoch changes.
    proposed: Option<Roster>,
    /// Whoever led before may have given leases until then.
    inherited_until: Instant,
    /// Whether the group is down, as clients have been told.
    is_down: Option<bool>,
    proposed_size_bytes: u64,
}

impl Group {
    pub fn new(record: GroupRecord, now: Instant) -> Self {
        let inherited_until = now + SILENCE;
        let slots = std::array::from_fn(|_| Slot::new(inherited_until));
        Self { record, slots, proposed: None, inherited_until, is_down: None, proposed_size_bytes: 0 }
    }

    pub fn record(&self) -> &GroupRecord {
        &self.record
    }

    /// Takes the group's record as a command has left it.
    pub fn update(&mut self, record: GroupRecord) {
        if record.epoch != self.record.epoch {
            self.proposed = None;
        }
        if !record.restored {
            for (slot, disk) in self.slots.iter_mut().zip(&record.disks) {
                slot.assign(disk);
            }
        }
        self.record = record;
    }

    /// This process stood still, so the silence was its own.
    pub fn extend_leases(&mut self, now: Instant) {
        for slot in &mut self.slots {
            slot.lease_until(slot.leased_until().max(now + FRESH));
        }
    }

    pub fn is_created(&self) -> bool {
        !self.record.disks.is_empty()
    }

    /// Whether some server that is not known to be out has never been heard from.
    pub fn has_unheard(&self) -> bool {
        Role::all().any(|role| {
            self.slot(role).last_report().is_none() && self.record.roster().absent() != Some(role.into())
        })
    }

    /// Takes a heartbeat. Returns the sender's lease, if it is a member.
    pub fn hear(
        &mut self,
        role: Role,
        beat: HeartbeatRequest,
        now: Instant,
    ) -> Result<Option<MemberLease>, Failure> {
        let is_replacement = !self.record.restored && self.check_disk(role, &beat, now)? == Disk::Empty;
        let slot = &mut self.slots[role.index()];
        if is_replacement {
            slot.hear_replacement(beat, now);
            return Ok(None);
        }
        let last = slot.last_report().filter(|last| last.heartbeat.boot == beat.boot);
        if last.is_some_and(|last| last.heartbeat.is_leaving) {
            return Ok(None);
        }
        let is_leaving = beat.is_leaving;
        if is_leaving && last.is_some() {
            slot.lease_until((now + FRESH).max(self.inherited_until));
        }
        slot.hear_member(beat, now);
        if is_leaving || self.record.restored {
            return Ok(None);
        }
        if self.is_being_evicted(role, now) {
            tracing::debug!(group = self.record.id, %role, "withholding the lease of a member to evict");
            return Ok(Some(MemberLease { roster: self.record.roster(), duration: Duration::ZERO }));
        }
        self.slots[role.index()].lease_until(self.inherited_until.max(now + SILENCE));
        Ok(Some(MemberLease { roster: self.record.roster(), duration: LEASE }))
    }

    /// Whether a heartbeat is from the member's own disk, with fewer commits than that is known to have made.
    pub fn is_old_copy(&self, role: Role, beat: &HeartbeatRequest) -> bool {
        let is_member = !self.record.restored && self.record.disks.get(role.index()) == Some(&beat.disk_uuid);
        is_member && beat.condition.as_ref().map_or(0, |condition| condition.commits) < self.commits(role)
    }

    /// Refuses a heartbeat whose disk can have no part in the slot.
    fn check_disk(&self, role: Role, beat: &HeartbeatRequest, now: Instant) -> Result<Disk, Failure> {
        let id = self.record.id;
        let Some(member_disk) = self.record.disks.get(role.index()) else {
            let rival = self.slot(role).heard_within(SILENCE, now);
            if rival.is_some_and(|rival| rival.heartbeat.disk_uuid != beat.disk_uuid) {
                return Err(Failure::Exists(format!("another server is registered as data-{id}-{role}")));
            }
            return Ok(Disk::Member);
        };
        let condition = beat.condition.as_ref();
        let known_roster = condition.and_then(|condition| condition.roster.as_ref());
        let or_empty = if self.can_rebuild(role, now) { ", or an empty directory" } else { "" };
        let reason = if known_roster.is_some_and(|known| known.epoch > self.record.epoch) {
            "it is newer than the metadata; restore that with `cpfs restore`, never by copying".to_owned()
        } else if *member_disk != beat.disk_uuid {
            if known_roster.is_none_or(|known| known.disks.is_empty()) {
                return Ok(Disk::Empty);
            }
            format!("another disk has replaced it as data-{id}-{role}; use that one{or_empty}")
        } else if self.is_old_copy(role, beat) {
            format!("it is an old copy of data-{id}-{role}; use the current one{or_empty}")
        } else {
            return Ok(Disk::Member);
        };
        Err(Failure::Refused(reason))
    }

    /// The change of roster to propose, if one is due.
    pub fn decide(&mut self, now: Instant) -> Option<SetRoster> {
        if self.proposed.is_some() {
            return None;
        }
        let roster = self.next_roster(now)?;
        tracing::info!(group = self.record.id, roster.epoch, absence = ?roster.absence, "changing a group's roster");
        self.proposed = Some(roster.clone());
        Some(self.change_to(roster))
    }

    /// The roster under which an administrator gives up what is in the slots that have no current disk.
    pub fn after_loss(&self, now: Instant) -> Result<SetRoster, Failure> {
        let mut roster = self.roster_at_next_epoch();
        let id = self.record.id;
        for (role, slot) in (0..).zip(&self.slots) {
            match (slot.empty_disk(now), roster.disks.get_mut(role as usize)) {
                (Some(_), _) if now < slot.leased_until() => {
                    return Err(Failure::Unavailable("an old disk's lease has not lapsed".to_owned()));
                }
                (Some(empty), Some(disk)) => {
                    disk.clone_from(&empty.heartbeat.disk_uuid);
                    roster.absence.take_if(|absence| absence.role == role);
                    roster.lost.push(role);
                }
                _ if slot.heard_within(FRESH, now).is_some() => {}
                _ => {
                    let remedy = "start it, with an empty directory if its disk is gone for good";
                    return Err(Failure::Refused(format!("data-{id}-{role} is down; {remedy}")));
                }
            }
        }
        roster.lost = (0..Role::COUNT as u32).filter(|role| roster.is_stale(*role)).collect();
        if let Some(absence) = &mut roster.absence {
            absence.is_back = true;
        }
        if roster.lost.len() < 2 || self.record.restored {
            return Err(Failure::Refused(format!(
                "group {id} has lost nothing that it cannot rebuild; if this was interrupted, run `cpfs scrub`"
            )));
        }
        Ok(self.change_to(roster))
    }

    pub fn phase(&self, now: Instant) -> Phase {
        if !self.is_created() {
            return Phase::Creating;
        }
        if self.record.restored {
            return Phase::Pending;
        }
        let is_current = |role: &Role| self.is_heard(*role, SILENCE, now) && !self.is_stale(*role, now);
        match Role::COUNT - Role::all().filter(is_current).count() {
            0 => Phase::Ready,
            1 => Phase::Degraded,
            _ => Phase::Pending,
        }
    }

    /// The phase as status gives it. A member that serves but has a problem does not count towards Ready.
    pub fn shown_phase(&self, now: Instant) -> Phase {
        let has_problem = Role::all().any(|role| self.has_problem(role));
        match self.phase(now) {
            Phase::Ready if has_problem => Phase::Degraded,
            phase => phase,
        }
    }

    fn has_problem(&self, role: Role) -> bool {
        self.slot(role).last_report().is_some_and(|report| !report.condition.problem.is_empty())
    }

    /// Whether the other four could rebuild all of a role's disk now.
    fn can_rebuild(&self, role: Role, now: Instant) -> bool {
        let is_whole = |other: Role| {
            let is_checking =
                self.slot(other).last_report().is_some_and(|report| report.condition.is_checking);
            !self.record.roster().is_stale(other.into()) && !self.has_problem(other) && !is_checking
        };
        self.is_sound_without(role, now) && Role::all().filter(|other| *other != role).all(is_whole)
    }

    fn slot(&self, role: Role) -> &Slot {
        &self.slots[role.index()]
    }

    fn is_heard(&self, role: Role, silence: Duration, now: Instant) -> bool {
        self.slot(role).heard_within(silence, now).is_some()
    }

    fn roster_at_next_epoch(&self) -> Roster {
        Roster { epoch: self.record.epoch + 1, ..self.record.roster() }
    }

    fn change_to(&self, roster: Roster) -> SetRoster {
        SetRoster {
            group_uuid: self.record.uuid.clone(),
            from_epoch: self.record.epoch,
            roster: Some(roster),
        }
    }

    /// The most journal commits that the member's disk is known to have had.
    pub fn commits(&self, role: Role) -> u64 {
        let absence = self.record.absence.filter(|absence| absence.role == u32::from(role));
        let recorded = absence.map_or(0, |absence| absence.commits);
        self.slot(role).last_report().map_or(0, |report| report.condition.commits).max(recorded)
    }

    fn is_stale(&self, role: Role, now: Instant) -> bool {
        self.record.roster().is_stale(role.into()) || self.is_being_evicted(role, now)
    }

    /// Whether a member is about to be declared out. It may be heard from, but it gets no lease.
    fn is_being_evicted(&self, role: Role, now: Instant) -> bool {
        self.proposed.as_ref().is_some_and(|roster| roster.absent() == Some(role.into()))
            || (self.is_heard(role, FRESH, now) && self.member_to_evict(now) == Some(role))
    }

    /// Whether either of two members says that it cannot reach the other.
    fn is_unreachable_pair(&self, one: Role, other: Role, now: Instant) -> bool {
        let complains = |by: Role, of: Role| {
            let report = self.slot(by).heard_within(FRESH, now);
            report.is_some_and(|report| report.heartbeat.unreachable.contains(&of.into()))
        };
        complains(one, other) || complains(other, one)
    }

    fn is_sound_without(&self, role: Role, now: Instant) -> bool {
        let others = || Role::all().filter(move |other| *other != role);
        others().all(|one| {
            self.is_heard(one, FRESH, now) && !others().any(|other| self.is_unreachable_pair(one, other, now))
        })
    }

    /// The member without which the group would work. While one is back, only that one can be evicted.
    fn member_to_evict(&self, now: Instant) -> Option<Role> {
        let record = &self.record;
        let is_one_out = record.absence.is_some_and(|absence| !absence.is_back);
        if !self.is_created() || !record.lost.is_empty() || is_one_out {
            return None;
        }
        let is_past_probation =
            |role: Role| self.slot(role).last_report().is_some_and(|report| report.since + PROBATION < now);
        let is_cut_off = |role: Role| {
            is_past_probation(role)
                && Role::all()
                    .any(|other| is_past_probation(other) && self.is_unreachable_pair(role, other, now))
        };
        let is_failing = |role: Role| !self.is_heard(role, FRESH, now) || is_cut_off(role);
        let mut suspects =
            Role::all().filter(|role| record.absence.is_none_or(|absence| absence.role == u32::from(*role)));
        suspects.find(|role| is_failing(*role) && self.is_sound_without(*role, now))
    }

    fn next_roster(&self, now: Instant) -> Option<Roster> {
        if !self.is_created() {
            return self.first_roster(now);
        }
        if self.record.restored {
            return self.roster_after_restore(now);
        }
        if let Some(role) = self.member_to_evict(now)
            && self.slot(role).leased_until() < now
        {
            return Some(self.roster_evicting(role));
        }
        if !self.record.lost.is_empty() {
            return None;
        }
        self.roster_readmitting(self.record.absence?, now)
    }

    /// The roster that marks the group created, once all five servers are up.
    fn first_roster(&self, now: Instant) -> Option<Roster> {
        let disk = |slot: &Slot| Some(slot.heard_within(SILENCE, now)?.heartbeat.disk_uuid.clone());
        let disks = self.slots.iter().map(disk).collect::<Option<_>>()?;
        Some(Roster { disks, ..self.roster_at_next_epoch() })
    }

    fn roster_evicting(&self, role: Role) -> Roster {
        debug_assert!(
            self.record.absence.is_none_or(|absence| absence.role == u32::from(role)),
            "at most one member is ever stale"
        );
        let next = self.roster_at_next_epoch();
        let absence =
            Absence { role: role.into(), since: next.epoch, is_back: false, commits: self.commits(role) };
        Roster { absence: Some(absence), ..next }
    }

    /// The stale member's next step towards being current, if it can take one.
    fn roster_readmitting(&self, absence: Absence, now: Instant) -> Option<Roster> {
        let mut next = self.roster_at_next_epoch();
        let role = Role::new(absence.role)?;
        let slot = self.slot(role);
        if absence.is_back {
            let condition = &slot.heard_within(FRESH, now)?.condition;
            let is_done = condition.has_caught_up && condition.roster.as_ref()?.epoch == self.record.epoch;
            return if is_done { Some(Roster { absence: None, ..next }) } else { None };
        }
        if let Some(empty) = slot.empty_disk(now) {
            // One with a problem stands for a damaged disk, whose files are erased once it has the slot.
            if !empty.condition.problem.is_empty() && !self.can_rebuild(role, now) {
                return None;
            }
            next.absence = Some(Absence { since: next.epoch, commits: 0, ..absence });
            next.disks[role.index()].clone_from(&empty.heartbeat.disk_uuid);
        } else if self.is_heard(role, FRESH, now)
            && !Role::all().any(|other| self.is_unreachable_pair(role, other, now))
        {
            next.absence = Some(Absence { is_back: true, ..absence });
        } else {
            return None;
        }
        if self.is_sound_without(role, now) { Some(next) } else { None }
    }

    /// The latest roster that any server has acted on. Only one that is out may go unheard.
    fn roster_after_restore(&self, now: Instant) -> Option<Roster> {
        let known =
            self.slots.iter().filter_map(|slot| slot.heard_within(SILENCE, now)?.condition.roster.clone());
        let latest = known.chain([self.record.roster()]).max_by_key(|roster| roster.epoch)?;
        let is_whole =
            Role::all().all(|role| self.is_heard(role, SILENCE, now) || latest.absent() == Some(role.into()));
        if !is_whole || now <= self.inherited_until {
            return None;
        }
        Some(Roster { epoch: latest.epoch.saturating_add(EPOCHS_AFTER_RESTORE), ..latest })
    }
}

/// What the disk of a heartbeat's sender is to its slot.
#[derive(PartialEq, Eq)]
enum Disk {
    /// It has the slot, or will have it when the group is created.
    Member,
    /// It has never served, and may replace the member.
    Empty,
}
