//! Holds the YAML files in the repository to the Rust types.

use std::fs;
use std::path::{Path, PathBuf};

use cpfs_crds::{CpfsCluster, DataServerGroup};
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::{CustomResourceExt, ResourceExt};

const REGENERATE: &str = "UPDATE_CRDS=1 cargo test -p cpfs-crds";

fn path(relative: &str) -> PathBuf {
    Path::new(&std::env::var("CARGO_MANIFEST_DIR").expect("cargo sets it")).join(relative)
}

fn read(relative: &str) -> String {
    fs::read_to_string(path(relative)).unwrap_or_else(|error| panic!("cannot read {relative}: {error}"))
}

fn yaml(definition: &CustomResourceDefinition) -> String {
    let value = serde_json::to_value(definition).expect("a definition is JSON");
    serde_yaml::to_string(&value).expect("JSON is YAML")
}

fn assert_current(relative: &str, body: &str) {
    let expected = format!("# Generated from crds/src by `{REGENERATE}`.\n{body}");
    if std::env::var_os("UPDATE_CRDS").is_some() {
        fs::write(path(relative), &expected).expect("the checkout is writable");
    }
    assert!(read(relative) == expected, "{relative} is stale; run `{REGENERATE}`");
}

#[test]
fn the_definitions_match_the_types() {
    assert_current("cpfscluster.yaml", &yaml(&CpfsCluster::crd()));
    assert_current("dataservergroup.yaml", &yaml(&DataServerGroup::crd()));
}

#[test]
fn the_charts_copy_matches_the_types() {
    let documents = [CpfsCluster::crd(), DataServerGroup::crd()].map(|mut definition| {
        // Removing a definition would delete every resource of its kind.
        definition.annotations_mut().insert("helm.sh/resource-policy".to_owned(), "keep".to_owned());
        yaml(&definition)
    });
    let body = format!("{{{{- if .Values.crds.install }}}}\n{}{{{{- end }}}}\n", documents.join("---\n"));
    assert_current("../charts/cpfs/templates/crds.yaml", &body);
}

#[test]
fn the_example_group_belongs_to_the_example_cluster() {
    let cluster: CpfsCluster = serde_yaml::from_str(&read("examples/cluster.yaml")).unwrap();
    let group: DataServerGroup = serde_yaml::from_str(&read("examples/group.yaml")).unwrap();
    assert_eq!((group.namespace(), group.spec.cluster), (cluster.namespace(), cluster.name_any()));
}
