# The operator runs the node plugin for as long as this object exists.
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.cpfs.io
  labels: {{- include "cpfs.labels" (list . "csi-node") | nindent 4 }}
spec:
  attachRequired: false
  podInfoOnMount: false
  # A volume's root is writable by all, so the kubelet need not walk the tree at each pod's start.
  fsGroupPolicy: None
  # Every node sees the same room and a claim reserves none, so the scheduler has nothing to weigh.
  # With no topology the provisioner can publish no capacity, and pods would wait for it for ever.
  storageCapacity: false
  volumeLifecycleModes: [Persistent]
