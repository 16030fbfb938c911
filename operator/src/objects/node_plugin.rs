//! The DaemonSets of the CSI node plugin and the mounter, which all clusters share.

use cpfs_crds::CSI_DRIVER;
use k8s_openapi::api::apps::v1::{DaemonSet, DaemonSetSpec, DaemonSetUpdateStrategy, RollingUpdateDaemonSet};
use k8s_openapi::api::core::v1::{
    Container, EmptyDirVolumeSource, HostPathVolumeSource, PodSpec, SecurityContext, Toleration, Volume,
    VolumeMount,
};
use k8s_openapi::api::storage::v1::CSIDriver;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::{Image, labels, owned_by, pod};

const SCRATCH_PATH: &str = "/run/scratch";
/// The mounts' state directories. On a node this is in memory, and so lasts just as long as they do.
const MOUNTS_PATH: &str = "/run/cpfs";

// The flags that shape the node plugin.
#[derive(Clone, Debug, clap::Args)]
pub struct Settings {
    /// The namespace of the node plugin
    #[arg(long = "node-plugin-namespace", value_name = "NAME")]
    pub namespace: String,
    /// The ServiceAccount of the node plugin, which must be able to get CpfsClusters
    #[arg(long = "node-plugin-service-account", value_name = "NAME")]
    pub service_account: String,
    /// The ServiceAccount of the CSI controller, in the same namespace
    #[arg(
        long = "csi-controller-service-account",
        value_name = "NAME",
        default_value = "cpfs-csi-controller"
    )]
    pub controller_service_account: String,
    /// The kubelet's root folder on every node
    #[arg(long, value_name = "DIR", default_value = "/var/lib/kubelet")]
    pub kubelet_dir: String,
}

/// Both hold every mount's connection, so either can go while the other stays.
pub fn daemon_sets(driver: &CSIDriver, settings: &Settings, image: &Image) -> [DaemonSet; 2] {
    let kubelet = settings.kubelet_dir.trim_end_matches('/');
    let arguments = vec![
        "node".to_owned(),
        "--node-name=$(NODE_NAME)".to_owned(),
        format!("--kubelet-dir={kubelet}"),
        format!("--socket={kubelet}/plugins/{CSI_DRIVER}/csi.sock"),
        format!("--scratch-dir={SCRATCH_PATH}"),
    ];
    let plugin = PodSpec {
        service_account_name: Some(settings.service_account.clone()),
        ..pod(container("csi-node", settings, image, arguments), settings)
    };
    let mounter = PodSpec {
        automount_service_account_token: Some(false),
        // Its clients stay until what they have buffered is durable, which can take an outage.
        termination_grace_period_seconds: Some(600),
        ..pod(container("mounter", settings, image, vec!["mounter".to_owned()]), settings)
    };
    // A new mounter is ready once it holds its node's connections, and only then is the old one told to
    // go. So a node is never without one, whatever its plugin is doing, and one that has to be drained
    // first holds up no other.
    [("csi-node", plugin, "0%", "25%"), ("mounter", mounter, "100%", "0%")].map(
        |(component, pod, surge, unavailable)| {
            let labels = labels(component, &[]);
            let [max_surge, max_unavailable] =
                [surge, unavailable].map(|amount| Some(IntOrString::String(amount.to_owned())));
            let strategy = DaemonSetUpdateStrategy {
                type_: Some("RollingUpdate".to_owned()),
                rolling_update: Some(RollingUpdateDaemonSet { max_surge, max_unavailable }),
            };
            DaemonSet {
                spec: Some(DaemonSetSpec {
                    selector: pod::selector(&labels),
                    template: pod::template(&labels, image, pod),
                    update_strategy: Some(strategy),
                    ..DaemonSetSpec::default()
                }),
                // The CSIDriver owns it, so mounts outlive the operator and end with the chart.
                metadata: ObjectMeta {
                    namespace: Some(settings.namespace.clone()),
                    ..owned_by(driver, format!("cpfs-{component}"), labels)
                },
                status: None,
            }
        },
    )
}

fn pod(container: Container, settings: &Settings) -> PodSpec {
    PodSpec {
        containers: vec![container],
        volumes: Some(volumes(settings)),
        node_selector: Some([("kubernetes.io/os".to_owned(), "linux".to_owned())].into()),
        // Wherever a pod can run, it may need a volume.
        tolerations: Some(vec![Toleration { operator: Some("Exists".to_owned()), ..Toleration::default() }]),
        priority_class_name: Some("system-node-critical".to_owned()),
        // A client must see its callers, to notice their signals, and its predecessor, to know it has gone.
        host_pid: Some(true),
        ..PodSpec::default()
    }
}

fn container(name: &str, settings: &Settings, image: &Image, arguments: Vec<String>) -> Container {
    // The same path as on the host, because the kubelet names its own paths in every call.
    let kubelet_mount = VolumeMount {
        mount_propagation: Some("Bidirectional".to_owned()),
        ..pod::mount("kubelet", settings.kubelet_dir.trim_end_matches('/'))
    };
    Container {
        env: Some(vec![pod::field_variable("NODE_NAME", "spec.nodeName")]),
        volume_mounts: Some(vec![
            kubelet_mount,
            pod::mount("fuse", "/dev/fuse"),
            pod::mount("mounts", MOUNTS_PATH),
            pod::mount("scratch", SCRATCH_PATH),
        ]),
        security_context: Some(SecurityContext {
            privileged: Some(true),
            run_as_user: Some(0),
            run_as_group: Some(0),
            read_only_root_filesystem: Some(true),
            ..SecurityContext::default()
        }),
        ..pod::container(name, image, "cpfs-csi", arguments)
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
        host("mounts", MOUNTS_PATH, "DirectoryOrCreate"),
        scratch,
    ]
}
