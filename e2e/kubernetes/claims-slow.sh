# shellcheck shell=bash
# Cases for claims that take minutes. They use the helpers of claims.sh.

# As `inside`, for a script that takes long.
slowly_inside() { timeout 1800 kubectl -n cpfs-e2e exec "$1" -- sh -ec "$2"; }

fsgroup_changes_none_of_100000_files() {
    local before after
    start_owner crowded
    # shellcheck disable=SC2016
    slowly_inside crowded 'cd /shared; for folder in $(seq 10); do
        (mkdir "$folder"; cd "$folder"; seq 10000 | xargs touch) &
    done; wait'
    before=$(slowly_inside crowded "$DESCRIBE_OWNERS")
    prints 100000 grep -c '^\./[0-9]*/[0-9]* 1000:1000 ' <<<"$before"
    tenant delete pod/crowded --timeout=60s
    start_member crowd-member crowded
    after=$(slowly_inside crowd-member "$DESCRIBE_OWNERS")
    cmp <(echo "$before") <(echo "$after")
    clean_up
}

# tight_room_is CONDITION: a jq condition on the free MiB of the cluster `tight`.
tight_room_is() {
    system exec tight-meta-0-0 -- cpfs status --json |
        jq --exit-status ".groups[0].freeBytes / 1048576 | debug | $1"
}

deleting_a_claim_frees_the_space_of_a_full_cluster() {
    local name
    # shellcheck disable=SC2016
    local fill='for n in $(seq 200); do dd if=/dev/zero of=/shared/$n bs=1M count=8 conv=fsync; done'
    start_cluster tight 256Mi
    new_class cpfs-tight '{parameters: {cluster: "tight"}}'
    for name in glutton neighbour; do
        new_claim "$name" 10Gi '{storageClassName: "cpfs-tight"}'
        new_pod "$name" "$name"
    done
    running glutton neighbour
    inside neighbour 'echo kept >/shared/early'
    refuses "No space left" slowly_inside glutton "$fill"
    refuses "No space left" slowly_inside neighbour "$fill"
    eventually 20 tight_room_is '. < 32'

    tenant delete pod/glutton pvc/glutton --timeout=60s
    eventually 120 tight_room_is '. > 600'
    inside neighbour 'dd if=/dev/zero of=/shared/late bs=1M count=200 conv=fsync'
    prints kept inside neighbour 'cat /shared/early'
    clean_up
    destroy_cluster tight
}

# The pod borrows the machine's programs, which `make test-tools` installs.
postgresql_starts_on_a_new_claim_and_not_as_root() {
    new_claim database 1Gi
    new_pod database database '{securityContext: {runAsUser: 65534, runAsGroup: 65534}}' >/dev/null
    tenant get pod/database -o json | jq '
        ["/usr", "/lib", "/lib64" | select(. != "/lib64" or $wide)] as $paths
        | {apiVersion, kind, metadata: {name: "postgresql", labels: .metadata.labels}, spec}
        | .spec.volumes += [$paths[] | {name: .[1:], hostPath: {path: .}}]
        | .spec.containers[0].volumeMounts += [$paths[] | {name: .[1:], mountPath: ., readOnly: true}]
        ' --argjson wide "$([[ -e /lib64 ]] && echo true || echo false)" | tenant apply -f -
    running postgresql
    # shellcheck disable=SC2016
    prints 500500 slowly_inside postgresql 'export PGDATA=/shared/data PGHOST=/tmp
        PATH=$(ls -d /usr/lib/postgresql/*/bin | tail -n 1):$PATH
        { initdb; pg_ctl start -l /tmp/log -o "-k /tmp -h \"\""; } >&2
        psql -qAt postgres -c "CREATE TABLE t AS SELECT generate_series(1, 1000) n" -c "SELECT sum(n) FROM t"
        pg_ctl stop >&2'
    clean_up
}
