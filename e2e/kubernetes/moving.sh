# shellcheck shell=bash
# Cases in which files move between groups, under the workload.

FILES=40

# files_on GROUP_NAME
files_on() { admin status --json | jq ".groups[] | select(.name == \"$1\") | .files"; }

a_class_places_by_hash_and_a_workload_starts_on_it() {
    new_class hashed '{parameters: {placement: "hash", pools: "default"}}'
    kubectl label storageclass/hashed "$FIXTURE-"
    claim shared hashed
    kubectl label "node/$(node 2)" topology.kubernetes.io/zone=default --overwrite
    apply_pod writer 1
    apply_pod reader 2
    running writer reader
    inside writer "mkdir /shared/kept; cd /shared/kept; for n in \$(seq $FILES); do seq \$n 50000 >\$n; done
        md5sum * >/tmp/sums; mv /tmp/sums .."
    a_workload_starts
    eventually 10 mentions zone=default system logs -l app.kubernetes.io/component=mounter --tail=5
}

a_new_group_takes_its_share_when_a_rebalance_is_requested() {
    sed s/main-a/main-b/ crds/examples/group.yaml | kubectl apply -f -
    eventually 90 prints 2/2 system get cpfscluster/main -o jsonpath='{.status.groupsReady}'
    prints 0 files_on main-b
    system patch cpfscluster/main --type=merge -p '{"spec": {"rebalance": {"request": "first"}}}'
    system wait --for=condition=Rebalanced cpfscluster/main --timeout=90s
    # Fewer than 5 of 40 fall on one side once in ten million runs.
    (($(system get cpfscluster/main -o jsonpath='{.status.rebalance.movedFiles}') >= 5))
    (($(files_on main-a) >= 5 && $(files_on main-b) >= 5))
    the_workload_goes_on
}

a_class_keeps_two_copies_and_is_refused_three() {
    new_class twice '{parameters: {placement: "balanced=default:2"}}'
    new_class thrice '{parameters: {placement: "balanced=default:3"}}'
    new_claim twice 1Gi '{storageClassName: "twice"}'
    new_claim thrice 1Gi '{storageClassName: "thrice"}'
    new_pod twice twice
    running twice
    inside twice 'yes | head -c 1048576 >/shared/file'
    eventually 20 prints 2097152 used_by "$(volume_of twice)"
    eventually 30 mentions "pool default has 2 groups, and the volume needs 3" tenant events --for pvc/thrice
    clean_up
}

# used_by VOLUME
used_by() { admin volume list --json | jq ".[] | select(.name == \"$1\") | .usedBytes"; }

a_deleted_group_is_drained_and_then_goes() {
    system delete dsg/main-a --timeout=120s
    prints main-b jq --raw-output '.groups[].name' <(admin status --json)
    eventually 60 prints "" system get pods -l cpfs.io/group=main-a -o name
    the_workload_goes_on
}

the_workload_and_the_moved_files_are_whole() {
    the_workload_saw_no_error
    inside reader 'cd /shared/kept; md5sum -c ../sums'
    admin fsck
    tenant delete pod/writer pod/reader pvc/shared --timeout=60s
    kubectl delete storageclass/hashed
}
