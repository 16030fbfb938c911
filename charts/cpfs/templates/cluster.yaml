{{- /*
Helm refuses a template whose kind Kubernetes does not know yet. So the release that brings the CRDs makes
these resources in a hook, marked as Helm marks its own, and the next release adopts them as plain
templates. They must not stay hooks: Helm deletes a hook's object each time before it runs the hook.
*/}}
{{- define "cpfs.kept" -}}
namespace: {{ .Release.Namespace | quote }}
labels: {{- include "cpfs.labels" (list . "cluster") | nindent 2 }}
annotations:
  helm.sh/resource-policy: keep
  {{- if not (.Capabilities.APIVersions.Has "cpfs.io/v1alpha1") }}
  helm.sh/hook: post-install,post-upgrade
  meta.helm.sh/release-name: {{ .Release.Name | quote }}
  meta.helm.sh/release-namespace: {{ .Release.Namespace | quote }}
  {{- end }}
{{- end }}

{{- $cluster := .Values.cluster }}
{{- if $cluster.create }}
apiVersion: cpfs.io/v1alpha1
kind: CpfsCluster
metadata:
  name: {{ $cluster.name | quote }}
  {{- include "cpfs.kept" . | nindent 2 }}
spec:
  meta: {{- toYaml $cluster.meta | nindent 4 }}
  {{- with $cluster.tls }}
  tls: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- with $cluster.upgrade }}
  upgrade: {{- toYaml . | nindent 4 }}
  {{- end }}

{{- range $key, $spec := $cluster.groups }}
{{- $name := printf "%s-%s" $cluster.name $key }}
{{- if gt (len $name) 40 }}
{{- fail (printf "the group name %s is longer than 40; shorten cluster.name or the group's key" $name) }}
{{- end }}
---
apiVersion: cpfs.io/v1alpha1
kind: DataServerGroup
metadata:
  name: {{ $name }}
  {{- include "cpfs.kept" $ | nindent 2 }}
spec:
  cluster: {{ $cluster.name | quote }}
  {{- toYaml $spec | nindent 2 }}
{{- end }}

{{- if not (.Capabilities.APIVersions.Has "cpfs.io/v1alpha1") }}
---
# Kubernetes takes a moment to serve new CRDs. Helm need not wait for that, but does for a hook's pod.
apiVersion: v1
kind: Pod
metadata:
  name: cpfs-install
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "cpfs.labels" (list . "install") | nindent 4 }}
  annotations:
    helm.sh/hook: post-install,post-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- include "cpfs.unprivilegedPod" . | nindent 2 }}
  containers:
    - name: version
      args: [--version]
      {{- include "cpfs.command" . | nindent 6 }}
{{- end }}
{{- end }}
