//! Backups across releases.

use std::fs;
use std::path::Path;

use cpfs_layout::levels::NEWEST;

use super::{OLD_LEVEL, RELEASED, start_released};
use crate::harness::{
    Cluster, Process, assert_holds, cpfs_of, noise, program, refusal, succeed, write_durably,
};

/// Stops the cluster, restores both its shards with this build, and returns once it serves again.
fn restore(cluster: &mut Cluster, program: &str, backup: &Path) {
    cluster.dev_up.stop();
    for shard in ["0", "1"] {
        let dir = cluster.dir.join(format!("meta-{shard}-0"));
        fs::remove_dir_all(&dir).unwrap();
        succeed(cpfs_of(program, &["restore", "--shard", shard, "--dir"]).arg(dir).arg(backup));
    }
    let mut dev_up = cpfs_of(program, &["dev", "up", "--mount"]);
    cluster.dev_up = Process::spawn(dev_up.arg(&cluster.root).arg(&cluster.dir), &cluster.scratch);
    cluster.wait_for_status("/groups/0/phase", "Ready");
    cluster.wait_for_status("/meta/1/role", "active");
    cluster.run(&["fsck", "--repair"]);
    cluster.dev_up.wait_for("`ready`", |up| up.output().lines().any(|line| line == "ready").then_some(()));
}

#[test]
fn a_backup_is_restored_by_every_release_that_has_its_level() {
    let mut cluster = start_released(&["--meta-shards", "2"]);
    let files: Vec<_> =
        (0..8).map(|number| (cluster.root.join(format!("{number}/file")), noise(number, 200_000))).collect();
    for (path, bytes) in &files {
        fs::create_dir(path.parent().unwrap()).unwrap();
        write_durably(path, bytes);
    }
    let check = |cluster: &Cluster, level: u32| {
        for (path, bytes) in &files {
            assert_holds(path, bytes);
        }
        assert_eq!(cluster.status()["featureLevel"], level);
    };
    let [released, unfinalized, finalized] =
        ["released", "unfinalized", "finalized"].map(|name| cluster.scratch.join(name));
    succeed(cluster.cpfs_of(&RELEASED, &["backup"]).arg(&released));

    cluster.dev_up.stop();
    cluster.start_again(&[]);
    succeed(cluster.cpfs(&["backup"]).arg(&unfinalized));
    restore(&mut cluster, &RELEASED, &unfinalized);
    check(&cluster, OLD_LEVEL);

    cluster.dev_up.stop();
    cluster.start_again(&[]);
    cluster.run(&["upgrade", "finalize"]);
    succeed(cluster.cpfs(&["backup"]).arg(&finalized));
    let nowhere = cluster.scratch.join("nowhere");
    refusal(cpfs_of(&RELEASED, &["restore", "--dir"]).args([&nowhere, &finalized]), &["upgrade CPFS"]);
    assert!(!nowhere.exists());

    // The data servers have been raised since, and serve a cluster that is back at the old level.
    restore(&mut cluster, &program(), &released);
    check(&cluster, OLD_LEVEL);
    assert!(cluster.run(&["upgrade", "status"]).contains("The way back has ended"));
    cluster.run(&["upgrade", "finalize"]);
    check(&cluster, NEWEST);

    restore(&mut cluster, &program(), &finalized);
    check(&cluster, NEWEST);
}
