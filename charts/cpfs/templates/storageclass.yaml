{{- $cluster := .Values.cluster }}
{{- $class := $cluster.storageClass }}
{{- if and $cluster.create $class.create }}
{{- range append (values ($cluster.groups | default dict)) $cluster.meta }}
{{- if eq $class.name (.storage.storageClassName | default (ternary $class.name "" (not (empty $class.default)))) }}
{{- fail (printf "the servers cannot keep their disks on %s, their own class; set storage.storageClassName in cluster.meta and in each of cluster.groups" $class.name) }}
{{- end }}
{{- end }}
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ $class.name | quote }}
  labels: {{- include "cpfs.labels" (list . "cluster") | nindent 4 }}
  {{- if $class.default }}
  annotations: {storageclass.kubernetes.io/is-default-class: "true"}
  {{- end }}
provisioner: csi.cpfs.io
allowVolumeExpansion: true
reclaimPolicy: {{ $class.reclaimPolicy | default "Delete" }}
{{- with $class.mountOptions }}
mountOptions: {{ toJson . }}
{{- end }}
parameters:
  cluster: {{ $cluster.name | quote }}
  namespace: {{ .Release.Namespace | quote }}
  {{- range $key, $value := $class.parameters }}
  {{ quote $key }}: {{ quote $value }}
  {{- end }}
{{- end }}
