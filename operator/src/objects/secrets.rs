//! A cluster's Secrets, and the right of the CSI driver to read one of them.

use cpfs_crds::{CpfsCluster, admin_secret};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{KeyToPath, Secret, SecretVolumeSource, Volume};
use k8s_openapi::api::rbac::v1::{PolicyRule, Role, RoleBinding, RoleRef, Subject};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::ResourceExt;

use super::node_plugin::Settings;
use super::{Labels, owned_by};

pub const AUTHORITY_KEY: &str = "authority.pem";
pub const SERVER_KEY: &str = "server.pem";
/// The pods' group is the only one that reads them.
const MODE: i32 = 0o440;

pub fn authority_name(cluster: &CpfsCluster) -> String {
    format!("{}-authority", cluster.name_any())
}

pub fn server_name(cluster: &CpfsCluster) -> String {
    format!("{}-server", cluster.name_any())
}

fn labels(cluster: &CpfsCluster) -> Labels {
    super::labels("credentials", &[("cpfs.io/cluster", &cluster.name_any())])
}

/// It has no owner. Like the claims it stays, so that mounts carry on if the cluster is applied again.
pub fn secret<'a>(
    cluster: &CpfsCluster,
    name: String,
    data: impl IntoIterator<Item = (&'a str, String)>,
) -> Secret {
    Secret {
        metadata: ObjectMeta { owner_references: None, ..owned_by(cluster, name, labels(cluster)) },
        data: Some(
            data.into_iter().map(|(key, text)| (key.to_owned(), ByteString(text.into_bytes()))).collect(),
        ),
        ..Secret::default()
    }
}

/// Has one key of a Secret, and follows its changes.
pub fn volume(name: &str, secret: String, key: &str) -> Volume {
    let items = Some(vec![KeyToPath { key: key.to_owned(), path: key.to_owned(), mode: None }]);
    let source =
        SecretVolumeSource { secret_name: Some(secret), items, default_mode: Some(MODE), optional: None };
    Volume { name: name.to_owned(), secret: Some(source), ..Volume::default() }
}

/// With these, the driver needs no right to any other Secret.
pub fn driver_access(cluster: &CpfsCluster, driver: &Settings) -> (Role, RoleBinding) {
    let name = format!("{}-csi", cluster.name_any());
    let metadata = owned_by(cluster, name.clone(), labels(cluster));
    let rule = PolicyRule {
        api_groups: Some(vec![String::new()]),
        resources: Some(vec!["secrets".to_owned()]),
        resource_names: Some(vec![admin_secret(&cluster.name_any())]),
        verbs: vec!["get".to_owned()],
        ..PolicyRule::default()
    };
    let subject = |name: &String| Subject {
        kind: "ServiceAccount".to_owned(),
        name: name.clone(),
        namespace: Some(driver.namespace.clone()),
        api_group: None,
    };
    let binding = RoleBinding {
        metadata: metadata.clone(),
        role_ref: RoleRef {
            api_group: "rbac.authorization.k8s.io".to_owned(),
            kind: "Role".to_owned(),
            name,
        },
        subjects: Some([&driver.service_account, &driver.controller_service_account].map(subject).into()),
    };
    (Role { metadata, rules: Some(vec![rule]) }, binding)
}
