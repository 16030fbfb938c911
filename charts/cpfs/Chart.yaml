apiVersion: v2
name: cpfs
description: The operator and CSI driver of CPFS, a shared POSIX filesystem
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.33.0-0"
keywords: [storage, filesystem, csi, ReadWriteMany]
