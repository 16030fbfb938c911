//! What this shard knows of the others. Shard 0 has their reports, and they have its news.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use cpfs_proto::{Adopt, MetaRole, MetaStatus, News, Program, ShardReport, VolumeRecord, VolumeUse};

use super::{Call, Coordinator, Output};
use crate::replicated::store::keys;

const SILENCE: Duration = Duration::from_secs(3);

struct Report {
    report: ShardReport,
    /// When it was asked for.
    asked: Instant,
}

#[derive(Default)]
pub(super) struct Siblings {
    reports: BTreeMap<u32, Report>,
    /// Why the last exchange with each failed, if it did.
    problems: BTreeMap<u32, String>,
    news: News,
    news_heard: Option<Instant>,
    /// Calls that need figures from after they came: those of the census that is under way, and of the next.
    counting: Vec<Call>,
    waiting: Vec<Call>,
}

fn total_use(report: &ShardReport) -> u64 {
    report.volumes.values().map(|volume| volume.used_bytes).fold(0, u64::saturating_add)
}

impl Coordinator {
    pub fn shard_count(&self) -> u32 {
        self.registry.record.shard_count()
    }

    pub fn addresses_of(&self, shard: u32) -> Vec<String> {
        match shard.checked_sub(1) {
            None => self.siblings.news.root_addresses.clone(),
            Some(index) => self
                .registry
                .record
                .shards
                .get(index as usize)
                .map(|it| it.addresses.clone())
                .unwrap_or_default(),
        }
    }

    pub fn is_silent(&self, shard: u32) -> bool {
        if self.store.shard != 0 {
            let is_stale = self.siblings.news_heard.is_none_or(|heard| heard + SILENCE < self.now);
            return shard != u32::from(self.store.shard)
                && (is_stale || self.siblings.news.silent_shards.contains(&shard));
        }
        let heard = self.siblings.reports.get(&shard).map_or(self.registry.started, |last| last.asked);
        shard != 0 && heard + SILENCE < self.now
    }

    pub(super) fn reports(&self) -> impl Iterator<Item = &ShardReport> {
        self.siblings.reports.values().map(|last| &last.report)
    }

    /// The first shard in use whose figures may be out of date.
    pub(super) fn unheard_shard(&self) -> Option<u32> {
        (1..self.shard_count())
            .find(|shard| self.is_silent(*shard) || !self.siblings.reports.contains_key(shard))
    }

    /// With what it has on every shard.
    pub fn whole_volume(&self, mut record: VolumeRecord) -> VolumeRecord {
        record.used_bytes += self.siblings.news.used_bytes.get(&record.id).unwrap_or(&0);
        for elsewhere in self.reports().filter_map(|report| report.volumes.get(&record.id)) {
            record.used_bytes = record.used_bytes.saturating_add(elsewhere.used_bytes);
            record.inodes = record.inodes.saturating_add(elsewhere.inodes);
        }
        record
    }

    pub fn news_for(&self, shard: u32) -> io::Result<News> {
        let rows = self.store.rows.read();
        let last = self.siblings.reports.get(&shard).map(|last| &last.report);
        let cluster = rows.cluster()?;
        let volumes = rows.scan(keys::volumes(), usize::MAX)?;
        let volumes: Vec<_> = volumes.into_iter().map(|(_, record)| record).collect();
        let used_elsewhere = |record: &VolumeRecord| {
            let own = last.and_then(|last| last.volumes.get(&record.id)).map_or(0, |it| it.used_bytes);
            (record.id, self.whole_volume(record.clone()).used_bytes.saturating_sub(own))
        };
        Ok(News {
            shard_uuid: cluster.shards.get(shard as usize - 1).map(|it| it.uuid.clone()).unwrap_or_default(),
            groups: self.registry.views(self.now),
            serving: self.serving,
            silent_shards: (1..cluster.shard_count()).filter(|other| self.is_silent(*other)).collect(),
            used_bytes: volumes.iter().map(used_elsewhere).collect(),
            root_addresses: Vec::new(),
            adopt: last.is_none_or(|last| last.version != cluster.version).then_some(Adopt {
                cluster: Some(cluster),
                volumes,
                random: 0,
            }),
        })
    }

    pub fn hear_report(&mut self, shard: u32, asked: Instant, report: Result<ShardReport, String>) {
        match report {
            Ok(report) if self.siblings.reports.get(&shard).is_none_or(|last| last.asked <= asked) => {
                let used_bytes = total_use(&report);
                let last = self.siblings.reports.insert(shard, Report { report, asked });
                if last.is_some_and(|last| total_use(&last.report) > used_bytes) {
                    self.garbage.note_freed(self.now);
                }
                self.siblings.problems.remove(&shard);
            }
            Ok(_) => {}
            Err(problem) => drop(self.siblings.problems.insert(shard, problem)),
        }
    }

