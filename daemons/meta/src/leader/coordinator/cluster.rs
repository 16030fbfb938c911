//! The cluster as a whole: the data servers' heartbeats, the cold start, the status and the feature level.
//!
//! After a *cold start* no client is served until the groups are fit for it. A later leader inherits that the
//! filesystem is serving.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use cpfs_layout::levels::FIRST;
use cpfs_layout::placement::Site;
use cpfs_layout::{Role, levels};
use cpfs_proto::command::Kind;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{
    ClusterRecord, ClusterStatus, GroupMap, GroupRoute, GroupStatus, HeartbeatReply, HeartbeatRequest,
    Levels, MetaRole, MetaStatus, Phase, Program, ProgramKind, ScrubStatus, SetRoster, UpgradeStatus,
    VolumeRoll,
};

use super::Coordinator;
use super::parts::effect::Effect;
use super::parts::group::Group;
use crate::failure::Failure;
use crate::replicated::placement::HashSettings;
use crate::replicated::state::DEFAULT_REBUILD_BYTES_PER_SECOND;
use crate::replicated::store::keys::{self, Counter};

/// Groups and their servers.
impl Coordinator {
    pub fn heartbeat(&mut self, heartbeat: HeartbeatRequest) -> Result<HeartbeatReply, Failure> {
        self.last_heard = self.now;
        let role = Role::of_any_code(heartbeat.role)
            .ok_or_else(|| Failure::Invalid("no group has that role".to_owned()))?;
        self.level.admit(heartbeat.levels).map_err(Failure::Refused)?;
        let volume_table = self.volume_table_unless(heartbeat.roll_stamp)?;
        let level = self.store.rows.read().level()?;
        let group = self.registry.group_of(&heartbeat)?;
        let old_route = group.route();
        let is_witnessing = levels::WITNESSING_COMMITS.is_in(level);
        if is_witnessing && group.is_old_copy(role, &heartbeat) {
            return Ok(HeartbeatReply { is_old_copy: true, ..HeartbeatReply::default() });
        }
        let lease = group.hear(role, heartbeat, self.now)?;
        let commits = if is_witnessing {
            group.code().roles().map(|role| group.commits(role)).collect()
        } else {
            Vec::new()
        };
        if let Some(change) = group.decide(self.now) {
            self.effects.push(Effect::Propose(Kind::SetRoster(change)));
        }
        let route = group.route();
        let group_uuid = group.record().uuid.clone();
        let group_full = group.room() == 0;
        if route != old_route && group.is_created() {
            self.publish(vec![route.clone()]);
        }
        self.check_cold_start();
        let rebuild_rate = self.registry.record().rebuild_bytes_per_second;
        Ok(HeartbeatReply {
            cluster: self.registry.cluster().to_owned(),
            group_uuid,
            route: Some(route),
            lease_ms: lease.as_ref().map_or(0, |lease| lease.duration.as_millis() as u64),
            group_full,
            roster: lease.map(|lease| lease.roster),
            roll: volume_table,
            level,
            commits,
            is_old_copy: false,
            rebuild_bytes_per_second: rebuild_rate.unwrap_or(DEFAULT_REBUILD_BYTES_PER_SECOND),
        })
    }

    /// The volume table (`VolumeRoll`), which tells a data server whom to serve. `None` if the server's is current.
    fn volume_table_unless(&self, known_stamp: Option<u64>) -> io::Result<Option<VolumeRoll>> {
        let rows = self.store.rows.read();
        let ClusterRecord { version, lineage, token_key, .. } = rows.cluster()?;
        let stamp = version ^ lineage;
        if known_stamp == Some(stamp) {
            return Ok(None);
        }
        let roots =
            rows.scan(keys::volumes(), usize::MAX)?.into_iter().map(|(_, volume)| volume.root).collect();
        let last_counter = rows.get(&keys::counter(Counter::Inode))?.unwrap_or(0);
        Ok(Some(VolumeRoll { stamp, roots, last_counter, token_key }))
    }

    pub fn require_serving(&self) -> Result<(), Failure> {
        if !self.is_serving {
            let reason = "the filesystem is not serving yet; see `cpfs status`";
            return Err(Failure::Unavailable(reason.to_owned()));
        }
        Ok(())
    }

