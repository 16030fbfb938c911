//! A directory's rules of placement, as the stored settings and its attributes give them.
//!
//! Under the `hash` policy, a directory's *ranges* say which group takes the names with each hash. Its
//! *commit hash* is a digest of all that decides where its files belong. A directory is *fixed* once its
//! record has today's commit hash, and *settled* once its files are also where that wants them.

use std::io;

use cpfs_layout::GroupId;
use cpfs_layout::placement::{
    self, Codes, DEFAULT_RSYNC_PATTERN, NDSG_XATTR, NO_PATTERN, PLACEMENT_XATTR, Patterns, Policy,
    RANGES_XATTR, Ranges, Rules, Site, Spread,
};
use cpfs_proto::{ClusterRecord, DirectoryRecord, HashRanges, Inode, Settlement};

use crate::replicated::store::{Rows, keys};

/// The cluster's settings for the `hash` policy, and its groups' codes.
#[derive(Default)]
pub struct HashSettings {
    spread: Spread,
    pub patterns: Patterns,
    pub codes: Codes,
    /// All the settings as text, which goes into commit hashes.
    text: String,
    /// It goes into commit hashes too, so that none outlasts a restore.
    lineage: u64,
}

/// The rules by which one directory places its files, beside what its record says.
pub struct DirectoryPlacement {
    pub rules: Rules,
    /// The pools of its volume.
    pub pools: Vec<String>,
    /// The volume's commit hash, combined with the directory's own rules.
    pub commit_hash: u64,
    /// It is absent until the directory has had a file.
    pub record: Option<DirectoryRecord>,
    /// Whether the ranges come from an extended attribute. A rebalance leaves such ranges alone.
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
        // Each pattern was checked when it was set.
        let patterns = Patterns::new(&texts).unwrap_or_default();
        Self {
            spread,
            patterns,
            codes: cluster.groups.iter().map(|group| (GroupId(group.id), group.code())).collect(),
            lineage: cluster.lineage,
            text: format!("{} {} {texts:?}", spread.is_equal, spread.most_groups),
        }
    }

    /// A directory's placement, with the ranges that it has, or would get with its first file.
    pub fn placement_of(
        &self,
        rows: &Rows,
        site: &Site,
        directory: &Inode,
    ) -> io::Result<DirectoryPlacement> {
        let number = directory.number();
        let pools = rows.pools_of(directory.volume())?;
        let policy = directory
            .xattr(PLACEMENT_XATTR)
            .and_then(|value| Policy::parse(value, &[]).ok())
            .unwrap_or_default();
        let width = placement::group_count(directory.xattr(NDSG_XATTR));
        let record = rows.get(&keys::directory(number))?;
        let site = site.within(&pools);
        let mut settings = format!("{} {policy} {width}", self.lineage);
        let mut ranges = None;
        let mut is_hand_set = false;
        if policy == Policy::Hash {
            let hand_set = directory.xattr(RANGES_XATTR).and_then(|value| Ranges::parse(value).ok());
            if let Some(hand_set) = &hand_set {
                settings += &hand_set.to_string();
            }
            settings += &self.text;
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
        if placement.is_hand_set {
            return false;
        }
        let Rules { directory, ranges: Some(ranges), .. } = &mut placement.rules else { return false };
        let Some(new) = site.within(&placement.pools).lay_out(*directory, self.spread, Some(ranges)) else {
            return false;
        };
        let is_new = new != *ranges;
        *ranges = new;
        is_new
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

    /// The record to store. Ranges that are out of use are kept, in case they come back into it.
    pub fn record_as(&self, settlement: Settlement) -> DirectoryRecord {
        let ranges = match &self.rules.ranges {
            Some(own) if !self.is_hand_set => Some(to_record(own)),
            _ => self.record.as_ref().and_then(|record| record.ranges.clone()),
        };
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
