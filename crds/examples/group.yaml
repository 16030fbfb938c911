# Five servers of 100Gi hold 400Gi of files. For more room, apply another group.
apiVersion: cpfs.io/v1alpha1
kind: DataServerGroup
metadata:
  name: main-a
  namespace: cpfs
spec:
  cluster: main
  pool: default
  # This one is for five nodes. On three, use 2 and 1, or 4 and 2. It cannot change later.
  code: {data: 4, parity: 1}
  # Add storageClassName to use a class other than the default.
  storage:
    size: 100Gi
