{{ include "cpfs.account" (list . "operator") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cpfs-operator
  labels: {{- include "cpfs.labels" (list . "operator") | nindent 4 }}
rules:
  - {apiGroups: [cpfs.io], resources: [cpfsclusters], verbs: [get, list, watch]}
  - {apiGroups: [cpfs.io], resources: [dataservergroups], verbs: [get, list, watch, patch]}
  - {apiGroups: [cpfs.io], resources: [cpfsclusters/status, dataservergroups/status], verbs: [patch]}
  - {apiGroups: [apps], resources: [statefulsets], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, create, patch]}
  - {apiGroups: [""], resources: [services, secrets], verbs: [get, create, patch]}
  # It lets the CSI driver read one Secret of each cluster.
  - {apiGroups: [rbac.authorization.k8s.io], resources: [roles, rolebindings], verbs: [get, create, patch]}
  - {apiGroups: [""], resources: [pods], verbs: [list, delete]}
  - {apiGroups: [""], resources: [pods/eviction], verbs: [create]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [list, patch]}
  - {apiGroups: [""], resources: [nodes], verbs: [get]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
  - {apiGroups: [storage.k8s.io], resources: [csidrivers], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: cpfs-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "cpfs.labels" (list . "operator") | nindent 4 }}
rules:
  - {apiGroups: [apps], resources: [daemonsets], verbs: [get, list, watch, create, patch]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [cpfs-operator], verbs: [get, update]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: cpfs-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "cpfs.labels" (list . "operator") | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: cpfs-operator}
subjects:
  - kind: ServiceAccount
    name: cpfs-operator
    namespace: {{ .Release.Namespace | quote }}
