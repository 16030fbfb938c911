apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: cpfs
provisioner: csi.cpfs.io
allowVolumeExpansion: true
parameters:
  cluster: main
  namespace: cpfs
