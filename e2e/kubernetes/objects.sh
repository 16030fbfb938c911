# shellcheck shell=bash
# Makes and inspects the objects that the cases use.

# Where CPFS runs, and where its users do.
system() { kubectl -n cpfs "$@"; }
tenant() { kubectl -n cpfs-e2e "$@"; }

# Runs the cpfs command as an administrator.
admin() { system exec main-meta-0-0 -- cpfs "$@"; }

# condition RESOURCE TYPE FIELD
condition() {
    system get "$1" -o jsonpath="{.status.conditions[?(@.type==\"$2\")].$3}"
}

# metric COMPONENT PATTERN: the sum of the matching samples, over that component's pods.
metric() {
    local pod
    for pod in $(system get pods -l "app.kubernetes.io/component=$1" -o name); do
        kubectl get --raw "/api/v1/namespaces/cpfs/pods/${pod#pod/}:7480/proxy/metrics" || return
    done | awk -v pattern="^$2" '$1 ~ pattern { sum += $2 } END { print sum }'
}

# phases RESOURCE...
phases() { system get "$@" -o jsonpath='{.items[*].status.phase}'; }

wait_until_ready() {
    system wait --for=condition=Ready cpfscluster/main dsg/main-a --timeout=120s
}

# start_cluster NAME SIZE: one more, with one metadata server and one group.
start_cluster() {
    sed "s/main/$1/; s/replicas: 3/replicas: 1/" crds/examples/cluster.yaml | kubectl apply -f -
    start_group "$@"
}

# start_group CLUSTER SIZE
start_group() {
    sed "s/main/$1/; s/100Gi/$2/" crds/examples/group.yaml | kubectl apply -f -
    system wait --for=condition=Ready "cpfscluster/$1" "dsg/$1-a" --timeout=120s
}

# destroy_cluster NAME
destroy_cluster() {
    system delete "cpfscluster/$1" "dsg/$1-a" --timeout=60s
    system delete pvc -l "cpfs.io/cluster=$1" --timeout=90s
}

node_plugins_are_ready() {
    local ready wanted
    read -r ready wanted < <(system get daemonset/cpfs-csi-node \
        -o jsonpath='{.status.numberReady} {.status.desiredNumberScheduled}{"\n"}')
    ((ready > 0 && ready == wanted))
}

# The Nth of the nodes that run the node plugin, from 1.
node() {
    system get pods -l app.kubernetes.io/component=csi-node \
        -o jsonpath='{range .items[*]}{.spec.nodeName}{"\n"}{end}' | sort | sed -n "$1p"
}

# claim NAME CLASS
claim() {
    tenant apply -f - <<YAML
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: $1}
spec:
  accessModes: [ReadWriteMany]
  storageClassName: $2
  resources: {requests: {storage: 1Gi}}
YAML
}

# apply_pod NAME NODE_NUMBER [READ_ONLY]: a pod that is not root, with the claim `shared` at /shared.
apply_pod() {
    tenant apply -f - <<YAML
apiVersion: v1
kind: Pod
metadata: {name: $1}
spec:
  nodeName: $(node "$2")
  securityContext: {runAsUser: 1000, runAsGroup: 1000}
  containers:
    - name: shell
      image: ${CPFS_E2E_BUSYBOX:-localhost/busybox:test}
      command: [sh, -c, "trap exit TERM; sleep 3600 & wait"]
      volumeMounts: [{name: shared, mountPath: /shared}]
  volumes:
    - name: shared
      persistentVolumeClaim: {claimName: shared, readOnly: ${3:-false}}
YAML
}

# running POD...
running() { tenant wait --for=condition=Ready "${@/#/pod/}" --timeout=90s; }

start_pod() {
    apply_pod "$@"
    running "$1"
}

# inside POD SCRIPT. Calls on a volume wait for its servers for ever, hence the limit.
inside() {
    timeout 120 kubectl -n cpfs-e2e exec -i "$1" -- sh -ec "$2"
}
