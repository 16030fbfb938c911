# shellcheck shell=bash
# Cases for mounts that outlive the processes behind them, and for pods that come and go.

# node_pod COMPONENT NODE_NUMBER
node_pod() {
    system get pods -l "app.kubernetes.io/component=$1" --field-selector "spec.nodeName=$(node "$2")" -o name
}

node_pods_are_rolled_out() {
    system rollout status daemonset/cpfs-csi-node daemonset/cpfs-mounter --timeout=120s
}

# replace_node_pod COMPONENT NODE_NUMBER
replace_node_pod() {
    system delete "$(node_pod "$@")" --timeout=60s
    eventually 60 system wait --for=condition=Ready pods -l "app.kubernetes.io/component=$1" --timeout=1s \
        --field-selector "spec.nodeName=$(node "$2")"
}

# The writer keeps the volume staged, so the kubelet asks the new plugin only to publish.
the_node_plugin_is_deleted_during_writes_and_a_second_pod_then_mounts() {
    replace_node_pod csi-node 1
    the_workload_goes_on
    start_pod newcomer 1
    has_the_tree newcomer
    tenant delete pod/newcomer --timeout=60s
}

the_mounter_is_deleted_during_writes() {
    replace_node_pod mounter 1
    the_workload_goes_on
}

# script_pod NAME NODE_NUMBER SUB_PATH SCRIPT: prints a pod that runs a script with the claim at /shared.
script_pod() {
    jq --null-input --arg name "$1" --arg node "$(node "$2")" --arg path "$3" --arg script "$4" \
        --arg image "${CPFS_E2E_BUSYBOX:-localhost/busybox:test}" '{
        apiVersion: "v1", kind: "Pod", metadata: {name: $name, labels: {scripted: "yes"}},
        spec: {nodeName: $node, volumes: [{name: "shared", persistentVolumeClaim: {claimName: "shared"}}],
               containers: [{name: "shell", image: $image, command: ["sh", "-ec", $script],
                             volumeMounts: [{name: "shared", mountPath: "/shared", subPath: $path}]}]}}'
}

# client_of NODE_NUMBER: the process that has the node's one mount.
client_of() { on-node "$(node "$1")" sh -c 'cat /run/cpfs/*/owner' | jq .id; }

a_sub_path_outlives_a_killed_client_and_a_restart_of_its_container() {
    script_pod nested 3 tree/docs 'trap exit TERM; exec 3<design.md; until [ -e /tmp/stop ]; do sleep 0.2; done' |
        jq '.spec.containers[0].workingDir = "/shared"' | tenant apply -f -
    running nested
    on-node "$(node 3)" kill -KILL "$(client_of 3)"
    inside nested 'cat /proc/1/fd/3' | cmp - docs/design.md
    inside nested 'touch /tmp/stop'
    tenant wait --for=jsonpath='{.status.containerStatuses[0].restartCount}'=1 pod/nested --timeout=60s
    eventually 30 inside nested true
    inside nested 'cat /shared/design.md' | cmp - docs/design.md
    tenant delete pod/nested --timeout=60s
}

# holders_of NODE_NUMBER: the processes that hold the node's one mount open.
holders_of() {
    # shellcheck disable=SC2016
    on-node "$(node "$1")" sh -c 'cd /run/cpfs/*; for s in *.sock; do [ ! -e "/proc/${s%-*}/exe" ] || echo "${s%-*}"; done'
}

a_mount_outlives_a_killed_mounter_and_is_made_again_if_every_holder_dies() {
    local mounter
    start_pod survivor 5
    mounter=$(on-node "$(node 5)" cut -d ' ' -f 4 "/proc/$(client_of 5)/stat")
    on-node "$(node 5)" kill -KILL "$mounter"
    has_the_tree survivor
    eventually 30 prints 3 holder_count 5
    holders_of 5 | on-node "$(node 5)" xargs kill -KILL
    eventually 10 refuses "not connected" inside survivor 'stat -f /shared'
    start_pod replacement 5
    has_the_tree replacement
    tenant delete pod/survivor pod/replacement --timeout=60s
}

holder_count() { holders_of "$1" | wc -l; }

a_pod_that_is_drained_still_has_its_mount_after_sigterm() {
    script_pod lingerer 3 "" 'trap "sleep 3; cp /shared/tree/large /shared/last; exit" TERM; sleep 3600 & wait' |
        tenant apply -f -
    running lingerer
    kubectl drain "$(node 3)" --pod-selector=scripted --force --timeout=60s
    kubectl uncordon "$(node 3)"
    inside writer 'cmp /shared/tree/large /shared/last && rm -f /shared/last'
}

start_ten_pods() {
    local number
    for number in {1..10}; do
        script_pod "brief-$number" 4 "" 'trap exit TERM; ls /shared/tree; sleep 3600 & wait'
    done | tenant apply -f -
}

# First while they are still being mounted, and then once they run.
ten_pods_start_and_are_deleted_together() {
    start_ten_pods
    tenant delete pods -l scripted --timeout=90s
    start_ten_pods
    tenant wait --for=condition=Ready pods -l scripted --timeout=120s
    tenant delete pods -l scripted --timeout=90s
    eventually 60 prints "" on-node "$(node 4)" ls /run/cpfs
}

a_pod_whose_mount_is_busy_goes_and_no_file_goes_with_it() {
    local uid
    start_pod busy 3
    uid=$(tenant get pod/busy -o jsonpath='{.metadata.uid}')
    coproc on-node "$(node 3)" sh -ec "cd /var/lib/kubelet/pods/$uid/volumes/*csi/*/mount; echo there; cat"
    read -r -u "${COPROC[0]}"
    tenant delete pod/busy --timeout=60s
    eventually 60 prints "" on-node "$(node 3)" ls /run/cpfs
    has_the_tree writer
}
