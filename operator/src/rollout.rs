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
    /// A group with several parities, which can spare some servers besides those that are `missing`.
    Ample {
        spare: usize,
        missing: usize,
        /// The last of those is its parity in hand, which only a drain may take.
        is_for_drain: bool,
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
    /// A group with several parities keeps one in hand. `is_draining_domain` lets that one go too, or a node with
    /// two of its servers could never be drained.
    pub fn of_group(report: Option<&GroupStatus>, is_draining_domain: bool) -> Self {
        let Some(report) = report else { return Self::Unknown };
        let parity = report.code().parity();
        let tolerates = report.servers_to_spare() as usize;
        let in_hand = usize::from(parity > 1 && !is_draining_domain);
        match report.phase() {
            Phase::Creating => Self::Needless,
            _ if tolerates <= in_hand => Self::Reduced,
            _ if parity == 1 => Self::Full { active: None },
            _ => Self::Ample {
                spare: tolerates - in_hand,
                missing: parity.saturating_sub(tolerates),
                is_for_drain: is_draining_domain,
            },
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
fn spare(members: &[Member], redundancy: Redundancy) -> i32 {
    match redundancy {
        Redundancy::Needless => members.len() as i32,
        Redundancy::Full { .. } => {
            i32::from(members.iter().all(|member| member.is_ready && !member.is_going))
        }
        // The report does not yet count a pod that has only just gone.
        Redundancy::Ample { spare, missing, .. } => {
            spare.saturating_sub(away(members).saturating_sub(missing)) as i32
        }
        Redundancy::Reduced | Redundancy::Unknown | Redundancy::Outgrown => 0,
    }
}

/// How many may be away in all, as a disruption budget counts.
pub fn most_away(members: &[Member], redundancy: Redundancy) -> i32 {
    let spare = spare(members, redundancy);
    if spare > 0 && matches!(redundancy, Redundancy::Ample { .. }) {
        spare + away(members) as i32
    } else {
        spare
    }
}

fn away(members: &[Member]) -> usize {
    members.iter().filter(|member| !member.is_ready || member.is_going).count()
}

pub fn next_step(members: &[Member], redundancy: Redundancy) -> Option<Step> {
    let outdated =
        || (0..members.len()).rev().filter(|index| members[*index].is_outdated && !members[*index].is_going);
    let unready = || members.iter().filter(|member| !member.is_ready || member.is_going);
    // The change may be what lets it serve, and nothing depends on it meanwhile. But while a pod that
    // has the change does not run either, the change may be the trouble, and is not spread.
    let is_short = matches!(redundancy, Redundancy::Reduced | Redundancy::Ample { missing: 1.., .. });
    let is_alone = is_short && unready().count() == 1;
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
        // Still one at a time, and only while every pod that has the change works.
        Redundancy::Ample { is_for_drain: false, .. } if spare(members, redundancy) > 0 => {
            let is_waiting = unready().any(|member| member.is_going || !member.is_outdated);
            outdated().find(|index| members[*index].is_ready && !is_waiting).map(Step::Evict)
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
    let message = format!("Still to be replaced, each once it can be spared: {}", outdated.join(", "));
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

    fn of_group(parity: u32, tolerates: u32, is_draining_domain: bool) -> Redundancy {
        let phase = if tolerates == parity { Phase::Ready } else { Phase::Degraded };
        let code = Some(cpfs_proto::ErasureCode { data: 2, parity });
        let report =
            GroupStatus { phase: phase.into(), code, tolerates: Some(tolerates), ..GroupStatus::default() };
        Redundancy::of_group(Some(&report), is_draining_domain)
    }

    #[test]
    fn a_group_with_several_parities_keeps_one_in_hand_unless_a_domain_is_being_drained() {
        // The pods, the parities, how many more it can lose, whether a domain is being drained, and the budget.
        let cases = [
            ("ooo", 1, 1, false, 1),
            ("oooo", 2, 2, false, 1),
            ("ooog", 2, 2, false, 0),
            ("ooou", 2, 1, false, 0),
            ("ooon", 2, 1, false, 0),
            ("ooou", 2, 1, true, 2),
            ("oouu", 2, 0, true, 0),
            ("ooooo", 3, 3, false, 2),
            ("oooow", 3, 2, false, 2),
            ("oooon", 3, 2, false, 1),
            ("ooogw", 3, 2, false, 0),
        ];
        for (letters, parity, tolerates, is_draining, budget) in cases {
            assert_eq!(
                most_away(&members(letters), of_group(parity, tolerates, is_draining)),
                budget,
                "{letters}"
            );
        }
    }

    #[test]
    fn a_rollout_goes_on_past_a_missing_server_only_with_a_parity_left_over() {
        assert_eq!(next_step(&members("oooo"), of_group(2, 2, false)), Some(Step::Evict(3)));
        assert_eq!(next_step(&members("ooon"), of_group(2, 1, false)), None);
        assert_eq!(next_step(&members("oooon"), of_group(3, 2, false)), Some(Step::Evict(3)));
        assert_eq!(next_step(&members("nnnnw"), of_group(3, 2, false)), Some(Step::Delete(4)));
        assert_eq!(next_step(&members("ooon"), of_group(2, 1, true)), None);
        assert_eq!(next_step(&members("oooou"), of_group(3, 2, false)), None);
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
