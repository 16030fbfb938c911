# shellcheck shell=bash
# A script lists its cases in order, and then calls `run_cases`. That runs them all, or else those that
# CPFS_E2E_CASE names, after only the cases that they need.

planned=()
declare -A kind_of arguments_of needs_of is_chosen
current_needs=

# after CASE...: the cases that are listed next need what these leave behind.
after() { current_needs=$*; }

# plan KIND CASE [ARGUMENT...]
plan() {
    local need
    for need in $current_needs; do
        [[ -v kind_of[$need] ]] || { echo "$2 needs $need, which is not listed before it" >&2 && exit 2; }
    done
    planned+=("$2")
    kind_of[$2]=$1
    arguments_of[$2]=$(printf '%q ' "${@:2}")
    needs_of[$2]=$current_needs
}

check() { plan check "$@"; }

# If it fails, the rest are not run.
required() { plan required "$@"; }

# It runs commands on the nodes themselves, which only the test cluster allows.
check_on_nodes() { plan check_on_nodes "$@"; }

choose() {
    local need
    if [[ ! -v kind_of[$1] ]]; then
        printf '%s\n' "there is no case $1; the cases are:" "${planned[@]}" >&2
        exit 2
    fi
    is_chosen[$1]=true
    for need in ${needs_of[$1]}; do
        choose "$need"
    done
}

run_cases() {
    local name failed_before
    for name in ${CPFS_E2E_CASE:-${planned[*]}}; do
        choose "$name"
    done
    for name in "${planned[@]}"; do
        [[ -v is_chosen[$name] ]] || continue
        if [[ ${kind_of[$name]} == check_on_nodes && -z ${CPFS_CLUSTER_DIR:-} ]]; then
            echo "NOT RUN  ${name//_/ }: it needs e2e/with-cluster"
            continue
        fi
        failed_before=${failed:?harness.sh comes first}
        eval "run_case ${arguments_of[$name]}"
        if [[ ${kind_of[$name]} == required ]] && ((failed > failed_before)); then
            echo "The remaining cases need that one, and were not run."
            break
        fi
    done
    finish
}
