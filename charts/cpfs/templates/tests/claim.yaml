# The image has no shell, so the file that is written is a backup, whose every chunk has a checksum.
# The claim belongs to the pod, and goes when it does.
apiVersion: v1
kind: Pod
metadata:
  name: cpfs-test
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "cpfs.labels" (list . "test") | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- include "cpfs.unprivilegedPod" . | nindent 2 }}
  initContainers:
    - name: is-cpfs
      args: [layout, /claim]
      volumeMounts:
        - {name: claim, mountPath: /claim}
      {{- include "cpfs.command" . | nindent 6 }}
    - name: write
      args: [--config=/etc/cpfs/client.yaml, backup, /claim/backup]
      volumeMounts:
        - {name: claim, mountPath: /claim}
        - {name: config, mountPath: /etc/cpfs}
      {{- include "cpfs.command" . | nindent 6 }}
  containers:
    - name: read
      args: [restore, /claim/backup, --dir=/claim/restored]
      volumeMounts:
        - {name: claim, mountPath: /claim}
      {{- include "cpfs.command" . | nindent 6 }}
  volumes:
    - name: config
      secret: {secretName: {{ .Values.cluster.name }}-admin}
    - name: claim
      ephemeral:
        volumeClaimTemplate:
          spec:
            accessModes: [ReadWriteMany]
            storageClassName: {{ .Values.cluster.storageClass.name | quote }}
            resources:
              requests: {storage: {{ .Values.cluster.meta.storage.size | quote }}}
