# shellcheck shell=bash
# Cases for what can be asked of a claim. Each has claims and pods of its own.

# Every name's owner, mode, links, size and times, and every file's bytes.
DESCRIBE_VOLUME='cd /shared; export LC_ALL=C
    find . -exec stat -c "%N %u:%g %f %h %s %X %Y" {} + | sort
    find . -type f -exec sha256sum {} + | sort'
# Chown and chmod move a ctime even when they change nothing else.
DESCRIBE_OWNERS='cd /shared; find . -exec stat -c "%n %u:%g %a %z" {} + | sort'

clone_of() { echo "{dataSource: {kind: \"PersistentVolumeClaim\", name: \"$1\"}}"; }

a_clone_has_its_sources_files_and_is_independent() {
    local described
    new_claim original 64Mi
    new_pod original original
    running original
    inside original 'cd /shared; mkdir -m 2750 folder; head -c 5000003 /dev/urandom >folder/large
        ln folder/large hard; ln -s folder/large soft; mkfifo pipe; touch -t 200102030405 old
        echo end | dd of=sparse bs=1M seek=99'
    described=$(inside original "$DESCRIBE_VOLUME")
    # The sparse file is larger than either claim, so it fits only with its hole.
    new_claim clone 64Mi "$(clone_of original)"
    new_pod clone clone
    running clone
    prints "$described" inside clone "$DESCRIBE_VOLUME"
    inside clone 'cd /shared; echo changed >hard; rm old'
    prints changed inside clone 'cat /shared/folder/large'
    prints "$described" inside original "$DESCRIBE_VOLUME"

    new_claim cramped 32Mi "$(clone_of original)"
    eventually 30 mentions "greater than or equal in size" tenant events --for pvc/cramped
    tenant delete pvc/cramped
    clean_up
}

a_pod_is_scheduled_with_a_claim_that_is_larger_than_the_cluster() {
    new_class cpfs-late '{volumeBindingMode: "WaitForFirstConsumer"}'
    new_claim vast 1Pi '{storageClassName: "cpfs-late"}'
    new_pod vast vast
    running vast
    prints $((1 << 40)) size_kib vast
    inside vast 'echo room >/shared/file'
    clean_up
}

volume_problems() {
    tenant get "pod/$1" -o json |
        jq --raw-output '.status.volumeHealth[]?.healthConditions[]? | "\(.status) \(.reason)"'
}

# It needs the feature gate CSIVolumeHealth.
a_pods_status_shows_the_health_of_its_volume() {
    new_claim watched 64Mi
    new_pod watched watched
    running watched
    kubectl cordon -l kubernetes.io/os=linux
    trap 'kubectl uncordon -l kubernetes.io/os=linux' EXIT
    system delete pod/main-a-data-4 --timeout=60s
    eventually 90 mentions "Degraded GroupDegraded" volume_problems watched
    kubectl uncordon -l kubernetes.io/os=linux
    wait_until_ready
    eventually 90 prints "" volume_problems watched
    admin volume delete "$(volume_of watched)"
    eventually 90 mentions "Inaccessible VolumeDeleted" volume_problems watched
    clean_up
}

mount_options_reach_the_pod_and_an_unknown_one_is_named() {
    local option options
    new_class cpfs-noexec '{mountOptions: ["rw", "noexec,noatime"]}'
    new_class cpfs-nfs '{mountOptions: ["noatime", "nfsvers=4.1"]}'
    new_claim noexec 64Mi '{storageClassName: "cpfs-noexec"}'
    new_claim nfs 64Mi '{storageClassName: "cpfs-nfs"}'
    new_pod noexec noexec
    running noexec
    options=$(inside noexec 'cat /proc/mounts' | awk '$2 == "/shared" { print $4 }')
    for option in rw noexec noatime nosuid nodev; do
        mentions ",$option," echo ",$options,"
    done
    inside noexec 'echo "#!/bin/sh" >/shared/program; chmod +x /shared/program'
    refuses "Permission denied" inside noexec /shared/program
    eventually 30 mentions 'mount option "nfsvers=4.1" is not supported' tenant events --for pvc/nfs
    clean_up
}

a_read_only_many_claim_is_read_on_two_nodes_and_written_on_none() {
    local number
    new_claim draft 64Mi
    new_pod author draft
    running author
    inside author 'echo final >/shared/text'
    new_claim published 64Mi "($(clone_of draft) + {accessModes: [\"ReadOnlyMany\"]})"
    for number in 1 2; do
        new_pod "audience-$number" published "{nodeName: \"$(node "$number")\"}"
    done
    running audience-1 audience-2
    for number in 1 2; do
        prints final inside "audience-$number" 'cat /shared/text'
        refuses "Read-only file system" inside "audience-$number" 'touch /shared/new'
    done
    clean_up
}

