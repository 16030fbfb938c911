//! When an upgrade is to be finalized, and what it waits for until then.

use std::time::Duration;

use cpfs_crds::{DEFAULT_FINALIZE_AFTER, UpgradeProgress, UpgradeSpec};
use cpfs_net::text::parse_interval;
use cpfs_proto::UpgradeStatus;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use super::{FINALIZED, Finding};

const LISTED_PROGRAMS: usize = 20;

/// What the metadata service's report means for an upgrade.
#[derive(Debug)]
pub struct Assessment {
    pub finding: Finding,
    /// Absent at the newest level.
    pub progress: Option<UpgradeProgress>,
    /// The level to raise the cluster to now, if any.
    pub due_level: Option<u32>,
}

impl Assessment {
    pub fn finalized(level: u32) -> Self {
        let message = format!("The cluster is at feature level {level}, the newest");
        Self {
            finding: Finding::new(FINALIZED, Some(true), FINALIZED, message),
            progress: None,
            due_level: None,
        }
    }

    /// With no report, the wait neither ends nor begins again.
    pub fn unreported(before: Option<UpgradeProgress>) -> Self {
        let finding = Finding::new(FINALIZED, None, "NotObserved", "The metadata service has not answered");
        Self { finding, progress: before, due_level: None }
    }
}

/// `None` for Never, and for what the API server should have refused.
fn delay(spec: Option<&UpgradeSpec>) -> Option<Duration> {
    let text = spec.and_then(|spec| spec.finalize_after.as_deref()).unwrap_or(DEFAULT_FINALIZE_AFTER);
    let seconds: Option<u64> = text.split_inclusive(char::is_alphabetic).map(parse_interval).sum();
    seconds.filter(|_| !text.is_empty()).map(Duration::from_secs)
}

/// `is_rolling` says that some metadata pod still has an old spec.
///
/// The rollout ends when every server and mount is first seen to support the next level. A program of an
/// earlier release undoes that. One that is merely down only puts off the last step.
pub fn assess(
    spec: Option<&UpgradeSpec>,
    before: Option<&UpgradeProgress>,
    report: &UpgradeStatus,
    is_rolling: bool,
    now: &Time,
) -> Assessment {
    let Some(next) = report.next_level() else { return Assessment::finalized(report.level) };
    let holding_back = report.holding_back();
    let has_old_program = holding_back.iter().any(|program| program.levels.is_some());
    let earlier_end = before.filter(|before| before.next_level == i64::from(next));
    let rolled_out_at = match earlier_end.and_then(|before| before.rolled_out_at.clone()) {
        _ if has_old_program || is_rolling => None,
        None if holding_back.is_empty() => Some(now.clone()),
        earlier => earlier,
    };
    let finalize_at = rolled_out_at
        .as_ref()
        .zip(delay(spec))
        .and_then(|(end, delay)| end.0.checked_add(delay).ok())
        .map(Time);

    let (reason, awaited) = match (report.describe_holding_back(), &finalize_at) {
        (Some(programs), _) => ("HeldBack", format!("every server and mount: {programs}")),
        (None, _) if is_rolling => ("HeldBack", "the rollout to end".to_owned()),
        (None, Some(time)) => {
            ("Waiting", format!("{:.0}, when the way back to the earlier release ends", time.0))
        }
        (None, None) => {
            ("Manual", "`kubectl cpfs upgrade finalize`, since finalizeAfter is Never".to_owned())
        }
    };
    let message =
        format!("The cluster is at feature level {}. Level {next} waits for {awaited}", report.level);
    let is_due = holding_back.is_empty() && finalize_at.as_ref().is_some_and(|time| time <= now);
    let waiting_for = holding_back.iter().take(LISTED_PROGRAMS).map(|program| program.name.clone()).collect();
    Assessment {
        finding: Finding::new(FINALIZED, Some(false), reason, message),
        progress: Some(UpgradeProgress { next_level: next.into(), waiting_for, rolled_out_at, finalize_at }),
        due_level: is_due.then_some(next),
    }
}

#[cfg(test)]
mod tests {
    use cpfs_proto::{Levels, Program, ProgramKind};
    use k8s_openapi::jiff::Timestamp;

    use super::*;

    const NEW: Option<Levels> = Some(Levels { oldest: 1, newest: 2, stored: 1 });
    const OLD: Option<Levels> = Some(Levels::FIRST_RELEASE);
    const DOWN: Option<Levels> = None;

    fn spec(text: &str) -> UpgradeSpec {
        UpgradeSpec { finalize_after: Some(text.to_owned()) }
    }

    /// The last assessment, after one pass at each hour, with a server that states these levels.
    fn after(spec: Option<&UpgradeSpec>, passes: &[(i64, Option<Levels>)]) -> Assessment {
        let mut last = Assessment::unreported(None);
        for (hour, levels) in passes {
            let programs = vec![Program::new(ProgramKind::Data, "data-0-1".to_owned(), *levels)];
            let report = UpgradeStatus { level: 1, newest_level: 2, programs };
            let now = Time(Timestamp::from_second(hour * 3600).unwrap());
            last = assess(spec, last.progress.as_ref(), &report, false, &now);
        }
        last
    }

    #[test]
    fn a_day_is_counted_from_the_end_of_the_rollout() {
        let waiting = after(None, &[(0, OLD), (1, DOWN), (2, NEW), (25, NEW)]);
        assert_eq!((waiting.due_level, &*waiting.finding.reason), (None, "Waiting"));
        assert!(waiting.finding.message.contains("1970-01-02T02:00:00Z"), "{waiting:?}");
        assert_eq!(after(None, &[(0, OLD), (2, NEW), (26, NEW)]).due_level, Some(2));
    }

    #[test]
    fn an_old_program_begins_the_wait_again_and_one_that_is_down_only_prolongs_it() {
        assert_eq!(after(None, &[(0, NEW), (10, OLD), (11, NEW), (30, NEW)]).due_level, None);
        assert_eq!(after(None, &[(0, NEW), (10, DOWN), (24, NEW)]).due_level, Some(2));
        let held = after(None, &[(0, NEW), (30, DOWN)]);
        assert_eq!((held.due_level, &*held.finding.reason), (None, "HeldBack"));
        assert_eq!(held.progress.unwrap().waiting_for, ["data-0-1"]);
    }

    #[test]
    fn never_leaves_it_to_a_person_and_zero_waits_for_nothing() {
        let manual = after(Some(&spec("Never")), &[(0, NEW), (9999, NEW)]);
        assert_eq!((manual.due_level, &*manual.finding.reason), (None, "Manual"));
        assert_eq!(after(Some(&spec("0s")), &[(0, NEW)]).due_level, Some(2));
    }

    #[test]
    fn a_time_may_have_several_units_and_a_bad_one_never_finalizes() {
        let seconds = |text| delay(Some(&spec(text))).map(|delay| delay.as_secs());
        assert_eq!(["0", "90s", "1h30m", "2d"].map(seconds), [0, 90, 5400, 172_800].map(Some));
        assert_eq!(["", "Never", "soon", "24", "1h30"].map(seconds), [None; 5]);
    }
}
