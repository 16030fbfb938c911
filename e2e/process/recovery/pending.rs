//! A group that is Pending, beside one that is Ready.

use std::fs;
use std::process::Command;

use crate::harness::{Caller, Cluster, Handler, Process, give_time_to_go_wrong, noise, wait_until};
use crate::placement::pinned_folder;

/// More than the kernel lets a mount have in the background, unless the mount asks for more.
const READERS: usize = 80;

#[test]
fn reads_that_wait_for_a_pending_group_do_not_hold_up_those_of_another() {
    let cluster = Cluster::start(&["--groups", "2"]);
    pinned_folder(&cluster.root, "healthy", 0);
    pinned_folder(&cluster.root, "stuck", 1);
    let bytes = noise(1, 300_000);
    let original = cluster.scratch.join("original");
    fs::write(&original, &bytes).unwrap();
    for name in ["healthy/first", "healthy/second"] {
        fs::write(cluster.root.join(name), &bytes).unwrap();
    }
    for index in 0..READERS {
        fs::write(cluster.root.join(format!("stuck/{index}")), &bytes).unwrap();
    }
    fs::write(cluster.root.join("stuck/large"), noise(2, 32 << 20)).unwrap();

    // This mount has nothing in its cache.
    let mount = cluster.mount(&[]);
    let start_reader = |name: &str| {
        Process::spawn(Command::new("cmp").arg(&original).arg(mount.join(name)), &cluster.scratch)
    };
    let victims = ["data-1-0", "data-1-1"];
    for server in victims {
        cluster.kill(server);
    }
    cluster.wait_for_status("/groups/1/phase", "Pending");

    let mut prefetcher =
        Caller::start("prefetch", &mount, "stuck/large", Handler::Restarting, &cluster.scratch);
    prefetcher.cue();
    prefetcher.wait_until_blocked();
    give_time_to_go_wrong();
    start_reader("healthy/first").wait_for_success();

    let mut readers: Vec<_> = (0..READERS).map(|index| start_reader(&format!("stuck/{index}"))).collect();
    wait_until("every reader to block", || readers.iter().all(Process::is_blocked));
    give_time_to_go_wrong();
    start_reader("healthy/second").wait_for_success();

    // The reads that waited have not failed for it.
    for server in victims {
        cluster.start_server(server);
    }
    prefetcher.assert_returns(Ok(()));
    for reader in &mut readers {
        reader.wait_for_success();
    }
}
