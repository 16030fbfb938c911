//! All the groups: their phases, their room, and the routes to them.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use cpfs_layout::{GroupId, Role};
use cpfs_proto::command::Kind;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{
    ClusterRecord, ClusterStatus, GroupMap, GroupRoute, GroupStatus, HeartbeatReply, HeartbeatRequest,
    MetaRole, MetaStatus, Phase, SetRoster,
};
use tonic::Status;

use super::group::Group;
use super::{Coordinator, Output};
use crate::state::DEFAULT_REBUILD_BYTES_PER_SECOND;

/// How long a new leader gives the data servers to find it.
const SETTLING: Duration = Duration::from_millis(1500);

pub(super) struct Registry {
    pub cluster: String,
    /// Without its groups.
    record: ClusterRecord,
    groups: BTreeMap<u32, Group>,
    started: Instant,
}

impl Registry {
    pub fn new(cluster: String, record: ClusterRecord, now: Instant) -> Self {
        let mut registry =
            Self { cluster, record: ClusterRecord::default(), groups: BTreeMap::new(), started: now };
        registry.load(record, now);
        registry
    }

    pub fn routes(&self) -> Vec<GroupRoute> {
        self.created().map(Group::route).collect()
    }

    pub fn free_bytes(&self) -> u64 {
        self.created().fold(0, |total, group| total.saturating_add(group.room()))
    }

    /// Whether servers that seem down may only not have found this leader yet.
    pub fn is_settling(&self, now: Instant) -> bool {
        now < self.started + SETTLING && self.created().any(Group::has_unheard)
    }

    pub fn excuse(&mut self, now: Instant) {
        self.groups.values_mut().for_each(|group| group.excuse(now));
    }

    /// The free space of the healthiest groups that have any. `None` until that can be told.
    pub fn room_for_files(&self, now: Instant) -> Option<Vec<(GroupId, u64)>> {
        let best = self.created().filter(|group| group.room() > 0).map(|group| group.phase(now)).max();
        if self.is_settling(now) || (best.is_none() && self.created().any(Group::is_wholly_unheard)) {
            return None;
        }
        let healthiest = self.created().filter(|group| Some(group.phase(now)) == best);
        Some(healthiest.map(|group| (GroupId(group.record.id), group.room())).collect())
    }

    fn created(&self) -> impl Iterator<Item = &Group> {
        self.groups.values().filter(|group| group.is_created())
    }

    fn load(&mut self, mut record: ClusterRecord, now: Instant) {
        let mut known = std::mem::take(&mut self.groups);
        for record in std::mem::take(&mut record.groups) {
            // A removed group's number can be given again.
            let same = known.remove(&record.id).filter(|group| group.record.uuid == record.uuid);
            let mut group = same.unwrap_or_else(|| Group::new(record.clone(), now));
            group.update(record);
            self.groups.insert(group.record.id, group);
        }
        self.record = record;
    }

    fn group_of(&mut self, beat: &HeartbeatRequest) -> Result<&mut Group, Status> {
        let (id, other, own) = (beat.group, &beat.cluster, &self.cluster);
        if !other.is_empty() && other != own {
            let reason = format!("it belongs to cluster {other}, not {own}; name that cluster's servers");
            return Err(Status::failed_precondition(reason));
        }
        match self.groups.get_mut(&id) {
            Some(group) if beat.group_uuid.is_empty() || beat.group_uuid == group.record.uuid => Ok(group),
            None if beat.group_uuid.is_empty() => {
                Err(Status::not_found(format!("there is no group {id} yet")))
            }
            _ => Err(Status::failed_precondition(format!(
                "its group {id} has been removed; give the server an empty directory"
            ))),
        }
    }
}

impl Coordinator {
    pub fn heartbeat(&mut self, heartbeat: HeartbeatRequest) -> Result<HeartbeatReply, Status> {
        let role = Role::new(heartbeat.role).ok_or_else(|| Status::invalid_argument("roles are 0 to 4"))?;
        let (cluster, rate) = (self.registry.cluster.clone(), self.registry.record.rebuild_bytes_per_second);
        let group = self.registry.group_of(&heartbeat)?;
        let old_route = group.route();
        let (roster, lease) = group.hear(role, heartbeat, self.now)?.unzip();
        self.outputs.extend(group.decide(self.now).map(|set| Output::Propose(Kind::SetRoster(set))));
        let (route, group_uuid, group_full) = (group.route(), group.record.uuid.clone(), group.room() == 0);
        if route != old_route && group.is_created() {
            self.publish(vec![route.clone()]);
        }
        self.check_cold_start();
        Ok(HeartbeatReply {
            cluster,
            group_uuid,
            route: Some(route),
            lease_ms: lease.unwrap_or_default().as_millis() as u64,
            group_full,
            roster,
            rebuild_bytes_per_second: rate.unwrap_or(DEFAULT_REBUILD_BYTES_PER_SECOND),
        })
    }

    pub fn require_settled(&self) -> Result<(), Status> {
        let reason = "it has just taken over, and is waiting to hear from the data servers";
        if self.registry.is_settling(self.now) { Err(Status::unavailable(reason)) } else { Ok(()) }
    }

    pub fn status(&self, meta: Vec<MetaStatus>) -> Result<ClusterStatus, Status> {
        self.require_settled()?;
        let (Registry { cluster, record, groups, .. }, now) = (&self.registry, self.now);
        let lacks_standby = meta.iter().any(|server| server.role() == MetaRole::Down);
        let worst = self.registry.created().map(|group| group.phase(now)).min().unwrap_or(Phase::Creating);
        let best = if record.restored {
            Phase::Pending
        } else if lacks_standby {
            Phase::Degraded
        } else {
            Phase::Ready
        };
        Ok(ClusterStatus {
            uuid: cluster.clone(),
            phase: worst.min(best).into(),
            serving: self.serving,
            meta,
            groups: groups.values().map(|group| group.status(now)).collect(),
            restored: record.restored,
            scrub: record.scrub.and_then(|scrub| scrub.last),
        })
    }

    pub fn group_status(&self, id: u32) -> Option<GroupStatus> {
        self.registry.groups.get(&id).map(|group| group.status(self.now))
    }

    pub fn roster_after_loss(&self, id: u32) -> Result<SetRoster, Status> {
        self.require_settled()?;
        let missing = || Status::not_found(format!("there is no group {id}; see `cpfs group list`"));
        self.registry.groups.get(&id).ok_or_else(missing)?.after_loss(self.now)
    }

    pub(super) fn reload_groups(&mut self) -> io::Result<()> {
        self.registry.load(self.store.rows.read().cluster()?, self.now);
        self.publish(self.registry.routes());
        self.check_cold_start();
        Ok(())
    }

    pub(super) fn tend_groups(&mut self) {
        for set in self.registry.groups.values_mut().filter_map(|group| group.decide(self.now)) {
            self.outputs.push(Output::Propose(Kind::SetRoster(set)));
        }
        self.check_cold_start();
    }

    fn check_cold_start(&mut self) {
        if self.serving || self.registry.record.restored {
            return;
        }
        let worst = self.registry.created().map(|group| group.phase(self.now)).min();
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
