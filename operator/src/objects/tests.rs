use cpfs_crds::{CpfsCluster, DataServerGroup};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::PodSpec;
use serde_json::{Value, json};

use super::*;

fn image() -> Image {
    Image { reference: "localhost/cpfs:1".into(), pull_policy: "Never".into(), pull_secrets: Vec::new() }
}

fn cluster(name: &str) -> CpfsCluster {
    let metadata = json!({"name": name, "namespace": "storage", "uid": "cluster-uid"});
    serde_json::from_value(json!({"metadata": metadata, "spec": {"meta": {"storage": {"size": "1Gi"}}}}))
        .unwrap()
}

fn group(name: &str, spread: Value) -> DataServerGroup {
    let metadata = json!({"name": name, "namespace": "storage", "uid": "group-uid"});
    let spec = json!({"cluster": "main", "storage": {"size": "5Gi"}, "spread": spread});
    serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap()
}

fn data_set(group: &DataServerGroup) -> StatefulSet {
    data::stateful_set(group, 7, &cluster("main"), &image())
}

fn pod(set: StatefulSet) -> PodSpec {
    set.spec.unwrap().template.spec.unwrap()
}

#[test]
fn addresses_name_the_pods_under_their_service_and_no_cluster_domain() {
    let cluster = cluster("main");
    let set = meta::stateful_set(&cluster, 0, &image());
    let pods = set.name_any();
    let service = meta::service(&cluster).name_any();
    assert_eq!(set.spec.unwrap().service_name, Some(service.clone()));
    let expected = [0, 1, 2].map(|replica| format!("{pods}-{replica}.{service}.storage.svc:7400"));
    assert_eq!(meta::addresses(&cluster), expected);
}

#[test]
fn a_data_server_has_its_groups_number_and_its_ordinal_as_role() {
    let arguments = pod(data_set(&group("a", json!({})))).containers.remove(0).args.unwrap();
    for wanted in ["--group=7", "--role=$(ORDINAL)", "--capacity=5Gi"] {
        assert!(arguments.iter().any(|argument| argument == wanted), "{wanted} in {arguments:?}");
    }
}

#[test]
fn a_group_owns_its_servers_but_not_their_claims() {
    let set = data_set(&group("a", json!({})));
    assert_eq!(set.owner_references()[0].uid, "group-uid");
    let spec = set.spec.unwrap();
    assert_eq!(spec.persistent_volume_claim_retention_policy, None);
    assert!(spec.volume_claim_templates.unwrap()[0].owner_references().is_empty());
}

#[test]
fn the_spread_is_a_preference_unless_it_is_required() {
    let rules = |spread| pod(data_set(&group("a", spread))).affinity.unwrap().pod_anti_affinity.unwrap();

    let preferred = rules(json!({"topologyKey": "zone"}));
    assert_eq!(preferred.required_during_scheduling_ignored_during_execution, None);
    let terms = preferred.preferred_during_scheduling_ignored_during_execution.unwrap();
    let keys: Vec<_> = terms.iter().map(|term| &term.pod_affinity_term.topology_key).collect();
    assert_eq!(keys, ["zone", "kubernetes.io/hostname"]);

    let required = rules(json!({"topologyKey": "zone", "required": true}));
    assert_eq!(required.required_during_scheduling_ignored_during_execution.unwrap()[0].topology_key, "zone");
}

#[test]
fn the_longest_names_leave_room_for_a_stateful_sets_revision_label() {
    let name = "n".repeat(40);
    for set in [meta::stateful_set(&cluster(&name), 255, &image()), data_set(&group(&name, json!({})))] {
        assert!(set.name_any().len() <= 52, "{}", set.name_any());
    }
}

