# shellcheck shell=bash
# A dev cluster for a benchmark, and its timer. The arguments are the cpfs program and a directory to work in.

cpfs=$(realpath "$1")
work=$(mktemp -d "$2/cpfs-bench.XXXXXX")
"$(dirname "$0")/../../scripts/ensure-packages" fio jq
export CPFS_CONFIG=$work/cluster/client.yaml
cluster=

# start FLAGS...: with no limit on any rate.
start() {
    "$cpfs" dev up "$work/cluster" --mount "$work/mount" "$@" >"$work/log" 2>&1 &
    cluster=$!
    until_true grep -qx ready "$work/log"
    "$cpfs" config set rebuild-rate 0
    "$cpfs" config set rebalance-rate 0
}

stop() {
    [[ -z $cluster ]] || { kill "$cluster" && wait "$cluster"; } || true
    cluster=
    rm -rf "${work:?}/cluster"
}
trap 'stop; rmdir "$work/mount"; rm -r --one-file-system "$work"' EXIT

until_true() {
    local deadline=$((SECONDS + 1800))
    until "$@"; do
        ((SECONDS < deadline)) || { echo "gave up waiting for: $*" >&2 && exit 1; }
        sleep 0.05
    done
}

status_has() { "$cpfs" status --json | jq --exit-status "$1" >/dev/null; }
signal() { kill "-$1" "$(cat "$work/cluster/$2.pid")"; }
run_fio() { fio --name=job --filename="$work/mount/file" --fallocate=none --end_fsync=1 "$@" >/dev/null; }

timed() {
    local label=$1 began=${EPOCHREALTIME/[.,]/}
    shift
    "$@"
    local ms=$(((${EPOCHREALTIME/[.,]/} - began) / 1000))
    printf '  %-42s %4d.%02d s\n' "$label" $((ms / 1000)) $((ms % 1000 / 10))
}
