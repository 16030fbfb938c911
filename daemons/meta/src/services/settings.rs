//! The stored settings, as text.

use cpfs_layout::limits;
use cpfs_layout::placement::Patterns;
use cpfs_net::text::{parse_interval, show_interval, suggestion};
use cpfs_proto::command::Kind;
use cpfs_proto::{ClusterRecord, GroupUuids, SetLimit, Setting};

use crate::failure::Failure;
use crate::leader::coordinator::Limit;
use crate::replicated::placement::{extra_pattern, rsync_pattern};
use crate::replicated::state::{
    DEFAULT_COMPARE_INTERVAL_SECONDS, DEFAULT_REBALANCE_BYTES_PER_SECOND, DEFAULT_REBUILD_BYTES_PER_SECOND,
    DEFAULT_SCRUB_INTERVAL_SECONDS, DEFAULT_SPLIT_THRESHOLD,
};

const KEYS: [&str; 11] = [
    "groups",
    "startup",
    "rebuild-rate",
    "rebalance-rate",
    "scrub-interval",
    "compare-interval",
    "hash-weights",
    "hash-groups",
    "split-threshold",
    "rsync-hash-pattern",
    "extra-hash-pattern",
];

/// The limit that has this key. Any key that is not in [`KEYS`] must be a limit's.
fn limit(key: &str) -> Result<Limit, Failure> {
    let advice = || suggestion(key, &[&KEYS[..], &Limit::ALL.map(|limit| limit.key)].concat());
    let unknown = || Failure::Invalid(format!("there is no setting {key:?}; {}", advice()));
    Limit::ALL.into_iter().find(|limit| limit.key == key).ok_or_else(unknown)
}

pub fn get(cluster: &ClusterRecord, key: &str) -> Result<String, Failure> {
    Ok(match key {
        "groups" => cluster.groups.len().to_string(),
        "startup" => if cluster.start_available { "Available" } else { "Complete" }.to_owned(),
        "rebuild-rate" => {
            cluster.rebuild_bytes_per_second.unwrap_or(DEFAULT_REBUILD_BYTES_PER_SECOND).to_string()
        }
        "scrub-interval" => {
            show_interval(cluster.scrub_interval_seconds.unwrap_or(DEFAULT_SCRUB_INTERVAL_SECONDS))
        }
        "compare-interval" => {
            show_interval(cluster.compare_interval_seconds.unwrap_or(DEFAULT_COMPARE_INTERVAL_SECONDS))
        }
        "rebalance-rate" => {
            cluster.rebalance_bytes_per_second.unwrap_or(DEFAULT_REBALANCE_BYTES_PER_SECOND).to_string()
        }
        "hash-weights" => if cluster.hash_equally { "Equal" } else { "Size" }.to_owned(),
        "split-threshold" => cluster.split_threshold.unwrap_or(DEFAULT_SPLIT_THRESHOLD).to_string(),
        "hash-groups" => cluster.hash_groups.to_string(),
        "rsync-hash-pattern" => rsync_pattern(cluster).to_owned(),
        "extra-hash-pattern" => extra_pattern(cluster).to_owned(),
        _ => limit(key)?.of(cluster).to_string(),
    })
}

/// The command that changes a setting.
pub fn set(Setting { key, value }: Setting) -> Result<Kind, Failure> {
    let refuse = |rule: &str| Failure::Invalid(format!("`{key}` cannot be {value:?}; give {rule}"));
    let rate = || value.parse().map_err(|_| refuse("bytes a second, such as 100Mi, or 0 for no limit"));
    let interval =
        || parse_interval(&value).ok_or_else(|| refuse("a time such as 7d or 12h, or 0 for never"));
    let pattern = || match Patterns::new(&[&value]) {
        Ok(_) => Ok(value.clone()),
        Err(fault) => Err(refuse(&format!("`none`, or a regular expression with a group ({fault})"))),
    };
    Ok(match (key.as_str(), value.as_str()) {
        ("groups", count) => {
            let Ok(count @ ..=limits::GROUPS) = count.parse::<usize>() else {
                return Err(refuse(&format!("a number up to {}", limits::GROUPS)));
            };
            Kind::SetGroupCount(GroupUuids {
                uuids: (0..count).map(|_| uuid::Uuid::new_v4().to_string()).collect(),
            })
        }
        ("startup", "Complete" | "Available") => Kind::SetStartAvailable(value == "Available"),
        ("startup", _) => return Err(refuse("Complete or Available")),
        ("rebuild-rate", _) => Kind::SetRebuildRate(rate()?),
        ("rebalance-rate", _) => Kind::SetRebalanceRate(rate()?),
        ("hash-weights", "Size" | "Equal") => Kind::SetHashEqually(value == "Equal"),
        ("hash-weights", _) => return Err(refuse("Size or Equal")),
        ("hash-groups", count) => {
            Kind::SetHashGroups(count.parse().map_err(|_| refuse("a number, or 0 for all"))?)
        }
        ("split-threshold", entries) => match entries.parse() {
            Ok(entries @ 1..) => Kind::SetSplitThreshold(entries),
            _ => return Err(refuse("a number of entries, at least 1")),
        },
        ("rsync-hash-pattern", _) => Kind::SetRsyncHashPattern(pattern()?),
        ("extra-hash-pattern", _) => Kind::SetExtraHashPattern(pattern()?),
        ("scrub-interval", _) => Kind::SetScrubInterval(interval()?),
        ("compare-interval", _) => Kind::SetCompareInterval(interval()?),
        (_, count) => {
            let Limit { most, .. } = limit(&key)?;
            match count.parse() {
                Ok(count) if (1..=most as u64).contains(&count) => {
                    Kind::SetLimit(SetLimit { most: count, key })
                }
                _ => return Err(refuse(&format!("a number from 1 to {most}"))),
            }
        }
    })
}
