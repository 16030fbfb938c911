# Outside the checkout, so that a fresh clone reuses what earlier ones built.
export CARGO_TARGET_DIR ?= $(HOME)/.cache/cpfs/target

PROGRAM := $(abspath $(CARGO_TARGET_DIR))/release/cpfs

# The tests spend most of their time waiting for leases.
TEST_THREADS ?= $(shell expr 2 \* $$(nproc))

.PHONY: test lint test-tools program image e2e soak bench
.NOTPARALLEL:

# Lint, and every test that needs no Kubernetes. Run it as root: tests mount, and act as other users.
# They run the optimised program: on a small machine, the other is too slow to keep its leases.
test: lint test-tools program
	CPFS_TEST_PROGRAM=$(PROGRAM) cargo test --workspace --locked -- --test-threads=$(TEST_THREADS)
	e2e/simulation/run --seeds 200

# The long forms of the same tests, and the slow cases on Kubernetes.
soak: test-tools
	CPFS_SOAK=1 cargo test --release --workspace --locked
	e2e/simulation/run --seeds 10000
	e2e/fuzz/run
	e2e/with-cluster e2e/kubernetes/soak
	e2e/with-cluster --unusual e2e/kubernetes/unusual

# With --workspace the dependencies get the features that the image's have, and are built only once.
program:
	cargo build --release --locked --workspace --bin cpfs --bin cpfs-simulation

test-tools:
	scripts/ensure-test-tools

lint:
	scripts/lint

# The container image, as an archive.
image:
	image/build

# The Kubernetes tests, on a cluster made for the run.
e2e:
	e2e/with-cluster e2e/kubernetes/run

# CPFS beside its peers, which it installs. See docs/performance.md.
BENCH ?= cpfs gluster ceph moosefs --dir /dev/shm
bench: program
	CPFS=$(PROGRAM) e2e/bench/compare $(BENCH)
