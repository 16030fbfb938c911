# shellcheck shell=bash
# Cases for a cluster that the chart makes, for `helm test`, and for `kubectl cpfs`.

: "${scratch:?harness.sh comes first}"

# Where e2e/with-cluster leaves kubectl-cpfs.
PATH=${CPFS_BIN_DIR:-${CARGO_TARGET_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/cpfs/target}/debug}:$PATH

# After an uninstall, so that the next install is a first one.
remove_the_disks_and_the_crds() {
    kubectl delete namespace/cpfs --ignore-not-found --timeout=120s
    kubectl delete crd/cpfsclusters.cpfs.io crd/dataservergroups.cpfs.io --ignore-not-found --timeout=60s
}

install_with_a_cluster() {
    helm install cpfs charts/cpfs --namespace cpfs --create-namespace --timeout 120s \
        --set cluster.create=true,cluster.meta.replicas=1,cluster.groups.a.storage.size=1Gi "$@"
}

upgrade_the_chart() { helm upgrade cpfs charts/cpfs --namespace cpfs --reuse-values "$@"; }

resource_uids() { system get cpfscluster/main dsg/main-a -o jsonpath='{.items[*].metadata.uid}'; }

# Neither deleted nor being deleted.
the_resources_are_the_first_ones() {
    prints "$(<"$scratch/uids")" resource_uids
    prints "" system get cpfs -o jsonpath='{.items[*].metadata.deletionTimestamp}'
}

bad_values_are_refused_with_reasons() {
    local render=(helm template cpfs charts/cpfs --set cluster.create=true)
    refuses "craete" "${render[@]}" --set cluster.craete=true
    refuses "replicas" "${render[@]}" --set cluster.meta.replicas=2
    refuses "size" "${render[@]}" --set cluster.groups.a.storage.size=100GB
    refuses "longer than 40" "${render[@]}" --set "cluster.name=$(printf 'n%.0s' {1..39})"
    refuses "their own class" "${render[@]}" --set cluster.storageClass.default=true
}

the_monitoring_objects_hold_the_tested_files() {
    local objects
    objects=$(helm template cpfs charts/cpfs --show-only templates/monitoring.yaml \
        --set=monitoring.{podMonitor,prometheusRule,dashboard}.create=true \
        --set monitoring.prometheusRule.labels.release=mine | kubectl label --local -f - seen=yes -o json)
    prints "ConfigMap PodMonitor PrometheusRule" jq --slurp --raw-output 'map(.kind) | sort | join(" ")' <<<"$objects"
    prints "mine $(grep -c -e '- alert:' charts/cpfs/files/alerts.yaml)" jq --raw-output \
        'select(.kind == "PrometheusRule") | "\(.metadata.labels.release) \([.spec.groups[].rules[]] | length)"' \
        <<<"$objects"
    prints "$(<charts/cpfs/files/dashboard.json)" jq --raw-output '.data["cpfs.json"] // empty' <<<"$objects"
}

one_install_makes_a_cluster_and_its_class() {
    remove_the_disks_and_the_crds
    mentions "helm test cpfs" install_with_a_cluster "$@"
    wait_until_ready
    prints main kubectl get storageclass/cpfs -o jsonpath='{.parameters.cluster}'
    resource_uids >"$scratch/uids"
}

helm_test_writes_and_reads_a_claim_and_leaves_nothing() {
    helm test cpfs --namespace cpfs --timeout 120s
    mentions "Successfully provisioned" system events --for pvc/cpfs-test-claim
    eventually 60 prints "" kubectl get pv -o jsonpath='{.items[?(@.spec.storageClassName=="cpfs")].metadata.name}'
}

helm_test_fails_without_the_class() {
    kubectl get storageclass/cpfs -o json >"$scratch/class.json"
    kubectl delete storageclass/cpfs
    refuses cpfs-test helm test cpfs --namespace cpfs --timeout 10s
    system delete pod/cpfs-test --cascade=foreground --timeout=60s
    jq 'del(.metadata.resourceVersion, .metadata.uid)' "$scratch/class.json" | kubectl create -f -
}

the_plugin_administers_from_a_kubeconfig_alone() {
    local status=0
    mentions "is Ready" kubectl cpfs status
    KUBECONFIG=/dev/null kubectl cpfs volume create kept --kubeconfig "$CPFS_E2E_KUBECONFIG" \
        --context "$(kubectl config current-context)" --namespace cpfs --cluster main
    mentions kept admin volume list
    kubectl cpfs volume craete || status=$?
    prints 2 echo "$status"
    refuses "no CpfsCluster in the namespace default" kubectl cpfs status -n default
}

the_plugin_does_not_choose_between_clusters() {
    sed 's/main/other/; s/replicas: 3/replicas: 1/; s/size: 10Gi/{size: 1Gi, storageClassName: absent}/' \
        crds/examples/cluster.yaml | kubectl apply -f -
    refuses "several CpfsClusters (cpfs/main, cpfs/other)" kubectl cpfs status
    refuses "no metadata pod of cpfs/other is running" kubectl cpfs status --cluster other
    mentions "is Ready" kubectl cpfs status --cluster main
    system delete cpfscluster/other --timeout=30s
}

a_backup_by_the_plugin_can_be_restored_on_this_machine() {
    kubectl cpfs backup "$scratch/backup" --cluster main
    mentions "$(system get cpfscluster/main -o jsonpath='{.status.uuid}')" \
        cpfs restore "$scratch/backup" --dir "$scratch/restored"
}

upgrades_edit_the_cluster_and_never_delete_it() {
    upgrade_the_chart --set cluster.meta.spread.required=true
    prints true system get cpfscluster/main -o jsonpath='{.spec.meta.spread.required}'
    the_resources_are_the_first_ones
    upgrade_the_chart --set cluster.create=false
    the_resources_are_the_first_ones
    upgrade_the_chart --set cluster.create=true,cluster.meta.spread.required=false
    prints false system get cpfscluster/main -o jsonpath='{.spec.meta.spread.required}'
    helm rollback cpfs 1 --namespace cpfs
    the_resources_are_the_first_ones
}

an_uninstall_keeps_the_cluster_and_the_next_install_adopts_it() {
    # From a release in which the resources are plain templates.
    upgrade_the_chart
    helm uninstall cpfs --namespace cpfs --wait --timeout 120s
    the_resources_are_the_first_ones
    eventually 90 mentions kept kubectl cpfs volume list --cluster main
    install_with_a_cluster --wait "$@"
    wait_until_ready
    the_resources_are_the_first_ones
}

the_charts_cluster_can_be_removed() {
    system delete cpfs --all --timeout=90s
    helm uninstall cpfs --namespace cpfs
    eventually 90 prints "" system get pods -o name
}
