# shellcheck shell=bash
# Cases that take parts of CPFS away from under the pods `writer` and `reader`.

SERVERS='app.kubernetes.io/component in (meta, data)'

server_addresses() {
    system get pods -l "$SERVERS" -o jsonpath='{range .items[*]}{.metadata.name} {.status.podIP}{"\n"}{end}'
}

# With every node cordoned, the server stays away whether or not its disk is local.
phases_follow_a_server_that_goes_and_comes_back() {
    kubectl cordon -l kubernetes.io/os=linux
    system delete pod/main-a-data-2 --timeout=60s
    eventually 60 prints "Degraded Degraded" phases cpfscluster/main dsg/main-a
    mentions main-a-data-2 condition dsg/main-a Ready message
    inside writer 'cp /shared/tree/large /shared/degraded'
    inside reader 'cmp /shared/tree/large /shared/degraded && rm /shared/degraded'
    kubectl uncordon -l kubernetes.io/os=linux
    wait_until_ready
}

a_server_whose_claim_is_deleted_is_rebuilt() {
    system delete pvc/store-main-a-data-3 pod/main-a-data-3 --timeout=60s
    eventually 120 mentions "caught up" system logs main-a-data-3
    wait_until_ready
    system exec main-meta-0-0 -- cpfs scrub
}

mounts_carry_on_when_every_server_has_a_new_address() {
    local before
    before=$(server_addresses)
    system delete pods -l "$SERVERS" --timeout=60s
    inside writer 'cp /shared/tree/large /shared/copy'
    inside reader 'cmp /shared/tree/large /shared/copy'
    wait_until_ready
    prints "" comm -12 <(sort <<<"$before") <(server_addresses | sort)
}

# The reader keeps the volume staged, so the kubelet asks the new plugin only to publish.
a_new_pod_mounts_after_the_node_plugin_is_replaced() {
    system delete pods -l app.kubernetes.io/component=csi-node --field-selector "spec.nodeName=$(node 2)" \
        --timeout=60s
    eventually 30 node_plugins_are_ready
    start_pod newcomer 2
    has_the_tree newcomer
}

a_created_group_is_kept_until_its_cluster_is_deleted() {
    system delete dsg/main-a --wait=false
    eventually 30 prints GroupCreated condition dsg/main-a DeletionBlocked reason
    prints 5/5 system get dsg/main-a -o jsonpath='{.status.serversUp}'
    system delete cpfscluster/main
    system wait --for=delete dsg/main-a --timeout=30s
    eventually 60 prints "" system get pods -l "$SERVERS" -o name
}

pods_can_be_deleted_while_the_cluster_is_gone() {
    tenant delete pods --all --timeout=60s
}

a_new_pod_waits_while_the_cluster_is_gone() {
    apply_pod latecomer 3
    eventually 30 mentions "there is no CpfsCluster cpfs/main" tenant events --for pod/latecomer
    prints Pending tenant get pod/latecomer -o jsonpath='{.status.phase}'
}

the_files_are_there_when_the_resources_are_applied_again() {
    kubectl apply -f crds/examples/
    wait_until_ready
    start_pod latecomer 3
    has_the_tree latecomer
}
