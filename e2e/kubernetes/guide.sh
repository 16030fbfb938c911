# shellcheck shell=bash
# Cases that do what docs/kubernetes.md says, in its own words. They need chart.sh.

: "${scratch:?harness.sh comes first}"

guide_section() { awk -v title="## $1" '/^## / { inside = $0 == title } inside' docs/kubernetes.md; }

# guide_blocks SECTION LANGUAGE: its fenced blocks, of which there must be one. Manifests are kept apart.
guide_blocks() {
    guide_section "$1" | awk -v language="$2" '
        /^```/ { inside = $0 == "```" language; if (inside && found++ && language == "yaml") print "---"; next }
        inside
        END { if (!found) { print "the guide has no " language " block there" >"/dev/stderr"; exit 1 } }'
}

# The commands in the numbered steps of a section.
guide_steps() {
    # shellcheck disable=SC2016
    guide_section "$1" | grep -E '^([0-9]+\.|  ) ' | grep -E -o '`(kubectl|helm) [^`]+`' | tr -d '`'
}

# follow COMMAND...: runs the script that the command prints.
follow() {
    "$@" >"$scratch/guide"
    timeout 600 bash -eux -o pipefail "$scratch/guide"
}

guide_manifests() {
    guide_blocks "Use a volume" yaml | sed "s|image: busybox$|image: ${CPFS_E2E_BUSYBOX:-localhost/busybox:test}|"
}

the_guide_installs_cpfs() {
    remove_the_disks_and_the_crds
    follow guide_blocks Install sh
    eventually 30 prints "Ready Ready" phases cpfscluster/main dsg/main-a
}

the_guides_pod_writes_to_its_claim() {
    guide_manifests | kubectl apply -f -
    kubectl wait --for=jsonpath='{.status.phase}'=Succeeded pod/hello --timeout=120s
    kubectl logs hello | grep -E ' (1\.0G|1024\.0M) .* /shared$'
}

the_guides_commands_administer() {
    follow guide_blocks Administer sh >"$scratch/answers"
    mentions "is Ready" cat "$scratch/answers"
}

the_guides_steps_remove_everything() {
    local volume
    volume=$(kubectl get pvc/shared -o jsonpath='{.spec.volumeName}')
    guide_manifests | kubectl delete --timeout=90s -f -
    kubectl wait --for=delete "pv/$volume" --timeout=60s
    follow guide_steps Administer
    eventually 90 prints "" system get pods,pvc -o name
}
