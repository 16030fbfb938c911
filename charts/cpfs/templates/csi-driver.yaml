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
  volumeLifecycleModes: [Persistent]
