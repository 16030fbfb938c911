//! The StatefulSet, the Service and the disruption budget of a set of servers, of either kind.

use cpfs_crds::{CpfsCluster, NODE_TOPOLOGY_KEY, PodSettings, Spread, Storage};
use k8s_openapi::api::apps::v1::{StatefulSet, StatefulSetSpec, StatefulSetUpdateStrategy};
use k8s_openapi::api::core::v1::{
    Affinity, Capabilities, Container, PersistentVolumeClaim, PersistentVolumeClaimSpec, PodAffinityTerm,
    PodSecurityContext, PodSpec, SeccompProfile, SecurityContext, Service, ServicePort, ServiceSpec,
    TopologySpreadConstraint, Volume, VolumeResourceRequirements, WeightedPodAffinityTerm,
};
use k8s_openapi::api::policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::secrets::{self, SERVER_KEY};
use super::{Image, Labels, pod};

/// Stands for the pod's ordinal in its arguments; the kubelet fills it in.
pub const ORDINAL: &str = "$(ORDINAL)";
const STORE_VOLUME: &str = "store";
const STORE_PATH: &str = "/var/lib/cpfs";
const CREDENTIAL_VOLUME: &str = "credential";
const CREDENTIAL_PATH: &str = "/etc/cpfs/server";
const USER_ID: i64 = 65532;

/// A set of metadata or data servers, as the makings of a StatefulSet.
pub struct Servers<'a> {
    pub metadata: ObjectMeta,
    pub service: String,
    pub count: i32,
    /// How many of them one failure domain may have.
    pub per_domain: i32,
    pub storage: &'a Storage,
    pub spread: &'a Spread,
    pub pod: PodSettings,
    pub image: &'a Image,
    pub container: Container,
    /// Volumes other than the claim.
    pub volumes: Vec<Volume>,
}

impl Servers<'_> {
    pub fn stateful_set(self) -> StatefulSet {
        let labels = self.metadata.labels.clone().unwrap_or_default();
        let settings = self.pod;
        let mut container = self.container;
        container.resources = settings.resources.or(container.resources);
        let pod = PodSpec {
            containers: vec![container],
            volumes: Some(self.volumes),
            affinity: Some(apart(
                &labels,
                self.spread,
                self.per_domain,
                settings.affinity.unwrap_or_default(),
            )),
            topology_spread_constraints: evenly(&labels, self.spread, self.per_domain),
            node_selector: settings.node_selector,
            tolerations: settings.tolerations,
            priority_class_name: settings.priority_class_name,
            image_pull_secrets: settings.image_pull_secrets,
            automount_service_account_token: Some(false),
            security_context: Some(unprivileged()),
            ..PodSpec::default()
        };
        let all_labels = settings.labels.into_iter().flatten().chain(labels.clone()).collect();
        let mut template = pod::template(&all_labels, self.image, pod);
        template.metadata.get_or_insert_default().annotations = settings.annotations;
        let spec = StatefulSetSpec {
            replicas: Some(self.count),
            service_name: Some(self.service),
            selector: pod::selector(&labels),
            template,
            volume_claim_templates: Some(vec![claim(self.storage)]),
            // No server is ready until its peers are up.
            pod_management_policy: Some("Parallel".to_owned()),
            // Kubernetes would roll by readiness alone, and knows nothing of redundancy.
            update_strategy: Some(StatefulSetUpdateStrategy {
                type_: Some("OnDelete".to_owned()),
                rolling_update: None,
            }),
            ..StatefulSetSpec::default()
        };
        StatefulSet { metadata: self.metadata, spec: Some(spec), status: None }
    }
}

/// A container that runs `cpfs COMMAND` on the pod's claim.
pub fn container(command: &str, port: i32, image: &Image, more_arguments: Vec<String>) -> Container {
    let arguments = [
        command.to_owned(),
        format!("--dir={STORE_PATH}"),
        format!("--listen=[::]:{port}"),
        format!("--credential={CREDENTIAL_PATH}/{SERVER_KEY}"),
    ];
    let mut container =
        pod::container(command, image, "cpfs", arguments.into_iter().chain(more_arguments).collect());
    container.ports.get_or_insert_default().push(pod::port(command, port));
    Container {
        env: Some(vec![pod::field_variable("ORDINAL", "metadata.labels['apps.kubernetes.io/pod-index']")]),
        volume_mounts: Some(vec![
            pod::mount(STORE_VOLUME, STORE_PATH),
            pod::mount(CREDENTIAL_VOLUME, CREDENTIAL_PATH),
        ]),
        security_context: Some(SecurityContext {
            allow_privilege_escalation: Some(false),
            capabilities: Some(Capabilities { add: None, drop: Some(vec!["ALL".to_owned()]) }),
            read_only_root_filesystem: Some(true),
            ..SecurityContext::default()
        }),
        ..container
    }
}

