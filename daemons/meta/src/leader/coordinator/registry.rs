//! All the groups: their phases, their room, and the routes to them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_layout::placement::{Health, Member, Site};
use cpfs_layout::{GroupId, Role};
use cpfs_proto::command::Kind;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{
    ClusterRecord, ClusterStatus, GroupMap, GroupRoute, GroupStatus, GroupView, GroupViews, HeartbeatReply,
    HeartbeatRequest, Levels, MetaRole, MetaStatus, Phase, Program, ScrubStatus, SetRoster, VolumeRoll,
};

use super::drains::Drains;
use super::group::Group;
use super::{Coordinator, Output};
use crate::failure::Failure;
use crate::replicated::placement::Scheme;
use crate::replicated::state::DEFAULT_REBUILD_BYTES_PER_SECOND;
use crate::replicated::store::keys::{self, Counter};

/// How long a new leader gives the data servers to find it.
const SETTLING: Duration = Duration::from_millis(1500);

pub(super) struct Registry {
    pub cluster: String,
    pub record: ClusterRecord,
    /// Only shard 0 hears from the data servers, and has `groups`. The others have its word, in `followed`.
    is_root: bool,
    pub followed: Option<GroupViews>,
    groups: BTreeMap<u32, Group>,
    pub scheme: Arc<Scheme>,
    pub drains: Drains,
    pub started: Instant,
}

impl Registry {
    pub fn new(cluster: String, is_root: bool, record: ClusterRecord, now: Instant) -> Self {
        let (groups, scheme, drains) = Default::default();
        let mut registry = Self {
            cluster,
            record: ClusterRecord::default(),
            is_root,
            followed: None,
            groups,
            scheme,
            drains,
            started: now,
        };
        registry.load(record, now);
        registry
    }

    pub fn routes(&self) -> Vec<GroupRoute> {
        self.created().map(Group::route).collect()
    }

    /// The data servers, with the levels that they state.
    pub fn programs(&self, now: Instant) -> Vec<Program> {
        self.groups.values().flat_map(|group| group.programs(now)).collect()
    }

    pub fn free_bytes(&self, pools: &[String], now: Instant) -> u64 {
        self.site(now).within(pools).0.iter().fold(0, |total, member| total.saturating_add(member.free_bytes))
    }

    /// Whether servers that seem down may only not have found this leader yet.
    pub fn is_settling(&self, now: Instant) -> bool {
        if !self.is_root {
            return self.followed.is_none();
        }
        now < self.started + SETTLING && self.created().any(Group::has_unheard)
    }

    pub fn excuse(&mut self, now: Instant) {
        self.groups.values_mut().for_each(|group| group.excuse(now));
    }

    pub fn site(&self, now: Instant) -> Site {
        let own: Vec<_> = self.created().map(|group| group.view(now)).collect();
        let member = |view: &GroupView| {
            let id = view.id;
            let record =
                &self.record.groups[self.record.groups.binary_search_by_key(&id, |it| it.id).ok()?];
            let health = match view.phase() {
                Phase::Ready => Health::Ready,
                Phase::Degraded => Health::Degraded,
                _ => Health::Down,
            };
            let GroupView { size_bytes, used_bytes, free_bytes, .. } = *view;
            let uuid = record.uuid.clone();
            let pool = record.pool.clone();
            let is_retiring = record.retiring;
            Some(Member {
                id: GroupId(id),
                uuid,
                pool,
                size_bytes,
                used_bytes,
                free_bytes,
                health,
                is_retiring,
            })
        };
        Site(own.iter().chain(self.followed()).filter_map(member).collect())
    }

    /// For the other shards.
    pub fn views(&self, now: Instant) -> Option<GroupViews> {
        let with_route = |group: &Group| GroupView { route: Some(group.route()), ..group.view(now) };
        (!self.is_settling(now)).then(|| GroupViews { groups: self.created().map(with_route).collect() })
    }

    fn followed(&self) -> impl Iterator<Item = &GroupView> {
        self.followed.iter().flat_map(|views| &views.groups)
    }

    /// Whether nothing is known of the room on some group.
    pub fn has_unheard_group(&self, pools: &[String], now: Instant) -> bool {
        self.site(now)
            .within(pools)
            .0
            .iter()
            .any(|member| (member.used_bytes, member.free_bytes) == (0, 0) && !member.is_up())
    }

