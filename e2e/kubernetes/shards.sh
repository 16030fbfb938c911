# shellcheck shell=bash
# Cases with several metadata shards. The cases after them run on two.

# shellcheck disable=SC2016
the_shards_are_doubled_under_the_workload() {
    admin config set split-threshold 8
    system patch cpfscluster/main --type=merge -p '{"spec": {"meta": {"shards": 2}}}'
    eventually 120 prints 6/6 system get cpfscluster/main -o jsonpath='{.status.metaServersUp}'
    eventually 30 prints 2 shards_in_use
    inside writer 'cd /shared/kept; for n in $(seq 30); do mkdir folder-$n; echo $n >folder-$n/file; done'
    prints "0 1" shards_of_folders
    system delete pod/main-meta-1-0 pod/main-meta-1-1 pod/main-meta-1-2 --timeout=60s
    the_workload_goes_on
    inside reader 'cd /shared/kept; cat folder-*/file | sort -n; rm -r folder-*' | cmp - <(seq 30)
    wait_until_ready
    refuses "shards cannot be removed" system patch cpfscluster/main --type=merge -p '{"spec": {"meta": {"shards": 1}}}'
    refuses "power of two" system patch cpfscluster/main --type=merge -p '{"spec": {"meta": {"shards": 3}}}'
}

shards_in_use() { admin status --json | jq .shards; }

# An inode number's bits 44 to 51 are its shard.
shards_of_folders() {
    inside reader 'stat -c %i /shared/kept/folder-*' | while read -r inode; do echo $((inode >> 44 & 255)); done | sort -u | xargs
}
