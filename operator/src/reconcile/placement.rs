//! Finds the failure domain of each server.

use cpfs_crds::{NODE_TOPOLOGY_KEY, Spread};
use k8s_openapi::api::core::v1::{Node, Pod};
use kube::{Api, Client, ResourceExt};

use super::Error;
use crate::status::Finding;
use crate::status::spread::{self, Placed};

/// The Spread condition of some pods, of which there should be `expected`.
pub async fn spread(
    client: &Client,
    pods: &[Pod],
    expected: i32,
    Spread { topology_key, .. }: &Spread,
) -> Result<Finding, Error> {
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
    Ok(spread::assess(&placed, expected, topology_key))
}
