//! Which pod to replace next, and how many a drain may take. Both go by real redundancy.

use cpfs_proto::{ClusterStatus, GroupStatus, MetaRole, Phase};
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use crate::status::{Finding, UPDATED};

const REVISION_LABEL: &str = "controller-revision-hash";
const OWN_CONTAINERS: [&str; 2] = ["meta", "data"];

/// What the metadata service said of a set of servers, after their pods were listed. In the other
/// order, a new pod could be taken for the current server that it has replaced.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Redundancy {
    Full {
        active: Option<usize>,
    },
    Reduced,
    /// It did not answer, so a pod that is not ready may well be sound.
    Unknown,
    /// They hold nothing yet.
    Needless,
    /// The one metadata server must restart before it lets others join.
    Outgrown,
}

impl Redundancy {
    pub fn of_group(report: Option<&GroupStatus>) -> Self {
        match report.map(GroupStatus::phase) {
            Some(Phase::Ready) => Self::Full { active: None },
            Some(Phase::Creating) => Self::Needless,
            Some(_) => Self::Reduced,
            None => Self::Unknown,
        }
    }

    pub fn of_shard(report: Option<&ClusterStatus>, shard: u32, replicas: i32) -> Self {
        let servers = report.iter().flat_map(|report| &report.meta).filter(|server| server.shard == shard);
        let roles: Vec<_> = servers.map(|server| server.role()).collect();
        match roles[..] {
            [_] if replicas > 1 => Self::Outgrown,
            [] => Self::Unknown,
            // Only a shard's active server can speak for it.
            _ if !roles.contains(&MetaRole::Active) => Self::Unknown,
            _ if roles.contains(&MetaRole::Down) => Self::Reduced,
            _ => Self::Full { active: roles.iter().position(|role| *role == MetaRole::Active) },
        }
    }
}

/// A server's pod, as a rollout sees it.
#[derive(Clone, Debug, Default)]
pub struct Member {
    pub name: String,
    is_outdated: bool,
    is_going: bool,
    is_running: bool,
    is_ready: bool,
}

impl Member {
    pub fn new(name: String, pod: Option<&Pod>, revision: Option<&String>) -> Self {
        let Some(pod) = pod else { return Self { name, is_going: true, ..Self::default() } };
        let status = pod.status.clone().unwrap_or_default();
        // A webhook may have added others.
        let own = status
            .container_statuses
            .into_iter()
            .flatten()
            .filter(|container| OWN_CONTAINERS.contains(&&*container.name));
        let mut states = own.filter_map(|container| container.state);
        Self {
            name,
            is_outdated: revision.is_some() && pod.labels().get(REVISION_LABEL) != revision,
            is_going: pod.metadata.deletion_timestamp.is_some(),
            is_running: states.any(|state| state.running.is_some()),
            is_ready: status
                .conditions
                .iter()
                .flatten()
                .any(|condition| condition.type_ == "Ready" && condition.status == "True"),
        }
    }
}

/// The next thing to do to a member, by its index.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// Through the budget, so that a drain cannot take another at the same moment.
    Evict(usize),
    Delete(usize),
}

/// How many of the servers can be taken away now.
pub fn spare(members: &[Member], redundancy: Redundancy) -> i32 {
    match redundancy {
        Redundancy::Needless => members.len() as i32,
        Redundancy::Full { .. } => {
            i32::from(members.iter().all(|member| member.is_ready && !member.is_going))
        }
        Redundancy::Reduced | Redundancy::Unknown | Redundancy::Outgrown => 0,
    }
}

pub fn next_step(members: &[Member], redundancy: Redundancy) -> Option<Step> {
    let outdated =
        || (0..members.len()).rev().filter(|index| members[*index].is_outdated && !members[*index].is_going);
    let unready = || members.iter().filter(|member| !member.is_ready || member.is_going);
    // The change may be what lets it serve, and nothing depends on it meanwhile. But while a pod that
    // has the change does not run either, the change may be the trouble, and is not spread.
    let is_alone = redundancy == Redundancy::Reduced && unready().count() == 1;
    let is_stuck = |member: &Member| !member.is_running || (is_alone && !member.is_ready);
    let is_on_trial = unready().any(|member| !member.is_outdated && !member.is_running);
    if !is_on_trial && let Some(stuck) = outdated().find(|index| is_stuck(&members[*index])) {
        return Some(Step::Delete(stuck));
    }
    match redundancy {
        Redundancy::Needless | Redundancy::Outgrown => outdated().next().map(Step::Delete),
        Redundancy::Full { active } if spare(members, redundancy) > 0 => {
            outdated().min_by_key(|index| Some(*index) == active).map(Step::Evict)
        }
        _ => None,
    }
}

pub fn unknown() -> Finding {
    Finding::new(UPDATED, None, "NotObserved", "The StatefulSet has not caught up with the spec")
}

pub fn finding(members: &[Member]) -> Finding {
    let outdated: Vec<_> =
        members.iter().filter(|member| member.is_outdated).map(|member| member.name.as_str()).collect();
    if outdated.is_empty() {
        return Finding::new(UPDATED, Some(true), UPDATED, "No pod has an old spec");
    }
    let message =
        format!("Still to be replaced, each once all the others are current: {}", outdated.join(", "));
    Finding::new(UPDATED, Some(false), "Updating", message)
}

#[cfg(test)]
mod tests {
    use super::*;

    const FULL: Redundancy = Redundancy::Full { active: None };

    /// A letter for each pod: `n`ew, `o`ld, old and `g`oing, old and `s`tuck, old and `w`aiting, new and
    /// `u`nready, or new and `c`rashing.
    fn members(letters: &str) -> Vec<Member> {
        let member = |letter| Member {
            name: String::new(),
            is_outdated: "ogsw".contains(letter),
            is_going: letter == 'g',
            is_running: !"sc".contains(letter),
            is_ready: "nog".contains(letter),
        };
        letters.chars().map(member).collect()
    }

    #[test]
    fn a_pod_goes_only_when_every_other_is_ready_and_current() {
        assert_eq!(next_step(&members("oooon"), FULL), Some(Step::Evict(3)));
        assert_eq!(spare(&members("oooon"), FULL), 1);
        for (letters, redundancy) in [("oooog", FULL), ("oooou", FULL), ("oooon", Redundancy::Reduced)] {
            assert_eq!(next_step(&members(letters), redundancy), None, "{letters}");
            assert_eq!(spare(&members(letters), redundancy), 0, "{letters}");
        }
    }

    #[test]
    fn the_active_server_goes_last() {
        let step = |letters| next_step(&members(letters), Redundancy::Full { active: Some(2) });
        assert_eq!(["ooo", "ono", "nno"].map(step), [1, 0, 2].map(|index| Some(Step::Evict(index))));
        assert_eq!(step("nnn"), None);
    }

    #[test]
    fn a_pod_that_cannot_run_does_not_hold_up_its_own_cure() {
        assert_eq!(next_step(&members("nnnsn"), Redundancy::Reduced), Some(Step::Delete(3)));
        assert_eq!(next_step(&members("ooowo"), Redundancy::Reduced), Some(Step::Delete(3)));
        assert_eq!(next_step(&members("ooowo"), Redundancy::Unknown), None);
    }

    #[test]
    fn a_spec_that_does_not_run_is_not_spread() {
        assert_eq!(next_step(&members("oosoc"), Redundancy::Reduced), None);
    }

    #[test]
    fn a_lone_metadata_server_restarts_without_waiting_for_those_that_wait_for_it() {
        assert_eq!(next_step(&members("ouu"), Redundancy::Outgrown), Some(Step::Delete(0)));
    }
}
