//! Finds the failure domain of each server.

use cpfs_crds::{NODE_TOPOLOGY_KEY, Spread};
use k8s_openapi::api::core::v1::{Node, Pod};
use kube::api::ListParams;
use kube::core::Selector;
use kube::{Api, Client, Resource, ResourceExt};

use super::Error;
use super::apply::api_beside;
use crate::objects::Labels;
use crate::status::Finding;
use crate::status::spread::{self, Placed};

/// The Spread condition of the `expected` pods that carry `labels`.
pub async fn spread(
    client: &Client,
    owner: &impl Resource,
    labels: Labels,
    expected: i32,
    Spread { topology_key, .. }: &Spread,
) -> Result<Finding, Error> {
    let selector = ListParams::default().labels_from(&Selector::from_iter(labels)).match_any();
    let mut placed = Vec::new();
    for pod in api_beside::<Pod>(client, owner).list(&selector).await? {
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
