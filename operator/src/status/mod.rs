//! Pure functions from what the metadata service reports to the status of a resource.

pub mod cluster;
pub mod group;
pub mod rebalance;
pub mod spread;
pub mod upgrade;

use cpfs_crds::{Phase, State};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

pub const READY: &str = "Ready";
pub const UPDATED: &str = "Updated";
pub const REBALANCED: &str = "Rebalanced";
pub const FINALIZED: &str = "Finalized";
pub const DELETION_BLOCKED: &str = "DeletionBlocked";
const RUNNING: &str = "Running";
const DRAINING: &str = "Draining";

/// Whether a condition's reason is only that files are on their way.
pub fn is_moving(reason: &str) -> bool {
    [RUNNING, DRAINING].contains(&reason)
}

/// A condition as it is now, without its history.
#[derive(Clone, Debug)]
pub struct Finding {
    pub kind: &'static str,
    /// `None` is the status Unknown.
    pub holds: Option<bool>,
    pub reason: String,
    pub message: String,
}

impl Finding {
    pub fn new(kind: &'static str, holds: Option<bool>, reason: &str, message: impl Into<String>) -> Self {
        Self { kind, holds, reason: reason.to_owned(), message: message.into() }
    }

    pub fn applied(outcome: &Result<(), impl ToString>) -> Self {
        match outcome {
            Ok(()) => Self::new("Applied", Some(true), "Applied", "The objects match the spec"),
            Err(error) => Self::new("Applied", Some(false), "ApplyFailed", error.to_string()),
        }
    }
}

/// A phase, and the Ready condition that explains it.
#[derive(Debug)]
pub struct Verdict {
    pub phase: Phase,
    pub ready: Finding,
}

impl Verdict {
    fn reported(phase: cpfs_proto::Phase, message: String) -> Self {
        let phase = match phase {
            cpfs_proto::Phase::Creating => Phase::Creating,
            cpfs_proto::Phase::Pending => Phase::Pending,
            cpfs_proto::Phase::Degraded => Phase::Degraded,
            cpfs_proto::Phase::Ready => Phase::Ready,
        };
        Self { phase, ready: Finding::new(READY, Some(phase == Phase::Ready), &phase.to_string(), message) }
    }

    /// With nobody to ask, what was once created is waiting, and the rest is still being created.
    pub fn unreported(before: Phase, reason: &str, message: String) -> Self {
        let phase = if before == Phase::Creating { Phase::Creating } else { Phase::Pending };
        Self { phase, ready: Finding::new(READY, Some(false), reason, message) }
    }

    /// The state that follows `before`. A condition keeps its time until its status changes.
    pub fn state(self, others: Vec<Finding>, before: &State, generation: Option<i64>, now: &Time) -> State {
        let conditions = std::iter::once(self.ready).chain(others).map(|finding| {
            let status = finding.holds.map_or("Unknown", |holds| if holds { "True" } else { "False" });
            let unchanged =
                before.conditions.iter().find(|old| old.type_ == finding.kind && old.status == status);
            Condition {
                type_: finding.kind.to_owned(),
                status: status.to_owned(),
                reason: finding.reason,
                message: finding.message,
                observed_generation: generation,
                last_transition_time: unchanged.map_or(now, |old| &old.last_transition_time).clone(),
            }
        });
        State { phase: self.phase, conditions: conditions.collect(), observed_generation: generation }
    }
}

/// A change that deserves an event.
#[derive(Debug, PartialEq)]
pub struct Transition {
    pub is_warning: bool,
    pub reason: String,
    pub message: String,
}

/// A new phase, each step of an upgrade, and each other condition that has just gone wrong.
pub fn transitions(before: &State, after: &State) -> Vec<Transition> {
    let transition = |condition: &Condition| {
        let (is_warning, reason) = if condition.type_ == READY {
            if before.phase == after.phase && !before.conditions.is_empty() {
                return None;
            }
            (matches!(after.phase, Phase::Pending | Phase::Degraded), after.phase.to_string())
        } else if condition.type_ == FINALIZED {
            let old = before.conditions.iter().find(|old| old.type_ == FINALIZED);
            let was_pending = old.is_some_and(|old| old.status == "False");
            let is_new_step = old.is_none_or(|old| old.reason != condition.reason);
            match &*condition.status {
                "True" if was_pending => {}
                "False" if is_new_step => {}
                _ => return None,
            }
            (false, condition.reason.clone())
        } else {
            let wrong = if condition.type_ == DELETION_BLOCKED { "True" } else { "False" };
            let is_moving = |condition: &Condition| is_moving(&condition.reason);
            let is_alike = |old: &Condition| old.status == wrong && is_moving(old) == is_moving(condition);
            let was_wrong = before.conditions.iter().any(|old| old.type_ == condition.type_ && is_alike(old));
            if was_wrong || condition.status != wrong {
                return None;
            }
            (condition.type_ != UPDATED && !is_moving(condition), condition.reason.clone())
        };
        Some(Transition { is_warning, reason, message: condition.message.clone() })
    };
    after.conditions.iter().filter_map(transition).collect()
}

#[cfg(test)]
mod tests {
    use k8s_openapi::jiff::Timestamp;

    use super::*;

    fn next(before: &State, phase: cpfs_proto::Phase, applied: Result<(), &str>, second: i64) -> State {
        let now = Time(Timestamp::from_second(second).unwrap());
        Verdict::reported(phase, String::new()).state(vec![Finding::applied(&applied)], before, Some(1), &now)
    }

    fn events(before: &State, after: &State) -> Vec<(bool, String)> {
        transitions(before, after).into_iter().map(|event| (event.is_warning, event.reason)).collect()
    }

    #[test]
    fn the_same_report_later_changes_nothing() {
        let first = next(&State::default(), cpfs_proto::Phase::Ready, Err("quota"), 1);
        let second = next(&first, cpfs_proto::Phase::Ready, Err("quota"), 2);
        assert_eq!(first, second);
        assert_eq!(events(&first, &second), []);
    }

    #[test]
    fn only_the_condition_that_changed_gets_a_new_time() {
        let ready = next(&State::default(), cpfs_proto::Phase::Ready, Ok(()), 1);
        let degraded = next(&ready, cpfs_proto::Phase::Degraded, Ok(()), 2);
        let times: Vec<_> =
            degraded.conditions.iter().map(|c| c.last_transition_time.0.as_second()).collect();
        assert_eq!(times, [2, 1]);
    }

    #[test]
    fn each_new_phase_and_each_new_fault_is_one_event() {
        let creating = next(&State::default(), cpfs_proto::Phase::Creating, Ok(()), 1);
        assert_eq!(events(&State::default(), &creating), [(false, "Creating".into())]);
        let pending = next(&creating, cpfs_proto::Phase::Pending, Err("quota"), 2);
        assert_eq!(events(&creating, &pending), [(true, "Pending".into()), (true, "ApplyFailed".into())]);
    }

    #[test]
    fn silence_makes_a_created_resource_pending_and_leaves_a_new_one_creating() {
        let after = |before| Verdict::unreported(before, "Silent", String::new()).phase;
        assert_eq!(after(Phase::Creating), Phase::Creating);
        assert_eq!([Phase::Ready, Phase::Degraded, Phase::Pending].map(after), [Phase::Pending; 3]);
    }
}
