# Outside the checkout, so that a fresh clone reuses what earlier ones built.
export CARGO_TARGET_DIR ?= $(HOME)/.cache/cpfs/target

.PHONY: test lint image e2e
.NOTPARALLEL:

# Lint, and every test that needs no Kubernetes. Mounts need root, or `user_allow_other` in /etc/fuse.conf.
test: lint
	scripts/ensure-packages fuse3 linux-libc-dev
	cargo test --workspace --locked

lint:
	scripts/lint

# The container image, as an archive.
image:
	image/build

# The Kubernetes tests, on a cluster made for the run.
e2e:
	e2e/with-cluster e2e/kubernetes/run
