//! Changes of names that race on two mounts must end as they could have on one local filesystem.
//!
//! A *round* makes a small tree, warms both kernels' caches, and races a few calls on it. Its *history* is
//! each call's start, end and result, and the tree that each mount lists afterwards. The history must be
//! *linearizable*: some serial order that agrees with real time must give the same in a model of Linux.
//!
//! Each round has a seed, which chooses its tree, calls and delays. It cannot choose who wins a race, so
//! `CPFS_SEED` plays one seed's round over and over.

mod call;
mod checker;
mod history;
mod listing;
mod model;
mod plan;
mod round;
mod walk;

use std::path::Path;
use std::thread;
use std::time::Duration;

use crate::harness::Cluster;
use crate::programs::form::short_or_long;
use plan::Plan;

/// `stat` may follow a replaced name for a moment after its mount's own change. One that the kernel was never told
/// to drop stays for most of a lease, which is much longer than this.
const EVICTION_TIME: Duration = Duration::from_secs(1);

#[test]
fn racing_calls_are_linearizable_on_one_shard() {
    let cluster = Cluster::start(&[]);
    let other = cluster.mount(&[]);
    check_rounds([&cluster.root, &other], short_or_long(400, 10_000));
}

#[test]
fn racing_calls_are_linearizable_on_four_shards() {
    let cluster = Cluster::start(&["--meta-shards", "4"]);
    // So low that even two names of one directory may be on different shards.
    cluster.run(&["config", "set", "split-threshold", "3"]);
    let other = cluster.mount(&[]);
    check_rounds([&cluster.root, &other], short_or_long(200, 5_000));
}

fn check_rounds(mounts: [&Path; 2], rounds: u64) {
    let only_seed = std::env::var("CPFS_SEED").ok().map(|seed| seed.parse::<u64>().expect("a number"));
    for number in 0..rounds {
        let seed = only_seed.unwrap_or(number);
        let roots = mounts.map(|mount| mount.join(format!("round-{number}")));
        let mut history = match round::play(&Plan::new(seed), &roots) {
            Ok(history) => history,
            Err(error) => panic!("CPFS_SEED={seed}: before the race, {error}"),
        };
        if !checker::is_linearizable(&history) {
            thread::sleep(EVICTION_TIME);
            history.after = roots.map(|root| listing::list(&root));
        }
        assert!(
            checker::is_linearizable(&history),
            "CPFS_SEED={seed}: no serial order explains this history\n{history}"
        );
    }
}