#[test]
fn pod_settings_add_to_the_operators_own() {
    let mut group = group("a", json!({"required": true}));
    let apart = json!({"requiredDuringSchedulingIgnoredDuringExecution": [{"topologyKey": "rack"}]});
    let settings = json!({
        "labels": {"team": "storage", "cpfs.io/group": "another"},
        "affinity": {"podAntiAffinity": apart},
        "resources": {"limits": {"memory": "1Gi"}},
    });
    group.spec.pod = serde_json::from_value(settings).unwrap();
    let spec = data_set(&group).spec.unwrap();
    let labels = spec.template.metadata.unwrap().labels.unwrap();
    assert_eq!([&labels["team"], &labels["cpfs.io/group"]], ["storage", "a"]);
    assert_eq!(spec.selector.match_labels, Some(data::labels(&group)));
    let pod = spec.template.spec.unwrap();
    let rules = pod.affinity.unwrap().pod_anti_affinity.unwrap();
    assert_eq!(rules.required_during_scheduling_ignored_during_execution.unwrap().len(), 2);
    assert_eq!(pod.containers[0].resources, group.spec.pod.unwrap().resources);
}

#[test]
fn growing_to_three_metadata_servers_changes_no_list_that_a_client_has() {
    let mut lone = cluster("main");
    let grown = cluster("main");
    lone.spec.meta.replicas = 1;
    assert_eq!(meta::addresses(&lone), meta::addresses(&grown));
    let arguments = pod(meta::stateful_set(&lone, 0, &image())).containers.remove(0).args.unwrap();
    assert!(arguments.contains(&format!("--peers={}", meta::addresses(&lone)[0])), "{arguments:?}");
}

#[test]
fn doubling_the_shards_changes_nothing_in_those_that_there_were() {
    let before = cluster("main");
    let mut after = cluster("main");
    after.spec.meta.shards = 2;
    assert_eq!(meta::stateful_set(&before, 0, &image()), meta::stateful_set(&after, 0, &image()));
    assert_eq!(meta::addresses(&before), meta::addresses(&after));
    let [added] = &meta::shard_list(&after).shards[..] else { panic!("one shard is added") };
    assert_eq!(added.addresses[2], "main-meta-1-2.main-meta.storage.svc:7400");
    let arguments = pod(meta::stateful_set(&after, 1, &image())).containers.remove(0).args.unwrap();
    for wanted in ["--shard=1".to_owned(), format!("--peers={}", added.addresses.join(","))] {
        assert!(arguments.contains(&wanted), "{wanted} in {arguments:?}");
    }
}

#[test]
fn only_shard_0_has_the_ca_and_an_administrators_config() {
    let secrets = |set| -> Vec<_> {
        pod(set).volumes.unwrap().into_iter().filter_map(|volume| volume.secret?.secret_name).collect()
    };
    let of_shard = |shard| secrets(meta::stateful_set(&cluster("main"), shard, &image()));
    assert_eq!(of_shard(0), ["main-server", "main-authority", "main-admin"]);
    assert_eq!([of_shard(1), secrets(data_set(&group("a", json!({}))))], [["main-server"]; 2]);
}

#[test]
fn a_group_has_a_pod_for_each_role_and_at_most_one_in_a_domain_for_each_parity() {
    let set_with = |required| {
        let mut group = group("a", json!({"required": required}));
        group.spec.code = cpfs_crds::CodeSpec { data: 4, parity: 2 };
        data_set(&group)
    };
    assert_eq!(set_with(false).spec.unwrap().replicas, Some(6));
    let rules = |required| {
        let pod = pod(set_with(required));
        assert_eq!(
            pod.affinity
                .unwrap()
                .pod_anti_affinity
                .unwrap()
                .required_during_scheduling_ignored_during_execution,
            None
        );
        let rules = pod.topology_spread_constraints.unwrap().into_iter();
        rules.map(|rule| format!("{} {}", rule.when_unsatisfiable, rule.max_skew)).collect::<Vec<_>>()
    };
    assert_eq!(rules(false), ["ScheduleAnyway 1"]);
    assert_eq!(rules(true), ["ScheduleAnyway 1", "DoNotSchedule 2"]);
}
