//! What passes between shards: news and reports, the replies to transactions, and directories that are due to split.
//!
//! Tasks do the calling. `parts/other_shards.rs` says what news and reports are.

use std::io;
use std::time::Instant;

use cpfs_layout::partitions::{PARTITIONS_XATTR, partition_count};
use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_net::striping::files::partition_of;
use cpfs_proto::{
    Adopt, FileKind, Inode, News, Reply, ShardReport, SplitStage, Transaction, VolumeRecord, VolumeUse,
};

use super::Coordinator;
use super::parts::call::RequestId;
use super::parts::effect::Effect;
use crate::replicated::state::{DEFAULT_SPLIT_THRESHOLD, Result};
use crate::replicated::store::keys;

/// News and reports.
impl Coordinator {
    pub fn shard_count(&self) -> u32 {
        self.registry.record().shard_count()
    }

    pub fn addresses_of(&self, shard: u32) -> Vec<String> {
        self.other_shards.addresses_of(shard, self.registry.record())
    }

    /// Whether another shard has not been heard of for some seconds.
    pub fn is_silent(&self, shard: u32) -> bool {
        self.other_shards.is_silent(shard, self.now)
    }

    /// Adds to a volume's record what it has on the other shards.
    pub fn whole_volume(&self, record: VolumeRecord) -> VolumeRecord {
        self.other_shards.whole_volume(record)
    }

    /// On shard 0, the news for another shard. The caller adds shard 0's addresses.
    pub fn news_for(&self, shard: u32) -> io::Result<News> {
        let rows = self.store.rows.read();
        let last = self.other_shards.report_of(shard);
        let cluster = rows.cluster()?;
        let volumes = rows.scan(keys::volumes(), usize::MAX)?;
        let volumes: Vec<_> = volumes.into_iter().map(|(_, record)| record).collect();
        let used_elsewhere = |record: &VolumeRecord| {
            let own = last.and_then(|last| last.volumes.get(&record.id)).map_or(0, |usage| usage.used_bytes);
            (record.id, self.whole_volume(record.clone()).used_bytes.saturating_sub(own))
        };
        let shard_record = cluster.shards.get(shard as usize - 1);
        let mut news = News {
            shard_uuid: shard_record.map(|record| record.uuid.clone()).unwrap_or_default(),
            groups: self.registry.views(self.now),
            serving: self.is_serving,
            silent_shards: (1..cluster.shard_count()).filter(|other| self.is_silent(*other)).collect(),
            used_bytes: volumes.iter().map(used_elsewhere).collect(),
            root_addresses: Vec::new(),
            adopt: None,
        };
        if last.is_none_or(|last| last.version != cluster.version) {
            news.adopt = Some(Adopt { cluster: Some(cluster), volumes, random: 0 });
        }
        Ok(news)
    }

    /// On shard 0, takes the answer to the news that was sent at `asked`, or why there was none.
    pub fn hear_report(
        &mut self,
        shard: u32,
        asked: Instant,
        report: std::result::Result<ShardReport, String>,
    ) {
        match report {
            Ok(report) => {
                let has_freed = self.other_shards.hear_report(shard, asked, report);
                if has_freed {
                    self.garbage.note_freed(self.now);
                }
            }
            Err(problem) => self.other_shards.note_problem(shard, problem),
        }
    }

    /// On another shard, takes shard 0's news. Returns the report, to which the caller adds its servers.
    pub fn hear_news(&mut self, mut news: News) -> io::Result<ShardReport> {
        self.last_heard = self.now;
        if let Some(views) = news.groups.take() {
            self.effects.extend(views.groups.iter().filter_map(|view| view.route.clone()).map(Effect::Route));
            self.registry.adopt_views(views);
        }
        if news.serving && !self.is_serving {
            self.is_serving = true;
            self.effects.push(Effect::Serving);
        }
        self.other_shards.hear_news(news, self.now);
        self.own_report()
    }