    pub fn hear_news(&mut self, mut news: News) -> io::Result<ShardReport> {
        self.last_heard = self.now;
        if let Some(views) = news.groups.take() {
            self.outputs.extend(views.groups.iter().filter_map(|view| view.route.clone()).map(Output::Route));
            self.registry.followed = Some(views);
        }
        if news.serving && !std::mem::replace(&mut self.serving, true) {
            self.outputs.push(Output::Serving);
        }
        (self.siblings.news, self.siblings.news_heard) = (news, Some(self.now));
        let mut report = ShardReport::default();
        let rows = self.store.rows.read();
        let cluster = rows.cluster()?;
        for (_, VolumeRecord { id, used_bytes, inodes, .. }) in rows.scan(keys::volumes(), usize::MAX)? {
            let has_garbage = self.garbage.is_in(id, self.now);
            report.volumes.insert(id, VolumeUse { used_bytes, inodes, has_garbage });
        }
        for group in &cluster.groups {
            report.group_files.insert(group.id, rows.group_files(group.id)?);
            report.groups_with_discards.extend(rows.has_discards(group.id)?.then_some(group.id));
        }
        let count = |is_moving| Ok::<_, io::Error>(rows.get(&keys::behind_count(is_moving))?.unwrap_or(0));
        let scrub = cluster.scrub.and_then(|scrub| scrub.last);
        Ok(ShardReport {
            version: cluster.version,
            files_behind: count(false)?,
            files_moving: count(true)?,
            scrub,
            disagreement: self.disagreement.clone().unwrap_or_default(),
            ..report
        })
    }

    /// The servers of the other shards, and what is wrong with those that are silent.
    pub(super) fn sibling_status(&self) -> (Vec<MetaStatus>, Vec<String>) {
        let mut servers = Vec::new();
        let mut problems = Vec::new();
        for (shard, record) in (1..).zip(&self.registry.record.shards) {
            let report = self.siblings.reports.get(&shard).filter(|_| !self.is_silent(shard));
            let roles = report.map_or_else(
                || vec![MetaRole::Down.into(); record.addresses.len()],
                |it| it.report.roles.clone(),
            );
            servers.extend(roles.into_iter().zip(&record.addresses).enumerate().map(
                |(replica, (role, address))| MetaStatus {
                    name: format!("meta-{shard}-{replica}"),
                    shard,
                    role,
                    address: address.clone(),
                },
            ));
            let problem = self.siblings.problems.get(&shard).filter(|_| report.is_none());
            problems.extend(problem.map(|problem| format!("Shard {shard}: {problem}")));
        }
        (servers, problems)
    }

    /// The servers of the other shards, with the levels that they state.
    pub(super) fn sibling_programs(&self) -> Vec<Program> {
        let (servers, _) = self.sibling_status();
        let mut programs = Vec::new();
        for (shard, record) in (1..).zip(&self.registry.record.shards) {
            match self.siblings.reports.get(&shard).filter(|_| !self.is_silent(shard)) {
                Some(last) if !last.report.servers.is_empty() => programs.extend(last.report.servers.clone()),
                // One that has never answered holds nothing, and joins at whatever the level is then.
                _ if record.uuid.is_empty() => {}
                _ => {
                    programs.extend(servers.iter().filter(|server| server.shard == shard).map(Program::from))
                }
            }
        }
        programs
    }

    /// What is wrong with each shard whose replicas differ, and have no majority.
    pub(super) fn disagreements(&self) -> Vec<String> {
        let others = self.reports().map(|report| &report.disagreement).filter(|text| !text.is_empty());
        self.disagreement.iter().chain(others).cloned().collect()
    }

    /// They are served in the order that they came.
    pub(super) fn await_census(&mut self, call: Option<Call>) {
        let siblings = &mut self.siblings;
        siblings.waiting.extend(call);
        if siblings.counting.is_empty() && !siblings.waiting.is_empty() {
            siblings.counting = std::mem::take(&mut siblings.waiting);
            self.outputs.push(Output::Census);
        }
    }

    pub fn census_taken(&mut self) {
        for call in std::mem::take(&mut self.siblings.counting) {
            let next = self.serve_counted(&call);
            self.route(call, next);
        }
        self.await_census(None);
    }
}
