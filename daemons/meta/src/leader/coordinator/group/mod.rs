//! One group's heartbeats, and the changes of its roster that follow from them.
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

use std::time::{Duration, Instant};

use cpfs_layout::Role;
use cpfs_proto::{Absence, GroupRecord, HeartbeatRequest, Phase, Roster, ServerCondition, SetRoster};

use crate::failure::Failure;

const LEASE: Duration = Duration::from_secs(3);
/// Longer than the lease, so that a server has stopped serving before it is taken to be out.
const SILENCE: Duration = Duration::from_secs(4);
/// Three heartbeats. A server that says it is leaving is waited for this long too, in case the rest
/// are stopping with it.
const FRESH: Duration = Duration::from_millis(1500);
/// Its siblings' complaints may be about the time before a server came back.
const PROBATION: Duration = Duration::from_secs(3);
/// Past any epoch that a server which has not been heard from can know.
const EPOCHS_AFTER_RESTORE: u64 = 1 << 10;

struct Report {
    heartbeat: HeartbeatRequest,
    condition: ServerCondition,
    heard: Instant,
    /// When this process was first heard from with no long silence since.
    since: Instant,
}

struct Seat {
    report: Option<Report>,
    /// An empty disk that offers to take the seat.
    candidate: Option<Report>,
    leased_until: Instant,
}

pub(super) struct Group {
    pub record: GroupRecord,
    seats: [Seat; Role::COUNT],
    proposed: Option<Roster>,
    /// Whoever led before may have given leases until then.
    inherited_until: Instant,
    /// As clients have been told.
    is_down: Option<bool>,
    proposed_size_bytes: u64,
}

impl Report {
    fn replace(slot: &mut Option<Self>, mut heartbeat: HeartbeatRequest, now: Instant) {
        // A server that cannot hear its answers sends seldom, and would otherwise be on probation for ever.
        let unbroken =
            slot.take().filter(|last| last.heartbeat.boot == heartbeat.boot && now < last.heard + SILENCE);
        let condition = heartbeat.condition.take().unwrap_or_default();
        *slot =
            Some(Self { heartbeat, condition, heard: now, since: unbroken.map_or(now, |last| last.since) });
    }
}

impl Seat {
    fn heard_within(&self, silence: Duration, now: Instant) -> Option<&Report> {
        let is_replaced = |report: &Report| self.candidate.as_ref().is_some_and(|it| it.since > report.heard);
        self.report
            .as_ref()
            .filter(|it| now < it.heard + silence && !it.heartbeat.is_leaving && !is_replaced(it))
    }

    fn empty_disk(&self, now: Instant) -> Option<&Report> {
        self.candidate
            .as_ref()
            .filter(|it| now < it.heard + FRESH && self.heard_within(SILENCE, now).is_none())
    }
}

impl Group {
    pub fn new(record: GroupRecord, now: Instant) -> Self {
        let inherited_until = now + SILENCE;
        let seats =
            std::array::from_fn(|_| Seat { report: None, candidate: None, leased_until: inherited_until });
        Self { record, seats, proposed: None, inherited_until, is_down: None, proposed_size_bytes: 0 }
    }

    pub fn update(&mut self, record: GroupRecord) {
        self.proposed.take_if(|_| record.epoch != self.record.epoch);
        for (seat, disk) in self.seats.iter_mut().zip(&record.disks).filter(|_| !record.restored) {
            seat.report.take_if(|report| report.heartbeat.disk_uuid != *disk);
            if let Some(seated) = seat.candidate.take_if(|report| report.heartbeat.disk_uuid == *disk) {
                seat.report = Some(seated);
            }
        }
        self.record = record;
    }

    /// This process stood still, so the silence was its own.
    pub fn excuse(&mut self, now: Instant) {
        self.seats.iter_mut().for_each(|seat| seat.leased_until = seat.leased_until.max(now + FRESH));
    }

    pub fn is_created(&self) -> bool {
        !self.record.disks.is_empty()
    }

    /// Whether some server that is not known to be out has never been heard from.
    pub fn has_unheard(&self) -> bool {
        Role::all().any(|role| {
            self.seat(role).report.is_none() && self.record.roster().absent() != Some(role.into())
        })
    }

