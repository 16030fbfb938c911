{{ include "cpfs.account" (list . "csi-controller") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cpfs-csi-controller
  labels: {{- include "cpfs.labels" (list . "csi-controller") | nindent 4 }}
rules:
  - {apiGroups: [cpfs.io], resources: [cpfsclusters], verbs: [get]}
  # The rest is the provisioner's and the resizer's.
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, update]}
  - {apiGroups: [""], resources: [persistentvolumeclaims/status], verbs: [patch]}
  - {apiGroups: [""], resources: [events], verbs: [create, patch]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses, volumeattributesclasses], verbs: [get, list, watch]}
  - {apiGroups: [""], resources: [nodes], verbs: [get]}
---
{{ include "cpfs.account" (list . "csi-node") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cpfs-csi-node
  labels: {{- include "cpfs.labels" (list . "csi-node") | nindent 4 }}
rules:
  - {apiGroups: [cpfs.io], resources: [cpfsclusters], verbs: [get]}
  # For its zone, which reads prefer.
  - {apiGroups: [""], resources: [nodes], verbs: [get]}
