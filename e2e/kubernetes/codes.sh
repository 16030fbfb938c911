# shellcheck shell=bash
# Cases for groups with other codes than 4+1, under the workload of the pod `writer`, which is on node 1.

# apply_group NAME DATA PARITY [REQUIRED]: a group on nodes 3 to 5 alone.
apply_group() {
    system apply -f - <<YAML
apiVersion: cpfs.io/v1alpha1
kind: DataServerGroup
metadata: {name: $1}
spec:
  cluster: main
  code: {data: $2, parity: $3}
  storage: {size: 100Gi}
  spread: {required: ${4:-false}}
  pod:
    affinity:
      nodeAffinity:
        requiredDuringSchedulingIgnoredDuringExecution:
          nodeSelectorTerms:
            - matchExpressions:
                - {key: kubernetes.io/hostname, operator: In, values: [$(node 3), $(node 4), $(node 5)]}
YAML
    system wait --for=condition=Ready "dsg/$1" --timeout=120s
}

# replace_group OLD NEW DATA PARITY [REQUIRED]
replace_group() {
    apply_group "${@:2}"
    system delete "dsg/$1" --timeout=180s
    system delete pvc -l "cpfs.io/group=$1" --timeout=90s
    prints "$2 $3+$4" jq --raw-output '.groups[] | "\(.name) \(.code)"' <(admin status --json)
    the_workload_goes_on
}

# servers_by_node GROUP: how many each node has.
servers_by_node() {
    system get pods -l "cpfs.io/group=$1" -o jsonpath='{range .items[*]}{.spec.nodeName}{"\n"}{end}' |
        sort | uniq -c | awk '{ print $1 }' | paste -s -d ' '
}

tolerates() { system get "dsg/$1" -o jsonpath='{.status.phase} {.status.tolerates}'; }

# A node from 3 to 5 that has neither the operator nor the metadata server through which the cases ask.
spare_node_number() {
    local number busy
    busy=$(system get pods -l 'app.kubernetes.io/component=operator' -o jsonpath='{.items[*].spec.nodeName}')
    busy+=" $(system get pod/main-meta-0-0 -o jsonpath='{.spec.nodeName}')"
    for number in 3 4 5; do
        [[ " $busy " == *" $(node "$number") "* ]] || { echo "$number" && return; }
    done
    return 1
}

# lose_a_node GROUP PARITY: to all the others it is as if the node had lost power.
lose_a_node() {
    local number
    number=$(spare_node_number)
    isolate "$number" -I
    # shellcheck disable=SC2064
    trap "isolate $number -D" EXIT
    eventually 60 prints "Degraded 0" tolerates "$1"
    the_workload_goes_on
    inside reader 'cd /shared/kept; md5sum -c ../sums'
    trap - EXIT
    isolate "$number" -D
    eventually 120 prints "Ready $2" tolerates "$1"
    system wait --for=condition=Ready cpfscluster/main --timeout=120s
}

five_servers_on_three_nodes_are_said_to_risk_data() {
    local resource
    replace_group main-b main-c 4 1
    prints "1 2 2" paste -s -d ' ' <(servers_by_node main-c | tr ' ' '\n' | sort)
    for resource in dsg/main-c cpfscluster/main; do
        eventually 30 prints False condition "$resource" Spread status
        mentions "(2 servers) or node-" condition "$resource" Spread message
        mentions "2+1 or 4+2 would fit" condition "$resource" Spread message
        mentions "loses data with node-" system get "$resource"
    done
    eventually 30 mentions "would lose data with the loss of node-" admin status
    refuses "code cannot change" system patch dsg/main-c --type=merge -p '{"spec": {"code": {"parity": 2}}}'
}

a_4_plus_1_group_is_replaced_by_a_4_plus_2_one() {
    replace_group main-c main-d 4 2 true
    prints "2 2 2" servers_by_node main-d
    eventually 30 prints True condition cpfscluster/main Spread status
    prints True condition dsg/main-d Spread status
    eventually 30 prints 1 system get pdb/main-d-data -o jsonpath='{.status.disruptionsAllowed}'
}

four_plus_two_on_three_nodes_loses_a_node() { lose_a_node main-d 2; }

a_node_with_two_servers_of_a_group_can_be_drained_and_a_second_node_cannot() {
    kubectl cordon "$(node 4)"
    refuses "disruption budget" kubectl drain "$(node 3)" --pod-selector=cpfs.io/group=main-d --timeout=15s
    prints "Degraded 1" tolerates main-d
    kubectl uncordon "$(node 4)"
    kubectl drain "$(node 3)" --pod-selector=cpfs.io/group=main-d --timeout=90s
    refuses "disruption budget" kubectl drain "$(node 4)" --pod-selector=cpfs.io/group=main-d --timeout=3s
    the_workload_goes_on
    kubectl uncordon -l kubernetes.io/os=linux
    eventually 120 prints "Ready 2" tolerates main-d
}

two_plus_one_on_three_nodes_loses_a_node() {
    replace_group main-d main-e 2 1
    prints "1 1 1" servers_by_node main-e
    lose_a_node main-e 1
}
