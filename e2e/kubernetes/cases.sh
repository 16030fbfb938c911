# shellcheck shell=bash
# Loads every case.

source e2e/kubernetes/harness.sh
source e2e/kubernetes/plan.sh
source e2e/kubernetes/objects.sh
source e2e/kubernetes/fixtures.sh
source e2e/kubernetes/workload.sh
source e2e/kubernetes/operator.sh
source e2e/kubernetes/volumes.sh
source e2e/kubernetes/claims.sh
source e2e/kubernetes/claims-slow.sh
source e2e/kubernetes/mounts.sh
source e2e/kubernetes/outages.sh
source e2e/kubernetes/maintenance.sh
source e2e/kubernetes/levels.sh
source e2e/kubernetes/moving.sh
source e2e/kubernetes/codes.sh
source e2e/kubernetes/shards.sh
source e2e/kubernetes/security.sh
source e2e/kubernetes/chart.sh
source e2e/kubernetes/guide.sh
source e2e/kubernetes/surroundings.sh