a_read_write_once_pod_claim_has_one_pod_at_a_time() {
    new_claim single 64Mi '{accessModes: ["ReadWriteOncePod"]}'
    new_pod holder single
    running holder
    inside holder 'echo first >/shared/turn'
    new_pod successor single
    eventually 30 mentions ReadWriteOncePod tenant events --for pod/successor
    prints Pending tenant get pod/successor -o jsonpath='{.status.phase}'
    tenant delete pod/holder --timeout=60s
    running successor
    prints first inside successor 'cat /shared/turn'
    clean_up
}

a_volume_that_was_made_by_hand_can_be_claimed() {
    admin volume create by-hand --quota 48Mi
    fixture '{apiVersion: "v1", kind: "PersistentVolume", metadata: {name: "cpfs-by-hand"},
        spec: {accessModes: ["ReadWriteMany"], capacity: {storage: "48Mi"},
            csi: {driver: "csi.cpfs.io", volumeHandle: "cpfs/main/by-hand"}}}'
    new_claim by-hand 48Mi '{storageClassName: "", volumeName: "cpfs-by-hand"}'
    new_pod by-hand by-hand '{securityContext: {runAsUser: 0}}'
    running by-hand
    prints $((48 * 1024)) size_kib by-hand
    inside by-hand 'echo kept >/shared/file'
    clean_up
    mentions by-hand admin volume list
    admin volume delete by-hand
}

a_retained_volume_outlives_its_claim_and_can_be_claimed_again() {
    local volume
    new_class cpfs-retain '{reclaimPolicy: "Retain"}'
    new_claim former 64Mi '{storageClassName: "cpfs-retain"}'
    new_pod former former
    running former
    inside former 'echo kept >/shared/file'
    volume=$(volume_of former)
    tenant delete pod/former pvc/former --timeout=60s
    kubectl wait --for=jsonpath='{.status.phase}'=Released "pv/$volume" --timeout=60s

    kubectl patch "pv/$volume" --type=merge -p '{"spec": {"claimRef": null}}'
    new_claim heir 64Mi "{storageClassName: \"cpfs-retain\", volumeName: \"$volume\"}"
    new_pod heir heir
    running heir
    prints kept inside heir 'cat /shared/file'
    kubectl patch "pv/$volume" -p '{"spec": {"persistentVolumeReclaimPolicy": "Delete"}}'
    clean_up
    has_no_volume "$volume"
}

# A claim of the kind whose files a kubelet changes unless the driver says otherwise, and a pod with it.
start_owner() {
    new_class cpfs-typed '{parameters: {"csi.storage.k8s.io/fstype": "cpfs"}}'
    new_claim "$1" 1Gi '{storageClassName: "cpfs-typed", accessModes: ["ReadWriteOnce"]}'
    new_pod "$1" "$1"
    running "$1"
}

# start_member POD CLAIM: a pod with an fsGroup.
start_member() {
    new_pod "$1" "$2" '{securityContext: {fsGroup: 2000, fsGroupChangePolicy: "Always"}}'
    running "$1"
    mentions 2000 inside "$1" 'id -G'
}

fsgroup_changes_no_file() {
    local described
    start_owner owned
    inside owned 'mkdir -m 700 /shared/folder; touch /shared/folder/file; chmod 600 /shared/folder/file'
    described=$(inside owned "$DESCRIBE_OWNERS")
    tenant delete pod/owned --timeout=60s
    start_member member owned
    prints "$described" inside member "$DESCRIBE_OWNERS"
    inside member 'touch /shared/new'
    clean_up
}

block_mode_is_refused_by_name() {
    new_claim block 64Mi '{volumeMode: "Block"}'
    eventually 30 mentions "volumeMode Block is not supported" tenant events --for pvc/block
    clean_up
}

# df_is POD CONDITION: an awk condition on size, used and free, in MiB.
df_is() {
    inside "$1" 'df -Pk /shared' |
        awk "{ print; size = \$2 / 1024; used = \$3 / 1024; free = \$4 / 1024 } END { exit !($2) }"
}

df_follows_a_claim_that_is_overfilled_expanded_and_emptied() {
    local volume write='dd if=/dev/zero of=/shared/file bs=1M count=48 conv=fsync'
    new_claim filled 32Mi
    new_pod filled filled
    running filled
    df_is filled 'size == 32 && used == 0'
    refuses "uota exceeded" inside filled "$write"
    eventually 20 df_is filled 'size == 32 && used <= 32 && free < 2'

    tenant patch pvc/filled -p '{"spec": {"resources": {"requests": {"storage": "96Mi"}}}}'
    eventually 60 df_is filled 'size == 96 && free > 60'
    inside filled "$write"
    eventually 20 df_is filled 'used >= 48 && used < 50'

    inside filled 'rm /shared/file'
    eventually 30 df_is filled 'used == 0 && free == 96'
    volume=$(volume_of filled)
    clean_up
    has_no_volume "$volume"
}
