//! What all of the operator's pods have in common: the image, the probes and the metrics port.

use k8s_openapi::api::core::v1::{
    Container, ContainerPort, EnvVar, EnvVarSource, HTTPGetAction, LocalObjectReference, ObjectFieldSelector,
    PodSpec, PodTemplateSpec, Probe, ResourceRequirements, VolumeMount,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::Labels;

pub const METRICS_PORT: i32 = 7480;

// The flags that name the image that pods run.
#[derive(Clone, Debug, clap::Args)]
pub struct Image {
    /// The image of the servers and of the node plugin
    #[arg(long = "image", value_name = "IMAGE")]
    pub reference: String,
    /// When nodes pull the image
    #[arg(long = "image-pull-policy", default_value = "IfNotPresent")]
    #[arg(value_name = "POLICY", value_parser = ["Always", "IfNotPresent", "Never"])]
    pub pull_policy: String,
    /// A Secret for pulling the image, in the namespace of each pod; may be repeated
    #[arg(long = "image-pull-secret", value_name = "NAME")]
    pub pull_secrets: Vec<String>,
}

/// A container that runs `program` from the image, and serves metrics and health.
pub fn container(name: &str, image: &Image, program: &str, mut arguments: Vec<String>) -> Container {
    arguments.push(format!("--metrics-listen=[::]:{METRICS_PORT}"));
    let requests = [("cpu", "50m"), ("memory", "128Mi")];
    Container {
        name: name.to_owned(),
        image: Some(image.reference.clone()),
        image_pull_policy: Some(image.pull_policy.clone()),
        command: Some(vec![format!("/usr/local/bin/{program}")]),
        args: Some(arguments),
        ports: Some(vec![port("metrics", METRICS_PORT)]),
        readiness_probe: Some(probe("/readyz", 3, 3)),
        // Recovering a large store may take long, and killing it would only start it over.
        startup_probe: Some(probe("/healthz", 2, 900)),
        liveness_probe: Some(probe("/healthz", 20, 6)),
        resources: Some(ResourceRequirements {
            requests: Some(requests.map(|(key, value)| (key.to_owned(), Quantity(value.to_owned()))).into()),
            ..ResourceRequirements::default()
        }),
        // A daemon that refuses to start says why in its last line, and `kubectl describe` shows it.
        termination_message_policy: Some("FallbackToLogsOnError".to_owned()),
        ..Container::default()
    }
}

pub fn template(labels: &Labels, image: &Image, spec: PodSpec) -> PodTemplateSpec {
    let mut secrets = spec.image_pull_secrets.clone().unwrap_or_default();
    secrets.retain(|secret| !image.pull_secrets.contains(&secret.name));
    secrets.extend(image.pull_secrets.iter().map(|name| LocalObjectReference { name: name.clone() }));
    PodTemplateSpec {
        metadata: Some(ObjectMeta { labels: Some(labels.clone()), ..ObjectMeta::default() }),
        spec: Some(PodSpec {
            image_pull_secrets: (!secrets.is_empty()).then_some(secrets),
            // A Service named cpfs would otherwise set CPFS_* variables.
            enable_service_links: Some(false),
            ..spec
        }),
    }
}

pub fn selector(labels: &Labels) -> LabelSelector {
    LabelSelector { match_labels: Some(labels.clone()), match_expressions: None }
}

pub fn port(name: &str, number: i32) -> ContainerPort {
    ContainerPort { name: Some(name.to_owned()), container_port: number, ..ContainerPort::default() }
}

pub fn mount(volume: &str, path: &str) -> VolumeMount {
    VolumeMount { name: volume.to_owned(), mount_path: path.to_owned(), ..VolumeMount::default() }
}

/// A variable that holds a field of the pod itself.
pub fn field_variable(name: &str, field_path: &str) -> EnvVar {
    let field = ObjectFieldSelector { api_version: Some("v1".to_owned()), field_path: field_path.to_owned() };
    EnvVar {
        name: name.to_owned(),
        value: None,
        value_from: Some(EnvVarSource { field_ref: Some(field), ..EnvVarSource::default() }),
    }
}

fn probe(path: &str, period_seconds: i32, failure_threshold: i32) -> Probe {
    Probe {
        http_get: Some(HTTPGetAction {
            path: Some(path.to_owned()),
            port: IntOrString::String("metrics".to_owned()),
            ..HTTPGetAction::default()
        }),
        period_seconds: Some(period_seconds),
        timeout_seconds: Some(5),
        failure_threshold: Some(failure_threshold),
        ..Probe::default()
    }
}
