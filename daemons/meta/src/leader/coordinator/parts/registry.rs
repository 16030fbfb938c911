//! The cluster record and all its groups: their phases, their room, and the routes to them.
//!
//! Only shard 0 hears from the data servers. Each other shard has shard 0's *view* of every group.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_layout::GroupId;
use cpfs_layout::placement::{Health, Member, Site};
use cpfs_proto::command::Kind;
use cpfs_proto::{ClusterRecord, GroupRoute, GroupView, GroupViews, HeartbeatRequest, Phase, Program};

use super::group::Group;
use crate::failure::Failure;
use crate::replicated::placement::HashSettings;

/// How long a new leader gives the data servers to find it.
const DISCOVERY_TIME: Duration = Duration::from_millis(1500);

/// What the passing of time has done to the groups.
#[derive(Default)]
pub struct GroupChanges {
    /// The changes of rosters and sizes to propose.
    pub commands: Vec<Kind>,
    /// The routes of the groups that have gone down or come up.
    pub routes: Vec<GroupRoute>,
}

/// The groups of the cluster, as this leader knows them.
pub struct Registry {
    /// The cluster's UUID. It is empty on a shard that shard 0 has yet to reach.
    cluster: String,
    /// A copy of the stored record, which is read again after each command that changes groups or settings.
    record: ClusterRecord,
    /// Whether this is shard 0.
    is_root: bool,
    /// Invariant: on shard 0 these are the groups of `record`, and on any other there are none.
    groups: BTreeMap<u32, Group>,
    /// On another shard, the views that shard 0 last sent.
    views_from_root: Option<GroupViews>,
    /// The placement settings of `record`.
    hash_settings: Arc<HashSettings>,
    started: Instant,
}

impl Registry {
    pub fn new(cluster: String, is_root: bool, record: ClusterRecord, now: Instant) -> Self {
        let mut registry = Self {
            cluster,
            record: ClusterRecord::default(),
            is_root,
            groups: BTreeMap::new(),
            views_from_root: None,
            hash_settings: Arc::default(),
            started: now,
        };
        registry.load(record, now);
        registry
    }

    /// Takes a new cluster record, and keeps what has been heard of the groups that stay.
    pub fn load(&mut self, record: ClusterRecord, now: Instant) {
        let mut known = std::mem::take(&mut self.groups);
        if self.is_root {
            for record in record.groups.iter().cloned() {
                // A removed group's number can be given again.
                let same = known.remove(&record.id).filter(|group| group.record().uuid == record.uuid);
                let mut group = same.unwrap_or_else(|| Group::new(record.clone(), now));
                group.update(record);
                self.groups.insert(group.record().id, group);
            }
        }
        self.hash_settings = Arc::new(HashSettings::of(&record));
        self.record = record;
    }

    pub fn adopt_views(&mut self, views: GroupViews) {
        self.views_from_root = Some(views);
    }

    pub fn cluster(&self) -> &str {
        &self.cluster
    }

    pub fn record(&self) -> &ClusterRecord {
        &self.record
    }

    pub fn hash_settings(&self) -> &Arc<HashSettings> {
        &self.hash_settings
    }

    pub fn groups(&self) -> impl Iterator<Item = &Group> {
        self.groups.values()
    }

    pub fn group(&self, id: u32) -> Option<&Group> {
        self.groups.get(&id)
    }

    /// The group that a heartbeat's sender belongs to.
    pub fn group_of(&mut self, beat: &HeartbeatRequest) -> Result<&mut Group, Failure> {
        let id = beat.group;
        let other = &beat.cluster;
        let own = &self.cluster;
        if !other.is_empty() && other != own {
            let reason = format!("it belongs to cluster {other}, not {own}; name that cluster's servers");
            return Err(Failure::Refused(reason));
        }
        match self.groups.get_mut(&id) {
            Some(group) if beat.group_uuid.is_empty() || beat.group_uuid == group.record().uuid => Ok(group),
            None if beat.group_uuid.is_empty() => {
                Err(Failure::NotFound(format!("there is no group {id} yet")))
            }
            _ => Err(Failure::Refused(format!(
                "its group {id} has been removed; give the server an empty directory"
            ))),
        }
    }