    /// Fails while data servers that seem down may only not have found this leader yet.
    pub fn require_groups_known(&self) -> Result<(), Failure> {
        if self.registry.is_awaiting_groups(self.now) {
            let reason = "it has just taken over, and is waiting to hear from the data servers";
            return Err(Failure::Unavailable(reason.to_owned()));
        }
        Ok(())
    }

    /// What placement goes by. `None` until the filesystem serves, and the groups' condition can be told.
    pub fn site(&self) -> Option<(Site, Arc<HashSettings>)> {
        if !self.is_serving || self.registry.is_awaiting_groups(self.now) {
            return None;
        }
        Some((self.registry.site(self.now), self.registry.hash_settings().clone()))
    }

    pub fn group_phase(&self, id: u32) -> Phase {
        self.registry.phase(id, self.now)
    }

    pub fn roster_after_loss(&self, id: u32) -> Result<SetRoster, Failure> {
        self.require_groups_known()?;
        let missing = || Failure::NotFound(format!("there is no group {id}; see `cpfs group list`"));
        self.registry.group(id).ok_or_else(missing)?.after_loss(self.now)
    }

    /// The number that a pass of the drain must give to `report_drains`.
    pub fn drain_round(&self) -> u64 {
        self.drains.round()
    }

    pub fn report_drains(&mut self, round: u64, problems: BTreeMap<u32, String>) {
        self.drains.report(round, problems);
    }

    pub(super) fn reload_groups(&mut self) -> io::Result<()> {
        self.registry.load(self.store.rows.read().cluster()?, self.now);
        self.publish(self.registry.routes());
        self.check_cold_start();
        Ok(())
    }

    pub(super) fn tick_groups(&mut self) {
        let changes = self.registry.tick(self.now);
        self.effects.extend(changes.commands.into_iter().map(Effect::Propose));
        if !changes.routes.is_empty() {
            self.publish(changes.routes);
        }
        self.check_cold_start();
    }

    fn check_cold_start(&mut self) {
        if !self.is_serving && self.registry.can_begin_serving(self.now) {
            tracing::info!("the filesystem is serving");
            self.is_serving = true;
            self.effects.push(Effect::Serving);
        }
    }

    /// Tells this server's tasks, the other shards and every client of routes. Only shard 0 does so.
    fn publish(&mut self, groups: Vec<GroupRoute>) {
        if self.store.shard != 0 {
            return;
        }
        self.effects.extend(groups.iter().cloned().map(Effect::Route));
        self.effects.push(Effect::SendNews);
        let shards = self.registry.record().shard_addresses();
        let level = self.level_for_clients();
        for session in self.sessions.numbers() {
            self.send(session, Said::Map(GroupMap { groups: groups.clone(), shards: shards.clone(), level }));
        }
    }
}

/// The status.
impl Coordinator {
    /// `meta` lists this shard's own servers.
    pub fn status(&self, mut meta: Vec<MetaStatus>) -> Result<ClusterStatus, Failure> {
        self.require_groups_known()?;
        let record = self.registry.record();
        let others = &self.other_shards;
        meta.extend(others.servers(record, self.now));
        let disagreements: Vec<_> = self.disagreement.iter().chain(others.disagreements()).cloned().collect();
        let lacks_standby =
            meta.iter().any(|server| server.role() == MetaRole::Down || !server.problem.is_empty());
        let data_phase = self.registry.worst_phase(self.now).unwrap_or(Phase::Creating);
        let meta_phase = if record.restored || others.first_unheard(record, self.now).is_some() {
            Phase::Pending
        } else if lacks_standby || !disagreements.is_empty() {
            Phase::Degraded
        } else {
            Phase::Ready
        };
        let mut shard_problems = others.problems(record, self.now);
        shard_problems.extend(disagreements);
        let groups = self.registry.groups().map(|group| self.status_of(group)).collect::<io::Result<_>>()?;
        let own_scrub = record.scrub.and_then(|scrub| scrub.last);
        let scrubs = own_scrub.into_iter().chain(others.reports().filter_map(|report| report.scrub));
        let rows = self.store.rows.read();
        Ok(ClusterStatus {
            uuid: self.registry.cluster().to_owned(),
            phase: data_phase.min(meta_phase).into(),
            serving: self.is_serving,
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
                + others.reports().map(|report| report.files_behind).sum::<u64>(),
            files_moving: rows.get(&keys::behind_count(true))?.unwrap_or(0)
                + others.reports().map(|report| report.files_moving).sum::<u64>(),
        })
    }

