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
  resources:
    requests: {cpu: 10m, memory: 32Mi}

csiController:
  resources:
    requests: {cpu: 10m, memory: 32Mi}

provisioner:
  image: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
  resources:
    requests: {cpu: 10m, memory: 32Mi}
