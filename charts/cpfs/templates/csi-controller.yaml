apiVersion: apps/v1
kind: Deployment
metadata:
  name: cpfs-csi-controller
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "cpfs.labels" (list . "csi-controller") | nindent 4 }}
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- include "cpfs.selector" "csi-controller" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "cpfs.labels" (list . "csi-controller") | nindent 8 }}
      annotations:
        kubectl.kubernetes.io/default-container: csi-controller
    spec:
      serviceAccountName: cpfs-csi-controller
      {{- include "cpfs.unprivilegedPod" . | nindent 6 }}
      containers:
        - name: csi-controller
          command: [/usr/local/bin/cpfs-csi]
          args: [controller, --socket=/csi/csi.sock]
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources: {{- toYaml .Values.csiController.resources | nindent 12 }}
          {{- include "cpfs.daemon" . | nindent 10 }}
        - name: provisioner
          image: {{ .Values.provisioner.image | quote }}
          args:
            - --csi-address=/csi/csi.sock
            - --timeout=60s
            # A claim made before its cluster is Ready should bind soon after.
            - --retry-interval-max=30s
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources: {{- toYaml .Values.provisioner.resources | nindent 12 }}
          {{- include "cpfs.unprivilegedContainer" . | nindent 10 }}
        - name: resizer
          image: {{ .Values.resizer.image | quote }}
          args:
            - --csi-address=/csi/csi.sock
            - --timeout=60s
            - --retry-interval-max=30s
            # Volumes grow while they are in use, so it need not watch pods.
            - --handle-volume-inuse-error=false
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources: {{- toYaml .Values.resizer.resources | nindent 12 }}
          {{- include "cpfs.unprivilegedContainer" . | nindent 10 }}
      volumes:
        - {name: socket, emptyDir: {}}
