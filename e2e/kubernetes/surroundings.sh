# shellcheck shell=bash
# Cases for a cluster from `with-cluster --unusual`.

CLUSTER=$(printf 'c%.0s' {1..40})
GROUP=$(printf 'g%.0s' {1..40})

a_wrong_kubelet_folder_fails_loudly() {
    helm install cpfs charts/cpfs --namespace cpfs --create-namespace --wait --timeout 120s
    eventually 90 says_what_is_wrong
}

# Which it is depends on whether anything else has made the usual folder.
says_what_is_wrong() {
    { system events && system get pods -o yaml; } | grep -e "set the chart's kubeletDir" -e "/var/lib/kubelet is not a directory"
}

an_upgrade_corrects_it() {
    helm upgrade cpfs charts/cpfs --namespace cpfs --set kubeletDir=/var/lib/elsewhere/kubelet --wait --timeout 120s
    kubectl create namespace cpfs-e2e
    eventually 120 node_plugins_are_ready
    node_pods_are_rolled_out
}

the_longest_names_become_ready_over_ipv6() {
    local file
    for file in crds/examples/*; do
        sed "s/main-a/$GROUP/; s/main/$CLUSTER/" "$file" | kubectl apply -f -
    done
    system wait --for=condition=Ready "cpfscluster/$CLUSTER" "dsg/$GROUP" --timeout=180s
    mentions '"address": "[fd00:244:' system exec "$CLUSTER-meta-0-0" -- cpfs status --json
}

the_domain_is_not_the_usual_one() {
    mentions svc.example.test inside reader 'cat /etc/resolv.conf'
    tenant delete pods --all --timeout=60s
}
