apiVersion: cpfs.io/v1alpha1
kind: CpfsCluster
metadata:
  name: main
  namespace: cpfs
spec:
  meta:
    replicas: 3
    shards: 1
    # Add storageClassName to use a class other than the default.
    storage:
      size: 10Gi
