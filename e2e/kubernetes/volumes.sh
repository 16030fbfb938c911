# shellcheck shell=bash
# Cases for the CSI driver. They share the claim `shared`, and the tree that is written to it.

: "${scratch:?harness.sh comes first}"

# Describes a tree in the same words on this machine and in busybox.
DESCRIBE_TREE='export LC_ALL=C
    find . -type f -exec sha256sum {} + | sort
    find . -type f -exec stat -c "%n %a %h %s %Y" {} + | sort
    find . -type d | sort
    find . -type l -exec readlink {} \;'
LARGE_FILE_BYTES=20000003

make_tree() {
    mkdir -p "$1/empty folder"
    cp -R charts crds csi daemons docs operator proto "$1"
    head -c "$LARGE_FILE_BYTES" /dev/urandom >"$1/large"
    touch "$1/empty file"
    ln "$1/docs/kubernetes.md" "$1/hard link"
    ln -s docs/kubernetes.md "$1/symbolic link"
    chmod -R go-w "$1"
}

has_the_tree() {
    inside "$1" "cd /shared/tree; $DESCRIBE_TREE" | diff "$scratch/tree.txt" -
}

# What the one group's files take on its disks. No server's own figure can be larger.
used_bytes() {
    admin status --json | grep -o '"usedBytes": *[0-9]*' | grep -o '[0-9]*$' | sort -n | tail -n 1
}

# used_bytes_are -gt|-lt BYTES
used_bytes_are() {
    local used
    used=$(used_bytes) && echo "$used bytes are used" && test "$used" "$1" "$2"
}

a_claim_binds() {
    claim shared cpfs
    tenant wait --for=jsonpath='{.status.phase}'=Bound pvc/shared --timeout=60s
}

a_pod_that_is_not_root_writes_a_tree() {
    make_tree "$scratch/tree"
    (cd "$scratch/tree" && sh -ec "$DESCRIBE_TREE") >"$scratch/tree.txt"
    start_pod writer 1
    prints "" inside writer 'ls -A /shared'
    tar -C "$scratch" -c tree | inside writer 'tar -C /shared -x'
    prints 1000:1000 inside writer 'stat -c %u:%g /shared/tree/large'
}

a_pod_on_another_node_reads_the_tree() {
    start_pod reader 2
    mentions "/shared fuse.cpfs" inside reader 'cat /proc/mounts'
    has_the_tree reader
}

df_shows_the_size_of_the_claim() {
    local size_kib used_kib
    read -r _ size_kib used_kib _ < <(inside reader 'df -Pk /shared | tail -n 1')
    prints $((1024 * 1024)) echo "$size_kib"
    test "$used_kib" -gt $((LARGE_FILE_BYTES / 1024))
}

size_kib() { inside "$1" 'df -Pk /shared' | awk 'END { print $2 }'; }

a_claim_grows_while_it_is_in_use() {
    refuses "uota exceeded" inside writer 'fallocate -l 1500M /shared/big'
    tenant patch pvc/shared -p '{"spec": {"resources": {"requests": {"storage": "2Gi"}}}}'
    tenant wait --for=jsonpath='{.status.capacity.storage}'=2Gi pvc/shared --timeout=60s
    eventually 10 prints $((2 * 1024 * 1024)) size_kib reader
    inside writer 'fallocate -l 1500M /shared/big && rm /shared/big'
}

the_driver_passes_csi_sanity() {
    local node uid kubelet=/var/lib/kubelet
    read -r node uid < <(system get pods -l app.kubernetes.io/component=csi-controller \
        -o jsonpath='{.items[0].spec.nodeName} {.items[0].metadata.uid}{"\n"}')
    # Its own path is too long for a socket's address.
    on-node "$node" ln -s "$kubelet/pods/$uid/volumes/kubernetes.io~empty-dir/socket/csi.sock" /run/controller.sock
    on-node "$node" tee /run/parameters.yaml <<<'{cluster: main, namespace: cpfs}'
    on-node "$node" "$(command -v csi-sanity)" --ginkgo.no-color --ginkgo.fail-on-empty \
        --csi.endpoint="$kubelet/plugins/csi.cpfs.io/csi.sock" --csi.controllerendpoint=/run/controller.sock \
        --csi.mountdir="$kubelet/sanity-mount" --csi.stagingdir="$kubelet/sanity-staging" \
        --csi.testvolumeparameters=/run/parameters.yaml
}

a_read_only_mount_refuses_writes() {
    start_pod viewer 1 true
    inside viewer 'cat /shared/tree/docs/kubernetes.md' | cmp - "$scratch/tree/docs/kubernetes.md"
    refuses "Read-only file system" inside viewer 'touch /shared/new'
    tenant delete pod/viewer --timeout=60s
    # The writer shared that node's mount, and must have lost neither it nor the right to write.
    inside writer 'touch /shared/new'
}

an_unknown_parameter_is_named_on_the_claim() {
    sed 's/name: cpfs/name: cpfs-misspelt/; s/cluster:/clutser:/' crds/examples/storageclass.yaml |
        kubectl apply -f -
    claim misspelt cpfs-misspelt
    eventually 30 mentions 'parameter "clutser" is unknown' tenant events --for pvc/misspelt
    tenant delete pvc/misspelt storageclass/cpfs-misspelt
}

deleting_the_claim_frees_its_space() {
    local volume
    volume=$(tenant get pvc/shared -o jsonpath='{.spec.volumeName}')
    mentions "$volume" admin volume list
    eventually 30 used_bytes_are -gt "$LARGE_FILE_BYTES"
    tenant delete pods --all --timeout=60s
    tenant delete pvc/shared --timeout=60s
    kubectl wait --for=delete "pv/$volume" --timeout=60s
    eventually 60 used_bytes_are -lt $((LARGE_FILE_BYTES / 20))
}

no_client_outlives_its_pods() {
    eventually 60 prints 0 metric mounter cpfs_csi_clients
}
