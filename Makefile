# Outside the checkout, so that a fresh clone reuses what earlier ones built.
export CARGO_TARGET_DIR ?= $(HOME)/.cache/cpfs/target

# The tests spend most of their time waiting for leases.
TEST_THREADS ?= $(shell expr 2 \* $$(nproc))

# Always with --workspace, so that the dependencies have the same features and are built only once.
CARGO_TEST := cargo test --workspace --locked
# The process tests of the quick loop.
QUICK_TESTS := formats:: stripes:: volumes:: failover:: posix::files:: posix::coherence::

.PHONY: check test lint test-tools release-under-test program image e2e soak bench
.NOTPARALLEL:

# The quick loop: lint, unit tests, a few process tests and a few seeds. Run it as root.
check: lint test-tools
	$(CARGO_TEST) --lib --bins
	$(CARGO_TEST) --test process -- --test-threads=$(TEST_THREADS) $(QUICK_TESTS)
	e2e/simulation/run --seeds 8

# Lint, and every test that needs no Kubernetes. Run it as root: tests mount, and act as other users.
test: lint test-tools release-under-test
	$(CARGO_TEST) -- --test-threads=$(TEST_THREADS)
	e2e/simulation/run --seeds 200

# The long forms of the same tests, and the slow cases on Kubernetes.
soak: test-tools release-under-test
	CPFS_SOAK=1 $(CARGO_TEST)
	e2e/with-filesystem xfs $(CARGO_TEST) --test process -- --test-threads=$(TEST_THREADS)
	e2e/simulation/run --seeds 10000
	e2e/fuzz/run
	e2e/arm64-kernels
	e2e/with-cluster e2e/kubernetes/soak
	e2e/kubernetes/upgrade
	e2e/with-cluster --unusual e2e/kubernetes/unusual

test-tools:
	scripts/ensure-test-tools

# The last release, which the upgrade tests start from.
release-under-test:
	e2e/releases/build last cpfs

lint:
	scripts/lint

# The container image, as an archive.
image:
	image/build

# The Kubernetes tests, on a cluster made for the run. CASE=NAME runs that one, after only those that it needs.
e2e:
	CPFS_E2E_CASE=$(CASE) e2e/with-cluster e2e/kubernetes/run

# `cpfs` as the image has it. With --workspace the dependencies get the image's features, and are built only once.
program:
	cargo build --profile dist --locked --workspace --bin cpfs

# CPFS beside its peers, which it installs. See docs/performance.md.
BENCH ?= cpfs gluster ceph moosefs cpfs-4+2 gluster-4+2 ceph-4+2 --dir /dev/shm
bench: program
	CPFS=$(abspath $(CARGO_TARGET_DIR))/dist/cpfs e2e/bench/compare $(BENCH)
