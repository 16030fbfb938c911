//! One seed.

use std::cell::RefCell;
use std::time::Duration;

use cpfs_layout::Code;
use futures::future::{join_all, join5};
use tokio::time::{sleep, timeout};

use crate::administrator::Administrator;
use crate::chance::{one_in, one_of};
use crate::cluster::{Cluster, POOLS, Shape};
use crate::faults::Faults;
use crate::filler::{check_filled, fill, fill_and_die};
use crate::kinds::FaultKind;
use crate::mounts::{CLIENT_NODES, Mounts};
use crate::sweeper::{check_emptied, sweep};
use crate::trees::grow_trees;
use crate::verdict::{check_files, check_parity, check_trees, make_commons};
use crate::workload::{WORKERS, Worker};
use crate::{failpoint, system};

const LONGEST_RUN: Duration = Duration::from_secs(900);

/// Panics if anything is wrong. The line that it returns is the same whenever the run is.
pub async fn run(only: Option<FaultKind>, code: Option<Code>) -> String {
    timeout(LONGEST_RUN, work_and_check(only, code)).await.expect("something waits for ever")
}

async fn work_and_check(only: Option<FaultKind>, code: Option<Code>) -> String {
    let mut cluster = Cluster::start(only, code).await;
    let mounts = Mounts::default();
    let shared = RefCell::default();
    let administrator = Administrator::of(&cluster);
    let shape = cluster.shape;
    let network = cluster.network.clone();
    let workers = (0..WORKERS).map(|number| Worker { number, mounts: &mounts, shared: &shared, shape });
    mounts.are_old.set(cluster.is_old && one_in(2));
    if !cluster.is_old {
        cluster.admin.set_setting("compare-interval", one_of(&["1d", "3s"])).await.expect("a setting");
    }
    make_commons(&cluster).await;
    let trees =
        join_all((0..if cluster.shards > 1 { 2 } else { 0 }).map(|number| grow_trees(number, &mounts)));
    let sweeper = join_all(if cluster.shards == 1 { Some(sweep(&mounts)) } else { None });
    let filler = join_all(if cluster.shards == 1 { Some(fill(&mounts)) } else { None });
    let faults = async {
        Faults { cluster: &mut cluster, mounts: &mounts, administrator: &administrator }.run(only).await;
        cluster.wait_until_ready().await;
        mounts.is_over.set(true);
    };

    let (folders, trees, emptied, mut filled) = tokio::select! {
        biased;
        (folders, trees, emptied, filled, ()) = join5(join_all(workers.map(async |worker| worker.run().await)), trees, sweeper, filler, faults) => (folders, trees, emptied.concat(), Vec::from_iter(filled.into_iter().flatten())),
        _ = join_all(CLIENT_NODES.map(|node| mounts.maintain(&network, node))) => unreachable!("it never ends"),
        () = administrator.meddle() => unreachable!("it never ends"),
    };
    let folders: Vec<_> = folders.into_iter().flatten().collect();
    let shared: Vec<_> = shared.take();
    // What was never answered may take effect for as long as its session lasts.
    let trees: Vec<_> = trees.into_iter().flatten().collect();
    if folders.len() > WORKERS || trees.iter().any(|tree| tree.has_failed) {
        sleep(Duration::from_secs(17)).await;
    }
    cluster.wait_until_ready().await;
    if cluster.shards == 1 && one_in(3) {
        filled.push(fill_and_die(&cluster, filled.len()).await);
    }
    check_trees(&cluster, &trees).await;
    check_emptied(&cluster, &emptied).await;
    check_filled(&cluster, &filled).await;
    let files = check_files(&cluster, &folders, &shared, POOLS[0]).await;
    if shape != Shape::Still {
        drop(administrator.calm().await);
        assert_eq!(check_files(&cluster, &folders, &shared, POOLS[1]).await, files, "two copies differ");
        administrator.check_rebalance().await;
        assert_eq!(
            check_files(&cluster, &folders, &shared, one_of(&POOLS)).await,
            files,
            "a move changed a file"
        );
    }
    sleep(Duration::from_secs(1)).await;
    check_parity(&mut cluster, files.iter().map(|(inode, _)| *inode)).await;

    if one_in(2) {
        tracing::info!("FAULT: no machine has power, and m servers of each group stay down");
        for machine in &mut cluster.machines {
            machine.lose_power();
        }
        cluster.heal();
        cluster.wipe_all_that_may_be();
        assert_eq!(
            check_files(&cluster, &folders, &shared, one_of(&POOLS)).await,
            files,
            "what was read once has changed"
        );
        check_trees(&cluster, &trees).await;
        check_emptied(&cluster, &emptied).await;
        check_filled(&cluster, &filled).await;
    }
    for machine in &mut cluster.machines {
        machine.require_no_surprise();
    }
    let codes = Vec::from_iter(cluster.codes.iter().map(Code::to_string)).join(", ");
    let calls = mounts.calls.get();
    let elapsed = system::elapsed();
    format!(
        "{codes}: {calls} calls and {} files in {elapsed:?}, halting at {:?}, ending at {:016x}",
        files.len(),
        failpoint::struck(),
        system::next_random()
    )
}
