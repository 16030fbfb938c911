{{- $policies := .Values.networkPolicies }}
{{- if $policies.create }}
{{- $namespaces := append $policies.clusterNamespaces .Release.Namespace | uniq }}
{{- range $namespaces }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cpfs
  namespace: {{ quote . }}
  labels: {{- include "cpfs.labels" (list $ "network") | nindent 4 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: cpfs}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 7400}, {port: 7401}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: cpfs}
          namespaceSelector:
            matchExpressions:
              - {key: kubernetes.io/metadata.name, operator: In, values: {{ list . $.Release.Namespace | uniq | toJson }}}
        {{- range $policies.clientsFrom }}
        - {{ toJson . }}
        {{- end }}
    {{- with $policies.metricsFrom }}
    - ports: [{port: 7480}]
      from: {{ toJson . }}
    {{- end }}
{{- end }}
{{- end }}