    fn created(&self) -> impl Iterator<Item = &Group> {
        self.groups.values().filter(|group| group.is_created())
    }

    fn load(&mut self, record: ClusterRecord, now: Instant) {
        let mut known = std::mem::take(&mut self.groups);
        for record in record.groups.iter().filter(|_| self.is_root).cloned() {
            // A removed group's number can be given again.
            let same = known.remove(&record.id).filter(|group| group.record.uuid == record.uuid);
            let mut group = same.unwrap_or_else(|| Group::new(record.clone(), now));
            group.update(record);
            self.groups.insert(group.record.id, group);
        }
        self.scheme = Arc::new(Scheme::of(&record));
        self.record = record;
    }

    fn group_of(&mut self, beat: &HeartbeatRequest) -> Result<&mut Group, Failure> {
        let id = beat.group;
        let other = &beat.cluster;
        let own = &self.cluster;
        if !other.is_empty() && other != own {
            let reason = format!("it belongs to cluster {other}, not {own}; name that cluster's servers");
            return Err(Failure::Refused(reason));
        }
        match self.groups.get_mut(&id) {
            Some(group) if beat.group_uuid.is_empty() || beat.group_uuid == group.record.uuid => Ok(group),
            None if beat.group_uuid.is_empty() => {
                Err(Failure::NotFound(format!("there is no group {id} yet")))
            }
            _ => Err(Failure::Refused(format!(
                "its group {id} has been removed; give the server an empty directory"
            ))),
        }
    }
}