    /// Returns the roster and the lease for the sender, if it has a seat.
    pub fn hear(
        &mut self,
        role: Role,
        beat: HeartbeatRequest,
        now: Instant,
    ) -> Result<Option<(Roster, Duration)>, Failure> {
        let record = &self.record;
        let name = format!("data-{}-{role}", self.record.id);
        let refuse = |reason: String| Err(Failure::Refused(reason));
        let condition = beat.condition.clone().unwrap_or_default();
        let known = condition.roster.unwrap_or_default();
        let commits = self.commits(role);
        let seat = &mut self.seats[role.index()];
        match record.disks.get(role.index()) {
            _ if record.restored => {}
            None if seat
                .heard_within(SILENCE, now)
                .is_some_and(|rival| rival.heartbeat.disk_uuid != beat.disk_uuid) =>
            {
                return Err(Failure::Exists(format!("another server is registered as {name}")));
            }
            None => {}
            Some(_) if known.epoch > record.epoch => {
                return refuse(
                    "it is newer than the metadata; restore that with `cpfs restore`, never by copying"
                        .to_owned(),
                );
            }
            Some(disk) if *disk != beat.disk_uuid && known.disks.is_empty() => {
                Report::replace(&mut seat.candidate, beat, now);
                return Ok(None);
            }
            Some(disk) if *disk != beat.disk_uuid => {
                return refuse(format!(
                    "another disk has replaced it as {name}; use that one, or an empty directory"
                ));
            }
            Some(_) if condition.commits < commits => {
                return refuse(format!(
                    "it is an old copy of {name}; use the current one, or an empty directory"
                ));
            }
            Some(_) => {}
        }
        let last = seat.report.as_ref().filter(|last| last.heartbeat.boot == beat.boot);
        if last.is_some_and(|last| last.heartbeat.is_leaving) {
            return Ok(None);
        }
        let is_leaving = beat.is_leaving;
        if is_leaving && last.is_some() {
            seat.leased_until = (now + FRESH).max(self.inherited_until);
        }
        Report::replace(&mut seat.report, beat, now);
        if is_leaving || record.restored {
            return Ok(None);
        }
        if self.is_condemned(role, now) {
            return Ok(Some((self.record.roster(), Duration::ZERO)));
        }
        self.seats[role.index()].leased_until = self.inherited_until.max(now + SILENCE);
        Ok(Some((self.record.roster(), LEASE)))
    }

    /// The change to propose now, if any.
    pub fn decide(&mut self, now: Instant) -> Option<SetRoster> {
        let roster = self.proposed.is_none().then(|| self.next_roster(now))??;
        tracing::info!(group = self.record.id, roster.epoch, absence = ?roster.absence, "changing a group's roster");
        self.proposed = Some(roster.clone());
        Some(self.change_to(roster))
    }

    /// The roster under which an administrator gives up what is on the seats that have no current disk.
    pub fn after_loss(&self, now: Instant) -> Result<SetRoster, Failure> {
        let mut roster = Roster { epoch: self.record.epoch + 1, ..self.record.roster() };
        let id = self.record.id;
        for (role, seat) in (0..).zip(&self.seats) {
            match (seat.empty_disk(now), roster.disks.get_mut(role as usize)) {
                (Some(_), _) if now < seat.leased_until => {
                    return Err(Failure::Unavailable("an old disk's lease has not lapsed".to_owned()));
                }
                (Some(empty), Some(disk)) => {
                    disk.clone_from(&empty.heartbeat.disk_uuid);
                    roster.absence.take_if(|absence| absence.role == role);
                    roster.lost.push(role);
                }
                _ if seat.heard_within(FRESH, now).is_some() => {}
                _ => {
                    let remedy = "start it, with an empty directory if its disk is gone for good";
                    return Err(Failure::Refused(format!("data-{id}-{role} is down; {remedy}")));
                }
            }
        }
        roster.lost = (0..Role::COUNT as u32).filter(|role| roster.is_stale(*role)).collect();
        roster.absence.iter_mut().for_each(|absence| absence.is_back = true);
        if roster.lost.len() < 2 || self.record.restored {
            return Err(Failure::Refused(format!(
                "group {id} has lost nothing that it cannot rebuild; if this was interrupted, run `cpfs scrub`"
            )));
        }
        Ok(self.change_to(roster))
    }

    pub fn phase(&self, now: Instant) -> Phase {
        let is_current =
            |role: &Role| self.seat(*role).heard_within(SILENCE, now).is_some() && !self.is_stale(*role, now);
        match Role::COUNT - Role::all().filter(is_current).count() {
            _ if !self.is_created() => Phase::Creating,
            _ if self.record.restored => Phase::Pending,
            0 => Phase::Ready,
            1 => Phase::Degraded,
            _ => Phase::Pending,
        }
    }

    fn seat(&self, role: Role) -> &Seat {
        &self.seats[role.index()]
    }

    fn change_to(&self, roster: Roster) -> SetRoster {
        SetRoster {
            group_uuid: self.record.uuid.clone(),
            from_epoch: self.record.epoch,
            roster: Some(roster),
        }
    }

    /// The most journal commits that the seat's disk is known to have had.
    fn commits(&self, role: Role) -> u64 {
        let recorded = self.record.absence.filter(|it| it.role == u32::from(role)).map_or(0, |it| it.commits);
        self.seat(role).report.as_ref().map_or(0, |report| report.condition.commits).max(recorded)
    }

    fn is_stale(&self, role: Role, now: Instant) -> bool {
        self.record.roster().is_stale(role.into()) || self.is_condemned(role, now)
    }

    /// It is heard from, but gets no lease, because it is about to be declared out.
    fn is_condemned(&self, role: Role, now: Instant) -> bool {
        self.proposed.as_ref().is_some_and(|roster| roster.absent() == Some(role.into()))
            || (self.seat(role).heard_within(FRESH, now).is_some() && self.outcast(now) == Some(role))
    }

