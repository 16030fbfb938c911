//! A directory's rules of placement, as the stored settings and its attributes give them.

use std::io;

use cpfs_layout::placement::{
    self, DEFAULT_RSYNC_PATTERN, NDSG_XATTR, NO_PATTERN, PLACEMENT_XATTR, Patterns, Policy, RANGES_XATTR,
    Ranges, Rules, Site, Spread,
};
use cpfs_layout::{GroupId, InodeNumber};
use cpfs_proto::{ClusterRecord, DirectoryRecord, HashRanges, Inode, Settlement};

use crate::replicated::store::{Rows, keys};

// OLD: use HashSettings
#[allow(dead_code)]
pub type Scheme = HashSettings;
// OLD: use DirectoryPlacement
#[allow(dead_code)]
pub type Directive = DirectoryPlacement;

/// The cluster's settings for the `hash` policy.
#[derive(Default)]
pub struct HashSettings {
    spread: Spread,
    pub patterns: Patterns,
    /// All of them, for commit hashes.
    text: String,
    /// So that no commit hash outlasts a restore.
    lineage: u64,
}

pub struct DirectoryPlacement {
    pub rules: Rules,
    /// The pools of its volume.
    pub pools: Vec<String>,
    /// The volume's, combined with the directory's own rules.
    pub commit_hash: u64,
    pub record: Option<DirectoryRecord>,
    pub is_hand_set: bool,
}

pub fn rsync_pattern(cluster: &ClusterRecord) -> &str {
    cluster.rsync_hash_pattern.as_deref().unwrap_or(DEFAULT_RSYNC_PATTERN)
}

pub fn extra_pattern(cluster: &ClusterRecord) -> &str {
    cluster.extra_hash_pattern.as_deref().unwrap_or(NO_PATTERN)
}

impl HashSettings {
    pub fn of(cluster: &ClusterRecord) -> Self {
        let spread = Spread { is_equal: cluster.hash_equally, most_groups: cluster.hash_groups as usize };
        let texts = [extra_pattern(cluster), rsync_pattern(cluster)];
        // Each compiled when it was set.
        let patterns = Patterns::new(&texts).unwrap_or_default();
        Self {
            spread,
            patterns,
            lineage: cluster.lineage,
            text: format!("{} {} {texts:?}", spread.is_equal, spread.most_groups),
        }
    }

    // OLD: use placement_of
    #[allow(dead_code)]
    pub fn directive(&self, rows: &Rows, site: &Site, directory: &Inode) -> io::Result<DirectoryPlacement> {
        self.placement_of(rows, site, directory)
    }

    /// A directory's placement, with the ranges that it has, or would get with its first file.
    pub fn placement_of(
        &self,
        rows: &Rows,
        site: &Site,
        directory: &Inode,
    ) -> io::Result<DirectoryPlacement> {
        let number = InodeNumber(directory.number);
        let pools = rows.pools_of(directory.volume)?;
        let policy =
            directory.xattr(PLACEMENT_XATTR).and_then(|it| Policy::parse(it, &[]).ok()).unwrap_or_default();
        let width = placement::group_count(directory.xattr(NDSG_XATTR));
        let record = rows.get(&keys::directory(number.0))?;
        let site = site.within(&pools);
        let mut settings = format!("{} {policy} {width}", self.lineage);
        let mut ranges = None;
        let mut is_hand_set = false;
        if policy == Policy::Hash {
            let hand_set = directory.xattr(RANGES_XATTR).and_then(|value| Ranges::parse(value).ok());
            settings.extend(hand_set.iter().map(Ranges::to_string).chain([self.text.clone()]));
            is_hand_set = hand_set.is_some();
            let stored = || from_record(record.as_ref()?.ranges.as_ref()?);
            ranges = hand_set.or_else(stored).or_else(|| site.lay_out(number, self.spread, None));
        }
        let rules = Rules { directory: number, policy, width, ranges };
        let commit_hash = site.commit_hash(settings.as_bytes());
        Ok(DirectoryPlacement { rules, pools, commit_hash, record, is_hand_set })
    }

    /// Gives a directory the ranges for today's groups. Returns whether they are new.
    pub fn fix_layout(&self, site: &Site, placement: &mut DirectoryPlacement) -> bool {
        let Rules { directory, ranges, .. } = &mut placement.rules;
        let old = ranges.as_ref().filter(|_| !placement.is_hand_set);
        let new =
            old.and_then(|old| site.within(&placement.pools).lay_out(*directory, self.spread, Some(old)));
        new.is_some_and(|new| ranges.replace(new) != *ranges)
    }
}

impl DirectoryPlacement {
    pub fn is_fixed(&self) -> bool {
        self.record.as_ref().is_none_or(|record| record.commit_hash == self.commit_hash)
    }

    pub fn is_settled(&self) -> bool {
        self.is_fixed()
            && self.record.as_ref().is_none_or(|record| record.settlement() == Settlement::Settled)
    }

    /// Ranges that are out of use are kept, in case they come back into it.
    pub fn record_as(&self, settlement: Settlement) -> DirectoryRecord {
        let own = self.rules.ranges.as_ref().filter(|_| !self.is_hand_set).map(to_record);
        let ranges = own.or_else(|| self.record.as_ref()?.ranges.clone());
        DirectoryRecord { commit_hash: self.commit_hash, settlement: settlement.into(), ranges }
    }
}

fn from_record(HashRanges { lasts, groups }: &HashRanges) -> Option<Ranges> {
    Ranges::new(lasts.iter().copied().zip(groups.iter().copied().map(GroupId)).collect()).ok()
}

fn to_record(ranges: &Ranges) -> HashRanges {
    let (lasts, groups) = ranges.iter().map(|(_, last, group)| (last, group.0)).unzip();
    HashRanges { lasts, groups }
}
