# shellcheck shell=bash
# Cases for the chart, the CRDs and the operator.

the_chart_installs() { install_chart charts/cpfs "$@"; }

# install_chart CHART [FLAG...]
install_chart() {
    helm install cpfs "$@" --namespace cpfs --create-namespace --wait --timeout 120s
    kubectl create namespace cpfs-e2e
    eventually 60 node_plugins_are_ready
    node_pods_are_rolled_out
}

the_examples_go_from_creating_to_ready() {
    kubectl apply -f crds/examples/
    system wait --for=jsonpath='{.status.phase}'=Creating cpfscluster/main dsg/main-a --timeout=30s
    wait_until_ready
    prints "Ready Ready" phases cpfscluster/main dsg/main-a
    eventually 20 prints 3/3 system get cpfscluster/main -o jsonpath='{.status.metaServersUp}'
    mentions "All five servers are up" system events --for dataservergroup/main-a
}

five_servers_are_on_five_nodes() {
    local nodes
    nodes=$(system get pods -l cpfs.io/group=main-a -o jsonpath='{range .items[*]}{.spec.nodeName}{"\n"}{end}')
    prints 5 grep -c . <(sort -u <<<"$nodes")
    prints True condition dsg/main-a Spread status
}

# try_example FILE SED_SCRIPT
try_example() {
    sed "$2" "crds/examples/$1" | kubectl apply --dry-run=server -f -
}

bad_specs_are_refused_with_reasons() {
    refuses "replicas must be 1, 3 or 5" try_example cluster.yaml 's/main/other/; s/replicas: 3/replicas: 2/'
    refuses "size must be a quantity" try_example group.yaml 's/main-a/other/; s/100Gi/100GB/'
    refuses "less than or equal to 3" try_example group.yaml 's/main-a/other/; s/parity: 1/parity: 4/'
    refuses "at most 40" try_example group.yaml "s/main-a/$(printf 'n%.0s' {1..41})/"
    refuses "only be changed from 1 to 3" try_example cluster.yaml 's/replicas: 3/replicas: 1/'
    refuses "storageClassName cannot be changed" try_example group.yaml 's/size: 100Gi/{&, storageClassName: other}/'
    refuses "cannot move to another cluster" try_example group.yaml 's/cluster: main/cluster: other/'
}

versions() {
    system get cpfs,statefulsets,poddisruptionbudgets,services,secrets,roles,rolebindings -o jsonpath='{.items[*].metadata.resourceVersion}'
}

a_settled_cluster_is_not_written_to() {
    local before passes
    passes=$(cluster_passes)
    before=$(versions)
    eventually 30 cluster_passes_exceed $((passes + 1))
    prints "$before" versions
}

cluster_passes() { metric operator 'cpfs_operator_reconciliations_total.*"CpfsCluster".*"ok"'; }

cluster_passes_exceed() { (($(cluster_passes) > $1)); }

a_deleted_service_comes_back() {
    system delete service/main-a-data
    system wait --for=create service/main-a-data --timeout=30s
}

a_group_that_was_never_created_can_be_deleted() {
    sed 's/main-a/main-b/; s/size: 100Gi/{size: 1Gi, storageClassName: absent}/' crds/examples/group.yaml |
        kubectl apply -f -
    eventually 30 prints 1/2 system get cpfscluster/main -o jsonpath='{.status.groupsReady}'
    prints "Ready Creating" phases cpfscluster/main dsg/main-b
    system delete dsg/main-b --timeout=30s
    system delete pvc -l cpfs.io/group=main-b --timeout=60s
    eventually 30 prints 1/1 system get cpfscluster/main -o jsonpath='{.status.groupsReady}'
}

uninstalling_leaves_no_pods_and_keeps_the_disks() {
    local disks
    disks=$(system get pvc -o name)
    system delete cpfs --all --timeout=60s
    kubectl delete storageclass/cpfs namespace/cpfs-e2e --wait=false
    helm uninstall cpfs --namespace cpfs
    eventually 60 prints "" system get pods -o name
    prints "$disks" system get pvc -o name
}

# The operator goes first, and then nothing removes its finalizer.
a_namespace_that_is_deleted_whole_names_what_blocks_it() {
    local remedy
    system scale deployment/cpfs-operator --replicas=0
    system wait --for=delete pods -l app.kubernetes.io/component=operator --timeout=60s
    kubectl delete namespace/cpfs --wait=false
    eventually 120 mentions cpfs.io/group condition namespace/cpfs NamespaceFinalizersRemaining message
    remedy=$(grep -o "kubectl -n cpfs patch dsg NAME.*'" docs/kubernetes.md)
    bash -c "${remedy/NAME/$1}"
    kubectl wait --for=delete namespace/cpfs --timeout=120s
}
