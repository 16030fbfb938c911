//! The DaemonSet of the CSI node plugin, which all clusters share.

use cpfs_crds::CSI_DRIVER;
use k8s_openapi::api::apps::v1::{DaemonSet, DaemonSetSpec, DaemonSetUpdateStrategy};
use k8s_openapi::api::core::v1::{
    Container, EmptyDirVolumeSource, HostPathVolumeSource, PodSpec, SecurityContext, Toleration, Volume,
    VolumeMount,
};
use k8s_openapi::api::storage::v1::CSIDriver;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use super::{Image, labels, owned_by, pod};

const NAME: &str = "cpfs-csi-node";
const SCRATCH_PATH: &str = "/run/cpfs";

#[derive(Clone, Debug, clap::Args)]
pub struct Settings {
    /// The namespace of the node plugin
    #[arg(long = "node-plugin-namespace", value_name = "NAME")]
    pub namespace: String,
    /// The ServiceAccount of the node plugin, which must be able to get CpfsClusters
    #[arg(long = "node-plugin-service-account", value_name = "NAME")]
    pub service_account: String,
    /// The kubelet's root folder on every node
    #[arg(long, value_name = "DIR", default_value = "/var/lib/kubelet")]
    pub kubelet_dir: String,
}

/// The CSIDriver owns it, so mounts outlive the operator and end with the chart.
pub fn daemon_set(driver: &CSIDriver, settings: &Settings, image: &Image) -> DaemonSet {
    let labels = labels("csi-node", &[]);
    let pod = PodSpec {
        containers: vec![container(settings, image)],
        volumes: Some(volumes(settings)),
        service_account_name: Some(settings.service_account.clone()),
        node_selector: Some([("kubernetes.io/os".to_owned(), "linux".to_owned())].into()),
        // Wherever a pod can run, it may need a volume.
        tolerations: Some(vec![Toleration { operator: Some("Exists".to_owned()), ..Toleration::default() }]),
        priority_class_name: Some("system-node-critical".to_owned()),
        termination_grace_period_seconds: Some(45),
        // A mount must see its callers, to notice that one who waits for a lock has been signalled.
        host_pid: Some(true),
        ..PodSpec::default()
    };
    DaemonSet {
        spec: Some(DaemonSetSpec {
            selector: pod::selector(&labels),
            template: pod::template(&labels, image, pod),
            // Replacing the pod ends its node's mounts, so the administrator chooses when.
            update_strategy: Some(DaemonSetUpdateStrategy {
                type_: Some("OnDelete".to_owned()),
                rolling_update: None,
            }),
            ..DaemonSetSpec::default()
        }),
        metadata: ObjectMeta {
            namespace: Some(settings.namespace.clone()),
            ..owned_by(driver, NAME.to_owned(), labels)
        },
        status: None,
    }
}

fn container(settings: &Settings, image: &Image) -> Container {
    let kubelet = settings.kubelet_dir.trim_end_matches('/');
    let arguments = vec![
        "node".to_owned(),
        "--node-name=$(NODE_NAME)".to_owned(),
        format!("--kubelet-dir={kubelet}"),
        format!("--socket={kubelet}/plugins/{CSI_DRIVER}/csi.sock"),
        format!("--scratch-dir={SCRATCH_PATH}"),
    ];
    // The same path as on the host, because the kubelet names its own paths in every call.
    let kubelet_mount =
        VolumeMount { mount_propagation: Some("Bidirectional".to_owned()), ..pod::mount("kubelet", kubelet) };
    Container {
        env: Some(vec![pod::field_variable("NODE_NAME", "spec.nodeName")]),
        volume_mounts: Some(vec![
            kubelet_mount,
            pod::mount("fuse", "/dev/fuse"),
            pod::mount("scratch", SCRATCH_PATH),
        ]),
        security_context: Some(SecurityContext {
            privileged: Some(true),
            run_as_user: Some(0),
            run_as_group: Some(0),
            read_only_root_filesystem: Some(true),
            ..SecurityContext::default()
        }),
        ..pod::container("csi-node", image, "cpfs-csi", arguments)
    }
}

fn volumes(settings: &Settings) -> Vec<Volume> {
    // With a type, a path that the node lacks stops the pod instead of being made.
    let host = |name: &str, path: &str, kind: &str| Volume {
        name: name.to_owned(),
        host_path: Some(HostPathVolumeSource { path: path.to_owned(), type_: Some(kind.to_owned()) }),
        ..Volume::default()
    };
    let scratch = Volume {
        name: "scratch".to_owned(),
        empty_dir: Some(EmptyDirVolumeSource { medium: Some("Memory".to_owned()), ..Default::default() }),
        ..Volume::default()
    };
    vec![
        host("kubelet", &settings.kubelet_dir, "Directory"),
        host("fuse", "/dev/fuse", "CharDevice"),
        scratch,
    ]
}