impl Coordinator {
    pub fn heartbeat(&mut self, heartbeat: HeartbeatRequest) -> Result<HeartbeatReply, Failure> {
        self.last_heard = self.now;
        let role =
            Role::new(heartbeat.role).ok_or_else(|| Failure::Invalid("roles are 0 to 4".to_owned()))?;
        let cluster = self.registry.cluster.clone();
        let rate = self.registry.record.rebuild_bytes_per_second;
        Levels::stated(heartbeat.levels).require(self.required_level).map_err(Failure::Refused)?;
        let roll = self.roll_unless(heartbeat.roll_stamp)?;
        let group = self.registry.group_of(&heartbeat)?;
        let old_route = group.route();
        let (roster, lease) = group.hear(role, heartbeat, self.now)?.unzip();
        self.outputs.extend(group.decide(self.now).map(|set| Output::Propose(Kind::SetRoster(set))));
        let route = group.route();
        let group_uuid = group.record.uuid.clone();
        let group_full = group.room() == 0;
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
            roll,
            level: self.store.rows.read().level()?,
            rebuild_bytes_per_second: rate.unwrap_or(DEFAULT_REBUILD_BYTES_PER_SECOND),
        })
    }

    /// `None` if the server's is current.
    fn roll_unless(&self, known: Option<u64>) -> io::Result<Option<VolumeRoll>> {
        let rows = self.store.rows.read();
        let ClusterRecord { version, lineage, token_key, .. } = rows.cluster()?;
        let stamp = version ^ lineage;
        if known == Some(stamp) {
            return Ok(None);
        }
        let roots =
            rows.scan(keys::volumes(), usize::MAX)?.into_iter().map(|(_, volume)| volume.root).collect();
        let last_counter = rows.get(&keys::counter(Counter::Inode))?.unwrap_or(0);
        Ok(Some(VolumeRoll { stamp, roots, last_counter, token_key }))
    }

    pub fn require_settled(&self) -> Result<(), Failure> {
        let reason = "it has just taken over, and is waiting to hear from the data servers";
        if self.registry.is_settling(self.now) {
            Err(Failure::Unavailable(reason.to_owned()))
        } else {
            Ok(())
        }
    }

    pub fn status(&self, mut meta: Vec<MetaStatus>) -> Result<ClusterStatus, Failure> {
        self.require_settled()?;
        let Registry { cluster, record, groups, .. } = &self.registry;
        let now = self.now;
        let (others, mut shard_problems) = self.sibling_status();
        let disagreements = self.disagreements();
        meta.extend(others);
        let lacks_standby = meta.iter().any(|server| server.role() == MetaRole::Down);
        let worst = self.registry.created().map(|group| group.phase(now)).min().unwrap_or(Phase::Creating);
        let best = if record.restored || self.unheard_shard().is_some() {
            Phase::Pending
        } else if lacks_standby || !disagreements.is_empty() {
            Phase::Degraded
        } else {
            Phase::Ready
        };
        shard_problems.extend(disagreements);
        let groups = groups.values().map(|group| self.status_of(group)).collect::<io::Result<_>>()?;
        let rows = self.store.rows.read();
        let scrubs = record
            .scrub
            .and_then(|scrub| scrub.last)
            .into_iter()
            .chain(self.reports().filter_map(|it| it.scrub));
        Ok(ClusterStatus {
            uuid: cluster.clone(),
            phase: worst.min(best).into(),
            serving: self.serving,
            meta,
            groups,
            restored: record.restored,
            scrub: scrubs.reduce(|one, other| ScrubStatus {
                finished: one.finished.min(other.finished),
                problems: one.problems + other.problems,
            }),
            shards: record.shard_count(),
            shard_problems,
            feature_level: rows.level()?,
            rebalance: rows.get(&keys::rebalance())?,
            files_behind: rows.get(&keys::behind_count(false))?.unwrap_or(0)
                + self.reports().map(|it| it.files_behind).sum::<u64>(),
            files_moving: rows.get(&keys::behind_count(true))?.unwrap_or(0)
                + self.reports().map(|it| it.files_moving).sum::<u64>(),
        })
    }

    pub fn group_phase(&self, id: u32) -> Phase {
        let followed = self.registry.followed().find(|view| view.id == id).map(GroupView::phase);
        followed.or_else(|| Some(self.registry.groups.get(&id)?.phase(self.now))).unwrap_or_default()
    }

    pub fn group_status(&self, id: u32) -> Option<GroupStatus> {
        self.status_of(self.registry.groups.get(&id)?).ok()
    }

    fn status_of(&self, group: &Group) -> io::Result<GroupStatus> {
        let rows = self.store.rows.read();
        let id = group.record.id;
        let files =
            rows.group_files(id)? + self.reports().filter_map(|it| it.group_files.get(&id)).sum::<u64>();
        let silent = self.unheard_shard().filter(|_| group.record.retiring);
        let drain_problem = silent.map(|shard| format!("metadata shard {shard} does not answer"));
        let drain_problem = drain_problem
            .or_else(|| self.registry.drains.problems.get(&id).filter(|_| files > 0).cloned())
            .unwrap_or_default();
        Ok(GroupStatus {
            files,
            drain_problem,
            has_discards: rows.has_discards(id)?
                || self.reports().any(|it| it.groups_with_discards.contains(&id)),
            ..group.status(self.now)
        })
    }

    pub fn roster_after_loss(&self, id: u32) -> Result<SetRoster, Failure> {
        self.require_settled()?;
        let missing = || Failure::NotFound(format!("there is no group {id}; see `cpfs group list`"));
        self.registry.groups.get(&id).ok_or_else(missing)?.after_loss(self.now)
    }

    pub(super) fn reload_groups(&mut self) -> io::Result<()> {
        self.registry.load(self.store.rows.read().cluster()?, self.now);
        self.publish(self.registry.routes());
        self.check_cold_start();
        Ok(())
    }

    pub(super) fn tend_groups(&mut self) {
        let mut turned = Vec::new();
        for group in self.registry.groups.values_mut() {
            let commands =
                [group.decide(self.now).map(Kind::SetRoster), group.resize(self.now).map(Kind::SetGroupSize)];
            self.outputs.extend(commands.into_iter().flatten().map(Output::Propose));
            turned.extend(group.notice_outage(self.now).then(|| group.route()));
        }
        if !turned.is_empty() {
            self.publish(turned);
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

    pub(super) fn publish(&mut self, groups: Vec<GroupRoute>) {
        if self.store.shard != 0 {
            return;
        }
        self.outputs.extend(groups.iter().cloned().map(Output::Route).chain([Output::Spread]));
        let shards = self.registry.record.shard_addresses();
        let level = self.level_for_clients();
        for session in self.sessions.keys().copied().collect::<Vec<_>>() {
            self.send(session, Said::Map(GroupMap { groups: groups.clone(), shards: shards.clone(), level }));
        }
    }
}
