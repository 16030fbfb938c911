# The one image of the operator, the CSI driver and the servers.
image:
  repository: localhost/cpfs
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets. Each must exist in this release's namespace and in that of every CpfsCluster.
  pullSecrets: []

# The kubelet's --root-dir on every node.
kubeletDir: /var/lib/kubelet

crds:
  # Uninstalling the chart never removes them.
  install: true

operator:
  # One leads, and the others stand by.
  replicas: 1
  resources:
    requests: {cpu: 10m, memory: 32Mi}

csiController:
  resources:
    requests: {cpu: 10m, memory: 32Mi}

provisioner:
  image: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
  resources:
    requests: {cpu: 10m, memory: 32Mi}

resizer:
  image: registry.k8s.io/sig-storage/csi-resizer:v2.3.1
  resources:
    requests: {cpu: 10m, memory: 32Mi}

# A CpfsCluster in this release's namespace, with its groups and a StorageClass. Helm never deletes the
# cluster or a group: not on uninstall, and not when they are taken out of these values.
cluster:
  create: false
  # `helm test` uses this name and that of the class, whoever made them.
  name: main
  # The CpfsCluster's spec.meta.
  meta:
    replicas: 3
    storage: {size: 10Gi}
  # Its spec.tls: `caSecretName` and `certificateLifetime`.
  tls: {}
  # Its spec.upgrade: `finalizeAfter`. See docs/upgrading.md.
  upgrade: {}
  # The spec of each DataServerGroup, without `cluster`. The key `a` makes the group main-a.
  # On fewer than five nodes, choose a code that fits, such as `code: {data: 2, parity: 1}`.
  groups:
    a:
      storage: {size: 100Gi}
  storageClass:
    create: true
    name: cpfs
    # Whether claims that name no class get this one. The servers' storage must then name another.
    default: false
    reclaimPolicy: Delete
    # `placement`, `ndsg` and `pools`. See docs/placement.md.
    parameters: {}
    mountOptions: []

# Lets only CPFS's own pods reach the servers. It needs a network plugin that enforces NetworkPolicies.
networkPolicies:
  create: false
  # Namespaces other than this release's that have CpfsClusters.
  clusterNamespaces: []
  # NetworkPolicy peers that may reach the servers too, such as machines that mount by hand.
  clientsFrom: []
  # Those that may read metrics, such as your Prometheus.
  metricsFrom: []

# See docs/monitoring.md. The labels are those by which your Prometheus or Grafana selects each object.
monitoring:
  podMonitor:
    create: false
    labels: {}
    interval: 30s
  prometheusRule:
    create: false
    labels: {}
  dashboard:
    create: false
    labels: {grafana_dashboard: "1"}
