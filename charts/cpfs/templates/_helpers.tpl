{{/* The CSI driver's name is fixed, so a cluster has one release, and objects need no prefix. */}}

{{- define "cpfs.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* Takes the component. */}}
{{- define "cpfs.selector" -}}
app.kubernetes.io/name: cpfs
app.kubernetes.io/component: {{ . }}
{{- end }}

{{/* Takes a list of the root context and the component. */}}
{{- define "cpfs.labels" -}}
{{- $root := first . -}}
{{ include "cpfs.selector" (last .) }}
app.kubernetes.io/instance: {{ $root.Release.Name | quote }}
app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $root.Release.Service }}
{{- end }}

{{/* A ServiceAccount bound to the ClusterRole of the same name. Takes the same list. */}}
{{- define "cpfs.account" -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: cpfs-{{ last . }}
  namespace: {{ (first .).Release.Namespace | quote }}
  labels: {{- include "cpfs.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: cpfs-{{ last . }}
  labels: {{- include "cpfs.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: cpfs-{{ last . }}}
subjects:
  - kind: ServiceAccount
    name: cpfs-{{ last . }}
    namespace: {{ (first .).Release.Namespace | quote }}
{{- end }}

{{- define "cpfs.unprivilegedPod" -}}
enableServiceLinks: false
nodeSelector: {kubernetes.io/os: linux}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "cpfs.unprivilegedContainer" -}}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* A container that runs a `cpfs` command to its end. */}}
{{- define "cpfs.command" -}}
image: {{ include "cpfs.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
command: [/usr/local/bin/cpfs]
resources:
  requests: {cpu: 10m, memory: 32Mi}
{{ include "cpfs.unprivilegedContainer" . }}
{{- end }}

{{/* A container from the CPFS image. */}}
{{- define "cpfs.daemon" -}}
image: {{ include "cpfs.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
ports:
  - {name: metrics, containerPort: 7480}
readinessProbe:
  httpGet: {path: /readyz, port: metrics}
  periodSeconds: 3
  timeoutSeconds: 5
livenessProbe:
  httpGet: {path: /healthz, port: metrics}
  periodSeconds: 20
  timeoutSeconds: 5
{{ include "cpfs.unprivilegedContainer" . }}
{{- end }}
