# shellcheck shell=bash
# Runs cases, counts them, and shows the state of the cluster when one fails.

passed=0
failed=0
# Each case runs in a subshell, so what it hands to later cases goes in files here.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# The cases delete things, so they never run on a cluster that merely happens to be current.
choose_cluster() {
    if [[ -z ${CPFS_E2E_KUBECONFIG:-} ]]; then
        echo "no test cluster; run \`e2e/with-cluster $0\`, or set CPFS_E2E_KUBECONFIG" >&2
        exit 2
    fi
    export KUBECONFIG=$CPFS_E2E_KUBECONFIG
}

# run_case CASE [ARGUMENT...]
run_case() {
    local started=$SECONDS name=${1//_/ }
    # As the condition of an `if`, the case would carry on past a failed command.
    (
        set -E
        trap backtrace ERR
        "$@"
    ) >"$scratch/log" 2>&1 </dev/null &
    if wait $!; then
        passed=$((passed + 1))
        echo "ok    $name ($((SECONDS - started)) s)"
    else
        failed=$((failed + 1))
        echo "FAIL  $name ($((SECONDS - started)) s)"
        { cat "$scratch/log"; diagnose 2>&1 || true; } | sed 's/^/      /'
    fi
}

backtrace() {
    local depth
    for ((depth = 1; depth < ${#FUNCNAME[@]}; depth++)); do
        [[ ${FUNCNAME[depth]} != run_case ]] || break
        echo "in ${FUNCNAME[depth]} at ${BASH_SOURCE[depth]}:${BASH_LINENO[depth - 1]}" >&2
    done
}

finish() {
    echo "$passed passed, $failed failed"
    exit $((failed > 0))
}

diagnose() {
    local pod
    kubectl get cpfs,pods,pvc --all-namespaces -o wide
    kubectl events --all-namespaces --types=Warning | grep '^cpfs' | tail -n 20
    for pod in $(kubectl -n cpfs get pods -o name); do
        echo "--- $pod"
        kubectl -n cpfs logs "$pod" --all-containers --tail=15
    done
}

# eventually SECONDS COMMAND...
eventually() {
    local deadline=$((SECONDS + $1)) output
    until output=$("${@:2}" 2>&1); do
        if ((SECONDS > deadline)); then
            printf 'still failing after %s s: %s\n%s\n' "$1" "${*:2}" "$output" >&2
            return 1
        fi
        sleep 1
    done
}

# prints TEXT COMMAND...: the command succeeds, and its whole output is TEXT.
prints() {
    local output
    output=$("${@:2}") || return
    diff <(echo "$1") <(echo "$output")
}

# mentions TEXT COMMAND...: the command succeeds, and its output contains TEXT.
mentions() {
    local output
    output=$("${@:2}") || return
    grep -F -- "$1" <<<"$output" || { echo "no '$1' in: $output" >&2 && false; }
}

# refuses TEXT COMMAND...: the command fails, and its message contains TEXT.
refuses() {
    local output
    if output=$("${@:2}" 2>&1); then
        echo "accepted: ${*:2}" >&2
        return 1
    fi
    mentions "$1" echo "$output"
}
