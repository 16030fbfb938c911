# shellcheck shell=bash disable=SC2034
# What the scripts of one cluster agree on. They run from a copy in that cluster's own folder.

scripts=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
state=$(dirname "$scripts")

readonly nodes=(node-1 node-2 node-3 node-4 node-5)
readonly system_path=/usr/sbin:/usr/bin:/sbin:/bin

if [[ -e $state/unusual ]]; then
    readonly family=6 link_prefix=fd00:200:: link_bits=64 node_pods=fd00:244:0:N::/64
    readonly pod_range=fd00:244::/56 service_range=fd00:96::/112 api_service_address=fd00:96::1
    readonly cluster_domain=example.test kubelet_dir=/var/lib/elsewhere/kubelet
    readonly bridge_host='[fd00:200::1]' iptables=ip6tables record_type=aaaa forwarding=ipv6/conf/all/forwarding
else
    readonly family=4 link_prefix=10.200.0. link_bits=24 node_pods=10.244.N.0/24
    readonly pod_range=10.244.0.0/16 service_range=10.96.0.0/16 api_service_address=10.96.0.1
    readonly cluster_domain=cluster.local kubelet_dir=/var/lib/kubelet
    readonly bridge_host=10.200.0.1 iptables=iptables record_type=a forwarding=ipv4/ip_forward
fi
readonly bridge_address=${link_prefix}1

address_of() {
    echo "$link_prefix$((10 + ${1#node-}))"
}

pod_range_of() {
    echo "${node_pods/N/${1#node-}}"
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
