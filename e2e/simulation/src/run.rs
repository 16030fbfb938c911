//! One seed.

use std::cell::RefCell;
use std::time::Duration;

use futures::future::{join, join_all};
use tokio::time::{sleep, timeout};

use crate::chance::{below, one_in};
use crate::cluster::Cluster;
use crate::faults::Faults;
use crate::machine::Machine;
use crate::mounts::{CLIENT_NODES, Mounts};
use crate::system;
use crate::verdict::{check_files, check_parity};
use crate::workload::{WORKERS, Worker};

const LONGEST_RUN: Duration = Duration::from_secs(600);

/// Panics if anything is wrong. The line that it returns is the same whenever the run is.
pub async fn run() -> String {
    timeout(LONGEST_RUN, work_and_check()).await.expect("something waits for ever")
}

async fn work_and_check() -> String {
    let (mut cluster, mounts, shared) = (Cluster::start().await, Mounts::default(), RefCell::default());
    let (network, workers) = (
        cluster.network.clone(),
        (0..WORKERS).map(|number| Worker { number, mounts: &mounts, shared: &shared }),
    );
    let faults = async {
        Faults { cluster: &mut cluster, mounts: &mounts }.run().await;
        cluster.wait_until_ready().await;
        mounts.is_over.set(true);
    };
    let folders = tokio::select! {
        biased;
        (folders, ()) = join(join_all(workers.map(async |worker| worker.run().await)), faults) => folders,
        _ = join_all(CLIENT_NODES.map(|node| mounts.maintain(&network, node))) => unreachable!("it never ends"),
    };
    let (folders, shared): (Vec<_>, Vec<_>) = (folders.into_iter().flatten().collect(), shared.take());
    // What was never answered may take effect for as long as its session lasts.
    if folders.len() > WORKERS {
        sleep(Duration::from_secs(17)).await;
    }
    cluster.wait_until_ready().await;
    let files = check_files(&cluster, &folders, &shared).await;
    sleep(Duration::from_secs(1)).await;
    check_parity(&mut cluster, files.iter().map(|(inode, _)| *inode)).await;

    if one_in(2) {
        tracing::info!("FAULT: no machine has power, and a server of each group stays down");
        cluster.machines.iter_mut().for_each(Machine::lose_power);
        cluster.heal();
        (0..cluster.groups).for_each(|group| cluster.data_machine(group, below(5)).wipe());
        assert_eq!(check_files(&cluster, &folders, &shared).await, files, "what was read once has changed");
    }
    cluster.machines.iter_mut().for_each(Machine::require_no_surprise);
    let (calls, elapsed) = (mounts.calls.get(), system::elapsed());
    format!(
        "{calls} calls and {} files in {elapsed:?}, ending at {:016x}",
        files.len(),
        system::next_random()
    )
}
