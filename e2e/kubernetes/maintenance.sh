# shellcheck shell=bash
# Cases for upgrades and drains, under a workload that must see no error, and for edits to a cluster.

: "${scratch:?harness.sh comes first}"

# drain POD SECONDS: drains the servers from that pod's node.
drain() {
    kubectl drain "$(system get "pod/$1" -o jsonpath='{.spec.nodeName}')" --pod-selector="$SERVERS" --timeout="$2s"
}

budgets() { system get pdb/main-meta-0 pdb/main-a-data -o jsonpath='{.items[*].status.disruptionsAllowed}'; }

a_second_drain_waits_until_the_group_is_ready() {
    eventually 30 prints "1 1" budgets
    drain main-a-data-0 60
    refuses "disruption budget" drain main-a-data-1 3
    kubectl uncordon -l kubernetes.io/os=linux
    eventually 120 prints "1 1" budgets
    drain main-a-data-1 60
    kubectl uncordon -l kubernetes.io/os=linux
    eventually 120 prints "1 1" budgets
}

# Each pod's name and image, oldest first.
server_images() {
    system get pods -l "$1" --sort-by=.metadata.creationTimestamp \
        -o jsonpath='{range .items[*]}{.metadata.name} {.spec.containers[0].image}{"\n"}{end}'
}

# all_pods_run TAG
all_pods_run() {
    prints "" sed "/:$1\$/d" <(server_images 'app.kubernetes.io/component in (meta, data, csi-node, mounter)') &&
        prints 8 grep -c . <(server_images "$SERVERS")
}

a_helm_upgrade_replaces_one_server_at_a_time_and_the_active_one_last() {
    local image active number
    image=$(system get pod/main-meta-0-0 -o jsonpath='{.spec.containers[0].image}')
    active=$(admin status --json | jq --raw-output '.meta[] | select(.role == "active").name')
    for number in {1..5}; do
        on-node "node-$number" ctr -n k8s.io images tag "$image" "${image%:*}:next"
    done
    helm upgrade cpfs charts/cpfs --namespace cpfs --reuse-values --set image.tag=next --wait --timeout 120s
    eventually 240 all_pods_run next
    node_pods_are_rolled_out
    mentions "taking the mount over" system logs "$(node_pod mounter 1)"
    wait_until_ready
    mentions "main-$active " tail -n 1 <(server_images app.kubernetes.io/component=meta)
    # Each data server had registered before the next one's pod was made.
    system get pods -l cpfs.io/group=main-a --sort-by=.metadata.creationTimestamp -o json | jq --exit-status '
        [.items[] | .metadata.creationTimestamp, (.status.conditions[] | select(.type == "Ready").lastTransitionTime)]
        | . == sort'
}

a_helm_upgrade_brings_a_new_field() {
    local patch='{"spec": {"novelty": "new"}}'
    refuses novelty system patch dsg/main-a --type=merge -p "$patch" --warnings-as-errors
    cp -R charts/cpfs "$scratch/chart"
    sed -i -E 's/^( +)pool:$/\1novelty: {type: string}\n&/' "$scratch/chart/templates/crds.yaml"
    helm upgrade cpfs "$scratch/chart" --namespace cpfs --reuse-values --wait --timeout 120s
    eventually 30 prints new system patch dsg/main-a --type=merge -p "$patch" --dry-run=server -o jsonpath='{.spec.novelty}'
}

# The reader goes with its node, as any pod does.
each_other_node_is_drained_in_turn() {
    local number name
    for number in {2..5}; do
        name=$(node "$number")
        kubectl drain "$name" --ignore-daemonsets --delete-emptydir-data --force --timeout=180s
        the_workload_goes_on
        kubectl uncordon "$name"
    done
    eventually 120 prints "1 1" budgets
    start_pod reader 2
}

leader() { system get lease/cpfs-operator -o jsonpath='{.spec.holderIdentity}'; }

has_another_leader() { leader | grep -v -x -F "$1"; }

a_standby_operator_takes_over() {
    local first
    first=$(leader)
    system scale deployment/cpfs-operator --replicas=2
    system rollout status deployment/cpfs-operator --timeout=60s
    prints "$first" leader
    system delete "pod/$first"
    eventually 20 has_another_leader "$first"
    system scale deployment/cpfs-operator --replicas=1
    a_deleted_service_comes_back
}

small() { system exec small-meta-0-0 -- cpfs "$@"; }

a_second_cluster_runs_beside_the_first() {
    start_group small 1Gi
    small volume create only-here
    prints "" sed -n /only-here/p <(admin volume list)
}

one_metadata_server_becomes_three() {
    system patch cpfscluster/small --type=merge -p '{"spec": {"meta": {"replicas": 3}}}'
    eventually 120 prints 3/3 system get cpfscluster/small -o jsonpath='{.status.metaServersUp}'
    system delete pvc/store-small-meta-0-0 pod/small-meta-0-0 --timeout=60s
    eventually 60 mentions only-here system exec small-meta-0-1 -- cpfs volume list
    eventually 60 mentions "has a vote" system logs small-meta-0-0
}

small_has_grown() { small status --json | jq --exit-status '.phase == "Ready" and .groups[0].freeBytes > 6e9'; }

storage_grows_and_pod_settings_reach_the_pods() {
    local class
    class=$(system get pvc/store-small-a-data-0 -o jsonpath='{.spec.storageClassName}')
    kubectl patch "storageclass/$class" -p '{"allowVolumeExpansion": true}'
    system patch dsg/small-a --type=merge -p '{"spec": {"storage": {"size": "2Gi"},
        "pod": {"labels": {"team": "storage"}, "resources": {"requests": {"cpu": "0.02"}}}}}'
    eventually 180 small_has_grown
    prints "20m 20m 20m 20m 20m" system get pods -l team=storage \
        -o jsonpath='{.items[*].spec.containers[0].resources.requests.cpu}'
    prints "2Gi 2Gi 2Gi 2Gi 2Gi" system get pvc -l cpfs.io/group=small-a \
        -o jsonpath='{.items[*].spec.resources.requests.storage}'
    refuses "size cannot shrink" system patch dsg/small-a --type=merge -p '{"spec": {"storage": {"size": "1Gi"}}}'
}

the_second_cluster_can_be_deleted() {
    destroy_cluster small
}
