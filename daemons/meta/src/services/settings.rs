//! The stored settings, as text.

use cpfs_layout::limits;
use cpfs_proto::command::Kind;
use cpfs_proto::{ClusterRecord, GroupUuids, Setting};
use tonic::Status;

use crate::state::{DEFAULT_REBUILD_BYTES_PER_SECOND, DEFAULT_SCRUB_INTERVAL_SECONDS};

const UNITS: [(char, u64); 4] = [('d', 86_400), ('h', 3600), ('m', 60), ('s', 1)];

fn unknown(key: &str) -> Status {
    let known = "`groups`, `startup`, `rebuild-rate` and `scrub-interval`";
    Status::invalid_argument(format!("there is no setting {key:?}; the settings are {known}"))
}

pub fn get(cluster: &ClusterRecord, key: &str) -> Result<String, Status> {
    Ok(match key {
        "groups" => cluster.groups.len().to_string(),
        "startup" => if cluster.start_available { "Available" } else { "Complete" }.to_owned(),
        "rebuild-rate" => {
            cluster.rebuild_bytes_per_second.unwrap_or(DEFAULT_REBUILD_BYTES_PER_SECOND).to_string()
        }
        "scrub-interval" => {
            show_interval(cluster.scrub_interval_seconds.unwrap_or(DEFAULT_SCRUB_INTERVAL_SECONDS))
        }
        _ => return Err(unknown(key)),
    })
}

pub fn set(Setting { key, value }: Setting) -> Result<Kind, Status> {
    let refuse = |rule: &str| Status::invalid_argument(format!("`{key}` cannot be {value:?}; give {rule}"));
    Ok(match (key.as_str(), value.as_str()) {
        ("groups", count) => {
            let count = count.parse::<usize>().ok().filter(|count| *count <= limits::GROUPS);
            let count = count.ok_or_else(|| refuse(&format!("a number up to {}", limits::GROUPS)))?;
            Kind::SetGroupCount(GroupUuids {
                uuids: (0..count).map(|_| uuid::Uuid::new_v4().to_string()).collect(),
            })
        }
        ("startup", "Complete" | "Available") => Kind::SetStartAvailable(value == "Available"),
        ("startup", _) => return Err(refuse("Complete or Available")),
        ("rebuild-rate", rate) => Kind::SetRebuildRate(
            rate.parse().map_err(|_| refuse("bytes a second, such as 100Mi, or 0 for no limit"))?,
        ),
        ("scrub-interval", text) => Kind::SetScrubInterval(
            parse_interval(text).ok_or_else(|| refuse("a time such as 7d or 12h, or 0 for never"))?,
        ),
        _ => return Err(unknown(&key)),
    })
}

fn parse_interval(text: &str) -> Option<u64> {
    let in_unit = |(unit, seconds): (char, u64)| {
        Some(u64::from(text.strip_suffix(unit)?.parse::<u32>().ok()?) * seconds)
    };
    if text == "0" { Some(0) } else { UNITS.into_iter().find_map(in_unit) }
}

fn show_interval(total: u64) -> String {
    let unit = UNITS.into_iter().find(|(_, seconds)| total > 0 && total.is_multiple_of(*seconds));
    unit.map_or_else(|| "0".to_owned(), |(unit, seconds)| format!("{}{unit}", total / seconds))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interval_needs_a_unit_and_is_shown_in_the_largest_that_fits() {
        let shown = |text| parse_interval(text).map(show_interval);
        assert_eq!(["0", "90s", "120m", "48h"].map(|text| shown(text).unwrap()), ["0", "90s", "2h", "2d"]);
        assert_eq!(["", "7", "d", "-1d", "1.5h", "7 d", "99999999999d"].map(shown), [const { None }; 7]);
    }
}
