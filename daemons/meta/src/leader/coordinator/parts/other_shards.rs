//! What this shard knows of the others.
//!
//! Twice a second shard 0 sends each other shard its *news*: the groups, the settings and the volumes. The answer is
//! that shard's *report*: its usage, and the condition of its servers. So shard 0 has reports, and the rest have news.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use cpfs_layout::VolumeNumber;
use cpfs_proto::{ClusterRecord, MetaRole, MetaStatus, News, Program, ShardReport, VolumeRecord};

/// A shard that has not been heard of for this long is *silent*.
const SILENCE: Duration = Duration::from_secs(3);

/// A shard's latest report.
struct LastReport {
    report: ShardReport,
    /// When it was asked for.
    asked: Instant,
}

/// The reports or the news that this shard has of the others.
pub struct OtherShards {
    own: u32,
    started: Instant,
    /// By shard. Invariant: a report is never replaced by one that was asked for earlier.
    reports: BTreeMap<u32, LastReport>,
    /// Why the last exchange with each shard failed, if it did.
    problems: BTreeMap<u32, String>,
    news: News,
    news_heard: Option<Instant>,
}

impl OtherShards {
    pub fn new(own: u8, now: Instant) -> Self {
        Self {
            own: own.into(),
            started: now,
            reports: BTreeMap::new(),
            problems: BTreeMap::new(),
            news: News::default(),
            news_heard: None,
        }
    }

    /// Takes a report, unless a later one has come. Returns whether it shows that the shard has freed space.
    pub fn hear_report(&mut self, shard: u32, asked: Instant, report: ShardReport) -> bool {
        if self.reports.get(&shard).is_some_and(|last| asked < last.asked) {
            return false;
        }
        let used_bytes = total_use(&report);
        let last = self.reports.insert(shard, LastReport { report, asked });
        self.problems.remove(&shard);
        last.is_some_and(|last| total_use(&last.report) > used_bytes)
    }

    pub fn note_problem(&mut self, shard: u32, problem: String) {
        self.problems.insert(shard, problem);
    }

    pub fn hear_news(&mut self, news: News, now: Instant) {
        self.news = news;
        self.news_heard = Some(now);
    }

    pub fn report_of(&self, shard: u32) -> Option<&ShardReport> {
        self.reports.get(&shard).map(|last| &last.report)
    }

    pub fn reports(&self) -> impl Iterator<Item = &ShardReport> {
        self.reports.values().map(|last| &last.report)
    }

    pub fn addresses_of(&self, shard: u32, cluster: &ClusterRecord) -> Vec<String> {
        let Some(index) = shard.checked_sub(1) else { return self.news.root_addresses.clone() };
        cluster.shards.get(index as usize).map(|record| record.addresses.clone()).unwrap_or_default()
    }

    pub fn is_silent(&self, shard: u32, now: Instant) -> bool {
        if shard == self.own {
            false
        } else if self.own == 0 {
            let heard = self.reports.get(&shard).map_or(self.started, |last| last.asked);
            heard + SILENCE < now
        } else {
            let is_stale = self.news_heard.is_none_or(|heard| heard + SILENCE < now);
            is_stale || self.news.silent_shards.contains(&shard)
        }
    }

    /// The first shard in use whose figures may be out of date.
    pub fn first_unheard(&self, cluster: &ClusterRecord, now: Instant) -> Option<u32> {
        (1..cluster.shard_count()).find(|shard| self.fresh_report(*shard, now).is_none())
    }

    /// Adds to a volume's record what it has on the other shards.
    pub fn whole_volume(&self, mut record: VolumeRecord) -> VolumeRecord {
        record.used_bytes += self.news.used_bytes.get(&record.id).unwrap_or(&0);
        for elsewhere in self.reports().filter_map(|report| report.volumes.get(&record.id)) {
            record.used_bytes = record.used_bytes.saturating_add(elsewhere.used_bytes);
            record.inodes = record.inodes.saturating_add(elsewhere.inodes);
        }
        record
    }

    pub fn have_garbage_in(&self, volume: VolumeNumber) -> bool {
        self.reports().filter_map(|report| report.volumes.get(&volume.0)).any(|usage| usage.has_garbage)
    }

    pub fn have_any_garbage(&self) -> bool {
        self.reports().flat_map(|report| report.volumes.values()).any(|usage| usage.has_garbage)
    }

