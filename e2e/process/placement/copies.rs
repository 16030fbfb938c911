//! The `balanced` policy, and files with several copies.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::thread;

use rustix::io::Errno;
use serde_json::json;

use super::{PLACEMENT, add_group, assert_identical, copies_of, layout, locations, rebalance, servers, set};
use crate::harness::{
    self, Cluster, assert_holds, cpfs, http_get, noise, refusal, succeed, wait_until, write_durably,
};
use crate::programs::form::short_or_long;
use crate::programs::fsx;
use crate::programs::parity::stop_and_assert_parity;

/// Group 0 is in the pool `default`, group 1 in `west`, and every file has a copy on each.
fn two_zones() -> Cluster {
    let cluster = Cluster::start(&[]);
    add_group(&cluster, &["--pool", "west"]);
    set(&cluster.root, PLACEMENT, "balanced=default,west").unwrap();
    cluster
}

fn kill_group(cluster: &Cluster, group: u64) {
    for server in servers(group) {
        cluster.kill(&server);
    }
}

fn start_group(cluster: &Cluster, group: u64) {
    for server in servers(group) {
        cluster.start_server(&server);
    }
}

fn reads_served(cluster: &Cluster, group: u64) -> u64 {
    let count = |server: String| {
        let (_, page) = http_get(&cluster.address(&server, "metrics"), "/metrics").unwrap();
        let line = page.lines().find(|line| {
            line.starts_with("cpfs_data_request") && line.contains("_count") && line.contains("\"read\"")
        });
        line.map_or(0, |line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
    };
    servers(group).map(count).sum()
}

#[test]
fn what_cannot_be_placed_is_refused_and_a_quota_counts_every_copy() {
    let cluster = two_zones();
    for bad in ["", "random", "balanced", "balanced=", "balanced=west:0", "balanced=west,west"] {
        assert_eq!(set(&cluster.root, PLACEMENT, bad), Err(Errno::INVAL), "{bad}");
    }
    set(&cluster.root, PLACEMENT, "balanced=west:2").unwrap();
    assert_eq!(
        Errno::from_io_error(&File::create(cluster.root.join("file")).unwrap_err()),
        Some(Errno::NOSPC)
    );
    assert!(succeed(cpfs(&["layout"]).arg(&cluster.root)).contains("too few for 2 copies"));
    let create = |flags: &[&str]| cluster.cpfs(&[&["volume", "create"], flags].concat());
    refusal(&mut create(&["v", "--placement", "balanced=west:2"]), &["pool west has 1 groups", "needs 2"]);
    refusal(&mut create(&["v", "--placement", "balanced=default", "--pools", "west"]), &["pool default"]);

    succeed(&mut create(&["western", "--pools", "west"]));
    let western = cluster.mount(&["--volume", "western"]);
    assert_eq!(set(&western, PLACEMENT, "balanced=default"), Err(Errno::INVAL));
    for name in (0..20).map(|number| western.join(number.to_string())) {
        File::create(&name).unwrap();
        assert_eq!(copies_of(&name), [[1]]);
    }

    succeed(&mut create(&["small", "--quota", "3Mi", "--placement", "balanced=default,west"]));
    let small = cluster.mount(&["--volume", "small"]);
    write_durably(&small.join("first"), &noise(1, 1 << 20));
    let refused = File::create(small.join("second")).unwrap().write_all(&noise(2, 1 << 20));
    assert_eq!(Errno::from_io_error(&refused.unwrap_err()), Some(Errno::DQUOT));
    fs::remove_file(small.join("second")).unwrap();
    let used = || harness::json(&mut cluster.cpfs(&["volume", "list"]))[1]["usedBytes"].clone();
    wait_until("both copies to be counted", || used() == 2 << 20);
    set(&small, PLACEMENT, "balanced=west").unwrap();
    rebalance(&cluster, &[]);
    assert_eq!((copies_of(&small.join("first")), used()), (vec![vec![1]], json!(1 << 20)));
}

#[test]
fn writers_on_two_mounts_leave_identical_copies_and_each_reads_from_its_zone() {
    let cluster = two_zones();
    let mounts = [cluster.mount(&["--zone", "default"]), cluster.mount(&["--zone", "west"])];
    write_durably(&mounts[0].join("file"), &noise(0, 400_000));
    thread::scope(|scope| {
        for (seed, mount) in (1..).zip(&mounts) {
            scope.spawn(move || {
                let file = File::options().write(true).open(mount.join("file")).unwrap();
                for turn in 0..40 {
                    file.write_all_at(&noise(seed * 100 + turn, 50_000), turn % 4 * 30_000).unwrap()
                }
                file.sync_all().unwrap();
            });
        }
    });
    let bytes = fs::read(cluster.root.join("file")).unwrap();
    assert_identical(&cluster, &cluster.root.join("file"));
    for (group, mount) in (0..).zip(&mounts) {
        let before = reads_served(&cluster, group);
        assert_holds(&mount.join("file"), &bytes);
        assert!(reads_served(&cluster, group) > before, "the mount in zone {group} did not read there");
    }
}

#[test]
fn with_a_group_down_files_go_on_and_a_copy_that_missed_writes_is_not_served_until_it_has_caught_up() {
    let cluster = two_zones();
    let [changed, kept, cut, made, deleted] =
        ["changed", "kept", "cut", "made", "deleted"].map(|name| cluster.root.join(name));
    let old = noise(1, 3 << 20);
    let new = noise(2, 3 << 20);
    let western = cluster.mount(&["--zone", "west"]);
    for path in [&changed, &kept, &cut, &deleted] {
        write_durably(path, &old);
        assert_holds(&western.join(path.file_name().unwrap()), &old);
    }
    kill_group(&cluster, 1);
    File::options().write(true).open(&changed).unwrap().write_all(&new).unwrap();
    File::options().write(true).open(&cut).unwrap().set_len(1000).unwrap();
    write_durably(&made, &new);
    fs::remove_file(&deleted).unwrap();
    assert_holds(&cluster.mount(&["--zone", "west"]).join("kept"), &old);
    assert_eq!((&layout(&changed)["behind"], &layout(&kept)["behind"]), (&json!([1]), &json!(null)));
    cluster.wait_for_status("/filesBehind", 3);

    // At this rate the large copies are still behind when they are read.
    cluster.run(&["config", "set", "rebuild-rate", "1"]);
    start_group(&cluster, 1);
    cluster.wait_for_status("/phase", "Ready");
    assert_holds(&western.join("changed"), &new);
    assert_eq!(layout(&changed)["behind"], json!([1]));
    cluster.run(&["config", "set", "rebuild-rate", "0"]);
    cluster.wait_for_status("/filesBehind", 0);
    for path in [&changed, &cut, &made] {
        assert_identical(&cluster, path);
    }
    cluster.run(&["fsck"]);

    kill_group(&cluster, 0);
    let other = cluster.mount(&[]);
    for (name, bytes) in [("changed", &new[..]), ("kept", &old), ("cut", &old[..1000]), ("made", &new)] {
        assert_holds(&other.join(name), bytes);
    }
}

#[test]
fn fsx_runs_clean_on_two_copies_while_a_group_is_killed_and_brought_back() {
    let mut cluster = two_zones();
    let file = cluster.root.join("file");
    thread::scope(|scope| {
        let running = scope.spawn(|| fsx::run(&file, &cluster.scratch, short_or_long(1500, 50_000), 5));
        wait_until("fsx to begin", || file.exists());
        for group in [1, 0].into_iter().cycle().take(short_or_long(1, 6)) {
            kill_group(&cluster, group);
            cluster.wait_for_status("/filesBehind", 1);
            start_group(&cluster, group);
            cluster.wait_for_status("/filesBehind", 0);
            cluster.wait_for_status("/phase", "Ready");
        }
        running.join().unwrap();
    });
    assert_identical(&cluster, &file);
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn a_group_that_loses_its_disks_or_is_gone_for_good_costs_no_file() {
    let cluster = two_zones();
    let file = cluster.root.join("file");
    let bytes = noise(1, 1 << 20);
    write_durably(&file, &bytes);
    assert_holds(&cluster.mount(&[]).join("file"), &bytes);
    kill_group(&cluster, 1);
    for server in servers(1) {
        fs::remove_dir_all(cluster.dir.join(server)).unwrap();
    }
    start_group(&cluster, 1);
    wait_until("the hint", || cluster.run(&["status"]).matches("cpfs group accept-loss 1").count() == 5);
    cluster.run(&["group", "accept-loss", "1"]);
    cluster.wait_for_status("/filesBehind", 0);
    assert_identical(&cluster, &file);

    add_group(&cluster, &[]);
    assert_eq!(copies_of(&file), [[0], [1]], "copies stay put");
    kill_group(&cluster, 0);
    cluster.wait_for_status("/groups/0/phase", "Pending");
    assert_eq!(rebalance(&cluster, &[])["movedFiles"], 1);
    assert_eq!(copies_of(&file), [[1], [2]]);
    assert_identical(&cluster, &file);
    cluster.run(&["group", "drain", "0"]);
    cluster.run(&["group", "remove", "0"]);
    cluster.wait_for_status("/phase", "Ready");
    assert_holds(&cluster.mount(&["--zone", "default"]).join("file"), &bytes);
}

#[test]
fn a_loss_does_not_give_up_a_copy_for_one_that_is_down() {
    let cluster = two_zones();
    let file = cluster.root.join("file");
    let bytes = noise(1, 1 << 20);
    write_durably(&file, &bytes);
    assert_holds(&cluster.mount(&[]).join("file"), &bytes);
    kill_group(&cluster, 1);
    cluster.kill("data-0-0");
    cluster.wait_for_status("/groups/0/servers/0/stale", true);
    cluster.kill("data-0-1");
    fs::remove_dir_all(cluster.dir.join("data-0-1")).unwrap();
    for server in ["data-0-0", "data-0-1"] {
        cluster.start_server(server);
    }
    wait_until("the hint", || cluster.run(&["status"]).contains("cpfs group accept-loss 0"));
    cluster.run(&["group", "accept-loss", "0"]);
    assert_holds(&cluster.mount(&[]).join("file"), &bytes);
}

#[test]
fn a_scrub_makes_a_copy_that_is_past_repair_again_and_reads_meanwhile_use_the_other() {
    let cluster = two_zones();
    let file = cluster.root.join("file");
    let bytes = noise(1, 1 << 20);
    write_durably(&file, &bytes);
    assert_holds(&cluster.mount(&[]).join("file"), &bytes);
    for blocks in locations(&cluster, 1, &file) {
        blocks[&9].write(3136, b"rot");
    }
    assert_holds(&cluster.mount(&["--zone", "west"]).join("file"), &bytes);
    assert!(cluster.run(&["scrub"]).contains("which is being made again (repaired)"));
    cluster.wait_for_status("/filesBehind", 0);
    assert_identical(&cluster, &file);
}
