{{- /* Takes a list of the root context and the object's values. */}}
{{- define "cpfs.monitoringMetadata" -}}
namespace: {{ (first .).Release.Namespace | quote }}
{{- $own := include "cpfs.labels" (list (first .) "monitoring") | fromYaml }}
labels: {{- merge (dict) ((last .).labels | default dict) $own | toYaml | nindent 2 }}
{{- end }}

{{- $monitoring := .Values.monitoring }}
{{- if $monitoring.podMonitor.create }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: cpfs
  {{- include "cpfs.monitoringMetadata" (list . $monitoring.podMonitor) | nindent 2 }}
spec:
  # A CpfsCluster can be in any namespace.
  namespaceSelector: {any: true}
  selector:
    matchLabels: {app.kubernetes.io/name: cpfs}
  podMetricsEndpoints:
    - port: metrics
      {{- with $monitoring.podMonitor.interval }}
      interval: {{ . }}
      {{- end }}
      relabelings:
        - {sourceLabels: [__meta_kubernetes_pod_label_cpfs_io_cluster], targetLabel: cpfs_cluster}
        - {sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component], targetLabel: cpfs_component}
{{- end }}

{{- if $monitoring.prometheusRule.create }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: cpfs
  {{- include "cpfs.monitoringMetadata" (list . $monitoring.prometheusRule) | nindent 2 }}
spec: {{- .Files.Get "files/alerts.yaml" | trim | nindent 2 }}
{{- end }}

{{- if $monitoring.dashboard.create }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: cpfs-dashboard
  {{- include "cpfs.monitoringMetadata" (list . $monitoring.dashboard) | nindent 2 }}
data:
  cpfs.json: | {{- .Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}
