# shellcheck shell=bash disable=SC2034
# What the scripts of one cluster agree on. They run from a copy in that cluster's own folder.

scripts=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
state=$(dirname "$scripts")

readonly nodes=(node-1 node-2 node-3 node-4 node-5)
readonly bridge_address=10.200.0.1
readonly pod_range=10.244.0.0/16
readonly service_range=10.96.0.0/16
readonly api_service_address=10.96.0.1
readonly cluster_domain=cluster.local
readonly system_path=/usr/sbin:/usr/bin:/sbin:/bin

address_of() {
    echo "10.200.0.$((10 + ${1#node-}))"
}

pod_range_of() {
    echo "10.244.${1#node-}.0/24"
}

has_cgroup_v2() {
    [[ $(stat --file-system --format=%T /sys/fs/cgroup) == cgroup2fs ]]
}

# Hands every controller of a v2 cgroup down to its children.
delegate_controllers() {
    sed 's/[^ ]\+/+&/g' "$1/cgroup.controllers" >"$1/cgroup.subtree_control"
}

die() {
    echo "with-cluster: $*" >&2
    exit 1
}

# usage: launch LOG COMMAND...
launch() {
    local log=$state/logs/$1.log
    shift
    { "$@" || echo "$1 exited with status $?" | tee "$log.exited"; } >"$log" 2>&1 </dev/null &
}

# usage: wait_for DESCRIPTION COMMAND...
wait_for() {
    local description=$1 output marker deadline=$((SECONDS + 300))
    shift
    until output=$("$@" 2>&1); do
        for marker in "$state"/logs/*.exited; do
            [[ -e $marker ]] || continue
            tail --verbose --lines=15 "${marker%.exited}" >&2
            die "$(basename "$marker" .log.exited) stopped during the wait for $description"
        done
        if ((SECONDS > deadline)); then
            tail --lines=5 "$state"/logs/*.log >&2
            die "gave up waiting for $description: $output"
        fi
        sleep 0.3
    done
}
