//! Finds the failure domain of each server, and whether one is being drained.

use std::collections::BTreeSet;

use cpfs_crds::{DataServerGroup, NODE_TOPOLOGY_KEY, Spread};
use cpfs_proto::{DataServerStatus, GroupStatus};
use k8s_openapi::api::core::v1::{Node, Pod};
use kube::{Api, Client, ResourceExt};

use super::Error;
use crate::objects::data;
use crate::status::spread::Placed;

/// Those of some pods that have a node, in the order of their names.
pub async fn placed(
    client: &Client,
    pods: &[Pod],
    Spread { topology_key, .. }: &Spread,
) -> Result<Vec<Placed>, Error> {
    let mut placed = Vec::new();
    for pod in pods {
        let Some(node) = pod.spec.as_ref().and_then(|spec| spec.node_name.clone()) else { continue };
        let domain = if topology_key == NODE_TOPOLOGY_KEY {
            Some(node)
        } else {
            let node = Api::<Node>::all(client.clone()).get_metadata_opt(&node).await?;
            node.and_then(|node| node.labels().get(topology_key).cloned())
        };
        placed.push(Placed { pod: pod.name_any(), domain });
    }
    placed.sort_by(|a, b| a.pod.cmp(&b.pod));
    Ok(placed)
}

/// Whether all the servers that a group lacks are of one failure domain, in which a cordoned node still has another,
/// and no other domain is being drained.
pub async fn is_draining_domain(
    client: &Client,
    group: &DataServerGroup,
    pods: &[Pod],
    report: &GroupStatus,
) -> Result<bool, Error> {
    let servers = || report.servers.iter().zip(&report.domains).enumerate();
    let is_missing = |server: &DataServerStatus| !server.up || server.stale || !server.problem.is_empty();
    let missing: BTreeSet<_> =
        servers().filter(|(_, (server, _))| is_missing(server)).map(|(_, (_, domain))| domain).collect();
    if missing.len() != 1 || report.code().parity() == 1 {
        return Ok(false);
    }
    let mut is_draining = false;
    for (role, (_, domain)) in servers().filter(|(_, (server, _))| !is_missing(server)) {
        let pod = pods.iter().find(|pod| pod.name_any() == data::pod_name(group, role));
        let Some(name) = pod.and_then(|pod| pod.spec.as_ref()?.node_name.as_ref()) else { continue };
        let node = Api::<Node>::all(client.clone()).get_opt(name).await?;
        if node.and_then(|node| node.spec?.unschedulable) != Some(true) {
            continue;
        }
        // A budget covers every pod, so the drain of another domain could take what was meant for this one.
        if !missing.contains(domain) {
            return Ok(false);
        }
        is_draining = true;
    }
    Ok(is_draining)
}
