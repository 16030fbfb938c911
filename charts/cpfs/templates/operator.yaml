apiVersion: apps/v1
kind: Deployment
metadata:
  name: cpfs-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "cpfs.labels" (list . "operator") | nindent 4 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  selector:
    matchLabels: {{- include "cpfs.selector" "operator" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "cpfs.labels" (list . "operator") | nindent 8 }}
    spec:
      serviceAccountName: cpfs-operator
      {{- include "cpfs.unprivilegedPod" . | nindent 6 }}
      containers:
        - name: operator
          command: [/usr/local/bin/cpfs-operator]
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          args:
            - --identity=$(POD_NAME)
            - --image={{ include "cpfs.image" . }}
            - --image-pull-policy={{ .Values.image.pullPolicy }}
            {{- range .Values.image.pullSecrets }}
            - --image-pull-secret={{ . }}
            {{- end }}
            - --node-plugin-namespace={{ .Release.Namespace }}
            - --node-plugin-service-account=cpfs-csi-node
            - {{ print "--kubelet-dir=" .Values.kubeletDir | quote }}
          resources: {{- toYaml .Values.operator.resources | nindent 12 }}
          {{- include "cpfs.daemon" . | nindent 10 }}
