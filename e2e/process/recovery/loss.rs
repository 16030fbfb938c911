//! More than parity can make up for.

use std::collections::BTreeSet;
use std::fs;

use rustix::io::Errno;

use super::{Place, STRIPE, findings, replace_disk, server, take_out};
use crate::harness::{Cluster, assert_holds, noise, refusal, wait_until, write_durably};
use crate::programs::parity::stop_and_assert_parity;

fn listed(report: &str) -> BTreeSet<String> {
    report
        .lines()
        .filter_map(|line| Some(line.strip_prefix("default:/")?.split_once(' ')?.0.to_owned()))
        .collect()
}

/// A file keeps its lease for a moment after its close, and would count as being written.
fn settle(cluster: &Cluster, names: impl Iterator<Item = String>) {
    let other = cluster.mount(&[]);
    for name in names {
        fs::read(other.join(name)).unwrap();
    }
    other.stop();
}

#[test]
fn with_two_disks_gone_one_command_names_the_damaged_files_and_brings_back_the_rest() {
    let mut cluster = Cluster::start(&[]);
    let small = || (0..10).map(|number| number.to_string());
    let mut damaged = BTreeSet::from(["large".to_owned()]);
    write_durably(&cluster.root.join("large"), &noise(99, 10 * STRIPE));
    for (seed, name) in (0..).zip(small()) {
        write_durably(&cluster.root.join(&name), &noise(seed, 3000));
        // It is on two servers, and is lost only if those are the two.
        let place = Place::of(&cluster.root.join(&name));
        damaged.extend(((place.server(4), place.server(0)) == (server(1), server(2))).then_some(name));
    }
    settle(&cluster, small().chain(["large".to_owned()]));
    refusal(&mut cluster.cpfs(&["group", "accept-loss", "0"]), &["lost nothing"]);

    cluster.kill("data-0-2");
    replace_disk(&cluster, "data-0-1");
    cluster.wait_for_status("/phase", "Pending");
    cluster.wait_for_status("/groups/0/servers/2/up", false);
    refusal(&mut cluster.cpfs(&["group", "accept-loss", "0"]), &["data-0-2 is down", "empty directory"]);
    fs::remove_dir_all(cluster.dir.join("data-0-2")).unwrap();
    cluster.start_server("data-0-2");
    wait_until("the hint", || cluster.run(&["status"]).contains("cpfs group accept-loss 0"));

    assert_eq!(listed(&findings(&mut cluster.cpfs(&["group", "accept-loss", "0"]))), damaged);
    assert_eq!(cluster.status()["phase"], "Ready");
    let other = cluster.mount(&[]);
    for name in &damaged {
        assert_eq!(Errno::from_io_error(&fs::read(other.join(name)).unwrap_err()), Some(Errno::IO), "{name}");
        write_durably(&other.join(name), b"restored");
    }
    for (seed, name) in (0..).zip(small()).filter(|(_, name)| !damaged.contains(name)) {
        assert_holds(&other.join(name), &noise(seed, 3000));
    }
    cluster.run(&["scrub"]);
    cluster.run(&["fsck"]);
    other.stop();
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn with_one_disk_stale_and_another_gone_only_what_changed_meanwhile_is_lost() {
    let cluster = Cluster::start(&[]);
    let bytes = noise(1, 10 * STRIPE);
    for name in ["still", "changed"] {
        write_durably(&cluster.root.join(name), &bytes);
    }
    settle(&cluster, ["still", "changed"].map(String::from).into_iter());
    take_out(&cluster, "data-0-0");
    write_durably(&cluster.root.join("changed"), &noise(2, 10 * STRIPE));
    settle(&cluster, ["changed".to_owned()].into_iter());
    replace_disk(&cluster, "data-0-3");
    cluster.start_server("data-0-0");
    cluster.wait_for_status("/groups/0/servers/0/up", true);

    assert_eq!(
        listed(&findings(&mut cluster.cpfs(&["group", "accept-loss", "0"]))),
        ["changed".to_owned()].into()
    );
    let other = cluster.mount(&[]);
    assert_holds(&other.join("still"), &bytes);
    assert!(fs::read(other.join("changed")).is_err());
}