    /// Records what the last comparison found, if the replicas differed and no majority agreed.
    pub fn set_disagreement(&mut self, problem: Option<String>) {
        self.disagreement = problem;
    }

    pub fn group_status(&self, id: u32) -> Option<GroupStatus> {
        self.status_of(self.registry.group(id)?).ok()
    }

    fn status_of(&self, group: &Group) -> io::Result<GroupStatus> {
        let rows = self.store.rows.read();
        let others = &self.other_shards;
        let id = group.record().id;
        let files_elsewhere: u64 = others.reports().filter_map(|report| report.group_files.get(&id)).sum();
        let files = rows.group_files(id)? + files_elsewhere;
        let drain_problem = match others.first_unheard(self.registry.record(), self.now) {
            Some(shard) if group.record().retiring => format!("metadata shard {shard} does not answer"),
            _ if files > 0 => self.drains.problem(id).cloned().unwrap_or_default(),
            _ => String::new(),
        };
        let has_discards = rows.has_discards(id)?
            || others.reports().any(|report| report.groups_with_discards.contains(&id));
        Ok(GroupStatus { files, drain_problem, has_discards, ..group.status(self.now) })
    }
}

/// The feature level. `parts/level.rs` gives the steps of raising it.
impl Coordinator {
    /// `own_servers` are those of shard 0.
    pub fn upgrade_status(&self, own_servers: Vec<Program>) -> Result<UpgradeStatus, Failure> {
        self.require_groups_known()?;
        let mut programs = own_servers;
        programs.extend(self.other_shards.programs(self.registry.record(), self.now));
        programs.extend(self.registry.programs(self.now));
        programs.extend(self.mounts()?);
        let level = self.store.rows.read().level()?;
        let stated = programs.iter().filter_map(|program| program.levels);
        let newest_level = stated.map(|levels| levels.newest).fold(level, u32::max);
        Ok(UpgradeStatus { level, newest_level, programs })
    }

    /// Steps 1 and 2.
    pub fn begin_raising_level(&mut self, level: u32, own_servers: Vec<Program>) -> Result<(), Failure> {
        if level <= self.level.get() {
            return Ok(());
        }
        let status = self.upgrade_status(own_servers)?;
        self.level.begin_raising(level, status)?;
        self.effects.push(Effect::Propose(Kind::RaiseLevel(level)));
        Ok(())
    }

    /// Refuses a client that is too old. proto/session.proto says why with this code.
    pub fn require_client_level(&self, stated: Option<Levels>) -> Result<(), Failure> {
        self.level.admit(stated).map_err(Failure::Exhausted)
    }

    pub(super) fn level_raised(&mut self) -> io::Result<()> {
        self.level.note_stored(self.store.rows.read().level()?);
        // Only on the other shards, where a mount that has lost its session with shard 0 may still have one.
        let ends = self.sessions.end_those_without(self.level.get());
        self.effects.extend(ends.into_iter().map(Effect::Propose));
        self.effects.push(Effect::SendNews);
        self.publish(Vec::new());
        Ok(())
    }

    /// The level as clients are told it. The first is told by leaving the field out.
    pub(super) fn level_for_clients(&self) -> u32 {
        match self.store.rows.read().level() {
            Ok(level) if level > FIRST => level,
            _ => 0,
        }
    }

    /// Every mount has a session with shard 0.
    fn mounts(&self) -> io::Result<Vec<Program>> {
        let rows = self.store.rows.read();
        let mut mounts = Vec::new();
        for session in self.sessions.live() {
            let number = session.number();
            let spec = rows.get(&keys::volume(session.volume()))?.and_then(|volume| volume.spec);
            let volume = spec.unwrap_or_default().name;
            let name = match session.address() {
                Some(address) => format!("mount {number} of {volume} at {}", address.ip().to_canonical()),
                None => format!("mount {number} of {volume}"),
            };
            mounts.push(Program::new(ProgramKind::Mount, name, session.levels()));
        }
        Ok(mounts)
    }
}
