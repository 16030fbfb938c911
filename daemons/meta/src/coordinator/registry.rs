//! The data servers' heartbeats, and the phases that follow from them.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use cpfs_layout::stripe::DATA_SEGMENTS;
use cpfs_layout::{GroupId, Role};
use cpfs_proto::command::Kind;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{
    ClusterRecord, ClusterStatus, DataServerStatus, GroupMap, GroupRecord, GroupRoute, GroupStatus,
    HeartbeatReply, HeartbeatRequest, Inode, MetaRole, MetaStatus, Phase,
};
use tonic::Status;

use super::{Coordinator, Output};

const LEASE: Duration = Duration::from_secs(4);
/// Longer than the lease, so that a server has stopped serving before it is taken to be out.
const SILENCE: Duration = Duration::from_secs(5);
/// How long a new leader gives the data servers to find it.
const SETTLING: Duration = Duration::from_millis(1500);

struct Report {
    heartbeat: HeartbeatRequest,
    heard: Instant,
}

pub(super) struct Registry {
    pub cluster: String,
    record: ClusterRecord,
    /// By group UUID, since a removed group's number can be given again.
    reports: BTreeMap<String, [Option<Report>; Role::COUNT]>,
    started: Instant,
}

impl Registry {
    pub fn new(cluster: String, record: ClusterRecord, now: Instant) -> Self {
        Self { cluster, record, reports: BTreeMap::new(), started: now }
    }

    pub fn routes(&self) -> Vec<GroupRoute> {
        self.created().map(|group| self.route(group)).collect()
    }

    pub fn free_bytes(&self) -> u64 {
        self.created().fold(0, |total, group| total.saturating_add(self.room(group)))
    }

    /// Whether servers that seem down may only not have found this leader yet.
    pub fn is_settling(&self, now: Instant) -> bool {
        now < self.started + SETTLING && self.created().any(|group| self.phase(group, now) != Phase::Ready)
    }

    /// The free space of the healthiest groups that have any. `None` until that can be told.
    pub fn room_for_files(&self, now: Instant) -> Option<Vec<(GroupId, u64)>> {
        let best =
            self.created().filter(|group| self.room(group) > 0).map(|group| self.phase(group, now)).max();
        let is_unheard = |group: &GroupRecord| self.members(group).flatten().next().is_none();
        if self.is_settling(now) || (best.is_none() && self.created().any(is_unheard)) {
            return None;
        }
        let healthiest = self.created().filter(|group| Some(self.phase(group, now)) == best);
        Some(healthiest.map(|group| (GroupId(group.id), self.room(group))).collect())
    }

    pub fn can_reach(&self, inode: &Inode, now: Instant) -> bool {
        let mut ids = inode.layout.iter().flat_map(|layout| &layout.copies).flat_map(|copy| &copy.groups);
        ids.all(|id| self.group(*id).is_some_and(|group| self.phase(group, now) == Phase::Ready))
    }

    fn group(&self, id: u32) -> Option<&GroupRecord> {
        self.record.groups.iter().find(|group| group.id == id)
    }

    fn created(&self) -> impl Iterator<Item = &GroupRecord> {
        self.record.groups.iter().filter(|group| !group.disks.is_empty())
    }

    /// The last report of each role.
    fn members(&self, group: &GroupRecord) -> impl Iterator<Item = Option<&Report>> {
        let reports = self.reports.get(&group.uuid);
        Role::all().map(move |role| reports?[role.index()].as_ref())
    }

    fn up(&self, group: &GroupRecord, now: Instant) -> usize {
        self.members(group).flatten().filter(|report| report.is_recent(now)).count()
    }

    fn phase(&self, group: &GroupRecord, now: Instant) -> Phase {
        match Role::COUNT - self.up(group, now) {
            _ if group.disks.is_empty() => Phase::Creating,
            0 => Phase::Ready,
            1 => Phase::Degraded,
            _ => Phase::Pending,
        }
    }

    fn room(&self, group: &GroupRecord) -> u64 {
        let least = self.members(group).flatten().map(|report| report.heartbeat.free_bytes).min();
        least.unwrap_or(0).saturating_mul(DATA_SEGMENTS)
    }

    fn route(&self, group: &GroupRecord) -> GroupRoute {
        let address =
            |report: Option<&Report>| report.map(|it| it.heartbeat.address.clone()).unwrap_or_default();
        GroupRoute { id: group.id, epoch: group.epoch, addresses: self.members(group).map(address).collect() }
    }

    fn group_status(&self, group: &GroupRecord, now: Instant) -> GroupStatus {
        let server = |(role, report): (usize, Option<&Report>)| {
            let HeartbeatRequest { address, used_bytes, free_bytes, .. } =
                report.map(|report| report.heartbeat.clone()).unwrap_or_default();
            let up = report.is_some_and(|report| report.is_recent(now));
            DataServerStatus {
                name: format!("data-{}-{role}", group.id),
                up,
                address,
                used_bytes,
                free_bytes,
            }
        };
        let servers: Vec<_> = self.members(group).enumerate().map(server).collect();
        let GroupRecord { id, uuid, name, pool, epoch, .. } = group.clone();
        let used_bytes = servers.iter().fold(0u64, |total, server| total.saturating_add(server.used_bytes));
        let phase = self.phase(group, now).into();
        GroupStatus { id, uuid, name, pool, phase, epoch, used_bytes, free_bytes: self.room(group), servers }
    }

