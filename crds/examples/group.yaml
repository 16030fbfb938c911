# Five servers of 100Gi hold 400Gi of files. For more room, apply another group.
apiVersion: cpfs.io/v1alpha1
kind: DataServerGroup
metadata:
  name: main-a
  namespace: cpfs
spec:
  cluster: main
  pool: default
  # Add storageClassName to use a class other than the default.
  storage:
    size: 100Gi
