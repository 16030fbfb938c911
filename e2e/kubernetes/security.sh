# shellcheck shell=bash
# Cases for credentials, and for what the pods may do.

: "${scratch:?harness.sh comes first}"

only_the_node_pods_break_the_restricted_profile() {
    local warnings
    warnings=$(kubectl label --dry-run=server namespace/cpfs pod-security.kubernetes.io/enforce=restricted 2>&1)
    mentions privileged echo "$warnings"
    # Pods with the same faults share a line, and only privileged ones are expected to have any.
    prints "" sed -E '/^namespace|existing pods in namespace|^Warning: cpfs-(csi-node|mounter)-.*privileged/d' <<<"$warnings"
    prints "csi-node mounter" jq --raw-output '[.items[] | select(.spec.containers[].securityContext |
        .privileged or (.readOnlyRootFilesystem | not)) | .metadata.labels["app.kubernetes.io/component"]] | unique | join(" ")' \
        <(system get pods -o json)
}

may_read() { kubectl auth can-i get "secret/$2" -n cpfs --as "system:serviceaccount:cpfs:cpfs-$1" || true; }

the_driver_can_read_no_secret_but_the_administrators() {
    local account
    for account in csi-node csi-controller; do
        prints "yes no no" xargs <<<"$(may_read "$account" main-admin; may_read "$account" main-authority; may_read "$account" other)"
    done
}

mount_config() { on-node "$(node 1)" sh -c 'cat /run/cpfs/*/client.yaml'; }

a_mount_has_a_credential_for_its_own_volume_alone() {
    prints 600 on-node "$(node 1)" sh -c 'stat -c %a /run/cpfs/*/client.yaml'
    mount_config >"$scratch/mount.yaml"
    refuses "a volume's credential does not allow" status_with "$scratch/mount.yaml"
}

status_with() { system exec -i main-meta-0-0 -- cpfs --config /dev/stdin status <"$1"; }

the_network_policies_are_accepted() {
    helm template cpfs charts/cpfs --namespace cpfs --show-only templates/network-policies.yaml \
        --set networkPolicies.create=true --set 'networkPolicies.clusterNamespaces={cpfs-e2e}' \
        --set 'networkPolicies.metricsFrom[0].ipBlock.cidr=10.0.0.0/8' >"$scratch/policies.yaml"
    prints 2 grep -c networkpolicy <(kubectl apply --dry-run=server -f "$scratch/policies.yaml")
}

a_cluster_waits_for_its_ca_secret_and_then_issues_from_it() {
    sed 's/main/small/; s/replicas: 3/replicas: 1/; s/^spec:/&\n  tls: {caSecretName: company}/' crds/examples/cluster.yaml |
        kubectl apply -f -
    eventually 30 mentions "caSecretName is company" condition cpfscluster/small Applied message
    openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=Company -keyout "$scratch/ca.key" -out "$scratch/ca.crt"
    system create secret tls company --cert "$scratch/ca.crt" --key "$scratch/ca.key"
    system wait --for=create secret/small-server --timeout=30s
    system get secret/small-server -o jsonpath='{.data.server\.pem}' | base64 --decode | openssl verify -CAfile "$scratch/ca.crt"
}

# certificates_last TIME
certificates_last() {
    system patch cpfscluster/main --type=merge -p "{\"spec\": {\"tls\": {\"certificateLifetime\": \"$1\"}}}"
}

certificates_begin_to_rotate_every_few_minutes() {
    refuses "from 10m to 999d" certificates_last 5m
    certificates_last 10m
}

# That of the mount on the first node.
mount_certificate_ends_within() {
    mount_config | sed 's/^ *//' >"$scratch/mount.pem"
    refuses "will expire" openssl x509 -checkend "$1" -in "$scratch/mount.pem"
}

every_server_and_the_mount_took_up_the_brief_certificates() {
    eventually 120 prints $((3 * 600)) metric meta cpfs_certificate_lifetime_seconds
    eventually 120 prints $((5 * 600)) metric data cpfs_certificate_lifetime_seconds
    [[ -z ${CPFS_CLUSTER_DIR:-} ]] || eventually 60 mount_certificate_ends_within 600
    certificates_last 90d
}
