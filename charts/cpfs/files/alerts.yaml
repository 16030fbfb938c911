# Each target needs the labels that docs/monitoring.md names. `without (instance, pod)` keeps an alert
# the same one when another metadata server takes over.
groups:
  - name: cpfs
    rules:
      - alert: CpfsNoActiveMetadataServer
        expr: count by (namespace, cpfs_cluster) (up{cpfs_cluster!=""}) unless on (namespace, cpfs_cluster) cpfs_cluster_phase
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.cpfs_cluster }} has no metadata majority, and every call waits. Bring its metadata servers back."
      - alert: CpfsClusterPending
        expr: max without (instance, pod, phase) (cpfs_cluster_phase{phase="Pending"}) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Calls on {{ $labels.cpfs_cluster }} wait for a group, a metadata shard, or the end of a restore. See cpfs status."
      - alert: CpfsCertificateExpiring
        expr: cpfs_certificate_expiry_timestamp_seconds - time() < cpfs_certificate_lifetime_seconds / 3
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The certificate of {{ $labels.pod }} is not being renewed. Check the operator, and the condition Applied."
      # A server of the first release has no cpfs_group_tolerates, and a Degraded group of its can lose none.
      - alert: CpfsGroupDegraded
        expr: |
          (max without (instance, pod) (cpfs_group_tolerates) or 0 * max without (instance, pod, phase) (cpfs_group_phase))
            and max without (instance, pod, phase) (cpfs_group_phase{phase="Degraded"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Group {{ $labels.group }} {{ if eq $value 0.0 }}has no redundancy. Take down no other server of it.{{ else }}lacks a server, and can lose {{ $value }} more.{{ end }}"
      - alert: CpfsGroupWouldLoseData
        expr: max without (instance, pod) (cpfs_group_fatal_domain_servers)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Group {{ $labels.group }} would lose data with {{ $labels.domain }}, which has {{ $value }} of its servers; {{ $labels.remedy }}."
      - alert: CpfsCopiesBehind
        expr: max without (instance, pod) (cpfs_files_behind) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Some files of {{ $labels.cpfs_cluster }} have fewer copies than they should. See cpfs status."
      - alert: CpfsGroupNotCreated
        expr: max without (instance, pod, phase) (cpfs_group_phase{phase="Creating"}) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The servers of group {{ $labels.group }} have never all connected. Check their pods and claims."
      - alert: CpfsMetadataServerDown
        expr: max without (instance, pod) (cpfs_cluster_meta_server_up) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} of {{ $labels.cpfs_cluster }} is down, or has not caught up."
      - alert: CpfsRebuildStalled
        expr: |
          max without (instance, pod) (cpfs_group_rebuild_left_bytes) > 0
            and max without (instance, pod) (changes(cpfs_group_rebuild_left_bytes[5m])) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The rebuild of {{ $labels.server }} makes no progress. See its log, and check its disk for room."
      # Room for k bytes of file data is k + m on the disks. The first release has only 4+1.
      - alert: CpfsGroupFilling
        expr: |
          max without (instance, pod) (cpfs_group_used_bytes / (cpfs_group_used_bytes + (
            cpfs_group_free_bytes * (1 + cpfs_group_parity_servers / cpfs_group_data_servers) or 1.25 * cpfs_group_free_bytes
          ))) > 0.85
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Group {{ $labels.group }} is {{ $value | humanizePercentage }} full. Grow its disks, or add a group."
      - alert: CpfsOutOfSpace
        expr: sum by (namespace, cpfs_cluster) (increase(cpfs_data_refusals_total{reason="REFUSAL_NO_SPACE"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.cpfs_cluster }} refuses writes for want of room. Delete files, or grow the full group's disks."
      - alert: CpfsVolumeFilling
        expr: max without (instance, pod) (cpfs_volume_used_bytes / (cpfs_volume_quota_bytes > 0)) > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Volume {{ $labels.volume }} has used {{ $value | humanizePercentage }} of its quota. Grow its claim."
      - alert: CpfsDiskCorrupting
        expr: |
          increase(cpfs_data_blocks_total{outcome="repaired"}[1h]) > 0
            or increase(cpfs_data_disks_rebuilt_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pod }} had bad blocks, and repaired them. If it goes on, replace its disk."
      - alert: CpfsDataDamaged
        expr: |
          max by (namespace, cpfs_cluster) (cpfs_scrub_problems) > 0
            or sum by (namespace, cpfs_cluster) (increase(cpfs_data_blocks_total{outcome="lost"}[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.cpfs_cluster }} has files that could not be repaired or checked. cpfs scrub lists them."
      - alert: CpfsDataServerSlow
        expr: histogram_quantile(0.99, sum without (operation) (rate(cpfs_data_request_seconds_bucket{operation=~"read|write_fresh|patch"}[5m]))) > 2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pod }} takes over 2 seconds for one request in a hundred. Check its disk and network."
      - alert: CpfsMetadataSlow
        expr: histogram_quantile(0.99, sum without (instance, pod) (rate(cpfs_meta_commit_seconds_bucket[5m]))) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.cpfs_cluster }} takes over half a second for one commit in a hundred. Check the metadata disks."
      - alert: CpfsReplicasDiffer
        expr: increase(cpfs_meta_disagreements_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The metadata replicas of {{ $labels.cpfs_cluster }} differed. The log of {{ $labels.pod }} says which; run cpfs fsck."
      - alert: CpfsMetadataDiskFull
        expr: cpfs_meta_disk_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.pod }} is full, so its shard takes no new files. Enlarge it, or delete files."
      - alert: CpfsMetadataDiskFilling
        expr: cpfs_meta_disk_free_bytes / cpfs_meta_disk_size_bytes < 0.15
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.pod }} is over 85% full."
      - alert: CpfsMetadataDamaged
        expr: cpfs_meta_damaged == 1 or cpfs_meta_rebuilds_total > 0 unless cpfs_meta_rebuilds_total offset 1h == cpfs_meta_rebuilds_total
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pod }} found its files damaged. It is rebuilt if its peers are sound; check its disk."
      - alert: CpfsPodDown
        expr: up{cpfs_component!=""} == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pod }} does not answer Prometheus."
      - alert: CpfsOperatorFailing
        expr: sum by (namespace, kind) (rate(cpfs_operator_reconciliations_total{result="error"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The operator keeps failing on a {{ $labels.kind }}. Its log says why."
      - alert: CpfsDriverFailing
        expr: sum by (namespace, pod, method) (rate(cpfs_csi_calls_total{code!="Ok"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.method }} keeps failing in {{ $labels.pod }}. Its log says why."
