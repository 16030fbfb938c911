//! A group as others see it: its room, its route and its status.

use std::time::Instant;

use cpfs_layout::Role;
use cpfs_proto::{
    DataServerStatus, GroupRecord, GroupRoute, GroupSize, GroupStatus, GroupView, Levels, Phase, Program,
    ProgramKind, ServerCondition,
};

use super::Group;
use super::slot::{FRESH, SILENCE, Slot};

/// Some filesystems' sizes drift, and each new one unsettles every directory.
const SIZE_DRIFT_DIVISOR: u64 = 20;

impl Group {
    /// The room for file data, in bytes.
    pub fn room(&self) -> u64 {
        self.amounts(|condition| condition.free_bytes).min().unwrap_or(0)
    }

    pub fn route(&self) -> GroupRoute {
        let contact = |slot: &Slot| match slot.last_report() {
            Some(report) => (report.heartbeat.address.clone(), report.heartbeat.boot),
            None => (String::new(), 0),
        };
        let (addresses, boots) = self.slots.iter().map(contact).unzip();
        let presence = self.record.presence();
        let mut absent = presence.absent.iter().map(u32::from);
        let is_rebuilding = |role: &Role| presence.code.parity() > 1 && !presence.absent.contains(*role);
        GroupRoute {
            id: self.record.id,
            epoch: self.record.epoch,
            code: self.record.code,
            absent: absent.next(),
            more_absent: absent.collect(),
            rebuilding: presence.stale.iter().filter(is_rebuilding).map(u32::from).collect(),
            addresses,
            boots,
            pool: self.record.pool.clone(),
            is_down: self.is_down,
        }
    }

    /// The status, without the counts of files, which the store has.
    pub fn status(&self, now: Instant) -> GroupStatus {
        let GroupRecord { id, uuid, name, pool, epoch, .. } = self.record.clone();
        let servers: Vec<_> = self.code().roles().map(|role| self.server_status(role, now)).collect();
        let used_bytes = servers.iter().fold(0u64, |total, server| total.saturating_add(server.used_bytes));
        GroupStatus {
            id,
            uuid,
            name,
            pool,
            phase: self.shown_phase(now).into(),
            epoch,
            used_bytes,
            free_bytes: self.room(),
            servers,
            retiring: self.record.retiring,
            code: self.record.code,
            domains: self.record.domains.clone(),
            tolerates: Some(self.tolerates(now) as u32),
            ..GroupStatus::default()
        }
    }

    fn server_status(&self, role: Role, now: Instant) -> DataServerStatus {
        let slot = self.slot(role);
        let empty = slot.empty_disk(now);
        let is_heard = self.is_heard(role, SILENCE, now);
        let report = empty.or(slot.last_report());
        let condition = report.map(|report| report.condition.clone()).unwrap_or_default();
        let stale = empty.is_some() || self.stale(now).contains(role);
        DataServerStatus {
            name: self.server_name(role),
            up: empty.is_some() || is_heard,
            address: report.map(|report| report.heartbeat.address.clone()).unwrap_or_default(),
            used_bytes: condition.used_bytes,
            free_bytes: condition.free_bytes,
            stale,
            problem: if empty.is_some() || is_heard { condition.problem } else { String::new() },
            converting: condition.is_converting,
            rebuild: if stale && is_heard { condition.rebuild } else { None },
        }
    }

    fn server_name(&self, role: Role) -> String {
        format!("data-{}-{role}", self.record.id)
    }

    /// Its servers, with the levels that they state. A group that was never created waits for none that is down.
    pub fn programs(&self, now: Instant) -> Vec<Program> {
        let mut programs = Vec::new();
        for role in self.code().roles() {
            let slot = self.slot(role);
            let report = slot.empty_disk(now).or_else(|| slot.heard_within(FRESH, now));
            let levels = report.map(|report| Levels::stated(report.heartbeat.levels));
            if levels.is_some() || self.is_created() {
                programs.push(Program::new(ProgramKind::Data, self.server_name(role), levels));
            }
        }
        programs
    }

    /// The view, without its route.
    pub fn view(&self, now: Instant) -> GroupView {
        let used = || self.amounts(|condition| condition.used_bytes);
        let size_bytes =
            if self.record.size_bytes == 0 { self.reported_size() } else { self.record.size_bytes };
        GroupView {
            id: self.record.id,
            route: None,
            phase: self.phase(now).into(),
            size_bytes,
            used_bytes: used().fold(0, u64::saturating_add) / used().count().max(1) as u64,
            free_bytes: self.room(),
        }
    }

    /// The size to record, if its disks have been changed for larger or smaller ones.
    pub fn resize(&mut self, now: Instant) -> Option<GroupSize> {
        let size_bytes = self.reported_size();
        let is_far_from = |known: u64| size_bytes.abs_diff(known) > known / SIZE_DRIFT_DIVISOR;
        let has_changed = is_far_from(self.record.size_bytes) && is_far_from(self.proposed_size_bytes);
        if !has_changed || self.phase(now) != Phase::Ready {
            return None;
        }
        self.proposed_size_bytes = size_bytes;
        Some(GroupSize { group_uuid: self.record.uuid.clone(), size_bytes })
    }

    /// Returns whether it has gone down or come up. Its servers first get time to find a new leader.
    pub fn notice_outage(&mut self, now: Instant) -> bool {
        let is_down = match self.phase(now) {
            Phase::Creating => None,
            Phase::Pending if self.inherited_until < now || self.is_down.is_some() => Some(true),
            Phase::Pending => None,
            _ => Some(false),
        };
        std::mem::replace(&mut self.is_down, is_down) != is_down
    }

    fn reported_size(&self) -> u64 {
        self.amounts(|condition| condition.size_bytes).min().unwrap_or(0)
    }

    /// An amount of each server that is not out, as the file data that it would be on them all.
    fn amounts(&self, amount: fn(&ServerCondition) -> u64) -> impl Iterator<Item = u64> {
        let data_servers = self.code().data() as u64;
        let present = self.record.presence().present();
        let conditions = present.filter_map(|role| Some(&self.slot(role).last_report()?.condition));
        // A server that waits to erase its disk has no store open, and so no figures.
        let is_measured =
            |condition: &&ServerCondition| condition.size_bytes > 0 || condition.problem.is_empty();
        conditions.filter(is_measured).map(move |condition| amount(condition).saturating_mul(data_servers))
    }
}
