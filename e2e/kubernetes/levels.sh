# shellcheck shell=bash
# Cases for feature levels, and for moving between the last release and this checkout.
# Those of the release need CPFS_E2E_RELEASE, which e2e/kubernetes/upgrade sets.

feature_level() { system get cpfscluster/main -o jsonpath='{.status.featureLevel}'; }

released_level() { awk 'END { print $1 }' e2e/releases/commits; }

# finalize_after TIME
finalize_after() {
    system patch cpfscluster/main --type=merge -p "{\"spec\": {\"upgrade\": {\"finalizeAfter\": \"$1\"}}}"
}

a_new_cluster_is_at_the_newest_level() {
    prints $(($(released_level) + 1)) feature_level
    prints True condition cpfscluster/main Finalized status
    mentions "the newest" kubectl cpfs upgrade status
    refuses "finalizeAfter must be Never" finalize_after soon
}

# tag_of CHART
tag_of() { awk '$1 == "appVersion:" { print $2 }' "$1/Chart.yaml"; }

# rollout_ends CHART: every pod runs that chart's image, and the workload has outlasted the change.
rollout_ends() {
    eventually 300 all_pods_run "$(tag_of "$1")"
    node_pods_are_rolled_out
    wait_until_ready
    the_workload_goes_on
}

the_released_chart_installs() {
    local number
    for number in {1..5}; do
        on-node "node-$number" ctr -n k8s.io images import --local - <"$CPFS_E2E_RELEASE/image.tar"
    done
    install_chart "$CPFS_E2E_RELEASE/source/charts/cpfs"
    kubectl apply -f "$CPFS_E2E_RELEASE/source/crds/examples/"
    wait_until_ready
}

upgrade_and_wait() {
    helm upgrade cpfs charts/cpfs --namespace cpfs --reset-then-reuse-values --wait --timeout 120s
    eventually 60 prints HeldBack condition cpfscluster/main Finalized reason
    mentions "supports only level $(released_level)" condition cpfscluster/main Finalized message
    rollout_ends charts/cpfs
    eventually 60 prints Waiting condition cpfscluster/main Finalized reason
    prints "$(released_level)" feature_level
    prints 86400 jq '.status.upgrade | (.finalizeAt | fromdate) - (.rolledOutAt | fromdate)' \
        <(system get cpfscluster/main -o json)
}

a_helm_upgrade_from_the_release_waits_a_day_to_finalize() { upgrade_and_wait; }

a_helm_rollback_brings_the_release_back() {
    helm rollback cpfs 1 --namespace cpfs --wait --timeout 120s
    rollout_ends "$CPFS_E2E_RELEASE/source/charts/cpfs"
    admin fsck
}

the_upgrade_can_be_made_again() { upgrade_and_wait; }

the_operator_finalizes_when_the_spec_says() {
    finalize_after Never
    eventually 30 prints Manual condition cpfscluster/main Finalized reason
    finalize_after 5s
    system wait --for=condition=Finalized cpfscluster/main --timeout=60s
    prints $(($(released_level) + 1)) feature_level
    eventually 30 mentions "the newest" system events --for cpfscluster/main
    the_workload_goes_on
}

the_files_are_whole_and_the_replicas_agree() {
    the_workload_saw_no_error
    has_the_tree reader
    mentions "repaired 0 problems" admin fsck
    prints 0 metric meta cpfs_meta_disagreements_total
}

a_rollback_that_comes_too_late_damages_nothing() {
    helm rollback cpfs 1 --namespace cpfs --wait --timeout 120s
    eventually 120 mentions "upgrade CPFS" system logs main-a-data-4
    helm upgrade cpfs charts/cpfs --namespace cpfs --reset-then-reuse-values --wait --timeout 120s
    eventually 300 all_pods_run "$(tag_of charts/cpfs)"
    node_pods_are_rolled_out
    wait_until_ready
    has_the_tree writer
    has_the_tree reader
    mentions "repaired 0 problems" admin fsck
}
