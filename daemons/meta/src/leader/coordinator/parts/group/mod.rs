//! One group's heartbeats, and the changes of its roster that follow from them.
//!
//! A *member* is the data server in one of the group's k + m slots. A member that has missed writes is *stale*, and
//! the roster has an `Absence` for it. It is *out* while it takes no requests, and *back* while it takes them and
//! rebuilds. To *evict* a member is to declare it out. Some members are *sound* if each has just been heard from, and
//! no pair of them is unreachable.
//!
//! | A member that is | When | Becomes |
//! |---|---|---|
//! | Current or back | It is silent, or cut off from a sibling, and its lease has lapsed | Out |
//! | Out | An empty disk has taken its place | Out, with that disk |
//! | Out | It is heard from, and reaches its siblings | Back |
//! | Back | It has caught up | Current |
//!
//! Each step but the last needs the members that are not out to be sound, and at most m members are ever stale.

mod overview;
mod slot;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use cpfs_layout::{Code, Role, Roles};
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

/// A group of data servers, as shard 0's leader knows it.
pub struct Group {
    record: GroupRecord,
    /// By role.
    slots: Vec<Slot>,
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
        let slots = record.code().roles().map(|_| Slot::new(inherited_until)).collect();
        Self { record, slots, proposed: None, inherited_until, is_down: None, proposed_size_bytes: 0 }
    }

    pub fn record(&self) -> &GroupRecord {
        &self.record
    }

    pub fn code(&self) -> Code {
        self.record.code()
    }

    /// Takes the group's record as a command has left it.
    pub fn update(&mut self, record: GroupRecord) {
        if record.epoch != self.record.epoch {
            self.proposed = None;
        }
        self.slots.resize_with(record.code().servers(), || Slot::new(self.inherited_until));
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
        self.record.presence().present().any(|role| self.slot(role).last_report().is_none())
    }

    /// Takes a heartbeat. Returns the sender's lease, if it is a member.
    pub fn hear(
        &mut self,
        role: Role,
        beat: HeartbeatRequest,
        now: Instant,
    ) -> Result<Option<MemberLease>, Failure> {
        if self.code().role(role.into()).is_none() {
            return Err(self.no_such_role(role));
        }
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
        if self.being_evicted(now).contains(role) {
            tracing::debug!(group = self.record.id, %role, "withholding the lease of a member to evict");
            return Ok(Some(MemberLease { roster: self.record.roster(), duration: Duration::ZERO }));
        }
        self.slots[role.index()].lease_until(self.inherited_until.max(now + SILENCE));
        Ok(Some(MemberLease { roster: self.record.roster(), duration: LEASE }))
    }

    /// A group that has no name yet may still be given a wider code, so its servers wait.
    fn no_such_role(&self, role: Role) -> Failure {
        let code = self.code();
        let last = code.servers() - 1;
        let reason =
            format!("group {} has the code {code}, so its roles are 0 to {last}, not {role}", self.record.id);
        if self.record.name.is_empty() && !self.is_created() {
            Failure::NotFound(reason)
        } else {
            Failure::Refused(reason)
        }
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
        tracing::info!(group = self.record.id, roster.epoch, absences = ?Vec::from_iter(roster.absences()), "changing a group's roster");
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
                    roster.set_absence(role, None);
                    roster.lost.push(role);
                }
                _ if slot.heard_within(FRESH, now).is_some() => {}
                _ => {
                    let remedy = "start it, with an empty directory if its disk is gone for good";
                    return Err(Failure::Refused(format!("data-{id}-{role} is down; {remedy}")));
                }
            }
        }
        roster.lost = roster.presence().stale.iter().map(u32::from).collect();
        for absence in roster.absence.iter_mut().chain(&mut roster.more_absences) {
            absence.is_back = true;
        }
        if roster.lost.len() <= self.code().parity() || self.record.restored {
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
        match self.current(now).count() {
            count if count == self.code().servers() => Phase::Ready,
            count if count >= self.code().data() => Phase::Degraded,
            _ => Phase::Pending,
        }
    }

    /// The phase as status gives it. A member that serves but has a problem does not count towards Ready.
    pub fn shown_phase(&self, now: Instant) -> Phase {
        let has_problem = self.code().roles().any(|role| self.has_problem(role));
        match self.phase(now) {
            Phase::Ready if has_problem => Phase::Degraded,
            phase => phase,
        }
    }

    /// How many more members it can lose now. One that has a problem counts as lost already.
    pub fn tolerates(&self, now: Instant) -> usize {
        if self.phase(now) < Phase::Degraded {
            return 0;
        }
        self.current(now).filter(|role| !self.has_problem(*role)).count().saturating_sub(self.code().data())
    }

    /// The members that are heard from, and lack nothing.
    fn current(&self, now: Instant) -> impl Iterator<Item = Role> {
        let stale = self.stale(now);
        self.code().roles().filter(move |role| self.is_heard(*role, SILENCE, now) && !stale.contains(*role))
    }

    fn has_problem(&self, role: Role) -> bool {
        self.slot(role).last_report().is_some_and(|report| !report.condition.problem.is_empty())
    }

    /// Whether k other members could rebuild all of a role's disk now.
    fn can_rebuild(&self, role: Role, now: Instant) -> bool {
        let is_whole = |other: &Role| {
            let is_checking =
                self.slot(*other).last_report().is_some_and(|report| report.condition.is_checking);
            *other != role && !self.has_problem(*other) && !is_checking
        };
        let whole = self.record.presence().current().filter(is_whole).count();
        whole >= self.code().data() && self.is_sound_without(Roles::default().with(role), now)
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
        let absence = self.record.absences().find(|absence| absence.role == u32::from(role));
        let recorded = absence.map_or(0, |absence| absence.commits);
        self.slot(role).last_report().map_or(0, |report| report.condition.commits).max(recorded)
    }

    /// The members that are stale, or are about to be.
    fn stale(&self, now: Instant) -> Roles {
        self.record.presence().stale.union(self.being_evicted(now))
    }

    /// The members that are about to be declared out. They may be heard from, but they get no lease.
    fn being_evicted(&self, now: Instant) -> Roles {
        let proposed = self.proposed.as_ref().map(|roster| roster.presence().absent).unwrap_or_default();
        let heard = self.members_to_evict(now).iter().filter(|role| self.is_heard(*role, FRESH, now));
        proposed.union(heard.collect())
    }

    /// Whether either of two members says that it cannot reach the other.
    fn is_unreachable_pair(&self, one: Role, other: Role, now: Instant) -> bool {
        let complains = |by: Role, of: Role| {
            let report = self.slot(by).heard_within(FRESH, now);
            report.is_some_and(|report| report.heartbeat.unreachable.contains(&of.into()))
        };
        complains(one, other) || complains(other, one)
    }

    /// Whether the members that are neither out nor among these are sound.
    fn is_sound_without(&self, left_out: Roles, now: Instant) -> bool {
        let others = self.record.presence().present().filter(|other| !left_out.contains(*other));
        others.clone().all(|one| {
            self.is_heard(one, FRESH, now)
                && !others.clone().any(|other| self.is_unreachable_pair(one, other, now))
        })
    }

    /// The fewest members without which the group would work, unless that would make more than m stale.
    fn members_to_evict(&self, now: Instant) -> Roles {
        if !self.is_created() || !self.record.lost.is_empty() {
            return Roles::default();
        }
        let presence = self.record.presence();
        let is_past_probation =
            |role: Role| self.slot(role).last_report().is_some_and(|report| report.since + PROBATION < now);
        let is_cut_off = |role: Role| {
            is_past_probation(role)
                && presence
                    .present()
                    .any(|other| is_past_probation(other) && self.is_unreachable_pair(role, other, now))
        };
        let failing =
            presence.present().filter(|role| !self.is_heard(*role, FRESH, now) || is_cut_off(*role));

        let stale_with = |evicted: Roles| presence.stale.union(evicted).len();
        let mut choices = vec![Roles::default()];
        for role in failing {
            let larger: Vec<_> = choices.iter().map(|choice| choice.with(role)).collect();
            choices.extend(larger.into_iter().filter(|choice| stale_with(*choice) <= presence.code.parity()));
        }
        choices.retain(|choice| !choice.is_empty());
        choices.sort_by_key(|choice| (stale_with(*choice), choice.len()));
        choices.into_iter().find(|choice| self.is_sound_without(*choice, now)).unwrap_or_default()
    }

    fn next_roster(&self, now: Instant) -> Option<Roster> {
        if !self.is_created() {
            return self.first_roster(now);
        }
        if self.record.restored {
            return self.roster_after_restore(now);
        }
        let evicted = self.members_to_evict(now);
        if !evicted.is_empty() && evicted.iter().all(|role| self.slot(role).leased_until() < now) {
            return Some(self.roster_evicting(evicted));
        }
        if !self.record.lost.is_empty() {
            return None;
        }
        self.record.absences().find_map(|absence| self.roster_readmitting(absence, now))
    }

    /// The roster that marks the group created, once all its servers are up.
    fn first_roster(&self, now: Instant) -> Option<Roster> {
        let disk = |slot: &Slot| Some(slot.heard_within(SILENCE, now)?.heartbeat.disk_uuid.clone());
        let disks = self.slots.iter().map(disk).collect::<Option<_>>()?;
        Some(Roster { disks, ..self.roster_at_next_epoch() })
    }

    fn roster_evicting(&self, evicted: Roles) -> Roster {
        let mut next = self.roster_at_next_epoch();
        for role in evicted.iter() {
            let absence =
                Absence { role: role.into(), since: next.epoch, is_back: false, commits: self.commits(role) };
            next.set_absence(role, Some(absence));
        }
        debug_assert!(next.absences().count() <= self.code().parity(), "at most m members are ever stale");
        next
    }

    /// A stale member's next step towards being current, if it can take one.
    fn roster_readmitting(&self, absence: Absence, now: Instant) -> Option<Roster> {
        let mut next = self.roster_at_next_epoch();
        let role = self.code().role(absence.role)?;
        let slot = self.slot(role);
        if absence.is_back {
            let condition = &slot.heard_within(FRESH, now)?.condition;
            let is_done = condition.has_caught_up && condition.roster.as_ref()?.epoch == self.record.epoch;
            next.set_absence(role, None);
            return if is_done { Some(next) } else { None };
        }
        if let Some(empty) = slot.empty_disk(now) {
            // One with a problem stands for a damaged disk, whose files are erased once it has the slot.
            if !empty.condition.problem.is_empty() && !self.can_rebuild(role, now) {
                return None;
            }
            next.set_absence(role, Some(Absence { since: next.epoch, commits: 0, ..absence }));
            next.disks[role.index()].clone_from(&empty.heartbeat.disk_uuid);
        } else if self.is_heard(role, FRESH, now)
            && !self.record.presence().present().any(|other| self.is_unreachable_pair(role, other, now))
        {
            next.set_absence(role, Some(Absence { is_back: true, ..absence }));
        } else {
            return None;
        }
        if self.is_sound_without(Roles::default(), now) { Some(next) } else { None }
    }

    /// The latest roster that any server has acted on. Only those that are out may go unheard.
    fn roster_after_restore(&self, now: Instant) -> Option<Roster> {
        let known =
            self.slots.iter().filter_map(|slot| slot.heard_within(SILENCE, now)?.condition.roster.clone());
        let latest = known.chain([self.record.roster()]).max_by_key(|roster| roster.epoch)?;
        let absent = latest.presence().absent;
        let is_whole =
            self.code().roles().all(|role| self.is_heard(role, SILENCE, now) || absent.contains(role));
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