    fn quarrel(&self, one: Role, other: Role, now: Instant) -> bool {
        let complains = |by: Role, of: Role| {
            self.seat(by)
                .heard_within(FRESH, now)
                .is_some_and(|it| it.heartbeat.unreachable.contains(&of.into()))
        };
        complains(one, other) || complains(other, one)
    }

    fn is_sound_without(&self, role: Role, now: Instant) -> bool {
        let others = || Role::all().filter(move |other| *other != role);
        others().all(|one| {
            self.seat(one).heard_within(FRESH, now).is_some()
                && !others().any(|it| self.quarrel(one, it, now))
        })
    }

    /// The server without which the group would work.
    fn outcast(&self, now: Instant) -> Option<Role> {
        let record = &self.record;
        if !self.is_created() || !record.lost.is_empty() || record.absence.is_some_and(|it| !it.is_back) {
            return None;
        }
        let is_settled =
            |role: Role| self.seat(role).report.as_ref().is_some_and(|it| it.since + PROBATION < now);
        let is_trouble = |role: Role| {
            self.seat(role).heard_within(FRESH, now).is_none()
                || (is_settled(role)
                    && Role::all().any(|other| is_settled(other) && self.quarrel(role, other, now)))
        };
        let mut suspects =
            Role::all().filter(|role| record.absence.is_none_or(|it| it.role == u32::from(*role)));
        suspects.find(|role| is_trouble(*role) && self.is_sound_without(*role, now))
    }

    fn next_roster(&self, now: Instant) -> Option<Roster> {
        let mut next = Roster { epoch: self.record.epoch + 1, ..self.record.roster() };
        if !self.is_created() {
            let disk = |seat: &Seat| Some(seat.heard_within(SILENCE, now)?.heartbeat.disk_uuid.clone());
            return Some(Roster { disks: self.seats.iter().map(disk).collect::<Option<_>>()?, ..next });
        }
        if self.record.restored {
            return self.roster_after_restore(now);
        }
        if let Some(role) = self.outcast(now).filter(|role| self.seat(*role).leased_until < now) {
            let absence =
                Absence { role: role.into(), since: next.epoch, is_back: false, commits: self.commits(role) };
            return Some(Roster { absence: Some(absence), ..next });
        }
        let absence = next.absence.as_mut().filter(|_| self.record.lost.is_empty())?;
        let role = Role::new(absence.role)?;
        let seat = self.seat(role);
        let is_sound = self.is_sound_without(role, now);
        if absence.is_back {
            let condition = &seat.heard_within(FRESH, now)?.condition;
            let is_done = condition.has_caught_up && condition.roster.as_ref()?.epoch == self.record.epoch;
            return is_done.then_some(Roster { absence: None, ..next });
        }
        if let Some(empty) = seat.empty_disk(now) {
            absence.since = next.epoch;
            absence.commits = 0;
            next.disks[role.index()].clone_from(&empty.heartbeat.disk_uuid);
            return is_sound.then_some(next);
        }
        absence.is_back =
            seat.heard_within(FRESH, now).is_some() && !Role::all().any(|it| self.quarrel(role, it, now));
        (absence.is_back && is_sound).then_some(next)
    }

    /// The latest that any server has acted on. Only one that is out may go unheard.
    fn roster_after_restore(&self, now: Instant) -> Option<Roster> {
        let known =
            self.seats.iter().filter_map(|seat| seat.heard_within(SILENCE, now)?.condition.roster.clone());
        let latest = known.chain([self.record.roster()]).max_by_key(|roster| roster.epoch)?;
        let is_heard = |role: Role| self.seat(role).heard_within(SILENCE, now).is_some();
        let is_whole = Role::all().all(|role| is_heard(role) || latest.absent() == Some(role.into()));
        (is_whole && self.inherited_until < now)
            .then(|| Roster { epoch: latest.epoch.saturating_add(EPOCHS_AFTER_RESTORE), ..latest })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deaf_server_is_declared_out_however_seldom_its_heartbeats_come() {
        for ticks_apart in [5, 16, 25, 36] {
            let start = Instant::now();
            let disks = vec![String::new(); Role::COUNT];
            let mut group = Group::new(GroupRecord { disks, ..GroupRecord::default() }, start);
            let deaf = Role::new(3).unwrap();
            let tick = Duration::from_millis(100);
            let change = (0..100).find_map(|number: u32| {
                for role in Role::all().filter(|role| *role != deaf || number.is_multiple_of(ticks_apart)) {
                    let unreachable =
                        if role != deaf && number > 20 { vec![deaf.into()] } else { Vec::new() };
                    let beat = HeartbeatRequest { unreachable, ..HeartbeatRequest::default() };
                    group.hear(role, beat, start + number * tick).unwrap();
                }
                group.decide(start + number * tick)
            });
            assert_eq!(change.and_then(|it| it.roster?.absent()), Some(deaf.into()), "{ticks_apart}");
        }
    }
}