    /// The group of a disk that may serve.
    fn admit(&self, beat: &HeartbeatRequest, role: Role, now: Instant) -> Result<GroupRecord, Status> {
        let (id, refuse) = (beat.group, |reason: String| Err(Status::failed_precondition(reason)));
        if !beat.cluster.is_empty() && beat.cluster != self.cluster {
            let other = &beat.cluster;
            return refuse(format!(
                "it belongs to cluster {other}, not {}; name that cluster's servers",
                self.cluster
            ));
        }
        let group = match self.group(id) {
            Some(group) if beat.group_uuid.is_empty() || beat.group_uuid == group.uuid => group,
            None if beat.group_uuid.is_empty() => {
                return Err(Status::not_found(format!("there is no group {id} yet")));
            }
            _ => {
                return refuse(format!(
                    "its group {id} has been removed; give the server an empty directory"
                ));
            }
        };
        if group.disks.get(role.index()).is_some_and(|disk| *disk != beat.disk_uuid) {
            return refuse(format!("data-{id}-{role} was created with another disk; start it with that one"));
        }
        let rival = self.members(group).nth(role.index()).flatten().filter(|report| report.is_recent(now));
        if group.disks.is_empty() && rival.is_some_and(|rival| rival.heartbeat.disk_uuid != beat.disk_uuid) {
            return Err(Status::already_exists(format!("another server is registered as data-{id}-{role}")));
        }
        Ok(group.clone())
    }
}

impl Report {
    fn is_recent(&self, now: Instant) -> bool {
        now < self.heard + SILENCE
    }
}

impl Coordinator {
    pub fn heartbeat(&mut self, heartbeat: HeartbeatRequest) -> Result<HeartbeatReply, Status> {
        let role = Role::new(heartbeat.role).ok_or_else(|| Status::invalid_argument("roles are 0 to 4"))?;
        let (registry, now) = (&mut self.registry, self.now);
        let group = registry.admit(&heartbeat, role, now)?;
        let (old_route, was_whole) = (registry.route(&group), registry.up(&group, now) == Role::COUNT);
        registry.reports.entry(group.uuid.clone()).or_default()[role.index()] =
            Some(Report { heartbeat, heard: now });

        if group.disks.is_empty() && !was_whole && registry.up(&group, now) == Role::COUNT {
            let disks =
                registry.members(&group).flatten().map(|report| report.heartbeat.disk_uuid.clone()).collect();
            self.outputs.push(Output::Propose(Kind::MarkCreated(GroupRecord { disks, ..group.clone() })));
        }
        let (route, group_full) = (registry.route(&group), registry.room(&group) == 0);
        if route != old_route && !group.disks.is_empty() {
            self.publish(vec![route.clone()]);
        }
        self.check_cold_start();
        let (cluster, lease_ms) = (self.registry.cluster.clone(), LEASE.as_millis() as u64);
        Ok(HeartbeatReply { cluster, group_uuid: group.uuid, route: Some(route), lease_ms, group_full })
    }

    pub fn status(&self, meta: Vec<MetaStatus>) -> Result<ClusterStatus, Status> {
        let (registry, now) = (&self.registry, self.now);
        if registry.is_settling(now) {
            return Err(Status::unavailable(
                "it has just taken over, and is waiting to hear from the data servers",
            ));
        }
        let lacks_standby = meta.iter().any(|server| server.role() == MetaRole::Down);
        let worst =
            registry.created().map(|group| registry.phase(group, now)).min().unwrap_or(Phase::Creating);
        let phase = worst.min(if lacks_standby { Phase::Degraded } else { Phase::Ready }).into();
        let groups = registry.record.groups.iter().map(|group| registry.group_status(group, now)).collect();
        Ok(ClusterStatus { uuid: registry.cluster.clone(), phase, serving: self.serving, meta, groups })
    }

    pub fn group_status(&self, id: u32) -> Option<GroupStatus> {
        self.registry.group(id).map(|group| self.registry.group_status(group, self.now))
    }

    pub(super) fn reload_groups(&mut self) -> io::Result<()> {
        let Registry { record, reports, .. } = &mut self.registry;
        *record = self.store.rows.read().cluster()?;
        reports.retain(|uuid, _| record.groups.iter().any(|group| group.uuid == *uuid));
        self.publish(self.registry.routes());
        self.check_cold_start();
        Ok(())
    }

    pub(super) fn check_cold_start(&mut self) {
        if self.serving {
            return;
        }
        let worst = self.registry.created().map(|group| self.registry.phase(group, self.now)).min();
        if worst.is_some_and(|phase| phase > Phase::Pending || self.registry.record.start_available) {
            tracing::info!("the filesystem is serving");
            self.serving = true;
            self.outputs.push(Output::Serving);
        }
    }

    fn publish(&mut self, groups: Vec<GroupRoute>) {
        self.outputs.extend(groups.iter().cloned().map(Output::Route));
        for session in self.sessions.keys().copied().collect::<Vec<_>>() {
            self.send(session, Said::Map(GroupMap { groups: groups.clone() }));
        }
    }
}
