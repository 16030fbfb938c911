//! A group as others see it: its room, its route and its status.

use std::time::Instant;

use cpfs_layout::Role;
use cpfs_layout::stripe::DATA_SEGMENTS;
use cpfs_proto::{
    DataServerStatus, GroupRecord, GroupRoute, GroupSize, GroupStatus, GroupView, Levels, Phase, Program,
    ProgramKind, ServerCondition,
};

use super::{FRESH, Group, SILENCE, Seat};

/// Some filesystems' sizes drift, and each new one unsettles every directory.
const SIZE_DRIFT_DIVISOR: u64 = 20;

impl Group {
    /// For file data.
    pub fn room(&self) -> u64 {
        self.amounts(|it| it.free_bytes).min().unwrap_or(0)
    }

    pub fn route(&self) -> GroupRoute {
        let contact =
            |seat: &Seat| seat.report.as_ref().map(|it| (it.heartbeat.address.clone(), it.heartbeat.boot));
        let (addresses, boots) = self.seats.iter().map(|seat| contact(seat).unwrap_or_default()).unzip();
        GroupRoute {
            id: self.record.id,
            epoch: self.record.epoch,
            absent: self.record.roster().absent(),
            addresses,
            boots,
            pool: self.record.pool.clone(),
            is_down: self.is_down,
        }
    }

    pub fn status(&self, now: Instant) -> GroupStatus {
        let GroupRecord { id, uuid, name, pool, epoch, .. } = self.record.clone();
        let server = |role: Role| {
            let seat = self.seat(role);
            let name = format!("data-{id}-{role}");
            let empty = seat.empty_disk(now);
            let heard = seat.heard_within(SILENCE, now);
            let report = empty.or(seat.report.as_ref());
            let ServerCondition { used_bytes, free_bytes, rebuild, .. } =
                report.map(|it| it.condition.clone()).unwrap_or_default();
            let address = report.map(|it| it.heartbeat.address.clone());
            let stale = empty.is_some() || self.is_stale(role, now);
            let up = empty.or(heard).is_some();
            let rebuild = rebuild.filter(|_| stale && heard.is_some());
            DataServerStatus {
                name,
                up,
                address: address.unwrap_or_default(),
                used_bytes,
                free_bytes,
                stale,
                rebuild,
            }
        };
        let servers: Vec<_> = Role::all().map(server).collect();
        let used_bytes = servers.iter().fold(0u64, |total, server| total.saturating_add(server.used_bytes));
        GroupStatus {
            id,
            uuid,
            name,
            pool,
            phase: self.phase(now).into(),
            epoch,
            used_bytes,
            free_bytes: self.room(),
            servers,
            retiring: self.record.retiring,
            ..GroupStatus::default()
        }
    }

    /// Its servers, with the levels that they state. A group that was never created waits for none that is down.
    pub fn programs(&self, now: Instant) -> Vec<Program> {
        let mut programs = Vec::new();
        for role in Role::all() {
            let seat = self.seat(role);
            let report = seat.empty_disk(now).or_else(|| seat.heard_within(FRESH, now));
            let levels = report.map(|report| Levels::stated(report.heartbeat.levels));
            if levels.is_some() || self.is_created() {
                programs.push(Program::new(
                    ProgramKind::Data,
                    format!("data-{}-{role}", self.record.id),
                    levels,
                ));
            }
        }
        programs
    }

    /// Without its route.
    pub fn view(&self, now: Instant) -> GroupView {
        let used = || self.amounts(|it| it.used_bytes);
        GroupView {
            id: self.record.id,
            route: None,
            phase: self.phase(now).into(),
            size_bytes: if self.record.size_bytes == 0 {
                self.reported_size()
            } else {
                self.record.size_bytes
            },
            used_bytes: used().fold(0, u64::saturating_add) / used().count().max(1) as u64,
            free_bytes: self.room(),
        }
    }

    /// The size to record, if its disks have been changed for larger or smaller ones.
    pub fn resize(&mut self, now: Instant) -> Option<GroupSize> {
        let size_bytes = self.reported_size();
        let is_far_from = |known: u64| size_bytes.abs_diff(known) > known / SIZE_DRIFT_DIVISOR;
        (is_far_from(self.record.size_bytes)
            && is_far_from(self.proposed_size_bytes)
            && self.phase(now) == Phase::Ready)
            .then(|| {
                self.proposed_size_bytes = size_bytes;
                GroupSize { group_uuid: self.record.uuid.clone(), size_bytes }
            })
    }

    /// Returns whether it has gone down or come up. Its servers first get time to find a new leader.
    pub fn notice_outage(&mut self, now: Instant) -> bool {
        let is_down = match self.phase(now) {
            Phase::Creating => None,
            Phase::Pending => (self.inherited_until < now || self.is_down.is_some()).then_some(true),
            _ => Some(false),
        };
        std::mem::replace(&mut self.is_down, is_down) != is_down
    }

    fn reported_size(&self) -> u64 {
        self.amounts(|it| it.size_bytes).min().unwrap_or(0)
    }

    /// An amount of each server that is not out, as the file data that it would be on all five.
    fn amounts(&self, amount: fn(&ServerCondition) -> u64) -> impl Iterator<Item = u64> {
        let absent = self.record.absence.filter(|absence| !absence.is_back).map(|absence| absence.role);
        let present = (0..).zip(&self.seats).filter(move |(role, _)| Some(*role) != absent);
        present.filter_map(move |(_, seat)| {
            Some(amount(&seat.report.as_ref()?.condition).saturating_mul(DATA_SEGMENTS))
        })
    }
}
