//! What is wrong with a volume, as far as its cluster can tell. Any file may be on any group, so what
//! ails a group is said of every volume.

use cpfs_proto::{ClusterStatus, MetaRole, Phase};
use tonic::Code;

use crate::capacity::free_bytes;
use crate::clusters::{Clusters, find_volume};
use crate::csi::volume_health::{Problem, Severity};
use crate::csi::{HealthResponse, VolumeHealth};
use crate::error::Error;
use crate::volume_id::VolumeId;

pub fn inaccessible(reason: &str, message: impl ToString) -> Problem {
    problem(Severity::Inaccessible, reason, message)
}

fn problem(severity: Severity, reason: &str, message: impl ToString) -> Problem {
    Problem { severity: severity.into(), reason: reason.to_owned(), message: message.to_string() }
}

pub fn report(id: &VolumeId, problems: Vec<Problem>) -> HealthResponse {
    HealthResponse { volume_health: Some(VolumeHealth { volume_id: id.to_string(), problems }) }
}

/// A failure to reach Kubernetes says nothing of the volume, and so stays an error.
pub async fn problems(clusters: &Clusters, id: &VolumeId) -> Result<Vec<Problem>, Error> {
    let status = async {
        let admin = clusters.admin(&id.cluster).await?;
        find_volume(&admin, id).await?;
        Ok(admin.status().await?)
    };
    match status.await {
        Ok(status) => Ok(of_cluster(&status)),
        Err(error @ Error::NoCluster(_)) => Ok(vec![inaccessible("NoCluster", error)]),
        Err(Error::Metadata(error)) if error.code == Code::Unavailable => {
            let message = format!("no metadata server of CpfsCluster {} is active and in reach", id.cluster);
            Ok(vec![inaccessible("MetadataUnreachable", message)])
        }
        Err(error) => Err(error),
    }
}

fn of_cluster(status: &ClusterStatus) -> Vec<Problem> {
    let groups = |phase| status.groups.iter().filter(|group| group.phase() == phase).count();
    let down = groups(Phase::Pending);
    let degraded = groups(Phase::Degraded);
    if !status.serving || degraded + groups(Phase::Ready) == 0 {
        return vec![inaccessible("NotServing", "the cluster is not serving files; see `cpfs status`")];
    }
    let standbys_down = status.meta.iter().filter(|server| server.role() == MetaRole::Down).count();
    let degraded_groups = status.groups.iter().filter(|group| group.phase() == Phase::Degraded);
    let spare = degraded_groups.map(|group| group.servers_to_spare()).min();
    let unrepaired = status.scrub.map_or(0, |scrub| scrub.problems);
    let findings = [
        (
            down > 0,
            "GroupDown",
            "a group lacks more servers than it has parities, and calls on its files wait",
        ),
        (
            degraded > 0,
            "GroupDegraded",
            if spare == Some(0) {
                "a group lacks a server, and cannot spare another"
            } else {
                "a group lacks a server"
            },
        ),
        (standbys_down > 0, "StandbyDown", "a metadata server is down"),
        (free_bytes(status, &[]) == 0, "ClusterFull", "no group that is up has room"),
        (unrepaired > 0, "ScrubFoundProblems", "the last scheduled scrub left problems in the cluster"),
    ];
    let found = findings.into_iter().filter(|(is_found, ..)| *is_found);
    found
        .map(|(_, reason, what)| problem(Severity::Degraded, reason, format!("{what}; see `cpfs status`")))
        .collect()
}

#[cfg(test)]
mod tests {
    use cpfs_proto::{GroupStatus, MetaStatus, ScrubStatus};

    use super::*;

    fn cluster(phases: &[Phase]) -> ClusterStatus {
        let group =
            |phase: &Phase| GroupStatus { phase: (*phase).into(), free_bytes: 1, ..Default::default() };
        ClusterStatus { serving: true, groups: phases.iter().map(group).collect(), ..Default::default() }
    }

    fn reasons(status: &ClusterStatus) -> Vec<String> {
        of_cluster(status)
            .iter()
            .map(|problem| format!("{:?} {}", problem.severity(), problem.reason))
            .collect()
    }

    #[test]
    fn a_group_that_is_being_created_is_no_problem() {
        assert_eq!(of_cluster(&cluster(&[Phase::Ready, Phase::Creating])), []);
    }

    #[test]
    fn a_volume_is_inaccessible_only_when_no_group_serves() {
        let stopped = ClusterStatus { serving: false, ..cluster(&[Phase::Ready]) };
        for status in [stopped, cluster(&[Phase::Pending, Phase::Creating])] {
            assert_eq!(reasons(&status), ["Inaccessible NotServing"]);
        }
        assert_eq!(reasons(&cluster(&[Phase::Pending, Phase::Ready])), ["Degraded GroupDown"]);
    }

    #[test]
    fn each_problem_is_named_once() {
        let mut status = cluster(&[Phase::Degraded, Phase::Degraded]);
        for group in status.groups.iter_mut() {
            group.free_bytes = 0;
        }
        status.meta = vec![MetaStatus { role: MetaRole::Down.into(), ..Default::default() }; 2];
        status.scrub = Some(ScrubStatus { finished: 1, problems: 3 });
        let expected = ["GroupDegraded", "StandbyDown", "ClusterFull", "ScrubFoundProblems"];
        assert_eq!(reasons(&status), expected.map(|reason| format!("Degraded {reason}")));
    }
}
