//! What the metadata service's report means for a CpfsCluster.

use cpfs_crds::{CpfsCluster, CpfsClusterStatus, DataServerGroup};
use cpfs_net::admin::AdminError;
use cpfs_proto::{ClusterStatus, GroupStatus, MetaRole, Phase};
use kube::ResourceExt;

use super::Verdict;
use super::spread::SPREAD;
use crate::objects::meta;

/// The verdict, and the status with its old state still in it.
pub fn assess(
    cluster: &CpfsCluster,
    report: Result<&ClusterStatus, &AdminError>,
) -> (Verdict, CpfsClusterStatus) {
    let before = cluster.status.clone().unwrap_or_default();
    let mut status = CpfsClusterStatus {
        state: before.state,
        uuid: before.uuid,
        feature_level: before.feature_level,
        meta_addresses: meta::addresses(cluster),
        ..CpfsClusterStatus::default()
    };
    let report = match report {
        Ok(report) => report,
        Err(error) => {
            return (
                Verdict::unreported(status.state.phase, "MetadataUnavailable", error.to_string()),
                status,
            );
        }
    };
    let pods = |role: MetaRole| -> Vec<_> {
        let servers = report.meta.iter().filter(|server| server.role() == role);
        servers.map(|server| format!("{}-{}", cluster.name_any(), server.name)).collect()
    };
    let down = pods(MetaRole::Down);
    let ready = report.groups.iter().filter(|group| group.phase() == Phase::Ready).count();
    status.feature_level = Some(report.feature_level.into());
    status.uuid = Some(report.uuid.clone());
    status.active_meta_server = pods(MetaRole::Active).into_iter().next();
    status.meta_servers_up = Some(format!("{}/{}", report.meta.len() - down.len(), report.meta.len()));
    status.groups_ready = Some(format!("{ready}/{}", report.groups.len()));
    (Verdict::reported(report.phase(), explain(report, &down)), status)
}

/// What those of the cluster's groups say that would lose data with one failure domain: in short, and in full.
pub fn risks(cluster: &CpfsCluster, groups: &[DataServerGroup]) -> (Option<String>, Vec<String>) {
    let mut short = Vec::new();
    let mut full = Vec::new();
    for group in groups.iter().filter(|group| group.spec.cluster == cluster.name_any()) {
        let Some(status) = &group.status else { continue };
        let Some(risk) = &status.risk else { continue };
        let name = group.name_any();
        let spread = status.state.conditions.iter().find(|condition| condition.type_ == SPREAD);
        short.push(format!("{name} {risk}"));
        full.push(format!("{name}: {}", spread.map_or(risk, |condition| &condition.message)));
    }
    (Some(short.join(". ")).filter(|text| !text.is_empty()), full)
}

fn explain(report: &ClusterStatus, meta_down: &[String]) -> String {
    if report.groups.iter().all(|group| group.name.is_empty() && group.phase() == Phase::Creating) {
        return "The cluster has nowhere to keep files; apply a DataServerGroup that names it".to_owned();
    }
    let describe = |group: &GroupStatus| {
        let name = if group.name.is_empty() { group.id.to_string() } else { group.name.clone() };
        format!("group {name} is {:?}", group.phase())
    };
    let waiting = report.groups.iter().filter(|group| group.phase() != Phase::Ready).map(describe);
    let troubled = report.meta.iter().filter(|server| !server.problem.is_empty());
    let data_servers = report.groups.iter().flat_map(|group| &group.servers);
    let troubled_data = data_servers.filter(|server| !server.problem.is_empty());
    let faults: Vec<_> = meta_down
        .iter()
        .map(|pod| format!("{pod} is down"))
        .chain(troubled.map(|server| format!("{} {}", server.name, server.problem)))
        .chain(report.shard_problems.clone())
        .chain(waiting)
        .chain(troubled_data.map(|server| format!("{} {}", server.name, server.problem)))
        .collect();
    if faults.is_empty() { "Every server is up".to_owned() } else { faults.join("; ") }
}

#[cfg(test)]
mod tests {
    use cpfs_proto::MetaStatus;
    use serde_json::json;

    use super::*;

    fn assess_report(phase: Phase, roles: [MetaRole; 3], group: GroupStatus) -> (Verdict, CpfsClusterStatus) {
        let cluster = json!({"metadata": {"name": "main"}, "spec": {"meta": {"storage": {"size": "1Gi"}}}});
        let server = |(replica, role): (usize, MetaRole)| MetaStatus {
            name: format!("meta-0-{replica}"),
            role: role.into(),
            ..MetaStatus::default()
        };
        let meta = roles.into_iter().enumerate().map(server).collect();
        let report = ClusterStatus { phase: phase.into(), meta, groups: vec![group], ..Default::default() };
        assess(&serde_json::from_value(cluster).unwrap(), Ok(&report))
    }

    #[test]
    fn a_degraded_cluster_names_what_is_missing() {
        let group = GroupStatus { name: "a".into(), phase: Phase::Degraded.into(), ..GroupStatus::default() };
        let (verdict, status) =
            assess_report(Phase::Degraded, [MetaRole::Standby, MetaRole::Active, MetaRole::Down], group);
        assert_eq!(verdict.ready.holds, Some(false));
        assert_eq!(verdict.ready.message, "main-meta-0-2 is down; group a is Degraded");
        assert_eq!(status.active_meta_server.as_deref(), Some("main-meta-0-1"));
        assert_eq!(status.meta_servers_up.as_deref(), Some("2/3"));
    }

    #[test]
    fn a_cluster_with_no_group_asks_for_one() {
        let roles = [MetaRole::Active, MetaRole::Standby, MetaRole::Standby];
        let (verdict, _) = assess_report(Phase::Creating, roles, GroupStatus::default());
        assert!(verdict.ready.message.contains("apply a DataServerGroup"));
    }
}