    fn own_report(&self) -> io::Result<ShardReport> {
        let rows = self.store.rows.read();
        let cluster = rows.cluster()?;
        let mut report = ShardReport::default();
        for (_, volume) in rows.scan(keys::volumes(), usize::MAX)? {
            let has_garbage = self.garbage.is_in(volume.id(), self.now);
            let usage = VolumeUse { used_bytes: volume.used_bytes, inodes: volume.inodes, has_garbage };
            report.volumes.insert(volume.id, usage);
        }
        for group in &cluster.groups {
            report.group_files.insert(group.id, rows.group_files(group.id)?);
            if rows.has_discards(group.id)? {
                report.groups_with_discards.push(group.id);
            }
        }
        Ok(ShardReport {
            version: cluster.version,
            files_behind: rows.get(&keys::behind_count(false))?.unwrap_or(0),
            files_moving: rows.get(&keys::behind_count(true))?.unwrap_or(0),
            scrub: cluster.scrub.and_then(|scrub| scrub.last),
            disagreement: self.disagreement.clone().unwrap_or_default(),
            ..report
        })
    }
}

/// Transactions and splits.
impl Coordinator {
    /// Has a task take a transaction that has begun to its end.
    pub(super) fn drive(&mut self, number: u64, transaction: &Transaction) {
        self.cross_shard.begin_transaction(number, transaction);
        self.effects.push(Effect::Drive(number));
    }

    /// Answers a transaction's mutation, unless its outcome is still pending.
    pub(super) fn answer_transaction(&mut self, number: u64) -> io::Result<()> {
        let Some(request) = self.cross_shard.request_of(number) else { return Ok(()) };
        let outcome = self.store.rows.read().get(&keys::outcome(request.session, request.number))?;
        if outcome.as_ref().is_some_and(|outcome| outcome.is_pending) {
            return Ok(());
        }
        self.cross_shard.end_transaction(number);
        if let Some(outcome) = outcome {
            self.announce(&outcome, Some(request));
        }
        Ok(())
    }

    /// Answers a mutation for which no transaction was begun, unless an earlier proposal has carried it out.
    pub fn answer_without_transaction(
        &mut self,
        session: SessionNumber,
        request: u64,
        result: Result,
    ) -> io::Result<()> {
        if self.store.rows.read().get(&keys::outcome(session, request))?.is_some() {
            return Ok(());
        }
        let errno = match &result {
            Ok(()) => 0,
            Err(fault) => fault.errno().raw_os_error(),
        };
        if let Some(session) = self.sessions.get_mut(session) {
            session.note_concluded(request, errno);
        }
        self.reply(RequestId { session, number: request }, result.map(|()| Reply::default()));
        Ok(())
    }

    /// Whether a directory's partition on this shard should begin a split.
    pub fn wants_split(&self, directory: &Inode) -> bool {
        let child = partition_of(directory).next_child().index;
        let least = directory.xattr(PARTITIONS_XATTR).and_then(partition_count).unwrap_or(1);
        let threshold = self.registry.record().split_threshold.unwrap_or(DEFAULT_SPLIT_THRESHOLD);
        // A delegation from before there were shards must end first, since its unlinks all come here.
        let is_due = (child < least || directory.entries >= threshold)
            && !self.delegations.is_taken(directory.number());
        directory.is(FileKind::Directory) && directory.links > 0 && is_due && child < self.shard_count()
    }

    /// Whether a split of the directory is under way, or should begin.
    fn has_splitting_to_do(&self, directory: &Inode) -> bool {
        directory.links > 0 && (directory.split_stage() != SplitStage::None || self.wants_split(directory))
    }

    /// Starts the task that splits a directory, if the inode is one that needs it and has none.
    pub(super) fn split_if_due(&mut self, number: InodeNumber) -> io::Result<()> {
        if self.cross_shard.is_splitting(number) || self.delegations.is_taken(number) {
            return Ok(());
        }
        let inode = self.store.rows.read().get(&keys::inode(number))?;
        if inode.is_some_and(|inode| self.has_splitting_to_do(&inode)) {
            self.cross_shard.begin_split(number);
            self.effects.push(Effect::Split(number));
        }
        Ok(())
    }

    /// Returns whether the task that splits this directory may end. If so, the next change starts another.
    pub fn is_done_splitting(&mut self, number: InodeNumber) -> io::Result<bool> {
        let rows = self.store.rows.read();
        let goes_on = match rows.get(&keys::inode(number))? {
            Some(inode) if inode.links > 0 => {
                rows.get(&keys::volume(inode.volume()))?.is_some() && self.has_splitting_to_do(&inode)
            }
            _ => false,
        };
        Ok(!goes_on && self.cross_shard.end_split(number))
    }
}