/// The volume that such a container needs.
pub fn credential(cluster: &CpfsCluster) -> Volume {
    secrets::volume(CREDENTIAL_VOLUME, secrets::server_name(cluster), SERVER_KEY)
}

/// Gives each pod a DNS name, ready or not, since servers must find each other to become ready.
pub fn headless_service(metadata: ObjectMeta, port_name: &str, port: i32) -> Service {
    let ports = [(port_name, port), ("metrics", pod::METRICS_PORT)].map(|(name, port)| ServicePort {
        name: Some(name.to_owned()),
        port,
        ..ServicePort::default()
    });
    let spec = ServiceSpec {
        cluster_ip: Some("None".to_owned()),
        publish_not_ready_addresses: Some(true),
        selector: metadata.labels.clone(),
        ports: Some(ports.into()),
        ..ServiceSpec::default()
    };
    Service { metadata, spec: Some(spec), status: None }
}

/// Lets pods be evicted until so many are away, and perhaps also any that is not ready.
pub fn budget(set: &StatefulSet, most_away: i32, unready_may_go: bool) -> PodDisruptionBudget {
    let policy = if unready_may_go { "AlwaysAllow" } else { "IfHealthyBudget" };
    let spec = PodDisruptionBudgetSpec {
        selector: set.metadata.labels.as_ref().map(pod::selector),
        max_unavailable: Some(IntOrString::Int(most_away)),
        unhealthy_pod_eviction_policy: Some(policy.to_owned()),
        ..PodDisruptionBudgetSpec::default()
    };
    PodDisruptionBudget { metadata: set.metadata.clone(), spec: Some(spec), status: None }
}

fn claim(storage: &Storage) -> PersistentVolumeClaim {
    let requests = [("storage".to_owned(), Quantity(storage.size.clone()))];
    PersistentVolumeClaim {
        metadata: ObjectMeta { name: Some(STORE_VOLUME.to_owned()), ..ObjectMeta::default() },
        spec: Some(PersistentVolumeClaimSpec {
            access_modes: Some(vec!["ReadWriteOnce".to_owned()]),
            resources: Some(VolumeResourceRequirements { requests: Some(requests.into()), limits: None }),
            storage_class_name: storage.storage_class_name.clone(),
            ..PersistentVolumeClaimSpec::default()
        }),
        status: None,
    }
}

fn apart(labels: &Labels, spread: &Spread, per_domain: i32, mut affinity: Affinity) -> Affinity {
    let term = |topology_key: &str| PodAffinityTerm {
        label_selector: Some(pod::selector(labels)),
        topology_key: topology_key.to_owned(),
        ..PodAffinityTerm::default()
    };
    let rules = affinity.pod_anti_affinity.get_or_insert_default();
    if spread.required && per_domain == 1 {
        rules
            .required_during_scheduling_ignored_during_execution
            .get_or_insert_default()
            .push(term(&spread.topology_key));
    } else {
        // Servers that have to share a zone can still avoid sharing a node.
        let mut keys = vec![spread.topology_key.as_str(), NODE_TOPOLOGY_KEY];
        keys.dedup();
        let terms =
            keys.iter().map(|key| WeightedPodAffinityTerm { weight: 100, pod_affinity_term: term(key) });
        rules.preferred_during_scheduling_ignored_during_execution.get_or_insert_default().extend(terms);
    }
    affinity
}

/// For servers that may share a domain, which an affinity cannot count.
fn evenly(labels: &Labels, spread: &Spread, per_domain: i32) -> Option<Vec<TopologySpreadConstraint>> {
    if per_domain == 1 {
        return None;
    }
    let preferred = TopologySpreadConstraint {
        label_selector: Some(pod::selector(labels)),
        topology_key: spread.topology_key.clone(),
        max_skew: 1,
        when_unsatisfiable: "ScheduleAnyway".to_owned(),
        ..TopologySpreadConstraint::default()
    };
    // With fewer domains than the minimum the skew counts from zero, and so limits each domain by itself.
    let required = TopologySpreadConstraint {
        max_skew: per_domain,
        min_domains: Some(i32::MAX),
        when_unsatisfiable: "DoNotSchedule".to_owned(),
        ..preferred.clone()
    };
    Some(if spread.required { vec![preferred, required] } else { vec![preferred] })
}

fn unprivileged() -> PodSecurityContext {
    PodSecurityContext {
        run_as_non_root: Some(true),
        run_as_user: Some(USER_ID),
        run_as_group: Some(USER_ID),
        fs_group: Some(USER_ID),
        // The default walks every file of the store at each start.
        fs_group_change_policy: Some("OnRootMismatch".to_owned()),
        seccomp_profile: Some(SeccompProfile { type_: "RuntimeDefault".to_owned(), localhost_profile: None }),
        ..PodSecurityContext::default()
    }
}
