# shellcheck shell=bash
# Classes, claims and pods that belong to one case, which ends with `clean_up`.

FIXTURE=cpfs.io/e2e-fixture

# fixture OBJECT [CHANGES]: applies the object, with the changes merged in. Both are jq expressions.
fixture() {
    jq --null-input "($1) * (${2:-"{}"}) | .metadata.labels[\"$FIXTURE\"] = \"true\"" | tenant apply -f -
}

# new_class NAME [CHANGES]
new_class() {
    fixture "{apiVersion: \"storage.k8s.io/v1\", kind: \"StorageClass\", metadata: {name: \"$1\"},
        provisioner: \"csi.cpfs.io\", parameters: {cluster: \"main\", namespace: \"cpfs\"}}" "${2:-}"
}

# new_claim NAME SIZE [CHANGES_TO_SPEC]
new_claim() {
    fixture "{apiVersion: \"v1\", kind: \"PersistentVolumeClaim\", metadata: {name: \"$1\"},
        spec: {accessModes: [\"ReadWriteMany\"], storageClassName: \"cpfs\",
            resources: {requests: {storage: \"$2\"}}}}" "{spec: ${3:-"{}"}}"
}

# new_pod NAME CLAIM [CHANGES_TO_SPEC]: a pod that is not root, with the claim at /shared.
new_pod() {
    fixture "{apiVersion: \"v1\", kind: \"Pod\", metadata: {name: \"$1\"},
        spec: {securityContext: {runAsUser: 1000, runAsGroup: 1000},
            containers: [{name: \"shell\", image: \"${CPFS_E2E_BUSYBOX:-localhost/busybox:test}\",
                command: [\"sh\", \"-c\", \"trap exit TERM; sleep 3600 & wait\"],
                volumeMounts: [{name: \"shared\", mountPath: \"/shared\"}]}],
            volumes: [{name: \"shared\", persistentVolumeClaim: {claimName: \"$2\"}}]}}" "{spec: ${3:-"{}"}}"
}

volume_of() { tenant get "pvc/$1" -o jsonpath='{.spec.volumeName}'; }

# has_no_volume NAME
has_no_volume() {
    local volumes
    volumes=$(admin volume list) && ! grep -F -- "$1" <<<"$volumes"
}

# It also takes whatever a case that failed has left.
clean_up() {
    local volume volumes
    volumes=$(tenant get pvc -l "$FIXTURE" -o jsonpath='{.items[*].spec.volumeName}')
    tenant delete pods -l "$FIXTURE" --timeout=60s
    tenant delete pvc -l "$FIXTURE" --timeout=60s
    kubectl delete pv,storageclass -l "$FIXTURE" --timeout=60s
    for volume in $volumes; do
        eventually 60 prints "" kubectl get "pv/$volume" --ignore-not-found -o name
    done
}
