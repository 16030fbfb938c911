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

# filter NODE_NUMBER -I|-D RULE...: adds or removes a rule that drops packets on a node.
filter() { on-node "$(node "$1")" iptables "${@:2}" -j DROP; }

# isolate NODE_NUMBER -I|-D
isolate() {
    filter "$1" "$2" INPUT -i eth0
    filter "$1" "$2" OUTPUT -o eth0
    filter "$1" "$2" FORWARD -i eth0
    filter "$1" "$2" FORWARD -o eth0
}

# To all the others it is as if it had lost power. The file can change only once its lease has run out.
a_node_vanishes_for_longer_than_its_lease_and_its_mount_recovers() {
    inside writer 'echo before >/shared/cached'
    prints before inside reader 'cat /shared/cached'
    isolate 2 -I
    trap 'isolate 2 -D' EXIT
    inside writer 'echo after >/shared/cached'
    the_workload_goes_on
    trap - EXIT
    isolate 2 -D
    eventually 60 prints after inside reader 'cat /shared/cached'
    inside reader 'rm /shared/cached'
    eventually 120 prints "1 1" budgets
}

block_dns() { for number in {1..5}; do filter "$number" "$1" FORWARD -d 10.200.0.1 -p udp --dport 53; done; }

servers_wait_for_dns_and_a_pod_waits_for_them() {
    block_dns -I
    trap 'block_dns -D' EXIT
    system delete pods -l "$SERVERS" --timeout=60s
    apply_pod patient 4
    eventually 120 mentions "cannot mount" tenant events --for pod/patient
    prints Pending tenant get pod/patient -o jsonpath='{.status.phase}'
    trap - EXIT
    block_dns -D
    wait_until_ready
    prints "0 0 0 0 0 0 0 0" system get pods -l "$SERVERS" -o jsonpath='{..restartCount}'
    start_pod patient 4
    has_the_tree patient
    tenant delete pod/patient --timeout=60s
}

a_created_group_is_kept_until_its_cluster_is_deleted() {
    system delete dsg/main-a --wait=false
    eventually 30 prints CannotDrain condition dsg/main-a DeletionBlocked reason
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