    /// What is wrong with each shard whose replicas differ, and have no majority.
    pub fn disagreements(&self) -> impl Iterator<Item = &String> {
        self.reports().map(|report| &report.disagreement).filter(|text| !text.is_empty())
    }

    /// The servers of the other shards. Those of a silent shard count as down.
    pub fn servers(&self, cluster: &ClusterRecord, now: Instant) -> Vec<MetaStatus> {
        let mut servers = Vec::new();
        for (shard, record) in (1..).zip(&cluster.shards) {
            let report = self.fresh_report(shard, now);
            let roles = match report {
                Some(report) => report.roles.clone(),
                None => vec![MetaRole::Down.into(); record.addresses.len()],
            };
            for (replica, (role, address)) in roles.into_iter().zip(&record.addresses).enumerate() {
                let name = format!("meta-{shard}-{replica}");
                let problem = report.and_then(|report| report.server_problems.get(replica));
                let problem = problem.cloned().unwrap_or_default();
                servers.push(MetaStatus { name, shard, role, address: address.clone(), problem });
            }
        }
        servers
    }

    /// What is wrong with the shards that do not answer.
    pub fn problems(&self, cluster: &ClusterRecord, now: Instant) -> Vec<String> {
        let mut problems = Vec::new();
        for (shard, _) in (1..).zip(&cluster.shards) {
            if let Some(problem) = self.problems.get(&shard)
                && self.fresh_report(shard, now).is_none()
            {
                problems.push(format!("Shard {shard}: {problem}"));
            }
        }
        problems
    }

    /// The servers of the other shards, with the levels that they state.
    pub fn programs(&self, cluster: &ClusterRecord, now: Instant) -> Vec<Program> {
        let servers = self.servers(cluster, now);
        let mut programs = Vec::new();
        for (shard, record) in (1..).zip(&cluster.shards) {
            match self.fresh_report(shard, now) {
                Some(report) if !report.servers.is_empty() => programs.extend(report.servers.clone()),
                // One that has never answered holds nothing, and joins at whatever the level is then.
                _ if record.uuid.is_empty() => {}
                _ => {
                    programs.extend(servers.iter().filter(|server| server.shard == shard).map(Program::from))
                }
            }
        }
        programs
    }

    fn fresh_report(&self, shard: u32, now: Instant) -> Option<&ShardReport> {
        if self.is_silent(shard, now) { None } else { self.report_of(shard) }
    }
}

fn total_use(report: &ShardReport) -> u64 {
    report.volumes.values().map(|volume| volume.used_bytes).fold(0, u64::saturating_add)
}

#[cfg(test)]
mod tests {
    use cpfs_proto::VolumeUse;

    use super::*;

    fn using(used_bytes: u64) -> ShardReport {
        let usage = VolumeUse { used_bytes, ..VolumeUse::default() };
        ShardReport { volumes: [(2, usage)].into(), ..ShardReport::default() }
    }

    #[test]
    fn only_the_latest_report_counts_and_less_use_means_that_space_was_freed() {
        let start = Instant::now();
        let mut shards = OtherShards::new(0, start);
        // When a report was asked for, its use, whether that frees space, and the use that then counts.
        let steps = [(1, 100, false, 100), (3, 200, false, 200), (2, 50, false, 200), (4, 150, true, 150)];
        for (seconds, used_bytes, has_freed, counted) in steps {
            let asked = start + Duration::from_secs(seconds);
            assert_eq!(shards.hear_report(1, asked, using(used_bytes)), has_freed, "at {seconds}");
            let volume = shards.whole_volume(VolumeRecord { id: 2, ..VolumeRecord::default() });
            assert_eq!(volume.used_bytes, counted, "at {seconds}");
        }
    }

    #[test]
    fn another_shard_goes_by_the_news_until_that_is_three_seconds_old() {
        let start = Instant::now();
        let mut shards = OtherShards::new(1, start);
        shards.hear_news(News { silent_shards: vec![1, 3], ..News::default() }, start);
        for (seconds, expected) in [(3, [false, false, false, true]), (4, [true, false, true, true])] {
            let now = start + Duration::from_secs(seconds);
            assert_eq!([0, 1, 2, 3].map(|shard| shards.is_silent(shard, now)), expected, "at {seconds}");
        }
    }
}
