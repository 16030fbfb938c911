# Unit tests of the alert rules, for promtool. A series has a sample each minute, and each case names all
# the alerts that are firing.
rule_files: [../../../charts/cpfs/files/alerts.yaml]
tests:
  - name: a healthy cluster, a restart and a failover raise nothing
    interval: 1m
    input_series:
      - {series: 'up{cpfs_cluster="main", cpfs_component="meta", pod="a"}', values: 1x10 0x4 1x30}
      - {series: 'cpfs_cluster_phase{cpfs_cluster="main", pod="a", phase="Pending"}', values: 0x10 stale}
      - {series: 'cpfs_cluster_phase{cpfs_cluster="main", pod="b", phase="Pending"}', values: _x12 1 0x30}
      - {series: 'cpfs_cluster_meta_server_up{server="meta-0-0"}', values: 1x10 0x4 1x30}
      - {series: 'cpfs_group_phase{group="a", phase="Degraded"}', values: 0x5 1x10 0x30}
      - {series: 'cpfs_group_phase{group="a", phase="Creating"}', values: 1x5 0x40}
      - {series: 'cpfs_group_rebuild_left_bytes{server="moving"}', values: 900-10x45}
      - {series: 'cpfs_group_rebuild_left_bytes{server="current"}', values: 0x45}
      - {series: 'cpfs_group_used_bytes{group="a"}', values: 84x45}
      - {series: 'cpfs_group_free_bytes{group="a"}', values: 13x45}
      - {series: 'cpfs_group_used_bytes{group="new"}', values: 0x45}
      - {series: 'cpfs_group_free_bytes{group="new"}', values: 0x45}
      - {series: 'cpfs_volume_used_bytes{volume="unlimited"}', values: 100x45}
      - {series: 'cpfs_volume_quota_bytes{volume="unlimited"}', values: 0x45}
      - {series: 'cpfs_scrub_problems{cpfs_cluster="main"}', values: 0x45}
      - {series: 'cpfs_meta_disk_full{pod="a"}', values: 0x45}
      - {series: 'cpfs_meta_disk_free_bytes{pod="a"}', values: 16x45}
      - {series: 'cpfs_meta_disk_size_bytes{pod="a"}', values: 100x45}
      - {series: 'cpfs_meta_damaged{pod="a"}', values: 0x45}
      - {series: 'cpfs_meta_rebuilds_total{pod="a"}', values: 0x45}
      - {series: 'cpfs_data_blocks_total{outcome="rebuilt"}', values: 0+9x45}
      - {series: 'cpfs_data_refusals_total{reason="REFUSAL_RETRY"}', values: 0+9x45}
      - {series: 'cpfs_data_request_seconds_bucket{operation="survey", le="6.5"}', values: 0x45}
      - {series: 'cpfs_data_request_seconds_bucket{operation="survey", le="+Inf"}', values: 0+9x45}
      - {series: 'cpfs_operator_reconciliations_total{result="stale"}', values: 0+9x45}
      - {series: 'cpfs_csi_calls_total{code="Ok"}', values: 0+9x45}
      - {series: 'cpfs_csi_calls_total{code="Unavailable"}', values: 0+1x3 3x40}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 40m, exp_samples: []}

  - name: an outage of one cluster is not hidden by another
    interval: 1m
    input_series:
      - {series: 'up{cpfs_cluster="main"}', values: 1x5}
      - {series: 'up{cpfs_cluster="other"}', values: 1x5}
      - {series: 'cpfs_cluster_phase{cpfs_cluster="main", phase="Pending"}', values: 0 stale}
      - {series: 'cpfs_cluster_phase{cpfs_cluster="other", phase="Pending"}', values: 0 1x4}
    promql_expr_test:
      - expr: &firing sum without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="CpfsNoActiveMetadataServer", cpfs_cluster="main"}', value: 1}
          - {labels: '{alertname="CpfsClusterPending", cpfs_cluster="other"}', value: 1}

  - name: a certificate is not renewed
    interval: 1m
    input_series:
      - {series: 'cpfs_certificate_expiry_timestamp_seconds{pod="stuck"}', values: 900x12}
      - {series: 'cpfs_certificate_lifetime_seconds{pod="stuck"}', values: 900x12}
      - {series: 'cpfs_certificate_expiry_timestamp_seconds{pod="renewed"}', values: 900x4 1200x4 1500x4}
      - {series: 'cpfs_certificate_lifetime_seconds{pod="renewed"}', values: 900x12}
    promql_expr_test:
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - {labels: '{alertname="CpfsCertificateExpiring", pod="stuck"}', value: 1}

  - name: a failover does not restart the wait
    interval: 1m
    input_series:
      - {series: 'cpfs_group_phase{pod="a", instance="a", group="g", phase="Degraded"}', values: 1x9 stale}
      - {series: 'cpfs_group_phase{pod="b", instance="b", group="g", phase="Degraded"}', values: _x10 1x9}
    alert_rule_test:
      - alertname: CpfsGroupDegraded
        eval_time: 15m
        exp_alerts:
          - exp_labels: {group: g, severity: warning}
            exp_annotations: {summary: Group g has no redundancy. Take down no other server of it.}

  - name: a group says how many more servers it can lose, and which domains it cannot
    interval: 1m
    input_series:
      - {series: 'cpfs_group_phase{pod="a", group="g", phase="Degraded"}', values: 1x15}
      - {series: 'cpfs_group_tolerates{pod="a", group="g"}', values: 1x15}
      - {series: 'cpfs_group_fatal_domain_servers{pod="a", group="g", domain="n1", remedy="2+1 would fit"}', values: 3x15}
      - {series: 'cpfs_group_used_bytes{pod="a", group="g"}', values: 90x15}
      - {series: 'cpfs_group_free_bytes{pod="a", group="g"}', values: 8x15}
      - {series: 'cpfs_group_data_servers{pod="a", group="g"}', values: 1x15}
      - {series: 'cpfs_group_parity_servers{pod="a", group="g"}', values: 2x15}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="CpfsGroupDegraded"}', value: 1}
          - {labels: '{alertname="CpfsGroupWouldLoseData"}', value: 1}
    alert_rule_test:
      - alertname: CpfsGroupDegraded
        eval_time: 15m
        exp_alerts:
          - exp_labels: {group: g, severity: warning}
            exp_annotations: {summary: "Group g lacks a server, and can lose 1 more."}
      - alertname: CpfsGroupWouldLoseData
        eval_time: 15m
        exp_alerts:
          - exp_labels: {group: g, domain: n1, remedy: 2+1 would fit, severity: warning}
            exp_annotations: {summary: "Group g would lose data with n1, which has 3 of its servers; 2+1 would fit."}

  - name: servers that stay away
    interval: 1m
    input_series:
      - {series: 'up{cpfs_component="data", pod="p"}', values: 0x30}
      - {series: 'up{pod="not-ours"}', values: 0x30}
      - {series: 'cpfs_cluster_meta_server_up{server="meta-0-1"}', values: 0x30}
      - {series: 'cpfs_group_phase{group="new", phase="Creating"}', values: 1x30}
      - {series: 'cpfs_group_phase{group="old", phase="Degraded"}', values: 1x30}
      - {series: 'cpfs_group_rebuild_left_bytes{server="data-0-3"}', values: 900-100x4 500x25}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="CpfsPodDown", cpfs_component="data", pod="p"}', value: 1}
          - {labels: '{alertname="CpfsMetadataServerDown", server="meta-0-1"}', value: 1}
          - {labels: '{alertname="CpfsGroupNotCreated", group="new"}', value: 1}
          - {labels: '{alertname="CpfsGroupDegraded", group="old"}', value: 1}
          - {labels: '{alertname="CpfsRebuildStalled", server="data-0-3"}', value: 1}

  - name: copies stay behind
    interval: 1m
    input_series:
      - {series: 'cpfs_files_behind{cpfs_cluster="c"}', values: 3x60}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="CpfsCopiesBehind"}', value: 1}

  - name: room runs out
    interval: 1m
    input_series:
      - {series: 'cpfs_group_used_bytes{group="a"}', values: 90x15}
      - {series: 'cpfs_group_free_bytes{group="a"}', values: 8x15}
      - {series: 'cpfs_volume_used_bytes{volume="v"}', values: 95x15}
      - {series: 'cpfs_volume_quota_bytes{volume="v"}', values: 100x15}
      - {series: 'cpfs_data_refusals_total{reason="REFUSAL_NO_SPACE"}', values: 0x14 1}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="CpfsGroupFilling", group="a"}', value: 1}
          - {labels: '{alertname="CpfsVolumeFilling", volume="v"}', value: 1}
          - {labels: '{alertname="CpfsOutOfSpace"}', value: 1}

  - name: a metadata disk fills
    interval: 1m
    input_series:
      - {series: 'cpfs_meta_disk_free_bytes{pod="m"}', values: 14x15}
      - {series: 'cpfs_meta_disk_size_bytes{pod="m"}', values: 100x15}
      - {series: 'cpfs_meta_disk_full{pod="m"}', values: 0x13 1 1}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="CpfsMetadataDiskFilling", pod="m"}', value: 1}
          - {labels: '{alertname="CpfsMetadataDiskFull", pod="m"}', value: 1}

  - name: metadata replicas are damaged, one of them before its first scrape
    interval: 1m
    input_series:
      - {series: 'cpfs_meta_damaged{pod="waiting"}', values: 1x70}
      - {series: 'cpfs_meta_rebuilds_total{pod="at-start"}', values: _x60 1x10}
      - {series: 'cpfs_meta_rebuilds_total{pod="long-ago"}', values: 1x70}
    promql_expr_test:
      - expr: *firing
        eval_time: 70m
        exp_samples:
          - {labels: '{alertname="CpfsMetadataDamaged", pod="waiting"}', value: 1}
          - {labels: '{alertname="CpfsMetadataDamaged", pod="at-start"}', value: 1}

  - name: blocks go bad
    interval: 1m
    input_series:
      - {series: 'cpfs_data_blocks_total{pod="p", outcome="repaired"}', values: 0 1}
      - {series: 'cpfs_data_disks_rebuilt_total{pod="erased"}', values: 0 1}
      - {series: 'cpfs_data_blocks_total{cpfs_cluster="rebuilding", outcome="lost"}', values: 0 1}
      - {series: 'cpfs_scrub_problems{cpfs_cluster="scrubbed"}', values: 0 2}
      - {series: 'cpfs_meta_disagreements_total{pod="m"}', values: 0 1}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - {labels: '{alertname="CpfsDiskCorrupting", pod="p", outcome="repaired"}', value: 1}
          - {labels: '{alertname="CpfsDiskCorrupting", pod="erased"}', value: 1}
          - {labels: '{alertname="CpfsDataDamaged", cpfs_cluster="rebuilding"}', value: 1}
          - {labels: '{alertname="CpfsDataDamaged", cpfs_cluster="scrubbed"}', value: 1}
          - {labels: '{alertname="CpfsReplicasDiffer", pod="m"}', value: 1}

  - name: things are slow, or keep failing
    interval: 1m
    input_series:
      - {series: 'cpfs_data_request_seconds_bucket{pod="p", operation="read", le="1.6"}', values: 0+90x20}
      - {series: 'cpfs_data_request_seconds_bucket{pod="p", operation="read", le="6.5"}', values: 0+100x20}
      - {series: 'cpfs_data_request_seconds_bucket{pod="p", operation="read", le="+Inf"}', values: 0+100x20}
      - {series: 'cpfs_meta_commit_seconds_bucket{le="0.4"}', values: 0+90x20}
      - {series: 'cpfs_meta_commit_seconds_bucket{le="1.6"}', values: 0+100x20}
      - {series: 'cpfs_meta_commit_seconds_bucket{le="+Inf"}', values: 0+100x20}
      - {series: 'cpfs_operator_reconciliations_total{kind="CpfsCluster", result="error"}', values: 0+9x20}
      - {series: 'cpfs_csi_calls_total{method="CreateVolume", code="Unavailable"}', values: 0+2x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="CpfsDataServerSlow", pod="p"}', value: 1}
          - {labels: '{alertname="CpfsMetadataSlow"}', value: 1}
          - {labels: '{alertname="CpfsOperatorFailing", kind="CpfsCluster"}', value: 1}
          - {labels: '{alertname="CpfsDriverFailing", method="CreateVolume"}', value: 1}