    pub fn tick(&mut self, now: Instant) -> GroupChanges {
        let mut changes = GroupChanges::default();
        for group in self.groups.values_mut() {
            changes.commands.extend(group.decide(now).map(Kind::SetRoster));
            changes.commands.extend(group.resize(now).map(Kind::SetGroupSize));
            if group.notice_outage(now) {
                changes.routes.push(group.route());
            }
        }
        changes
    }

    /// This process stood still, so the data servers' silence was its own.
    pub fn extend_leases(&mut self, now: Instant) {
        for group in self.groups.values_mut() {
            group.extend_leases(now);
        }
    }

    /// Whether servers that seem down may only not have found this leader yet.
    pub fn is_awaiting_groups(&self, now: Instant) -> bool {
        if !self.is_root {
            return self.views_from_root.is_none();
        }
        now < self.started + DISCOVERY_TIME && self.created().any(Group::has_unheard)
    }

    /// Whether nothing is known of the room on some group of these pools.
    pub fn has_unheard_group(&self, pools: &[String], now: Instant) -> bool {
        let is_unheard =
            |member: &Member| member.used_bytes == 0 && member.free_bytes == 0 && !member.is_up();
        self.site(now).within(pools).0.iter().any(is_unheard)
    }

    pub fn phase(&self, id: u32, now: Instant) -> Phase {
        match self.adopted_views().find(|view| view.id == id) {
            Some(view) => view.phase(),
            None => self.group(id).map(|group| group.phase(now)).unwrap_or_default(),
        }
    }

    /// The worst phase of any created group. `None` if there is no such group.
    pub fn worst_phase(&self, now: Instant) -> Option<Phase> {
        self.created().map(|group| group.shown_phase(now)).min()
    }

    /// Whether the groups allow a cold start to end.
    pub fn can_begin_serving(&self, now: Instant) -> bool {
        !self.record.restored
            && self
                .worst_phase(now)
                .is_some_and(|phase| phase > Phase::Pending || self.record.start_available)
    }

    pub fn routes(&self) -> Vec<GroupRoute> {
        self.created().map(Group::route).collect()
    }

    /// The data servers, with the levels that they state.
    pub fn programs(&self, now: Instant) -> Vec<Program> {
        self.groups().flat_map(|group| group.programs(now)).collect()
    }

    pub fn free_bytes(&self, pools: &[String], now: Instant) -> u64 {
        self.site(now).within(pools).0.iter().fold(0, |total, member| total.saturating_add(member.free_bytes))
    }

    /// The created groups, as placement sees them.
    pub fn site(&self, now: Instant) -> Site {
        let own: Vec<_> = self.created().map(|group| group.view(now)).collect();
        Site(own.iter().chain(self.adopted_views()).filter_map(|view| self.member(view)).collect())
    }

    /// The views for the other shards. `None` while they could mislead.
    pub fn views(&self, now: Instant) -> Option<GroupViews> {
        if self.is_awaiting_groups(now) {
            return None;
        }
        let with_route = |group: &Group| GroupView { route: Some(group.route()), ..group.view(now) };
        Some(GroupViews { groups: self.created().map(with_route).collect() })
    }

    /// `None` if the cluster record lacks the group.
    fn member(&self, view: &GroupView) -> Option<Member> {
        let index = self.record.groups.binary_search_by_key(&view.id, |record| record.id).ok()?;
        let record = &self.record.groups[index];
        let health = match view.phase() {
            Phase::Ready => Health::Ready,
            Phase::Degraded => Health::Degraded,
            _ => Health::Down,
        };
        Some(Member {
            id: GroupId(view.id),
            uuid: record.uuid.clone(),
            pool: record.pool.clone(),
            size_bytes: view.size_bytes,
            used_bytes: view.used_bytes,
            free_bytes: view.free_bytes,
            health,
            is_retiring: record.retiring,
        })
    }

    fn adopted_views(&self) -> impl Iterator<Item = &GroupView> {
        self.views_from_root.iter().flat_map(|views| &views.groups)
    }

    fn created(&self) -> impl Iterator<Item = &Group> {
        self.groups().filter(|group| group.is_created())
    }
}
