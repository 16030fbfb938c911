//! Finds a CpfsCluster and one of its metadata pods, and runs `cpfs` there.

use std::ffi::OsStr;
use std::io;
use std::process::{Command, Stdio};

use anyhow::{Context, Error, Result, anyhow, bail, ensure};

const CLUSTERS: &str = "cpfsclusters.cpfs.io";
const CLUSTER_FIELDS: [&str; 3] = [".metadata.namespace", ".metadata.name", ".status.uuid"];
const POD_FIELDS: [&str; 4] = [
    ".metadata.name",
    ".status.containerStatuses[?(@.name==\"meta\")].state.running.startedAt",
    ".status.conditions[?(@.type==\"Ready\")].status",
    ".metadata.deletionTimestamp",
];

/// Where to look.
#[derive(Default)]
pub struct Scope {
    pub cluster: Option<String>,
    pub namespace: Option<String>,
    pub context: Option<String>,
    pub kubeconfig: Option<String>,
}

/// The pod in which `cpfs` is run.
pub struct Target<'a> {
    scope: &'a Scope,
    namespace: String,
    pod: String,
    /// The cluster's. Empty until the operator has reached it.
    pub uuid: String,
}

pub fn cannot_run(error: io::Error) -> Error {
    anyhow!("cannot run kubectl: {error}; put it on PATH")
}

impl Scope {
    pub fn find(&self) -> Result<Target<'_>> {
        let [namespace, name, uuid] = self.cluster()?;
        let selector =
            format!("--selector=app.kubernetes.io/component=meta,cpfs.io/cluster={name},cpfs.io/shard=0");
        let pods = self.list(&["pods", &format!("--namespace={namespace}"), &selector], POD_FIELDS)?;
        // Any will do, since `cpfs` looks for the active server. One that is not ready may be cut off.
        let [pod, ..] = pods
            .into_iter()
            .filter(|[_, started, ..]| !started.is_empty())
            .min_by_key(|[_, _, ready, deleted]| (ready != "True", !deleted.is_empty()))
            .with_context(|| {
                format!(
                    "no metadata pod of {namespace}/{name} is running; \
                     see `kubectl -n {namespace} get cpfs,pods -o wide`"
                )
            })?;
        Ok(Target { scope: self, namespace, pod, uuid })
    }

    fn cluster(&self) -> Result<[String; 3]> {
        let (mut clusters, place) = self.clusters()?;
        clusters.retain(|[_, name, _]| self.cluster.as_ref().is_none_or(|wanted| wanted == name));
        let names: Vec<_> =
            clusters.iter().map(|[namespace, name, _]| format!("{namespace}/{name}")).collect();
        ensure!(
            names.len() < 2,
            "there are several CpfsClusters ({}); choose one with --namespace and --cluster",
            names.join(", ")
        );
        clusters.pop().with_context(|| {
            let name = self.cluster.as_ref().map(|name| format!(" {name}")).unwrap_or_default();
            format!("there is no CpfsCluster{name} in {place}; check --cluster, --namespace and --context")
        })
    }

    /// The clusters, and words for where they were sought.
    fn clusters(&self) -> Result<(Vec<[String; 3]>, String)> {
        if let Some(namespace) = &self.namespace {
            let found = self.list(&[CLUSTERS, &format!("--namespace={namespace}")], CLUSTER_FIELDS)?;
            return Ok((found, format!("the namespace {namespace}")));
        }
        match self.list(&[CLUSTERS, "--all-namespaces"], CLUSTER_FIELDS) {
            Err(error) if error.to_string().contains("(Forbidden)") => {
                Ok((self.list(&[CLUSTERS], CLUSTER_FIELDS)?, "the context's namespace".to_owned()))
            }
            found => Ok((found?, "any namespace".to_owned())),
        }
    }

    /// These fields of each object. One that is absent is empty.
    fn list<const N: usize>(&self, what: &[&str], fields: [&str; N]) -> Result<Vec<[String; N]>> {
        let row = fields.map(|field| format!("{{{field}}}")).join(",");
        let format = format!("--output=jsonpath={{range .items[*]}}{row}{{\"\\n\"}}{{end}}");
        // A credential plugin may have something to ask.
        let output = self
            .kubectl("get")
            .args(what)
            .arg(format)
            .stdin(Stdio::inherit())
            .output()
            .map_err(cannot_run)?;
        if !output.status.success() {
            let complaint = String::from_utf8_lossy(&output.stderr);
            bail!("kubectl get failed: {}", complaint.lines().last().unwrap_or(&output.status.to_string()));
        }
        let parse = |line: &str| {
            let cells: Vec<_> = line.split(',').map(str::to_owned).collect();
            cells.try_into().map_err(|_| anyhow!("kubectl get printed {line:?}, which was not asked for"))
        };
        String::from_utf8_lossy(&output.stdout).lines().map(parse).collect()
    }

    fn kubectl(&self, verb: &str) -> Command {
        let mut command = Command::new("kubectl");
        command.arg(verb);
        command.args(self.kubeconfig.iter().map(|file| format!("--kubeconfig={file}")));
        command.args(self.context.iter().map(|name| format!("--context={name}")));
        command
    }
}

impl Target<'_> {
    pub fn cpfs(&self, words: &[impl AsRef<OsStr>], terminal: bool) -> Command {
        let mut command = self.scope.kubectl("exec");
        command.args([&format!("--namespace={}", self.namespace), &self.pod, "--container=meta"]);
        command.args(terminal.then_some("-it")).args(["--", "cpfs"]).args(words);
        command
    }
}
